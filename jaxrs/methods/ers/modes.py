"""Put components on peaks: those of the first search, and those where f/g turns out high."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing
from jaxrs.proposals.mixture import Gaussians, Mixture, diagonal, invert_lower
from jaxrs.search.climb import Climbers
from jaxrs.search.survey import triangular_factors

_SAME_PEAK = 1.5  # peaks are one if each lies within this many of the other's widths
_LIGHTEST = 1e-4  # the least weight with which a new component starts
_TAIL_REACH = 4.0


def no_gaussians(capacity: int, dim: int, tail_share: float, like: Array) -> Gaussians:
    """Empty slots, holding values that are harmless to compute with."""
    return Gaussians(
        mean=jnp.broadcast_to(like, (capacity, dim)),
        factor=jnp.broadcast_to(jnp.eye(dim, dtype=like.dtype), (capacity, dim, dim)),
        weights=jnp.zeros(capacity, like.dtype),
        count=jnp.zeros((), jnp.int32),
        tail_share=jnp.asarray(tail_share, like.dtype),
        tail_centre=like,
        tail_scale=jnp.ones_like(like),
    )


def frame_tails(gaussians: Gaussians, lower: Array, upper: Array) -> Gaussians:
    """Centre the defensive component on the heaviest Gaussian, wide enough to reach the others."""
    centre = jnp.clip(gaussians.mean[gaussians.weights.argmax()], lower, upper)
    reach = jnp.abs(gaussians.mean - centre) + jnp.abs(gaussians.factor).max(2)
    scale = jnp.where(gaussians.live[:, None], gaussians.weights[:, None] * reach, 0.0).sum(0)
    return gaussians.replace(tail_centre=centre, tail_scale=_TAIL_REACH * scale)


def add_peaks(
    gaussians: Gaussians, peaks: Array, factors: Array, log_share: Array, most: int, slots: int
) -> Gaussians:
    """Add up to `most` distinct peaks, heaviest first. `log_share` is -inf for one to skip.

    When `slots` components are live, a peak takes that of the lightest component.
    """
    whiten = invert_lower(factors)
    index = np.arange(len(gaussians.mean))

    def add(carry: tuple[Gaussians, Array, Array]) -> tuple[Gaussians, Array, Array]:
        gaussians, log_share, added = carry
        best = log_share.argmax()
        offsets = (peaks.T - peaks[:, best])[:, None]
        apart = jnp.maximum(abs((whiten * offsets).sum(2)), abs((whiten[best] * offsets).sum(2)))
        slot = index == gaussians.weights[:slots].argmin()
        weight = jnp.maximum(jnp.exp(log_share[best]), _LIGHTEST)
        gaussians = gaussians.replace(
            mean=jnp.where(slot[:, None], peaks[:, best], gaussians.mean),
            factor=jnp.where(slot[:, None, None], factors[best], gaussians.factor),
            weights=jnp.where(slot, weight, gaussians.weights),
            count=jnp.minimum(gaussians.count + 1, slots),
        )
        return gaussians, jnp.where(apart.max(1) > _SAME_PEAK, log_share, -jnp.inf), added + 1

    start = (gaussians, log_share, jnp.zeros((), jnp.int32))
    gaussians = lax.while_loop(lambda c: (c[1].max() > -jnp.inf) & (c[2] < most), add, start)[0]
    return gaussians.weighted(gaussians.weights)


def missed(mixture: Mixture, climbers: Climbers, log_f: Array, log_evidence: Array) -> Array:
    """Which peaks of f/g refinement would not reach soon: the very high, and those that only the
    defensive component covers."""
    excess = climbers.values - log_evidence
    bare = mixture.log_tail(climbers.points) > log_f - climbers.values - 1
    return excess > jnp.where(bare, 0.5, 2 + len(climbers.points) / 2)


def patch(gaussians: Gaussians, climbers: Climbers, log_height: Array, slots: int) -> Gaussians:
    """Put a component on each peak, given the normalised log density there; -inf skips one."""
    dim = len(climbers.points)
    factors = triangular_factors(climbers.steps, spacing(climbers.points))
    log_mass = log_height + jnp.log(diagonal(factors)).sum(1) + dim / 2 * math.log(2 * math.pi)
    log_share = jnp.where(log_height > -jnp.inf, jnp.minimum(log_mass, 0.0), -jnp.inf)
    return add_peaks(gaussians, climbers.points, factors, log_share, len(log_share), slots)
