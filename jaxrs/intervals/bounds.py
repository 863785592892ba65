"""The entry points: bound a function, or a traced program, over boxes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.pytree import Pytree
from jaxrs.intervals.enclosure import coordinates, lift
from jaxrs.intervals.interpreter import interpret


class Bounds(Pytree):
    """Bounds on a function over boxes.

    Every value on a box is in `[lower, upper]`, or is NaN where `may_be_nan` is true. Where every
    value is NaN, `lower` may be +inf and `upper` -inf. In the result of `bound`, each field has
    shape `(boxes,)` followed by the shape of the function's value.
    """

    lower: Array
    upper: Array
    may_be_nan: Array


def bound(fn: Callable[..., Any], lower: ArrayLike, upper: ArrayLike, *args: Any) -> Bounds:
    """Bound `fn(x, *args)` over each of a batch of closed boxes. Works under `jit` and `vmap`.

    Args:
        fn: maps one point to an array.
        lower, upper: the corners, shape `(boxes,) + x.shape`, with `lower <= upper`.

    Raises:
        TypeError: if `fn` applies to x an operation that has no rule. The message names it.

    >>> import jax.numpy as jnp
    >>> found = bound(lambda x: x * (1 - x), jnp.array([0.49]), jnp.array([0.51]))
    >>> print(f"{found.lower[0]:.4f} {found.upper[0]:.4f}")
    0.2499 0.2501
    """
    dtype = jnp.result_type(lower, upper, float)
    lower, upper = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    if lower.shape != upper.shape or not lower.ndim:
        raise ValueError(
            f"lower and upper must both have shape (boxes,) + x.shape, not {lower.shape} and "
            f"{upper.shape}."
        )
    point = jax.ShapeDtypeStruct(lower.shape[1:], dtype)
    program = jax.make_jaxpr(lambda x: jnp.asarray(fn(x, *args)))(point)
    return jax.vmap(functools.partial(bound_program, program))(lower, upper)


def bound_program(program: Any, lower: Array, upper: Array, *args: Any) -> Bounds:
    """Bound a jaxpr's one output as x ranges over the box with corners `lower` and `upper`.

    The jaxpr's inputs are x, then `args`.
    """
    (value,) = map(lift, interpret(program, lower.size, coordinates(lower, upper), *args))
    return Bounds(lower=value.low, upper=value.high, may_be_nan=value.nan)
