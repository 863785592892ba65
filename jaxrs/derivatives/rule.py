"""Attach custom derivatives to computed values, and mark derivatives as undefined with NaN.

A rule runs only when a derivative is requested, so it costs nothing otherwise.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.runtime.jit import jit, without_collection
from jaxrs.runtime.placement import copies, laid_out_as
from jaxrs.runtime.settings import usual_settings

T = TypeVar("T")


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Jit a function or a method. On a mesh, its arguments are replicated on every device."""

    @functools.wraps(function)
    def on_copies(*args: Any) -> T:
        return function(*copies(args))

    return without_collection()(jit(on_copies))


def any_moves(moving: Any) -> bool:
    """Whether any leaf is being differentiated."""
    return any(jax.tree.leaves(moving))


def partition(tree: T, moving: Any) -> tuple[list[Any], Callable[[Any], T]]:
    """Return the moving leaves of a pytree, and a function that rebuilds it with new ones."""
    leaves, structure = jax.tree.flatten(tree)
    wanted = np.flatnonzero(jax.tree.leaves(moving))

    def combine(new: Any) -> T:
        by_index = dict(enumerate(leaves)) | dict(zip(wanted, new, strict=True))
        return jax.tree.unflatten(structure, by_index.values())

    return [leaves[index] for index in wanted], combine


def attach(
    value: T, surrogate: Callable[..., Any], live: Any, fixed: Any = (), is_gradient: bool = False
) -> T:
    """Return `value`, with the derivative of a surrogate with respect to `live`.

    Args:
        surrogate: called as `surrogate(live, moving, fixed)`, where `moving` has a bool for each
            leaf of `live`, true if it is being differentiated. It must close over no tracer.
        fixed: further data for the surrogate, which are treated as constants.
        is_gradient: whether the surrogate returns the gradient of a scalar `value` itself, as a
            list with one array for each moving leaf.
    """
    if not is_traced(live):
        return value

    @jax.custom_jvp
    def attached(value: T, live: Any, fixed: Any) -> T:
        return value

    @usual_settings()
    def rule(primals: Any, tangents: Any) -> tuple[T, Any]:
        value, live, fixed = primals
        moving = jax.tree.map(_moves, tangents[1])
        at, combine = partition(live, moving)
        along, _ = partition(tangents[1], moving)
        if is_gradient:
            pairs = zip(surrogate(live, moving, fixed), along, strict=True)
            tangent = sum(((part * step).sum() for part, step in pairs), jnp.zeros_like(value))
        else:
            _, tangent = jax.jvp(lambda *at: surrogate(combine(at), moving, fixed), at, along)
        return attached(*primals), laid_out_as(value, tangent)

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(without_gradient(value), live, without_gradient(fixed))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def variation(x: Array) -> Array:
    """Return zeros that have the derivative of `x`, wherever it is finite."""
    return jnp.where(jnp.isfinite(x), x - without_gradient(x), 0)


def undefined(value: Array, live: Any) -> Array:
    """Return `value`, with a derivative with respect to `live` that is NaN wherever it is used."""
    return attach(value, _nan_for_all, live, value)


def _nan_for_all(live: Any, moving: Any, like: Array) -> Array:
    total = sum(jnp.sum(nan_derivative_where(x, True)) for x in partition(live, moving)[0])
    return nan_derivative_where(jnp.full(like.shape, total, like.dtype), True)


def nan_derivative_for(x: Array, flags: Array) -> Array:
    """Return zero, with a NaN derivative with respect to each flagged, finite entry of `x`."""
    return jnp.where(flags, variation(nan_derivative_where(x, flags)), 0).sum().astype(float)


def first_order(value: Array, live: Any, check: Any = None, fixed: Any = ()) -> Array:
    """Return `value`, with NaN for any second derivative that involves `live`.

    `check`, if given, restricts this. It is a scalar surrogate of `live` and `fixed`, and second
    derivatives are NaN only with respect to the inputs for which its first derivative is NaN.
    """
    if not is_traced(live):
        return value

    @jax.custom_jvp
    def once(value: Array, live: Any, fixed: Any) -> Array:
        return value

    @once.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, live, fixed = primals
        one: Any = np.ones((), jnp.finfo(value.dtype).dtype)
        one = attach(one, check, live, fixed) if check else undefined(one, live)
        return value, tangents[0] * one

    return once(value, live, fixed)


# This primitive turns a tangent into NaN where a flag is set, unless the tangent is zero. Reverse
# mode gives zero cotangents to unused outputs, and multiplying those by NaN would make every other
# derivative NaN too.
_spoil = Primitive("spoil")


def _nan_unless_zero(tangent: Array, when: Array) -> Array:
    return jnp.where(when & (tangent != 0), np.nan, tangent)


def _spoil_batch(operands: Any, axes: Any) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    rows = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
    ]
    return _spoil.bind(*jnp.broadcast_arrays(*rows)), 0


_spoil.def_impl(jax.jit(_nan_unless_zero))
_spoil.def_abstract_eval(lambda tangent, when: tangent)
mlir.register_lowering(_spoil, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
batching.primitive_batchers[_spoil] = _spoil_batch
ad.defjvp(_spoil, lambda tangent, _, when: _spoil.bind(tangent, when), None)
ad.primitive_transposes[_spoil] = lambda cotangent, _, when: [
    cotangent if isinstance(cotangent, ad.Zero) else _spoil.bind(cotangent, when),
    None,
]


@jax.custom_jvp
def nan_derivative_where(value: Array, when: Any) -> Array:
    """Return `value`, with any non-zero tangent or cotangent made NaN where `when` is true."""
    return value


@nan_derivative_where.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, when = primals
    tangent = _spoil.bind(tangents[0], jnp.broadcast_to(when, jnp.shape(value)))
    return nan_derivative_where(value, when), tangent
