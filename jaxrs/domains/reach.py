"""Estimate the mass at values that a parameter's dtype cannot represent.

Integers end at 2^31 in int32, weights underflow, and ordered values can be closer together than
floats. The density is evaluated out to those limits along each coordinate, on lines through a few
typical points, and its decay is extrapolated beyond them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.bits import low_discrepancy_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import MAX_LOST_MASS, Status
from jaxrs.domains.base import Domain
from jaxrs.domains.integer import Integer
from jaxrs.domains.space import Chart
from jaxrs.runtime.jit import jit

_PROPOSALS = 256  # the number of proposals from which the typical points are resampled
_LINES = 4  # the number of typical points, in more than one dimension
_MIN_FALL = 0.003  # mass that falls by fewer nats than this between probes is taken not to decay
_BASELINE = 3  # the number of intervals between probes over which the decay is measured


def checked(sampler: Sampler, chart: Chart) -> Sampler:
    """Fail the sampler if too much mass is unrepresentable, and count the cut's evaluations."""
    if chart.cut is not None and chart.cut.num_evals is not None:
        sampler = sampler.spend(chart.cut.num_evals)

    axes = [axis for axis, part in enumerate(chart.owners) if _is_open(part)]
    if not axes or not (is_traced(sampler.status) or sampler.status == Status.OK):
        return sampler
    return _check(sampler, chart, axes)


def _is_open(part: Domain) -> bool:
    """Whether a part may have values that its dtype cannot represent."""
    closed = isinstance(part, Integer) and not is_traced(part) and np.isfinite(part.box()).all()
    return part.probes() is not None and not closed


@jit
def _check(sampler: Sampler, chart: Chart, axes: list[int]) -> Sampler:
    """Probe these flat coordinates, and fail if more than `MAX_LOST_MASS` is out of range.

    The status is `NOT_INTEGRABLE` if the mass does not decay on any line, else `LOW_PRECISION`.
    """
    target, dtype = sampler.target, sampler.target.dtype
    outwards = np.array([chart.owners[axis].probes() for axis in axes])
    probes = np.stack([-outwards, outwards], 1)
    on_axis = (np.arange(chart.dim)[:, None] == axes)[:, None, :, None, None]
    centres, log_centres = _typical_points(sampler, _LINES if chart.dim > 1 else 1)

    # Arrays have shape (lines, axes, sides, probes). Points have an extra first axis of size dim.
    points = jnp.where(on_axis, probes.astype(dtype), centres[..., None, None, None])
    flat, shape = points.reshape(chart.dim, -1), points.shape[1:]
    inside = ((flat > target.lower[:, None]) & (flat < target.upper[:, None])).all(0).reshape(shape)
    flat = target.confine(flat)
    held = jnp.stack([jax.vmap(part.holds, 1)(own) for part, own in chart.split(flat)])
    representable, log_f = held.all(0).reshape(shape), target.raw(flat).reshape(shape)
    log_widths = np.log(abs(np.gradient(probes, axis=-1))).astype(dtype)
    log_mass = masked(inside & representable & jnp.isfinite(log_f), log_f + log_widths)

    last = jnp.maximum(jnp.cumprod(representable, -1).sum(-1, keepdims=True) - 1, 0)
    near, far = (
        jnp.take_along_axis(log_mass, jnp.maximum(last - i, 0), -1) for i in (_BASELINE, 0)
    )
    fall = jnp.fmax((near - far) / _BASELINE, _MIN_FALL)
    cut = (inside & ~representable)[..., -1:] & representable[..., :1]
    log_lost = jax.nn.logsumexp(masked(cut, far - jnp.log(jnp.expm1(fall))), (2, 3))
    # The density at the typical point accounts for a peak that falls between the probes.
    log_kept = jnp.maximum(jax.nn.logsumexp(log_mass, (2, 3)), log_centres[:, None])
    lost = jnp.nan_to_num(jax.nn.sigmoid(log_lost - log_kept)).mean(0).max()
    sampler = sampler.spend(_PROPOSALS + log_f.size)
    diverges = (cut & (fall == _MIN_FALL) & (far > log_kept[..., None, None] - 8)).any((1, 2, 3))
    status = jnp.where(diverges.all(), int(Status.NOT_INTEGRABLE), int(Status.LOW_PRECISION))
    return sampler.fail(lost > MAX_LOST_MASS, status)


def _typical_points(sampler: Sampler, count: int) -> tuple[Array, Array]:
    """Resample proposals by weight, and return points `(dim, count)` and their log densities."""
    words = low_discrepancy_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, _PROPOSALS)
    points, log_g = sampler.method.propose(words, sampler)
    points = sampler.target.confine(points)
    log_f = sampler.target.log_density(points)
    shares = jnp.cumsum(jax.nn.softmax(jnp.fmax(log_f - log_g, -1e30)))
    picked = (shares < (np.arange(count)[:, None] + 0.5) / count).sum(1)
    return points[:, picked], log_f[picked]
