"""Evaluate a function on many inputs, in batches that fit in memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def in_batches(
    function: Callable[[Any], Array], inputs: Any, count: Any, widths: Sequence[int], axis: int = -1
) -> Array:
    """`function` of the first `count` inputs along an axis. The rest are not evaluated: -inf.

    Args:
        function: takes a batch on that axis of every leaf, and gives one on that of its result.
        count: if it is a Python integer, the result can be differentiated in reverse mode.
        widths: of the batches to use, falling to 1. A Python `count` needs only the first.
    """
    size = jax.tree.leaves(inputs)[0].shape[axis]
    widths = [min(width, size) for width in widths]
    if isinstance(count, int):
        if count == size == widths[0]:
            return function(inputs)
        widths = [widths[0], count % widths[0] or widths[0]]
    function = jax.jit(function, inline=True)  # so that a batch is traced once for each width

    def batch(first: Any, width: int) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, width, axis), inputs)

    like = jax.eval_shape(lambda: function(batch(0, widths[0])))
    shape = list(like.shape)
    shape[axis] = size
    values, done = jnp.full(shape, -jnp.inf, like.dtype), 0
    for width in dict.fromkeys(widths):

        def fill(turn: Array, values: Array, width: int = width, done: Any = done) -> Array:
            first = done + turn * width
            return lax.dynamic_update_slice_in_dim(
                values, function(batch(first, width)), first, axis
            )

        turns = (count - done) // width
        values, done = lax.fori_loop(0 * turns, turns, fill, values), done + turns * width
    return values
