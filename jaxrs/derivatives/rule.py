"""Give a finished value the derivative of another function, which runs only on demand."""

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
    """A function or a method, jitted. On a mesh, each device works on whole arrays."""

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
    """`value`, with the derivative by `live` of `surrogate(live, moving, fixed)`.

    `moving` is `live` with a bool for each leaf: whether the derivative is by that one. The
    surrogate must close over no traced value. `jvp` may pass it keywords.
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
    """`value`, with a derivative that is NaN wherever it is used."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), value)

    def surrogate(live: Any, moving: Any, _: Any) -> Any:
        pairs = zip(jax.tree.leaves(live), jax.tree.leaves(moving), strict=True)
        total = sum(jnp.sum(spoiled(x, True)) for x, moves in pairs if moves)
        return jax.tree.map(lambda x: spoiled(jnp.full(x.shape, total, x.dtype), True), shapes)

    return attach(value, surrogate, live)


def poison(leaves: list[Array], flags: list[Array]) -> Array:
    """Zero, with a derivative that is NaN by each flagged entry of the leaves."""
    terms = (
        jnp.where(flag & jnp.isfinite(leaf), spoiled(leaf, flag) - without_gradient(leaf), 0).sum()
        for leaf, flag in zip(leaves, flags, strict=True)
    )
    return sum(terms, jnp.zeros(())).astype(float)


def first_order(value: Array, live: Any, one: Callable[[Any], Any] | None = None) -> Array:
    """`value`, with NaN for any second derivative that involves `live`.

    With `one`, only for those by which `one(live)`, which is 1, has NaN for its first.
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


# Times NaN where a flag is set, but for zero. Reverse mode hands zeros to outputs that nobody
# used, and a plain product would let those spoil every other derivative.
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
def spoiled(value: Array, when: Any) -> Array:
    """`value`, with a derivative that is NaN where `when` holds, if it is used and not zero."""
    return value


@spoiled.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, when = primals
    return spoiled(value, when), _spoil.bind(tangents[0], jnp.broadcast_to(when, jnp.shape(value)))
