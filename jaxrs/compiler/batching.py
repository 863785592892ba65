"""Run a jaxpr on many inputs at once, with the batch on the last axis of every value.

`vmap` moves the batch axis to the front when a batched value is combined with an unbatched array. A
short axis, such as a mixture's components, then comes last, and uses a CPU's vector units poorly.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.walker import apply, walk

# Elementwise primitives of several operands. For those of one, `vmap` does not move the batch.
_ELEMENTWISE = set("add sub mul div pow rem max min and or eq ne lt le gt ge select_n".split())
# The most elements in an array that counts as small, and in a last axis that counts as short.
_MAX_SHORT, _SHORT_ROW = 64, 16
# The fewest points for which a program of small arrays is batched here. In a loop over smaller
# batches, `run_batched` can be several times slower than `vmap`.
_LEAST_COUNT = 4096


def pays(jaxpr: Jaxpr, count: int) -> bool:
    """Whether `run_batched` is likely to be faster than `vmap` for `count` points.

    That needs a CPU, and a program whose largest array is small or has a short last axis.
    """
    shapes: list[Any] = [var.aval.shape for eqn in jaxpr.eqns for var in eqn.outvars]  # type: ignore[attr-defined]
    largest, footprint = max(shapes, key=math.prod, default=(1,)), jaxprs.footprint(jaxpr.eqns)
    if footprint <= _MAX_SHORT:
        wanted = footprint > 1 and count >= _LEAST_COUNT
    else:
        wanted = math.prod(largest) == footprint and largest[-1] <= _SHORT_ROW < count
    return wanted and not platform.current().remote


def run_batched(jaxpr: Jaxpr, count: int, *inputs: Any) -> list[Array]:
    """Run a jaxpr on a batch of `count` inputs. Custom derivative rules are lost.

    An input is batched if it has one more axis than the jaxpr expects. Every output is batched.
    """

    def step(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        pairs = list(zip(operands, eqn.invars, strict=True))
        axes = [-1 if _is_batched(*pair) else None for pair in pairs]
        if not any(axes):
            return apply(eqn, *operands)
        if eqn.primitive.name not in _ELEMENTWISE:
            return jax.vmap(functools.partial(apply, eqn), axes, -1)(*operands)
        spread = (_spread(*pair, eqn.outvars[0], count) for pair in pairs)
        return [eqn.primitive.bind(*spread, **eqn.params)]

    outputs = zip(walk(jaxpr, inputs, step), jaxpr.outvars, strict=True)
    return [_spread(value, var, var, count) for value, var in outputs]


def _is_batched(value: Any, var: Any) -> bool:
    return jnp.ndim(value) > var.aval.ndim


def _spread(value: Any, var: Any, like: Any, count: int) -> Array:
    """Give `value`, the value of `var`, a batch axis and broadcast it to the shape of `like`."""
    value = value if _is_batched(value, var) else jnp.expand_dims(value, -1)
    return jnp.broadcast_to(value, (*like.aval.shape, count))
