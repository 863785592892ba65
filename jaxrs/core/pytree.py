"""Frozen dataclasses that are pytrees, and control flow over pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Pytree:
    """Subclasses become frozen, keyword-only dataclasses, registered as pytrees."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the compiled program and not of its data."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a `jit`, `vmap` or other transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Apply `jnp.where` leaf by leaf to two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def branch(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Like `select` for a scalar condition, but quicker to compile for large pytrees.

    It uses a conditional, which copies the leaves and so needs no kernel for each of them.
    """
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def loop(going: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    """Run a `lax.while_loop` that computes its condition inside the body, where XLA can fuse it."""

    def body(flagged: tuple[Any, T]) -> tuple[Any, T]:
        carry = step(flagged[1])
        return going(carry), carry

    return jax.lax.while_loop(lambda flagged: flagged[0], body, (going(carry), carry))[1]


def without_gradient(tree: T) -> T:
    """Apply `stop_gradient` to traced leaves. Outside `jit` and `vmap`, they become concrete."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
