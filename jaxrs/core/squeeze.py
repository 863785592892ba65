"""Do costly work in only those columns of a block that need it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import take
from jaxrs.core.flags import Flags

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def fill_in(
    work: Callable[[Inputs], Outputs], inputs: Inputs, known: Outputs, wanted: Array, chunk: int
) -> tuple[Outputs, Array]:
    """Replace `known` by `work(inputs)` in the wanted columns, which lie on every leaf's last axis.

    Returns how many columns were worked on too: whole chunks, the last padded with the first.
    """
    flags = Flags.of(wanted)

    def next_chunk(carry: tuple[Outputs, Array]) -> tuple[Outputs, Array]:
        known, done = carry
        index = flags.find(done + lax.iota(jnp.int32, chunk))
        found = work(jax.tree.map(lambda leaf: take(leaf, (..., index)), inputs))
        known = jax.tree.map(
            lambda old, new: old.at[..., index].set(
                new, mode="promise_in_bounds", wrap_negative_indices=False
            ),
            known,
            found,
        )
        return known, done + chunk

    return lax.while_loop(lambda c: c[1] < flags.total, next_chunk, (known, jnp.int32(0)))
