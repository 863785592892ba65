"""Evaluate a density so that arithmetic on its integer parameters does not wrap around.

The mode search tries integers of every size, and in int32 `k * k` becomes negative at 46,341. So
each integer result has a shadow, which is the same calculation done in floats. When the shadow is
near or beyond the limit of the integer type, it replaces the result in comparisons and in
conversions to float.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import apply, walk

# Primitives whose result can overflow.
_GROWING = set(
    "add sub mul integer_pow square dot_general reduce_sum reduce_prod cumsum cumprod".split()
)
# Primitives that only pass on an operand's overflow, and so must be applied to its shadow too.
_PASSING = set(
    "abs neg sign div max min reduce_max reduce_min select_n broadcast_in_dim concatenate "
    "reshape rev slice squeeze stack transpose".split()
)
_COMPARING = {"eq", "ne", "lt", "le", "gt", "ge"}


def run(jaxpr: Any, values: Sequence[Any], data: Sequence[Any]) -> Any:
    """Evaluate a jaxpr on `(*values, *data)` and return its first output.

    Only the signed integers in `values` are guarded against overflow.
    """
    if not any(map(_is_signed, values)):
        return jaxprs.run(jaxpr, *values, *data)[0]
    pairs = [(x, _EXACT if _is_signed(x) else None) for x in values] + [(x, None) for x in data]
    return walk(jaxpr, pairs, _step, lift=lambda value: (value, None), enters=_enters)[0][0]


_EXACT = object()  # marks an integer that needs no shadow, such as a parameter itself
# A value and its shadow, which is None if the value depends on no integer parameter.
Shadowed = tuple[Any, Any]


def _enters(eqn: JaxprEqn, pairs: list[Shadowed]) -> bool:
    return _may_wrap(eqn, pairs) and not jaxprs.has_own_derivative(eqn)


def _step(eqn: JaxprEqn, pairs: list[Shadowed]) -> list[Shadowed]:
    reached = any(shadow is not None for _, shadow in pairs)
    values = apply(eqn, *(x for x, _ in pairs))
    results = [(x, _EXACT if reached and _is_signed(x) else None) for x in values]
    if len(results) == 1 and _may_wrap(eqn, pairs):
        return [_widened(eqn, pairs, *results[0])]
    return results


def _may_wrap(eqn: JaxprEqn, pairs: list[Shadowed]) -> bool:
    """Whether an operand may already have overflowed, or the equation may overflow one."""
    reaching = [shadow for _, shadow in pairs if shadow is not None]
    if any(shadow is not _EXACT for shadow in reaching):
        return True
    return bool(reaching) and any(map(_grows, jaxprs.equations([eqn])))


def _grows(eqn: Any) -> bool:
    return eqn.primitive.name in _GROWING and _is_signed(eqn.outvars[0].aval)


def _widened(eqn: Any, pairs: list[Shadowed], result: Any, shadow: Any) -> Shadowed:
    """Return an equation's result and its shadow, using the operands' shadows where needed."""
    name, real = eqn.primitive.name, jnp.result_type(float)
    floats = [
        lax.convert_element_type(x, real) if other is None or other is _EXACT else other
        for x, other in pairs
    ]
    if name == "select_n":
        floats[0] = pairs[0][0]
    if _is_signed(result) and name in _GROWING | _PASSING:
        typed = {key: None for key in ("out_dtype", "preferred_element_type") if key in eqn.params}
        return result, eqn.primitive.bind(*floats, **eqn.params | typed)
    if name == "convert_element_type" and _is_signed(result):
        return result, floats[0]
    if name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.floating):
        return jnp.where(_large(floats[0]), floats[0].astype(result.dtype), result), None
    if name in _COMPARING:
        large = _large(floats[0]) | _large(floats[1])
        return jnp.where(large, eqn.primitive.bind(*floats), result), None
    return result, shadow


def _large(shadow: Any) -> Any:
    return jnp.abs(shadow) > jnp.iinfo(jnp.result_type(int)).max / 2


def _is_signed(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.signedinteger)
