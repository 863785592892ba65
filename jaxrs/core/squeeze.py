"""Do expensive work on only those columns of a block that need it.

The usual case is a squeeze: a cheap test that accepts or rejects most proposals, so that the
density is evaluated only at the rest.
"""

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
    """Replace the wanted columns of `known` by those of `work(inputs)`.

    Columns lie on the last axis of every leaf, and `wanted` has a flag for each. `work` is called
    on `chunk` columns at a time. The last chunk is padded with column 0, which may therefore be
    replaced even if it is not wanted.

    Returns the updated `known`, and the number of columns that were computed, padding included.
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
