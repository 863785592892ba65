"""Refuse the programs, and the variants of an operation, that the rules do not cover."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.intervals.enclosure import NoRuleError

# Effects that are allowed, because a reference that is never written to is a constant.
_READS = {"freeze", "get", "new_ref"}


def check_pure(jaxpr: Jaxpr) -> None:
    """Raise `NoRuleError` for a side effect that could change the result.

    An effect that returns nothing and takes no reference, such as a print, is allowed.
    """
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "rng_uniform" or (eqn.effects and name not in _READS):
            bodies = list(jaxprs.bodies(eqn))
            for body in bodies:
                check_pure(body)
            holds_ref = any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars)
            if not bodies and (eqn.outvars or holds_ref):
                raise NoRuleError(f"`{name}`, which has a side effect")


def check_supported(eqn: JaxprEqn) -> None:
    """Raise `NoRuleError` if an operation on x has a dtype or an option that no rule covers."""
    name, params = eqn.primitive.name, eqn.params
    if "callback" in name:
        raise NoRuleError(f"`{name}`, a call to code that JAX cannot see")
    results: list[Any] = [var.aval for var in eqn.outvars]
    for result in results:
        if jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise NoRuleError(f"`{name}` with complex numbers")
        # The compiler may compute narrow floats at a higher precision than the program asks for.
        if jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize < 4:
            raise NoRuleError(f"`{name}` in {result.dtype}")
    variants = {
        "accuracy": params.get("accuracy") not in (None, *lax.AccuracyMode),
        "algorithm": isinstance(params.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset),
        "function to apply": name == "scatter" and params["update_jaxpr"] is not None,
        "result type": params.get("out_dtype") is not None,
    }
    for what, present in variants.items():
        if present:
            raise NoRuleError(f"`{name}` with its own {what}")
