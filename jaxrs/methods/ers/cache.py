"""A fixed-size store of evaluated points, so that fitting costs no evaluations."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrs.core.pytree import Pytree


class Cache(Pytree):
    """Points in warped coordinates, with the log density in those coordinates."""

    y: Array  # (dim, size)
    log_f: Array  # -inf in an empty slot
    log_weight: Array  # the weight in EM; -inf for a point that only tests the bound

    @classmethod
    def empty(cls, dim: int, size: int, dtype: DTypeLike) -> "Cache":
        nothing = jnp.full(size, -jnp.inf, dtype)
        return cls(y=jnp.zeros((dim, size), dtype), log_f=nothing, log_weight=nothing)

    def write(self, start: ArrayLike, y: Array, log_f: Array) -> "Cache":
        return self.replace(y=_put(self.y, y, start), log_f=_put(self.log_f, log_f, start))

    def weigh(self, start: ArrayLike, log_weight: Array) -> "Cache":
        return self.replace(log_weight=_put(self.log_weight, log_weight, start))


def _put(store: Array, values: Array, start: ArrayLike) -> Array:
    return lax.dynamic_update_slice_in_dim(
        store, values, start, store.ndim - 1, allow_negative_indices=False
    )


def worst_of_groups(log_ratio: Array, groups: int) -> tuple[Array, Array]:
    """Deal the cache into groups. Returns the index and value of the largest ratio in each."""
    table = log_ratio.reshape(-1, groups)
    row = lax.argmax(table, 0, jnp.int32)
    return row * groups + jnp.arange(groups, dtype=jnp.int32), table.max(0)
