"""Random words, and uniforms finer than `jax.random.uniform`'s.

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
_LEAST_PAIRED = 64  # fewer columns vectorise better if each makes its own hash
# Keeps our streams apart from those that `jax.random` derives from the same key.
_DOMAIN = np.array([0x6A617872, 0x73656564], np.uint32)


def seed_from(key: Array) -> Array:
    """The two-word seed that stands for a JAX key."""
    data = jax.random.key_data(key)
    return (
        data ^ _DOMAIN
        if data.shape == (2,)
        else jax.random.bits(jax.random.clone(key), (2,), jnp.uint32)
    )


def threefry(seed: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Hash a pair of counters to a pair of words."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first = lax.add(first, second)
            high = lax.shift_left(second, np.uint32(rotation))
            low = lax.shift_right_logical(second, np.uint32(32 - rotation))
            second = lax.bitwise_xor(first, lax.bitwise_or(high, low))
        first = lax.add(first, keys[group % 3])
        second = lax.add(lax.add(second, keys[(group + 1) % 3]), np.uint32(group))
    return first, second


@functools.partial(jax.jit, static_argnames="shape")
def random_words(seed: Array, index: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Independent uint32 words; each `index` is a stream of its own."""
    position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    first, second = threefry(seed, jnp.full(shape, index, jnp.uint32), position)
    return first ^ second


def block_words(seed: Array, first: Array, shape: tuple[int, int]) -> Array:
    """The words of proposals `first` and on, one column each, whatever the size of the block.

    One hash serves two neighbours. If the block's size is even, `first` must be too.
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
    # The compiler unrolls a last axis of 2, and so hashes once for both sides.
    return unfused(lax.select(side == 0, *threefry(seed, row, pair))).reshape(shape)


def scrambled(seed: Array, index: ArrayLike, count: int) -> Array:
    """Words to place a design by. Far quicker to compile than Threefry, and not for draws."""
    words = lax.iota(jnp.uint32, count) * np.uint32(0x9E3779B9) + seed[0]
    for extra in (seed[1], jnp.asarray(index).astype(jnp.uint32)):
        words = (words ^ (words >> 16) ^ extra) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def fold(seed: Array, index: ArrayLike) -> Array:
    """A new seed, for building an envelope."""
    return scrambled(seed, index, 2)


def uniform(words: Array, dtype: DTypeLike) -> Array:
    """Uniforms in (0, 1], with steps of 2^-32 near 0. `uniform(~words)` is one minus them."""
    return (words.astype(dtype) + 0.5) * 2.0**-32


def spread_words(seed: Array, rows: int, count: int, first: ArrayLike = 0) -> Array:
    """Low-discrepancy words, shape `(rows, count)`, each row moved at random.

    This is the Kronecker sequence of the generalised golden ratio, from term `first` on. Each
    column alone is uniform.
    """
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (rows + 1))
    strides = (2.0**32 * ratio ** -np.arange(1.0, rows + 1)).astype(np.uint32)
    index = lax.iota(jnp.uint32, count) + jnp.asarray(first, jnp.uint32)
    return scrambled(seed, 0, rows)[:, None] + strides[:, None] * index
