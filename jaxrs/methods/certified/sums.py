"""Compute long inner products as sums of products.

A device may add the terms of `r @ r` one by one, and bounds that allow for so much rounding are
useless past a few thousand terms. A sum is added as a tree, and so is both more accurate and
tightly bounded. Bounds on the rewritten density hold only for values of the rewritten density.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.jaxprs import shape_of
from jaxrs.core.target import Target

_LONG = 256  # an inner product of at least this many terms is rewritten


def summed_as_trees(target: Target) -> Target:
    """Rewrite the target's long inner products as sums. Use the result within one trace only."""
    program = target.code.program
    program = dataclasses.replace(program, jaxpr=_rewritten(program.jaxpr))
    return target.replace(density=target.code.replace(program=program))


def _rewritten(param: Any) -> Any:
    """Rewrite the long inner products in a jaxpr, or in any jaxprs that a parameter holds."""
    if type(param) is tuple:
        return tuple(map(_rewritten, param))
    if not jaxprs.is_jaxpr(param) or not any(map(_is_long, jaxprs.equations(param.eqns))):
        return param
    inner = getattr(param, "jaxpr", param)
    if inner is not param:
        return param.replace(jaxpr=_rewritten(inner))
    return param.replace(
        eqns=[
            _as_sum(eqn)
            if _is_long(eqn)
            else eqn.replace(params={name: _rewritten(x) for name, x in eqn.params.items()})
            for eqn in param.eqns
        ]
    )


def _is_long(eqn: JaxprEqn) -> bool:
    """Whether an equation is a long inner product of floats, or a batch of them."""
    if eqn.primitive.name != "dot_general":
        return False
    a, b, result = (shape_of(var.aval) for var in (*eqn.invars, *eqn.outvars))
    summed, batch = eqn.params["dimension_numbers"]
    alike = a == b and summed[0] == summed[1] and batch[0] == batch[1] == tuple(range(result.ndim))
    floats = a.dtype == result.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    return alike and floats and math.prod(a.shape[result.ndim :]) >= _LONG


def _as_sum(eqn: JaxprEqn) -> JaxprEqn:
    @jax.jit
    def inner_product(a: Array, b: Array) -> Array:
        return (a * b).sum(eqn.params["dimension_numbers"][0][0])

    (call,) = jax.make_jaxpr(inner_product)(*(shape_of(var.aval) for var in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
