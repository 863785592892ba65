"""Random words, and uniforms with a finer resolution than those of `jax.random.uniform`.

A word is a random uint32, and a seed is an array of two words.

The generator is Threefry-2x32 with 20 rounds, the same as JAX's default. It is written out here
because JAX compiles its own to a loop on CPU, which is several times slower than one fused kernel.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrs.core.arrays import unfused

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The fewest columns for which neighbours share a hash. A narrower block vectorises better if each
# column computes its own.
_LEAST_PAIRED = 64
# This is XORed into a key, to separate our streams from those that `jax.random` derives from it.
_DOMAIN = np.array([0x6A617872, 0x73656564], np.uint32)


def seed_from(key: Array) -> Array:
    """Derive a two-word seed from a JAX key of any implementation."""
    data = jax.random.key_data(key)
    if data.shape == (2,):
        return data ^ _DOMAIN
    return jax.random.bits(jax.random.clone(key), (2,), jnp.uint32)


def threefry(seed: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Hash a pair of counters to a pair of words."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first += second
            second = first ^ ((second << rotation) | (second >> (32 - rotation)))
        first += keys[group % 3]
        second += keys[(group + 1) % 3] + group
    return first, second


@functools.partial(jax.jit, static_argnames="shape")
def random_words(seed: Array, index: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return independent uint32 words of this shape. Each `index` selects a separate stream."""
    position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    first, second = threefry(seed, jnp.full(shape, index, jnp.uint32), position)
    return first ^ second


def block_words(seed: Array, first: Array, shape: tuple[int, int]) -> Array:
    """Return the words of a block of proposals, with one column for each proposal.

    `shape` is `(rows, count)`, and `first` is the position of the first proposal in the stream. A
    proposal's words depend on its position, and not on the size of the block. One hash serves two
    neighbouring proposals, so if `count` is even, `first` must be too.
    """
    rows, count = shape
    width = 2 if count % 2 == 0 and count >= _LEAST_PAIRED else 1
    grid = rows, count // width, width
    row, column, side = (lax.broadcasted_iota(jnp.uint32, grid, axis) for axis in range(3))
    first = first.astype(jnp.uint32)
    if width == 1:
        pair, side = (first + column) >> 1, (first + column) & 1
    else:
        pair = (first >> 1) + column
    # The compiler unrolls a last axis of length 2, so it computes one hash for both neighbours.
    return unfused(lax.select(side == 0, *threefry(seed, row, pair))).reshape(shape)


def scrambled(seed: Array, index: ArrayLike, count: int) -> Array:
    """Return `count` words from a cheap hash, which compiles much faster than Threefry.

    They are good enough for placing search points and deriving seeds, but not for making draws.
    """
    words = lax.iota(jnp.uint32, count) * np.uint32(0x9E3779B9) + seed[0]
    for extra in (seed[1], jnp.asarray(index).astype(jnp.uint32)):
        words = (words ^ (words >> 16) ^ extra) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def fold(seed: Array, index: ArrayLike) -> Array:
    """Derive a new seed from `seed` and `index`, for use in building an envelope."""
    return scrambled(seed, index, 2)


def uniform(words: Array, dtype: DTypeLike) -> Array:
    """Map words to uniforms in (0, 1], which have steps of 2^-32 near 0.

    `uniform(~words)` is one minus `uniform(words)`, and is accurate where that is near 1.
    """
    return (words.astype(dtype) + 0.5) * 2.0**-32


def low_discrepancy_words(seed: Array, rows: int, count: int, first: ArrayLike = 0) -> Array:
    """Return low-discrepancy words of shape `(rows, count)`, with each row shifted at random.

    The columns are the Kronecker sequence of the generalised golden ratio, from term `first` on.
    The shifts make each column marginally uniform.
    """
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (rows + 1))
    strides = (2.0**32 * ratio ** -np.arange(1.0, rows + 1)).astype(np.uint32)
    index = lax.iota(jnp.uint32, count) + jnp.asarray(first, jnp.uint32)
    return scrambled(seed, 0, rows)[:, None] + strides[:, None] * index
