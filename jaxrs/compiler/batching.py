"""Run a jaxpr on many inputs at once, with the batch on the last axis of every value.

`vmap` moves the batch to the front as soon as it meets data. A short axis, such as a mixture's
components, then comes last, where it leaves a CPU's vector units half idle.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrs.compiler import jaxprs
from jaxrs.compiler.kernels import read, shape_of

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}
# Those of several operands. For those of one, `vmap` leaves the batch where it is.
_ELEMENTWISE = set("add sub mul div pow rem max min and or eq ne lt le gt ge select_n".split())
_MAX_SHORT = 64
_LEAST_COUNT = 4096  # in a loop over small chunks it can be several times slower than `vmap`


def pays(footprint: int, count: int) -> bool:
    """Whether a program whose largest array holds so many numbers gains by `run_batched`."""
    return 1 < footprint <= _MAX_SHORT and count >= _LEAST_COUNT and jax.default_backend() == "cpu"


def run_batched(jaxpr: Jaxpr, count: int, *inputs: Any) -> list[Array]:
    """Inputs with an axis too many are batched, as are all outputs. Custom derivatives are lost."""
    outputs = zip(_run(jaxpr, count, inputs), jaxpr.outvars, strict=True)
    return [_spread(value, var, var, count) for value, var in outputs]


def _run(jaxpr: Any, count: int, inputs: Any) -> list[Any]:
    jaxpr, constants = jaxprs.opened(jaxpr)
    values = dict(zip(jaxpr.invars, (*constants, *inputs), strict=True))
    for eqn in jaxpr.eqns:
        operands = read(values, eqn.invars)
        batched = any(map(_is_batched, operands, eqn.invars))
        if batched and eqn.primitive.name in _CALLS:
            results = _run(next(jaxprs.bodies(eqn)), count, operands)
        elif batched and eqn.primitive.name in _ELEMENTWISE:
            pairs = zip(operands, eqn.invars, strict=True)
            operands = [_spread(x, var, eqn.outvars[0], count) for x, var in pairs]
            results = [eqn.primitive.bind(*operands, **eqn.params)]
        else:
            results = _mapped(jaxpr, eqn, values)
        values.update(zip(eqn.outvars, results, strict=True))
    return read(values, jaxpr.outvars)


def _mapped(jaxpr: Jaxpr, eqn: JaxprEqn, values: dict[Any, Any]) -> list[Any]:
    own = list(dict.fromkeys(var for var in eqn.invars if not isinstance(var, Literal)))
    axes = [-1 if _is_batched(values[var], var) else None for var in own]

    def apply(*operands: Any) -> list[Any]:
        return jaxprs.run(jaxprs.part(jaxpr, [eqn], own, eqn.outvars), *operands)

    return (jax.vmap(apply, axes, -1) if any(axes) else apply)(*read(values, own))


def _is_batched(value: Any, var: Any) -> bool:
    return jnp.ndim(value) > var.aval.ndim


def _spread(value: Any, var: Any, like: Any, count: int) -> Array:
    """The value of `var`, batched and broadcast to the shape of `like`."""
    value = value if _is_batched(value, var) else jnp.expand_dims(value, -1)
    return jnp.broadcast_to(value, (*shape_of(like.aval).shape, count))
