"""Find which inputs each output of a function depends on, by dead code elimination."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxrs.compiler import jaxprs
from jaxrs.core.pytree import is_traced


class Reading:
    """The dependencies of a traced function from a dict of arrays to a dict of pytrees.

    Attributes:
        outputs: the key in the returned dict of each output leaf.
    """

    def __init__(self, function: Callable[[dict], dict], inputs: dict[str, Any]) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
        self._jaxpr, self._constants = jaxprs.opened(closed)
        self._inputs = _keys(inputs)
        self.outputs = _keys(shapes)

    def _slice(self, output: Any) -> tuple[Any, list[Any], set[str]]:
        """Return the jaxpr for one output, with the constants and input names that it uses."""
        jaxpr, used = dce_jaxpr(self._jaxpr, [name == output for name in self.outputs])
        constants = [value for value, flag in zip(self._constants, used, strict=False) if flag]
        inputs = zip(self._inputs, used[len(self._constants) :], strict=True)
        return jaxpr, constants, {name for name, flag in inputs if flag}

    def sources(self, output: Any) -> set[str]:
        """Return the names of the inputs that an output may depend on."""
        return self._slice(output)[2]

    def fixed(self, output: Any) -> Any:
        """Evaluate an output that is one array, or return None if it may depend on an input."""
        jaxpr, constants, inputs = self._slice(output)
        if inputs:
            return None
        if is_traced(constants):
            return jaxprs.run(jaxpr, *constants)[0]
        with jax.ensure_compile_time_eval():
            return np.asarray(jaxprs.run(jaxpr, *constants)[0])


def _keys(tree: dict) -> list[Any]:
    """Return the top-level key of each leaf."""
    return [path[0].key for path, _ in jax.tree.leaves_with_path(tree)]
