"""The interpreter loop that all jaxpr interpreters share.

An interpreter supplies only a step function, which applies one equation to the interpreter's own
kind of value. It can pass a primitive that it has no rule for to `apply`, which runs it as JAX
would.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrs.compiler import jaxprs

Step = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def walk(
    jaxpr: Any,
    inputs: Sequence[Any],
    step: Step,
    *,
    lift: Callable[[Any], Any] = lambda value: value,
    enters: Callable[[JaxprEqn, list[Any]], Any] = lambda eqn, operands: True,
) -> list[Any]:
    """Interpret a jaxpr and return its outputs.

    Args:
        step: maps an equation and its operands to its results.
        lift: converts a literal or a constant to one of the interpreter's values.
        enters: says whether to interpret the body of a call, which loses any custom derivative
            rule. If it returns false, `step` receives the call as one equation.
    """
    jaxpr, constants = jaxprs.opened(jaxpr)
    values = dict(zip(jaxpr.invars, (*map(lift, constants), *inputs), strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return lift(np.asarray(atom.val, jaxprs.shape_of(atom.aval).dtype))
        return values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if jaxprs.is_call(eqn) and enters(eqn, operands):
            results: Any = walk(jaxprs.called(eqn), operands, step, lift=lift, enters=enters)
        else:
            results = step(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def apply(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Run one equation."""
    pairs = zip(eqn.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    return jaxprs.run(jaxprs.part(_empty(), [eqn], list(given), eqn.outvars), *given.values())


@functools.cache
def _empty() -> Jaxpr:
    return jaxprs.opened(jax.make_jaxpr(lambda: None)())[0]
