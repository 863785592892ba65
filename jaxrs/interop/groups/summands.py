"""Split a log density into its additive terms.

A model may sum over its groups early, with `to_event` or inside a `factor`. So this interprets its
jaxpr, and tracks with each value a set of parts that add up to it. Parts start at a sum, and are
propagated through linear operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import apply, walk

# These primitives are linear in their first operand.
_LINEAR = """
    broadcast_in_dim convert_element_type copy div dynamic_slice neg reshape slice squeeze transpose
""".split()
_BILINEAR = "mul", "dot_general"  # These are linear in either operand.


class _Value(NamedTuple):
    """A value in the jaxpr, with its decomposition into a sum.

    Attributes:
        whole: the value.
        parts: arrays with one extra trailing axis. Summing each over that axis and adding the
            results gives `whole`. It is empty if no decomposition is known.
    """

    whole: Any
    parts: tuple[Array, ...] = ()

    def split(self, shape: tuple[int, ...]) -> list[Array]:
        """Return the parts broadcast to `shape`. With no parts, the whole value is the only one."""
        parts = self.parts or (jnp.expand_dims(self.whole, -1),)
        return [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]


def summands(function: Callable[[Any], Array], x: Any) -> list[Array]:
    """Return a list of vectors whose entries add up to the scalar `function(x)`."""
    inputs = list(map(_Value, jax.tree.leaves(x)))

    def enters(eqn: JaxprEqn, _: Any) -> bool:
        return not jaxprs.has_own_derivative(eqn)

    (total,) = walk(jax.make_jaxpr(function)(x), inputs, _step, lift=_Value, enters=enters)
    return total.split(())


def _step(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    results = apply(eqn, *(operand.whole for operand in operands))
    if len(results) != 1 or not jnp.issubdtype(results[0].dtype, jnp.floating):
        return list(map(_Value, results))
    return [_Value(results[0], tuple(_parts(eqn, operands, results[0].shape)))]


def _parts(eqn: JaxprEqn, operands: list[_Value], shape: tuple[int, ...]) -> list[Array]:
    """Return the parts of an equation's output of this shape, or [] if it cannot be split."""
    name = eqn.primitive.name
    wholes = [operand.whole for operand in operands]
    if name == "reduce_sum":
        axes = eqn.params["axes"]
        parts = operands[0].split(wholes[0].shape)
        moved = (jnp.moveaxis(part, axes, range(-len(axes), 0)) for part in parts)
        return [part.reshape(*shape, -1) for part in moved if part.size]
    if name == "dot_general" and not shape and wholes[0].ndim == 1:
        return [wholes[0] * wholes[1]]
    holder = next((i for i, operand in enumerate(operands) if operand.parts), None)
    if holder is None:
        return []
    if name in ("add", "sub"):
        left, right = (operand.split(shape) for operand in operands)
        return left + [part if name == "add" else -part for part in right]
    if name == "select_n" and len(operands) == 3:
        # The other branch is divided equally among the parts, so that a -inf there reaches them
        # all.
        parts = operands[holder].split(shape)
        other = jnp.expand_dims(wholes[3 - holder], -1)
        kept = jnp.expand_dims(wholes[0] == holder - 1, -1)
        count = sum(part.shape[-1] for part in parts)
        return [jnp.where(kept, part, other / count) for part in parts]
    if name in _BILINEAR or (name in _LINEAR and holder == 0):

        def of_one(part: Array) -> Array:
            return apply(eqn, *wholes[:holder], part, *wholes[holder + 1 :])[0]

        return [jax.vmap(of_one, -1, -1)(part) for part in operands[holder].parts]
    return []
