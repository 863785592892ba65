"""Put components on peaks: those of the first search, and those where f/g turns out high."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import invert_lower
from jaxrs.methods.ers.bound import Peaks
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.search.modes import SAME_PEAK, log_volume, triangular_factors

LIGHTEST = 1e-4  # the least weight with which a new component starts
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
) -> tuple[Gaussians, Array]:
    """Add up to `most` distinct peaks, heaviest first. `log_share` is -inf for one to skip.

    When `slots` components are live, a peak takes that of the lightest component. Returns how
    many were added too.
    """
    whiten = invert_lower(factors)
    index, slots = np.arange(len(gaussians.mean)), min(slots, len(gaussians.mean))

    def add(carry: tuple[Gaussians, Array, Array]) -> tuple[Gaussians, Array, Array]:
        gaussians, log_share, added = carry
        best = log_share.argmax()
        offsets = (peaks.T - peaks[:, best])[:, None]
        apart = jnp.maximum(abs((whiten * offsets).sum(2)), abs((whiten[best] * offsets).sum(2)))
        slot = index == gaussians.weights[:slots].argmin()
        weight = jnp.maximum(jnp.exp(log_share[best]), LIGHTEST)
        gaussians = gaussians.replace(
            mean=jnp.where(slot[:, None], peaks[:, best], gaussians.mean),
            factor=jnp.where(slot[:, None, None], factors[best], gaussians.factor),
            weights=jnp.where(slot, weight, gaussians.weights),
            count=jnp.minimum(gaussians.count + 1, slots),
        )
        return gaussians, jnp.where(apart.max(1) > SAME_PEAK, log_share, -jnp.inf), added + 1

    start = (gaussians, log_share, jnp.zeros((), jnp.int32))
    gaussians, _, added = lax.while_loop(
        lambda carry: (carry[1].max() > -jnp.inf) & (carry[2] < most), add, start
    )
    return gaussians.weighted(gaussians.weights), added


def patch(
    mixture: Mixture, peaks: Peaks, log_evidence: Array, slots: int
) -> tuple[Gaussians, Array]:
    """Put a component on each peak of f/g that refinement would not reach soon: the very high,
    and those that only the defensive component covers."""
    points, log_ratio = peaks.climbers.points, peaks.climbers.values
    bare = mixture.log_tail(points) > peaks.log_f - log_ratio - 1
    needy = log_ratio - log_evidence > jnp.where(bare, 0.5, 2 + len(points) / 2)
    factors = triangular_factors(peaks.climbers)
    log_share = jnp.minimum(peaks.log_f - log_evidence + log_volume(factors), 0.0)
    log_share = jnp.where(needy & (peaks.log_f > -jnp.inf), log_share, -jnp.inf)
    return add_peaks(mixture.gaussians, points, factors, log_share, len(log_share), slots)
