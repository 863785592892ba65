"""Cached points in the coordinates y of a proposal's bijector, and helpers for the cache."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.bijector import Bijector
from jaxrs.proposals.chunks import with_chunk

T = TypeVar("T")


class Points(Pytree):
    """Evaluated points to which a proposal is fitted.

    Attributes:
        y: `(dim, size)`, the points.
        log_f: `(size,)`, the target's log density in y, or -inf in an empty slot.
        log_weight: `(size,)`, the log weight in a fit, or -inf for a point that only tests the
            bound.
    """

    y: Array
    log_f: Array
    log_weight: Array

    @classmethod
    def of(cls, cache: Any, bijector: Bijector) -> "Points":
        """Map a `Cache` from x to y. A point whose y or log density is not finite is ignored."""
        y, log_jacobians = bijector.forward(cache.x)
        log_f, log_weight = cache.log_f - log_jacobians.sum(0), cache.log_f + cache.log_volume
        usable = jnp.isfinite(log_f) & jnp.isfinite(y).all(0)
        log_f, log_weight = masked(usable, jnp.stack([log_f, log_weight]))
        return cls(
            y=jnp.where(usable, y, 0), log_f=log_f, log_weight=jnp.fmax(log_weight, -jnp.inf)
        )


def worst_of_groups(log_ratio: Array, groups: int) -> tuple[Array, Array]:
    """Return the index and the value of the largest log ratio in each of `groups` groups.

    The groups are interleaved: point i belongs to group `i % groups`.
    """
    table = log_ratio.reshape(-1, groups)
    row = lax.argmax(table, 0, jnp.int32)
    return row * groups + jnp.arange(groups, dtype=jnp.int32), table.max(0)


def written(cache: T, first: Any, new: T) -> T:
    """Return the cache with the points `new` written into it, starting at slot `first`."""
    return with_chunk(cache, first, new, axis=-1)
