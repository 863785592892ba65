"""Run a density so that arithmetic on its integer parameters does not wrap around.

The search tries integers of every size, and in int32 `k * k` turns negative at 46,341. So each
integer result is shadowed by the same calculation in floats. Where the shadow nears the end of
the type, it stands in when the result is compared or becomes a float.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxrs.compiler import jaxprs
from jaxrs.compiler.kernels import read

_GROWING = set("add sub mul integer_pow square reduce_sum reduce_prod cumsum cumprod".split())
_PASSING = set(
    "abs neg sign div max min reduce_max reduce_min select_n broadcast_in_dim concatenate "
    "reshape rev slice squeeze stack transpose".split()
)
_COMPARING = {"eq", "ne", "lt", "le", "gt", "ge"}


def run(jaxpr: Any, values: Sequence[Any], data: Sequence[Any]) -> Any:
    """`jaxprs.run` on the parameters' values, and then the data."""
    if not any(map(_is_signed, values)):
        return jaxprs.run(jaxpr, *values, *data)[0]
    shadows = [_EXACT if _is_signed(value) else None for value in values] + [None] * len(data)
    return _run(jaxpr, [*values, *data], shadows)[0][0]


_EXACT = object()  # in place of the shadow of a parameter, which is right as it is


def _run(jaxpr: Any, inputs: list[Any], shadows_in: list[Any]) -> tuple[list[Any], list[Any]]:
    jaxpr, constants = jaxprs.opened(jaxpr)
    values = dict(zip(jaxpr.invars, (*constants, *inputs), strict=True))
    shadows = dict(zip(jaxpr.invars[len(constants) :], shadows_in, strict=True))

    def shadows_of(atoms: Sequence[Any]) -> list[Any]:
        return [None if hasattr(atom, "val") else shadows.get(atom) for atom in atoms]

    for eqn in jaxpr.eqns:
        operands, shades = read(values, eqn.invars), shadows_of(eqn.invars)
        reached = any(shade is not None for shade in shades)
        if reached and eqn.primitive.name == "jit" and _may_wrap(eqn, shades):
            results, made = _run(eqn.params["jaxpr"], operands, shades)
        else:
            results = jaxprs.apply(jaxpr, eqn, *operands)
            made = [_EXACT if reached and _is_signed(result) else None for result in results]
            if reached and len(results) == 1 and _may_wrap(eqn, shades):
                results[0], made[0] = _widened(eqn, operands, shades, results[0], made[0])
        values.update(zip(eqn.outvars, results, strict=True))
        shadows.update(zip(eqn.outvars, made, strict=True))
    return read(values, jaxpr.outvars), shadows_of(jaxpr.outvars)


def _may_wrap(eqn: Any, shades: list[Any]) -> bool:
    return any(shade is not None and shade is not _EXACT for shade in shades) or any(
        _grows(inner) for inner in jaxprs.equations([eqn])
    )


def _grows(eqn: Any) -> bool:
    products = eqn.primitive.name == "dot_general"
    return (products or eqn.primitive.name in _GROWING) and _is_signed(eqn.outvars[0].aval)


def _widened(eqn: Any, operands: list[Any], shades: list[Any], result: Any, shadow: Any) -> Any:
    """The equation's result, and its shadow."""
    name, real = eqn.primitive.name, jnp.result_type(float)
    floats = [
        lax.convert_element_type(x, real) if shade is None or shade is _EXACT else shade
        for x, shade in zip(operands, shades, strict=True)
    ]
    if name == "select_n":
        floats[0] = operands[0]
    if _is_signed(result) and (_grows(eqn) or name in _PASSING):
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
