"""Put components on peaks: those of the first search, and those where f/g turns out high."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import invert_lower
from jaxrs.proposals.mixture import Gaussians
from jaxrs.search.modes import are_same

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
