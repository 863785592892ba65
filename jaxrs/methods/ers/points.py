"""Evaluated points in the coordinates y of a proposal, as a fit sees them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.pytree import Pytree
from jaxrs.proposals.bijector import Bijector

T = TypeVar("T")


class Points(Pytree):
    y: Array  # (dim, size)
    log_f: Array  # the log density of y; -inf in an empty slot
    log_weight: Array  # in a fit; -inf for a point that only tests the bound

    @classmethod
    def of(cls, cache: Any, bijector: Bijector) -> "Points":
        y, log_jacobians = bijector.forward(cache.x)
        log_f, log_weight = cache.log_f - log_jacobians.sum(0), cache.log_f + cache.log_volume
        usable = jnp.isfinite(log_f) & jnp.isfinite(y).all(0)
        log_f, log_weight = jnp.where(usable, jnp.stack([log_f, log_weight]), -jnp.inf)
        return cls(
            y=jnp.where(usable, y, 0), log_f=log_f, log_weight=jnp.fmax(log_weight, -jnp.inf)
        )


def worst_of_groups(log_ratio: Array, groups: int) -> tuple[Array, Array]:
    """Deal points into groups. Returns the index and value of the largest ratio in each."""
    table = log_ratio.reshape(-1, groups)
    row = lax.argmax(table, 0, jnp.int32)
    return row * groups + jnp.arange(groups, dtype=jnp.int32), table.max(0)


def written(cache: T, first: Any, new: T) -> T:
    """The cache with these points in it, from this slot on."""

    def put(store: Array, rows: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(store, rows, first, -1, allow_negative_indices=False)

    return jax.tree.map(put, cache, new)
