"""A second opinion on the density's value, to tell what rounding did from what was meant.

Steps, noise and edges may all be written on purpose, so values alone cannot convict them. The
density's program is run again with each inexact result moved by a unit in the last place, and
with overflow and underflow held at the ends of the range. What that changes, rounding caused.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import apply, walk
from jaxrs.core.target import Density

_SUMS = {"reduce_sum", "dot_general", "cumsum"}
_UNDERFLOWING = set("mul div pow integer_pow square exp exp2 logistic erfc reduce_prod".split())
_OVERFLOWING = _UNDERFLOWING | _SUMS | {"add", "sub", "expm1", "sinh", "cosh"}
_INEXACT = _OVERFLOWING | set(
    "log log1p sqrt rsqrt sin cos tan tanh asin acos atan atan2 erf lgamma digamma".split()
)


def second_opinion(density: Density, point: Array) -> Array:
    """A topic for `Target.raw`."""
    x, *data = density.inputs(point)
    return _run(density.program.jaxpr, [True] + [False] * len(data), x, *data)[0]


def _run(jaxpr: Any, varies: list[bool], *inputs: Any) -> list[Any]:
    """Disturb only what varies with x: data must still pass tests such as being whole numbers."""
    turns = itertools.count()

    def step(eqn: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name, operands, varies = eqn.primitive.name, [x for x, _ in pairs], [v for _, v in pairs]
        if name in ("scan", "while", "cond") and any(varies):
            known = varies[1:] if name == "cond" else None
            eqn = eqn.replace(params={k: _redone(v, known) for k, v in eqn.params.items()})
        results, turn = apply(eqn, *operands), next(turns)
        if any(varies) and name in _INEXACT and jnp.issubdtype(results[0].dtype, jnp.floating):
            results = [_disturbed(name, results[0], operands, turn)]
        return [(result, any(varies)) for result in results]

    pairs = list(zip(inputs, varies, strict=True))
    return [value for value, _ in walk(jaxpr, pairs, step, lift=lambda value: (value, False))]


def _redone(param: Any, varies: list[bool] | None) -> Any:
    if type(param) is tuple:
        return tuple(_redone(item, varies) for item in param)
    if not jaxprs.is_jaxpr(param):
        return param
    function = functools.partial(_run, param, varies or [True] * len(param.in_avals))
    return jax.make_jaxpr(function)(*map(jaxprs.shape_of, param.in_avals))


def _disturbed(name: str, result: Array, operands: list[Any], turn: int) -> Array:
    info = jnp.finfo(result.dtype)
    bits = lax.bitcast_convert_type(result, f"uint{info.bits}")
    upwards = (lax.population_count(bits) + turn % 2) & 1 == 1
    result = result + result * jnp.where(upwards, info.eps, -info.eps / 2).astype(result.dtype)
    result = jnp.where(jnp.isnan(result), lax.bitcast_convert_type(bits, result.dtype), result)
    if name not in _OVERFLOWING:
        return result
    ordinary = [jnp.isfinite(x) & ((x != 0) | (name in _SUMS)) for x in map(jnp.asarray, operands)]
    ordinary = [flags if flags.shape == result.shape else flags.all() for flags in ordinary]
    held = jnp.clip(result, info.min, info.max)
    if name in _UNDERFLOWING:
        held = jnp.where(result == 0, jnp.copysign(info.tiny, result), held)
    return jnp.where(functools.reduce(jnp.logical_and, ordinary), held, result)
