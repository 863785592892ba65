"""Pick one of a row of pieces by inverting their cumulative mass."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import locate

_LAST_WORD = np.uint32(2**32 - 1)


def first_words(mass: Array) -> Array:
    """Share out the uint32 words by mass, in order: the first word of each piece.

    Empty pieces at the end all start at the last word, so keep that word away from `locate`.
    """
    running = jnp.cumsum(mass)
    # A parallel sum rounds each prefix on its own, and could hand words to an empty piece.
    running = lax.cummax(jnp.where(mass > 0, running, 0))
    share = jnp.concatenate([jnp.zeros_like(running[:1]), running[:-1]])
    words = (share / running[-1] * 2.0**32).astype(jnp.uint32)
    return jnp.where(share < running[-1], words, _LAST_WORD)


def pick(firsts: Array, words: Array) -> Array:
    """The piece that owns each word, given `first_words`."""
    return locate(firsts, jnp.minimum(words, _LAST_WORD - 1))
