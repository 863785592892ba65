"""A mixture of multivariate Student t distributions, with a heavy-tailed defensive component."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import diagonal, dot, masked
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree, static
from jaxrs.proposals import chunks
from jaxrs.proposals.truncated_normal import normal_of

T = TypeVar("T")

# The number of components that are handled at once. The capacity is a multiple of it.
CHUNK = 8
_WIDENED_DEFENCE = 0.25  # the least weight of the defensive component in the widened copy


class Components(Pytree):
    """The parameters of the components, which lie on the first axis."""

    centres: Array  # (components, dim)
    factors: Array  # (components, dim, dim), lower Cholesky factors of the scale matrices
    whiten: Array  # their inverses
    shares: Array  # (components,), the weights; 0 in an unused slot

    def whitened(self, y: Array) -> Array:
        """Whiten `(dim, count)` points by each component, giving `(components, dim, count)`."""
        return dot(self.whiten, y - self.centres[..., None])


class Students(Pytree):
    """The mixture. Component 0 is the defensive one, and has two degrees of freedom.

    Its widened copy, which is used for exploring, has the same components with more even weights.
    """

    components: Components
    count: Array  # the first this many components are live, that is, in use
    lower: Array  # (dim,); a point outside this box is rejected
    upper: Array
    freedom: int = static()  # the degrees of freedom of the other components; an even number

    @property
    def num_words(self) -> int:
        return len(self.lower) + 1 + self.freedom // 2

    @property
    def shares(self) -> Array:
        """The weights of the mixture and of its widened copy, `(2, capacity)`."""
        own = self.components.shares
        even = jnp.sqrt(own) / jnp.sqrt(own).sum() * (1 - _WIDENED_DEFENCE)
        return jnp.stack([own, even + _WIDENED_DEFENCE * (np.arange(len(own)) == 0)])

    def fold(self, add: Callable[[Any, Components, T], T], start: T) -> T:
        """Fold `add(first index, chunk, carry)` over the live components."""
        if len(self.components.shares) == CHUNK:
            return add(0, self.components, start)
        return chunks.fold(add, start, self.components, self.count, CHUNK)

    def sample(self, words: Array, widened: Any = None) -> Array:
        """Draw a point for each column of words, from the widened copy where `widened` is set."""
        capacity, dtype, pairs = len(self.components.shares), self.lower.dtype, self.freedom // 2
        own, wide = dot(self.shares, np.triu(np.ones((capacity, capacity - 1), dtype)))[..., None]
        ends = own if widened is None else jnp.where(widened, wide, own)
        which = jnp.minimum((uniform(words[0], dtype) > ends).sum(0, jnp.int32), self.count - 1)
        # Each exponential is -log(1 - u). The uniforms are finest near 0, and small exponentials
        # are what make the far tail.
        halves = -jnp.log1p(-uniform(words[1 : 1 + pairs], dtype) * (1 - jnp.finfo(dtype).eps))
        gamma = jnp.where(which == 0, halves[0], halves.mean(0))
        z = normal_of(words[1 + pairs :], dtype) * lax.rsqrt(gamma)

        def add(first: Any, chunk: Components, y: Array) -> Array:
            each = chunk.centres[..., None] + dot(chunk.factors, z)
            return y + jnp.where(which - first == np.arange(CHUNK)[:, None, None], each, 0).sum(0)

        return self.fold(add, jnp.zeros_like(z))

    def log_terms(self, first: Any, chunk: Components, u: Array) -> Array:
        """Return the unweighted log density of each component in a chunk, `(CHUNK, count)`.

        `first` is the index of the chunk's first component, and `u` is `chunk.whitened(y)`.
        """
        dim, kinds = u.shape[1], (1, self.freedom // 2)
        log_peaks = [
            math.lgamma(k + dim / 2) - math.lgamma(k) - dim / 2 * math.log(k) for k in kinds
        ]
        defence = first + np.arange(CHUNK)[:, None] == 0
        pairs, log_peak = (jnp.where(defence, a, b).astype(u.dtype) for a, b in (kinds, log_peaks))
        log_units = jnp.log(diagonal(chunk.factors) * math.sqrt(2 * math.pi)).sum(1)
        square = jnp.fmin((u * u).sum(1), 1e37)
        return log_peak - log_units[:, None] - (pairs + dim / 2) * jnp.log(1 + square / (2 * pairs))

    def log_prob(self, y: Array, both: bool = False) -> Array:
        """Return the log density, `(1, count)`. With `both`, row 1 has the widened copy's."""

        def add(first: Any, chunk: Components, total: Array) -> Array:
            shares = chunks.chunk_of(self.shares.T, first, CHUNK).T[: 1 + both]
            logs = self.log_terms(first, chunk, chunk.whitened(y))
            logs = masked(chunk.shares[:, None] > 0, logs)
            top = jnp.maximum(logs.max(0), total.max(0))
            return top + jnp.log(dot(shares, jnp.exp(logs - top)) + jnp.exp(total - top))

        return self.fold(add, jnp.full((1 + both, y.shape[1]), -jnp.inf, y.dtype))
