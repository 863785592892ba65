"""Add Gaussian components at peaks, and position the defensive component.

The peaks are modes of the target or local maxima of f/g. The defensive component is the mixture's
heavy-tailed one, which keeps f/g bounded far from the Gaussians.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import invert_lower
from jaxrs.proposals.mixture import Gaussians
from jaxrs.search.modes import are_same

MIN_NEW_WEIGHT = 1e-4  # the least weight with which a new component starts
# The defensive component's scale, as a multiple of the Gaussians' mean extent from its centre.
_TAIL_REACH = 4.0


def no_gaussians(capacity: int, dim: int, tail_share: float, like: Array) -> Gaussians:
    """Return `capacity` empty slots, filled with values that are safe to compute with.

    `like` is a point of shape `(dim,)`, which gives the dtype and the placeholder means.
    """
    return Gaussians(
        mean=jnp.broadcast_to(like, (capacity, dim)),
        factor=jnp.broadcast_to(jnp.eye(dim, dtype=like.dtype), (capacity, dim, dim)),
        weights=jnp.zeros(capacity, like.dtype),
        count=jnp.zeros((), jnp.int32),
        tail_share=jnp.asarray(tail_share, like.dtype),
        tail_centre=like,
        tail_scale=jnp.ones_like(like),
    )


def place_defensive(gaussians: Gaussians, lower: Array, upper: Array) -> Gaussians:
    """Centre the defensive component on the heaviest Gaussian, wide enough to reach the others."""
    centre = jnp.clip(gaussians.mean[gaussians.weights.argmax()], lower, upper)
    reach = jnp.abs(gaussians.mean - centre) + jnp.abs(gaussians.factor).max(2)
    scale = jnp.where(gaussians.live[:, None], gaussians.weights[:, None] * reach, 0.0).sum(0)
    return gaussians.replace(tail_centre=centre, tail_scale=_TAIL_REACH * scale)


def add_peaks(
    gaussians: Gaussians, peaks: Array, factors: Array, log_share: Array, most: int, slots: int
) -> tuple[Gaussians, Array]:
    """Add components at up to `most` distinct peaks, in order of decreasing mass.

    Once `slots` components are in use, each new one replaces the component of least weight.

    Args:
        peaks: `(dim, count)`, the means of the new components.
        factors: `(count, dim, dim)`, the Cholesky factors of their covariances.
        log_share: `(count,)`, the log of each peak's share of the mass, or -inf to skip it.

    Returns:
        The Gaussians with their weights normalised, and the number added.
    """
    whiten = invert_lower(factors)
    index, slots = np.arange(len(gaussians.mean)), min(slots, len(gaussians.mean))

    def add(carry: tuple[Gaussians, Array, Array]) -> tuple[Gaussians, Array, Array]:
        gaussians, log_share, added = carry
        best = log_share.argmax()
        (same,) = are_same(peaks.T[best, None], whiten[best, None], peaks.T, whiten)
        slot = index == gaussians.weights[:slots].argmin()
        weight = jnp.maximum(jnp.exp(log_share[best]), MIN_NEW_WEIGHT)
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
