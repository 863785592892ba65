"""A mixture of Student t distributions, small enough to compile inside someone else's program."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import dot, fold_rows, unfused
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.proposals.warp import Warp

_PAIRS = 4  # of degrees of freedom, each drawn from one word


class Students(Pytree):
    """Parts lie on the first axis. The last is the defence: it has two degrees of freedom."""

    centres: Array  # (parts, dim)
    factors: Array  # (parts, dim, dim), lower triangular
    whiten: Array  # their inverses
    shares: Array

    @property
    def num_words(self) -> int:
        return self.centres.shape[1] + 1 + _PAIRS

    @property
    def pairs(self) -> np.ndarray:
        return np.array([_PAIRS] * (len(self.shares) - 1) + [1], self.shares.dtype)

    def draw(self, words: Array) -> Array:
        parts, dtype = len(self.shares), self.shares.dtype
        ends = dot(self.shares, np.triu(np.ones((parts, parts - 1), dtype)))
        part = (uniform(words[0], dtype) > ends[:, None]).sum(0, jnp.int32)
        # Counted down from 1, the uniforms are finest where they make the far tail.
        halves = -jnp.log1p(-uniform(words[1 : 1 + _PAIRS], dtype) * (1 - jnp.finfo(dtype).eps))
        gamma = jnp.where(part == parts - 1, halves[0], fold_rows(jnp.add, halves) / _PAIRS)
        z = normal_of(words[1 + _PAIRS :], dtype) / jnp.sqrt(gamma)
        each = self.centres[..., None] + dot(self.factors, z)
        return jnp.where(part == np.arange(parts)[:, None, None], each, 0).sum(0)

    def whitened(self, y: Array) -> Array:
        """In the frame of each part, `(parts, dim, count)`."""
        return dot(self.whiten, y - self.centres[..., None])

    def log_density(self, y: Array) -> Array:
        return self.mixed(self.whitened(y))[0]

    def mixed(self, u: Array) -> tuple[Array, Array]:
        """The log density at whitened points, and the share that each part has in it."""
        dim, pairs = u.shape[1], self.pairs
        gammas = [math.lgamma(p + dim / 2) - math.lgamma(p) for p in pairs]
        log_peaks = np.array(gammas - dim / 2 * np.log(2 * math.pi * pairs), pairs.dtype)
        log_units = jnp.log(jnp.diagonal(self.factors, 0, 1, 2)).sum(1)
        square = jnp.fmin((u * u).sum(1), 1e37)
        falls = (pairs + dim / 2)[:, None] * jnp.log(1 + square / (2 * pairs[:, None]))
        logs = (jnp.log(self.shares) + log_peaks - log_units)[:, None] - falls
        top = logs.max(0)
        parts = jnp.exp(logs - top)
        total = parts.sum(0)
        return top + jnp.log(total), parts / total


class WarpedStudents(Pytree):
    """The same in warped coordinates y. A point outside the box is rejected."""

    warp: Warp
    students: Students
    box: Array  # (dim, 2)

    @property
    def num_words(self) -> int:
        return self.students.num_words

    def propose(self, words: Array) -> tuple[Array, Array]:
        x, y, log_slopes, inside = self.settled(self.students.draw(words))
        log_g = self.students.log_density(y) + fold_rows(jnp.add, log_slopes)
        return x, jnp.where(inside, log_g, jnp.inf)

    def settled(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """As `Warp.settle`, and which points were in the box."""
        kept = jnp.fmin(jnp.fmax(y, self.box[:, :1]), self.box[:, 1:])
        # Fused, x would be worked out again for every number that the density touches.
        x, inside = unfused((self.warp.inverse(kept), fold_rows(jnp.logical_and, kept == y)))
        return x, *unfused(self.warp.forward(x)), inside
