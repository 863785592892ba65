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

    jitted = jit(on_copies)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        with without_collection():
            return jitted(*args)

    return call


def attach(
    value: T,
    surrogate: Callable[..., Any],
    live: Any,
    fixed: Any = (),
    jvp: Callable[..., Any] = lambda moved, at, along, fixed: jax.jvp(moved, at, along)[1],
) -> T:
    """Return `value`, with the derivative of a surrogate with respect to `live`.

    Args:
        surrogate: called as `surrogate(live, moving, fixed)`, where `moving` has a bool for each
            leaf of `live`, true if it is being differentiated. It must close over no tracer.
        fixed: further data for the surrogate, which are treated as constants.
        jvp: called as `jvp(function, primals, tangents, fixed)` to compute the output tangent.
            `function` is the surrogate as a function of the moving leaves alone, and passes any
            keyword arguments on to it.
    """
    if not is_traced(live):
        return value
    leaves, tree = jax.tree.flatten(live)
    rebuild = functools.partial(jax.tree.unflatten, tree)

    @jax.custom_jvp
    def attached(value: T, leaves: list[Any], fixed: Any) -> T:
        return value

    @usual_settings()
    def rule(primals: Any, tangents: Any) -> tuple[T, Any]:
        _, leaves, fixed = primals
        moving = [_moves(tangent) for tangent in tangents[1]]
        wanted = [i for i, flag in enumerate(moving) if flag]

        def moved(*some: Any, **more: Any) -> Any:
            now = dict(enumerate(leaves)) | dict(zip(wanted, some, strict=True))
            return surrogate(rebuild(now.values()), rebuild(moving), fixed, **more)

        at, along = ([source[i] for i in wanted] for source in (leaves, tangents[1]))
        return attached(*primals), laid_out_as(primals[0], jvp(moved, at, along, fixed))

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(without_gradient(value), leaves, without_gradient(fixed))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def undefined(value: T, live: Any) -> T:
    """Return `value`, with a derivative with respect to `live` that is NaN wherever it is used."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), value)

    def surrogate(live: Any, moving: Any, _: Any) -> Any:
        pairs = zip(jax.tree.leaves(live), jax.tree.leaves(moving), strict=True)
        total = sum(jnp.sum(nan_derivative_where(x, True)) for x, moves in pairs if moves)
        return jax.tree.map(
            lambda x: nan_derivative_where(jnp.full(x.shape, total, x.dtype), True), shapes
        )

    return attach(value, surrogate, live)


def nan_derivative_for(leaves: list[Array], flags: list[Array]) -> Array:
    """Return zero, with a NaN derivative with respect to each flagged, finite entry of `leaves`."""
    terms = (
        jnp.where(
            flag & jnp.isfinite(leaf), nan_derivative_where(leaf, flag) - without_gradient(leaf), 0
        ).sum()
        for leaf, flag in zip(leaves, flags, strict=True)
    )
    return sum(terms, jnp.zeros(())).astype(float)


def first_order(value: Array, live: Any, one: Callable[[Any], Any] | None = None) -> Array:
    """Return `value`, with NaN for any second derivative that involves `live`.

    `one`, if given, restricts this. `one(live)` must equal 1, and second derivatives are NaN only
    with respect to the inputs for which its first derivative is NaN.
    """
    if not is_traced(live):
        return value

    @jax.custom_jvp
    def once(value: Array, live: Any) -> Array:
        return value

    @once.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, live = primals
        return value, tangents[0] * (
            one(live) if one else undefined(np.ones((), value.dtype), live)
        )

    return once(value, live)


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
    return nan_derivative_where(value, when), _spoil.bind(
        tangents[0], jnp.broadcast_to(when, jnp.shape(value))
    )
