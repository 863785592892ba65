"""The range of a table over blocks of it, at a cost that does not grow with the block."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import unfused
from jaxrs.intervals.enclosure import Enclosure, between

# A side is covered by this many runs of a power of two. A side no longer than this is exact.
_RUNS = 4


def over_blocks(
    table: Enclosure, start: list[Array], stop: list[Array], axes: Sequence[int]
) -> Enclosure:
    """The hull of the entries from `start` to `stop`, inclusive, which differ only along `axes`."""
    axes = [axis for axis in axes if table.shape[axis] > 1]
    inner = tuple(range(len(axes)))
    index = [jnp.expand_dims(position, inner) for position in start]
    for place, axis in enumerate(axes):
        runs = _runs(start[axis], stop[axis], table.shape[axis])
        index[axis] = jnp.expand_dims(runs, inner[:place] + inner[place + 1 :])

    def over(part: Array, reduce: Callable[..., Array]) -> Array:
        pyramid = functools.reduce(lambda part, axis: _pyramid(part, axis, reduce), axes, part)
        return reduce(unfused(pyramid).at[tuple(index)].get(mode="clip"), inner)

    return between((over(table.low, jnp.min), over(table.high, jnp.max)), over(table.nan, jnp.max))


def _lengths(size: int) -> list[int]:
    """How many runs of 1, 2, 4 and so on an axis has, until a few of them cover it."""
    return [size] + (_lengths((size + 1) // 2) if size > _RUNS else [])


def _pyramid(table: Array, axis: int, reduce: Callable[..., Array]) -> Array:
    """The table, followed along an axis by its reductions over runs of 2, 4 and so on."""
    levels = [jnp.moveaxis(table, axis, 0)]
    for length in _lengths(table.shape[axis])[1:]:
        even = jnp.concatenate([levels[-1], levels[-1][-1:]])[: 2 * length]
        levels.append(reduce(even.reshape(length, 2, *even.shape[1:]), 1))
    return jnp.moveaxis(jnp.concatenate(levels), 0, axis)


def _runs(start: Array, stop: Array, size: int) -> Array:
    """Where in the pyramid the shortest runs lie that cover each side, on a new first axis."""
    lengths = _lengths(size)
    level = offset = jnp.zeros_like(start)
    for k, length in enumerate(lengths[:-1]):
        too_fine = (stop >> k) - (start >> k) >= _RUNS
        level, offset = level + too_fine, offset + jnp.where(too_fine, np.int32(length), 0)
    steps = lax.broadcasted_iota(start.dtype, (min(size, _RUNS), *start.shape), 0)
    return offset[None] + jnp.minimum((start >> level)[None] + steps, (stop >> level)[None])
