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

    def write(
        self, start: ArrayLike, y: Array, log_f: Array, log_weight: Array | None = None
    ) -> "Cache":
        def put(store: Array, values: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                store, values, start, store.ndim - 1, allow_negative_indices=False
            )

        log_weight = jnp.full_like(log_f, -jnp.inf) if log_weight is None else log_weight
        return Cache(
            y=put(self.y, y),
            log_f=put(self.log_f, log_f),
            log_weight=put(self.log_weight, log_weight),
        )


def worst_of_groups(log_ratio: Array, groups: int) -> tuple[Array, Array]:
    """Deal the cache into groups. Returns the index and value of the largest ratio in each."""
    table = log_ratio.reshape(-1, groups)
    row = lax.argmax(table, 0, jnp.int32)
    return row * groups + jnp.arange(groups, dtype=jnp.int32), table.max(0)
