"""Bound the entries of a table over rectangular blocks of indices, for look-ups that depend on x.

The cost does not grow with the size of the block. A run is an aligned range of indices whose length
is a power of two. A pyramid holds the minimum or maximum of the table over every run.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import unfused
from jaxrs.intervals.enclosure import Enclosure, between

# The number of runs that cover each side of a block. A side with at most this many entries is
# covered exactly.
_RUNS = 4


def over_blocks(
    table: Enclosure, start: list[Array], stop: list[Array], axes: Sequence[int]
) -> Enclosure:
    """Enclose the table's entries at all indices from `start` to `stop`, inclusive.

    `start` and `stop` hold an index array for each axis of the table, and differ only on `axes`.
    The result has the shape of those index arrays.
    """
    axes = [axis for axis in axes if table.shape[axis] > 1]
    inner = tuple(range(len(axes)))
    index = [jnp.expand_dims(position, inner) for position in start]
    for place, axis in enumerate(axes):
        runs = _runs(start[axis], stop[axis], table.shape[axis])
        index[axis] = jnp.expand_dims(runs, inner[:place] + inner[place + 1 :])

    def over(part: Array, reduce: Callable[..., Array]) -> Array:
        for axis in axes:
            part = _pyramid(part, axis, reduce)
        return reduce(unfused(part).at[tuple(index)].get(mode="clip"), inner)

    return between((over(table.low, jnp.min), over(table.high, jnp.max)), over(table.nan, jnp.max))


def _lengths(size: int) -> list[int]:
    """Count an axis's runs of length 1, 2, 4 and so on, until at most `_RUNS` cover it."""
    return [size] + (_lengths((size + 1) // 2) if size > _RUNS else [])


def _pyramid(table: Array, axis: int, reduce: Callable[..., Array]) -> Array:
    """Append to the table, along an axis, its reductions over runs of length 2, 4 and so on."""
    levels = [jnp.moveaxis(table, axis, 0)]
    for length in _lengths(table.shape[axis])[1:]:
        even = jnp.concatenate([levels[-1], levels[-1][-1:]])[: 2 * length]
        levels.append(reduce(even.reshape(length, 2, *even.shape[1:]), 1))
    return jnp.moveaxis(jnp.concatenate(levels), 0, axis)


def _runs(start: Array, stop: Array, size: int) -> Array:
    """Return the pyramid indices of the shortest runs that cover each side, on a new first axis."""
    lengths = _lengths(size)
    level = offset = jnp.zeros_like(start)
    for k, length in enumerate(lengths[:-1]):
        too_fine = (stop >> k) - (start >> k) >= _RUNS
        level, offset = level + too_fine, offset + jnp.where(too_fine, np.int32(length), 0)
    steps = lax.broadcasted_iota(start.dtype, (min(size, _RUNS), *start.shape), 0)
    return offset[None] + jnp.minimum((start >> level)[None] + steps, (stop >> level)[None])
