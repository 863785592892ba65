"""A Python closure as a pytree, so that new arrays in it need no new compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr

from jaxrs.compiler import jaxprs
from jaxrs.core.pytree import Pytree, static, without_gradient
from jaxrs.runtime.jit import jit


@dataclasses.dataclass(frozen=True)
class _Code:
    """A jaxpr that is compared and hashed by its structure, so that it can be a static field."""

    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    structure: Any = dataclasses.field(repr=False)  # the key from `jaxprs.structure`
    results: Any  # the tree structure of the function's results


class Closure(Pytree):
    """A traced function of one pytree, and the arrays that it closed over."""

    code: _Code = static()
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[[Any], Any], like: Any) -> "Closure":
        """Trace `function` on an argument with the shapes and dtypes of `like`."""
        closed, results = jax.make_jaxpr(function, return_shape=True)(like)
        return _closure(*jaxprs.opened(closed), jax.tree.structure(results))

    def pruned(self) -> "Closure":
        """Drop the equations and the constants that the results do not need."""
        jaxpr, count = jaxprs.pruned(self.code.jaxpr, self.code.jaxpr.outvars), len(self.constants)
        used = _read(jaxpr.eqns, jaxpr.outvars)
        kept = [i for i in range(count) if jaxpr.invars[i] in used]
        inputs = [*(jaxpr.invars[i] for i in kept), *jaxpr.invars[count:]]
        jaxpr = jaxprs.part(jaxpr, jaxpr.eqns, inputs, jaxpr.outvars)
        return _closure(jaxpr, [self.constants[i] for i in kept], self.code.results)

    def hoisted(self) -> "Closure":
        """Compute now all that does not depend on the argument, so that no loop repeats it."""
        jaxpr, count = self.code.jaxpr, len(self.constants)
        varying = jaxprs.dependents(jaxpr, jaxpr.invars[count:])
        before = [eqn for eqn in jaxpr.eqns if varying.isdisjoint(eqn.outvars)]
        after = [eqn for eqn in jaxpr.eqns if not varying.isdisjoint(eqn.outvars)]
        known = [var for var in _read(after, jaxpr.outvars) if var not in varying]
        values = jaxprs.run(
            jaxprs.part(jaxpr, before, jaxpr.invars[:count], known), *self.constants
        )
        jaxpr = jaxprs.part(jaxpr, after, [*known, *jaxpr.invars[count:]], jaxpr.outvars)
        return _closure(jaxpr, values, self.code.results)

    def __call__(self, x: Any) -> Any:
        outputs = jaxprs.run(self.code.jaxpr, *self.constants, *jax.tree.leaves(x))
        return self.code.results.unflatten(outputs)


def _closure(jaxpr: Jaxpr, constants: list[Any], results: Any) -> Closure:
    return Closure(code=_Code(jaxpr, jaxprs.structure(jaxpr), results), constants=constants)


def _read(eqns: list[Any], outputs: list[Any]) -> dict[Any, None]:
    """Return the variables that are operands of `eqns` or are among `outputs`, in order."""
    operands = [atom for eqn in eqns for atom in eqn.invars]
    return dict.fromkeys(jaxprs.variables([*operands, *outputs]))


_compiled = jit(Closure.__call__, calls=30)


def compiled_call(function: Callable[[Any], Any], x: Any) -> Any:
    """Compute `function(x)` under stop_gradient. Functions of equal structure share their code."""
    return _compiled(*without_gradient((Closure.of(function, x), x)))
