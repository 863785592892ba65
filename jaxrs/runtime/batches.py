"""Evaluate a function on many inputs, in batches that fit in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import is_traced


def in_batches(
    function: Callable[[Any], Array], inputs: Any, count: Any, width: int, axis: int = -1
) -> Array:
    """Apply `function` to the first `count` inputs along an axis, and give -inf for the rest.

    Every batch has the same width, so `function` is compiled once. The last batch is padded with
    copies of one of the first `count` inputs.

    Args:
        function: takes a pytree with a batch on `axis` of every leaf, and returns an array with the
            batch on the same axis.
        count: if it is a Python integer, the result can be differentiated in reverse mode.
    """
    size = jax.tree.leaves(inputs)[0].shape[axis]
    width = min(width, size)
    if isinstance(count, int) and count == size == width:
        return function(inputs)
    function = jax.jit(function, inline=True)  # so that it is traced once

    def wanted(first: Any, like: Any) -> Array:
        return first + lax.broadcasted_iota(jnp.int32, like.shape, axis % like.ndim) < count

    def evaluate(first: Any) -> Array:
        def batch(leaf: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(leaf, first, width, axis, allow_negative_indices=False)
            return jnp.where(wanted(first, rows), rows, lax.slice_in_dim(rows, 0, 1, axis=axis))

        found = function(jax.tree.map(batch, inputs))
        return masked(wanted(first, found), found)

    def fill(turn: Array, values: Array) -> Array:
        first = jnp.minimum(turn * width, size - width)
        return lax.dynamic_update_slice_in_dim(
            values, evaluate(first), first, axis, allow_negative_indices=False
        )

    like = jax.eval_shape(evaluate, 0)
    shape = list(like.shape)
    shape[axis] = size
    padded = count + (width - 1)
    # A traced `//` would add a dozen operations, to allow for negative numbers.
    turns = lax.div(padded, padded.dtype.type(width)) if is_traced(count) else padded // width
    return lax.fori_loop(0 * turns, turns, fill, jnp.full(shape, -jnp.inf, like.dtype))
