"""Values that tell whether a density is still the one that a sampler was fitted to."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import random_words
from jaxrs.core.method import Sampler
from jaxrs.domains.space import Space, given_space
from jaxrs.methods.certified.base import Partitioned
from jaxrs.runtime.jit import jit
from jaxrs.search import rounding
from jaxrs.search.scan import scan_points

_COUNT = 512
_NEGLIGIBLE = 40.0  # this many nats under the top, rounding may differ freely between devices
_ULPS = 32


@jit
def choose_points(sampler: Sampler) -> Array:
    """Points from the proposal, then from all over the domain."""
    seed = jnp.zeros(2, jnp.uint32)
    words = random_words(seed, 1, (sampler.proposal.num_words, _COUNT))
    parts = sampler.method.propose(words, sampler)[0], scan_points(seed, sampler.target, _COUNT)[0]
    return sampler.target.confine(jnp.concatenate(parts, 1))


@jit
def measure(sampler: Sampler, points: Array) -> tuple[Array, Array]:
    """The log density at the points and, where bounds are proved, the bound on each box's mass."""
    log_f, log_masses = sampler.target.log_density(points), jnp.zeros(0)
    if isinstance(sampler.method, Partitioned):
        boxes = sampler.state.boxes
        high = sampler.method.bounds(sampler.target, boxes.lower, boxes.upper)[1]
        log_masses = boxes.replace(high=high).log_masses()[1]
    return log_f, log_masses


@jit
def _doubt(sampler: Sampler, points: Array) -> Array:
    target = sampler.target
    return rounding.doubt(target.raw(points), target.raw(points, None, rounding.several_opinions))


def check_shapes(sampler: Sampler, points: Array, log_f: Array, log_masses: Array) -> None:
    """Raise TypeError or ValueError if a file's arrays do not make a sampler."""
    words = jax.ShapeDtypeStruct((sampler.proposal.num_words, 2 * _COUNT), jnp.uint32)
    proposed, log_g = jax.eval_shape(sampler.method.propose, words, sampler)
    found = proposed.shape, log_g.shape, sampler.log_bound.shape, sampler.status.shape
    if found != (points.shape, log_f.shape, (), ()) or len(points) != sampler.target.dim:
        raise ValueError(f"The shapes are {found}.")


def difference(sampler: Sampler, points: Array, log_f: Array, log_masses: Array) -> str | None:
    """How the sampler's density differs from the one that `measure` gave these values for."""
    new_log_f, new_log_masses = map(np.asarray, measure(sampler, points))
    old = np.asarray(log_f)
    with np.errstate(invalid="ignore"):
        tolerance = _ULPS * np.finfo(old.dtype).eps * (np.minimum(abs(old), abs(new_log_f)) + 16)
        gap = abs(old - new_log_f)
        same = (old == new_log_f) | (gap <= tolerance)
        changed = ~same & ~(np.maximum(old, new_log_f) < np.median(old[:_COUNT]) - _NEGLIGIBLE)
        risen = new_log_masses > np.asarray(log_masses) + 0.01
    if changed.any() and not sampler.target.code.program.on_host:
        # Where large terms cancel, another device's rounding moves the sum by more than that.
        changed &= ~(gap <= tolerance + 4 * np.asarray(_doubt(sampler, points)))
    if changed.any():
        at = changed.argmax()
        x = Space.of(sampler.target).chart.from_flat(jnp.asarray(points)[:, at])[0]
        x = jax.tree.map(lambda leaf: leaf.tolist(), x) if given_space(sampler.target) else x
        return f"at x = {x} its log was {old[at]:.7g} and is now {new_log_f[at]:.7g}"
    if (risen & (new_log_masses > float(sampler.log_evidence_bounds[0]) - _NEGLIGIBLE)).any():
        return "the bounds that were proved for it no longer follow from its code"
    return None
