"""Put components on peaks: those of the first search, and those where f/g turns out high."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.proposals.mixture import Gaussians, invert_lower

_SAME_PEAK = 1.5  # peaks are one if each lies within this many of the other's widths
_LIGHTEST = -9.0  # the least log weight with which a new component starts


def no_gaussians(capacity: int, dim: int, tail_share: float, like: Array) -> Gaussians:
    """Empty slots, holding values that are harmless to compute with."""
    return Gaussians(
        mean=jnp.broadcast_to(like, (capacity, dim)),
        factor=jnp.broadcast_to(jnp.eye(dim, dtype=like.dtype), (capacity, dim, dim)),
        log_weight=jnp.zeros(capacity, like.dtype),
        count=jnp.zeros((), jnp.int32),
        tail_share=jnp.asarray(tail_share, like.dtype),
    )


def add_peaks(
    gaussians: Gaussians, peaks: Array, factors: Array, log_share: Array, most: ArrayLike
) -> Gaussians:
    """Add up to `most` distinct peaks, heaviest first. `log_share` is -inf for one to skip.

    When no slot is free, a peak takes that of the lightest component.
    """
    whiten = invert_lower(factors)
    slots = np.arange(len(gaussians.mean))

    def add(carry: tuple[Gaussians, Array, Array]) -> tuple[Gaussians, Array, Array]:
        gaussians, log_share, added = carry
        best = log_share.argmax()
        offsets = (peaks.T - peaks[:, best])[:, None]
        apart = jnp.maximum(abs((whiten * offsets).sum(2)), abs((whiten[best] * offsets).sum(2)))
        slot = slots == jnp.where(gaussians.live, gaussians.log_weight, -jnp.inf).argmin()
        gaussians = gaussians.replace(
            mean=jnp.where(slot[:, None], peaks[:, best], gaussians.mean),
            factor=jnp.where(slot[:, None, None], factors[best], gaussians.factor),
            log_weight=jnp.where(slot, jnp.maximum(log_share[best], _LIGHTEST), gaussians.log_weight),
            count=jnp.minimum(gaussians.count + 1, len(slots)),
        )
        return gaussians, jnp.where(apart.max(1) > _SAME_PEAK, log_share, -jnp.inf), added + 1

    start = (gaussians, log_share, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda c: (c[1].max() > -jnp.inf) & (c[2] < most), add, start)[0]
