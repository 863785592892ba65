"""Measure the mass that lies where a parameter's type has no values.

An integer ends at 2^31 in int32, a weight underflows, and ordered values come closer than floats
do. The density is followed out to there along each coordinate, through a few typical points, and
its fall is extrapolated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import spread_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import MAX_LOST_MASS, Status
from jaxrs.domains.integer import Integer
from jaxrs.domains.space import Chart
from jaxrs.runtime.jit import jit

_PROPOSALS = 256
_LINES = 4
_MIN_FALL = 0.003  # nats from probe to probe; mass that falls more slowly does not fall
_BASELINE = 3  # probes over which the fall is measured


def checked(sampler: Sampler, chart: Chart) -> Sampler:
    """Fail a sampler that would leave out too much, and charge it for the chart."""
    if chart.cut is not None and chart.cut.num_evals is not None:
        sampler = sampler.spend(chart.cut.num_evals)

    def closed(part: Any) -> Any:
        return isinstance(part, Integer) and not is_traced(part) and np.isfinite(part.box()).all()

    wanted = tuple(part.probes() is not None and not closed(part) for part in chart.parts)
    if not any(wanted) or not (is_traced(sampler.status) or sampler.status == Status.OK):
        return sampler
    return _check(sampler, chart, wanted)


@jit
def _check(sampler: Sampler, chart: Chart, wanted: tuple[bool, ...]) -> Sampler:
    target, dtype = sampler.target, sampler.target.dtype
    lines_of_probes = [
        (axis, part.probes())
        for part, span, flag in zip(chart.parts, chart.spans, wanted, strict=True)
        for axis in range(span.start, span.stop if flag else 0)
    ]
    axes, probes = (np.array(column) for column in zip(*lines_of_probes, strict=True))
    on_axis = (np.arange(chart.dim)[:, None] == axes)[:, None, :, None, None]
    centres, log_centres = _typical_points(sampler, _LINES if chart.dim > 1 else 1)

    # Arrays have shape (lines, axes, sides, probes), after the coordinate if there is one.
    points = jnp.where(on_axis, probes.astype(dtype), centres[..., None, None, None])
    flat, shape = points.reshape(chart.dim, -1), points.shape[1:]
    inside = ((flat > target.lower[:, None]) & (flat < target.upper[:, None])).all(0).reshape(shape)
    flat = target.confine(flat)
    pairs = zip(chart.parts, chart.spans, strict=True)
    held = jnp.stack([jax.vmap(part.holds, 1)(flat[span]) for part, span in pairs]).all(0)
    held, log_f = held.reshape(shape), target.raw(flat).reshape(shape)
    log_widths = np.log(abs(np.gradient(probes, axis=-1))).astype(dtype)
    log_mass = jnp.where(inside & held & jnp.isfinite(log_f), log_f + log_widths, -jnp.inf)

    last = jnp.maximum(jnp.cumprod(held, -1).sum(-1, keepdims=True) - 1, 0)
    near, far = (
        jnp.take_along_axis(log_mass, jnp.maximum(last - i, 0), -1) for i in (_BASELINE, 0)
    )
    fall = jnp.fmax((near - far) / _BASELINE, _MIN_FALL)
    cut = (inside & ~held)[..., -1:] & held[..., :1]
    log_lost = jax.nn.logsumexp(jnp.where(cut, far - jnp.log(jnp.expm1(fall)), -jnp.inf), (2, 3))
    # The centre stands in for a peak that falls between the probes.
    log_kept = jnp.maximum(jax.nn.logsumexp(log_mass, (2, 3)), log_centres[:, None])
    lost = jnp.nan_to_num(jax.nn.sigmoid(log_lost - log_kept)).mean(0).max()
    sampler = sampler.spend(_PROPOSALS + log_f.size)
    endless = (cut & (fall == _MIN_FALL) & (far > log_kept[..., None, None] - 8)).any((1, 2, 3))
    status = jnp.where(endless.all(), int(Status.NOT_INTEGRABLE), int(Status.LOW_PRECISION))
    return sampler.fail(lost > MAX_LOST_MASS, status)


def _typical_points(sampler: Sampler, count: int) -> tuple[Array, Array]:
    """Proposals, resampled by weight, and the log density at each."""
    words = spread_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, _PROPOSALS)
    points, log_g = sampler.method.propose(words, sampler)
    points = sampler.target.confine(points)
    log_f = sampler.target.log_density(points)
    shares = jnp.cumsum(jax.nn.softmax(jnp.fmax(log_f - log_g, -1e30)))
    picked = (shares < (np.arange(count)[:, None] + 0.5) / count).sum(1)
    return points[:, picked], log_f[picked]
