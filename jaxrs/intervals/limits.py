"""Refuse the programs, and the variants of an operation, that the rules do not cover."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.intervals.enclosure import NoRuleError

# A reference that nothing writes to is a constant.
_READS = {"freeze", "get", "new_ref"}


def check_pure(jaxpr: Jaxpr) -> None:
    """An effect that returns nothing and holds no reference, such as a print, cannot matter."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "rng_uniform" or (eqn.effects and name not in _READS):
            bodies = list(jaxprs.bodies(eqn))
            for body in bodies:
                check_pure(body)
            holds_ref = any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars)
            if not bodies and (eqn.outvars or holds_ref):
                raise NoRuleError(f"`{name}`, which has a side effect")


def check_usual(eqn: JaxprEqn) -> None:
    """For an operation on x."""
    name, params = eqn.primitive.name, eqn.params
    if "callback" in name:
        raise NoRuleError(f"`{name}`, a call to code that JAX cannot see")
    results: list[Any] = [var.aval for var in eqn.outvars]
    for result in results:
        if jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise NoRuleError(f"`{name}` with complex numbers")
        # The compiler may keep more digits of these than the program asks for.
        if jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize < 4:
            raise NoRuleError(f"`{name}` in {result.dtype}")
    precision = params.get("precision")
    variants = {
        "accuracy": params.get("accuracy") not in (None, *lax.AccuracyMode),
        "algorithm": isinstance(precision, lax.DotAlgorithm | lax.DotAlgorithmPreset),
        "function to apply": name == "scatter" and params["update_jaxpr"] is not None,
        "result type": params.get("out_dtype") is not None,
    }
    for what, present in variants.items():
        if present:
            raise NoRuleError(f"`{name}` with its own {what}")
