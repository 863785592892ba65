"""Put components on peaks: those of the first search, and those where f/g turns out high."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import invert_lower
from jaxrs.core.pytree import branch
from jaxrs.methods.ers.bound import Peaks
from jaxrs.methods.ers.plan import MANY_PATCHES
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.search.modes import are_same, log_volume, triangular_factors

LIGHTEST = 1e-4  # the least weight with which a new component starts
_SKIRT = 1e-3  # a peak of f/g with less of the mass is no mode
_SKIRT_WIDTH, _SKIRT_WEIGHT = 3.0, 0.2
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
        (same,) = are_same(peaks.T[best, None], whiten[best, None], peaks.T, whiten)
        slot = index == gaussians.weights[:slots].argmin()
        weight = jnp.maximum(jnp.exp(log_share[best]), LIGHTEST)
        gaussians = gaussians.replace(
            mean=jnp.where(slot[:, None], peaks[:, best], gaussians.mean),
            factor=jnp.where(slot[:, None, None], factors[best], gaussians.factor),
            weights=jnp.where(slot, weight, gaussians.weights),
            count=jnp.minimum(gaussians.count + 1, slots),
        )
        return gaussians, jnp.where(same, -jnp.inf, log_share).at[best].set(-jnp.inf), added + 1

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
    # Light peaks by the dozen are the skirts of many modes, too many to patch one by one.
    light, gaussians = needy & (log_share < math.log(_SKIRT)), mixture.gaussians
    skirts = (light.sum() >= MANY_PATCHES) & (gaussians.count >= MANY_PATCHES)
    room = 2 * gaussians.count <= min(slots, len(gaussians.mean))
    gaussians = branch(skirts & room, _with_skirts(gaussians), gaussians)
    log_share = jnp.where(needy & ~(skirts & light), log_share, -jnp.inf)
    return add_peaks(gaussians, points, factors, log_share, len(log_share), slots)


def _with_skirts(old: Gaussians) -> Gaussians:
    """Give every component a wider and lighter twin."""
    index = np.arange(len(old.mean))
    source = jnp.where(old.live, index, index - old.count)
    new = old.replace(
        mean=old.mean[source],
        factor=old.factor[source] * jnp.where(old.live, 1, _SKIRT_WIDTH)[:, None, None],
        count=2 * old.count,
        tail_share=jnp.maximum(old.tail_share, _SKIRT_WEIGHT / 4),
    )
    return new.weighted(old.weights[source] * jnp.where(old.live, 1, _SKIRT_WEIGHT))
