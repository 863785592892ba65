"""Pick one of a sequence of pieces at random, by inverting their cumulative mass."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import locate

_LAST_WORD = np.uint32(2**32 - 1)


def first_words(mass: Array) -> Array:
    """Divide the range of uint32 among the pieces by mass, and return each piece's first word.

    Empty pieces at the end all start at the largest word, so that word must not be passed to
    `locate`. `pick` takes care of this.
    """
    running = jnp.cumsum(mass)
    # A parallel cumsum rounds each prefix separately, and so could give words to an empty piece.
    running = lax.cummax(jnp.where(mass > 0, running, 0))
    share = jnp.concatenate([jnp.zeros_like(running[:1]), running[:-1]])
    words = (share / running[-1] * 2.0**32).astype(jnp.uint32)
    return jnp.where(share < running[-1], words, _LAST_WORD)


def pick(firsts: Array, words: Array) -> Array:
    """Return the index of the piece that each word falls in, given the result of `first_words`."""
    return locate(firsts, jnp.minimum(words, _LAST_WORD - 1))
