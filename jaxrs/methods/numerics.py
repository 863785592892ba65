"""Small array operations that several methods share."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def midpoint(a: Array, b: Array) -> Array:
    """Return the point halfway between `a` and `b`, without overflow."""
    return a / 2 + b / 2


def masked(keep: ArrayLike, values: ArrayLike) -> Array:
    """Return -inf where `keep` is false, so that a maximum or a `logsumexp` leaves those out."""
    return jnp.where(keep, values, -jnp.inf)


def joined(*parts: Tree) -> Tree:
    """Concatenate pytrees of one structure, whose leaves are scalars, rows or `(dim, count)`."""
    return jax.tree.map(lambda *leaves: jnp.hstack(leaves), *parts)
