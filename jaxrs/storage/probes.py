"""Detect whether a density has changed since its sampler was saved.

A file stores the log density at some test points, called probes, and `load` evaluates them again.
"""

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

# The number of test points of each kind: from the proposal, and from all over the domain.
_COUNT = 512
# Differences are ignored this many nats below the typical log density or the log evidence, since
# rounding there may differ freely between devices.
_NEGLIGIBLE = 40.0
# The tolerance on a log density, in units in the last place.
_ULPS = 32


@jit
def choose_points(sampler: Sampler) -> Array:
    """Return `(dim, 2 * _COUNT)` test points: from the proposal, then from all over the domain."""
    seed = jnp.zeros(2, jnp.uint32)
    words = random_words(seed, 1, (sampler.proposal.num_words, _COUNT))
    parts = sampler.method.propose(words, sampler)[0], scan_points(seed, sampler.target, _COUNT)[0]
    return sampler.target.confine(jnp.concatenate(parts, 1))


@jit
def measure(sampler: Sampler, points: Array) -> tuple[Array, Array]:
    """Return the log density at the points, and the log upper bound on the mass of each box.

    The second array is empty unless the method proves bounds on a partition into boxes.
    """
    log_f, log_masses = sampler.target.log_density(points), jnp.zeros(0)
    if isinstance(sampler.method, Partitioned):
        boxes = sampler.state.boxes
        high = sampler.method.bounds(sampler.target, boxes.lower, boxes.upper)[1]
        log_masses = boxes.replace(high=high).log_masses()[1]
    return log_f, log_masses


@jit
def _doubt(sampler: Sampler, points: Array) -> Array:
    """Estimate the rounding error of the log density at each point."""
    target = sampler.target
    return rounding.doubt(target.raw(points), target.raw(points, None, rounding.several_opinions))


def check_shapes(sampler: Sampler, points: np.ndarray, log_f: np.ndarray) -> None:
    """Raise `TypeError` or `ValueError` if the shapes of a file's arrays are inconsistent."""
    words = jax.ShapeDtypeStruct((sampler.proposal.num_words, 2 * _COUNT), jnp.uint32)
    proposed, log_g = jax.eval_shape(sampler.method.propose, words, sampler)
    found = proposed.shape, log_g.shape, sampler.log_bound.shape, sampler.status.shape
    if found != (points.shape, log_f.shape, (), ()) or len(points) != sampler.target.dim:
        raise ValueError(f"The shapes are {found}.")


def difference(
    sampler: Sampler, points: np.ndarray, old: np.ndarray, log_masses: np.ndarray
) -> str | None:
    """Describe how the sampler's density differs from stored results of `measure`.

    `old` is the stored log density at the points. Returns None if they agree to within rounding.
    """
    new_log_f, new_log_masses = map(np.asarray, measure(sampler, points))
    with np.errstate(invalid="ignore"):
        tolerance = _ULPS * np.finfo(old.dtype).eps * (np.minimum(abs(old), abs(new_log_f)) + 16)
        gap = abs(old - new_log_f)
        same = (old == new_log_f) | (gap <= tolerance)
        changed = ~same & ~(np.maximum(old, new_log_f) < np.median(old[:_COUNT]) - _NEGLIGIBLE)
        risen = new_log_masses > log_masses + 0.01
    if changed.any() and not sampler.target.code.program.on_host:
        # Where large terms cancel, another device's rounding can exceed the usual tolerance.
        changed &= ~(gap <= tolerance + 4 * np.asarray(_doubt(sampler, points)))
    if changed.any():
        at = changed.argmax()
        x = Space.of(sampler.target).chart.from_flat(jnp.asarray(points[:, at]))[0]
        x = jax.tree.map(lambda leaf: leaf.tolist(), x) if given_space(sampler.target) else x
        return f"at x = {x} its log was {old[at]:.7g} and is now {new_log_f[at]:.7g}"
    if (risen & (new_log_masses > float(sampler.log_evidence_bounds[0]) - _NEGLIGIBLE)).any():
        return "the bounds that were proved for it no longer follow from its code"
    return None
