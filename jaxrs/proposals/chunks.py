"""Work on a mixture's components a few at a time, so that unused slots cost nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def fold(add: Callable[[Any, Any, T], T], start: T, components: Any, count: Array, size: int) -> T:
    """Fold `add(first index, chunk, carry)` over the first `count` components, `size` at a time."""

    def one_chunk(index: Array, carry: T) -> T:
        return add(index * size, chunk_of(components, index * size, size), carry)

    return lax.fori_loop(np.int32(0), lax.div(count + (size - 1), np.int32(size)), one_chunk, start)


def chunk_of(tree: T, first: Any, size: int) -> T:
    """Slice `size` rows from every leaf, starting at row `first`."""
    return jax.tree.map(
        lambda rows: lax.dynamic_slice_in_dim(rows, first, size, allow_negative_indices=False), tree
    )


def with_chunk(tree: T, first: Any, chunk: T, axis: int = 0) -> T:
    """Write a chunk into every leaf, starting at index `first` of `axis`."""

    def put(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(rows, new, first, axis, allow_negative_indices=False)

    return jax.tree.map(put, tree, chunk)
