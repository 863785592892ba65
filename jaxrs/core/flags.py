"""Count and locate the true entries of a boolean vector.

The flags are packed 32 to a word, so that the prefix sum, which is slow, has 32 times fewer terms.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import locate, take, unfused
from jaxrs.core.pytree import Pytree, static

_WIDTH = 32
_BITS = (np.uint32(1) << np.arange(_WIDTH, dtype=np.uint32))[None]


class Flags(Pytree):
    """A packed boolean vector, such as one with a flag for each proposal in a block."""

    words: Array  # (ceil(size / 32),), uint32; flag i is bit i % 32 of word i // 32
    running: Array  # the number of set flags up to the end of each word
    size: int = static()  # the number of flags

    @classmethod
    def of(cls, flags: Array) -> "Flags":
        rows = jnp.pad(flags, (0, -len(flags) % _WIDTH)).reshape(-1, _WIDTH)
        words = jnp.where(rows, _BITS, 0).sum(1, dtype=jnp.uint32)
        running = jnp.cumsum(_count(words), dtype=jnp.int32)
        return cls(words=words, running=running, size=len(flags))

    @property
    def total(self) -> Array:
        return self.running[-1]

    def ranks(self, unset: int) -> Array:
        """For each flag, return how many set flags precede it, or `unset` if it is not set."""
        words = self.words[:, None]
        rank = self.running[:, None] - _count(words & ~(_BITS - 1))
        # The rows would not vectorise if they were fused into a consumer of the flattened array.
        return unfused(jnp.where(words & _BITS, rank, unset)).ravel()[: self.size]

    def find(self, ranks: Array) -> Array:
        """Return the indices of the set flags with these ranks, or 0 for a rank past the last."""
        word = locate(self.running - _count(self.words), ranks)
        left = take(self.running, word) - ranks
        onward = _count(take(self.words, word)[:, None] & ~(_BITS - 1))
        bit = (onward >= left[:, None]).sum(1, dtype=jnp.int32) - 1
        return jnp.where(left > 0, word * _WIDTH + bit, 0)


def _count(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)
