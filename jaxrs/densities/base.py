"""The base class and argument checks for densities that are built from data.

Each such density is a mixture, so it can be sampled directly by choosing a component.
"""

import abc
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.api import arguments
from jaxrs.core.bits import random_words, seed_from
from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.domains.base import refuse_masked
from jaxrs.proposals.inversion import pick

_BLOCK = 2**16  # the most draws that are made at once


class Density(Pytree):
    """A normalised log density: call it on one point. `lower` and `upper` bound its support."""

    lower: Array  # has the shape of one point, as does `upper`
    upper: Array
    firsts: Array  # (components,); the least uint32 random word that selects each component

    @classmethod
    def of(cls, mass: np.ndarray, box: Any, point_shape: tuple[int, ...], **fields: Any) -> Self:
        """Build a density from its components' masses, its two bounds and its other fields."""
        running = np.cumsum(mass)  # in float64, so that long sums stay accurate
        words = np.r_[0, running[:-1]] / running[-1] * 2.0**32
        lower, upper = np.reshape(box, (2, *point_shape))
        firsts = np.minimum(words, 2**32 - 1).astype(np.uint32)
        return jax.tree.map(jnp.asarray, cls(lower=lower, upper=upper, firsts=firsts, **fields))

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.lower.shape

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        if x.size != self.lower.size:
            raise ValueError(
                f"This density takes one point of shape {self.lower.shape}, not {x.shape}. Pass "
                "its `lower` and `upper` to the sampler, or use jax.vmap for many points."
            )
        return self._log_density(x.ravel())

    def sample(self, key: Array, n: int | float) -> Array:
        """Return `n` independent draws, made directly and without rejection."""
        return _sample(arguments.as_key(key), self, arguments.as_num_draws(n))

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """Evaluate the log density at one point of shape `(dim,)`."""

    @abc.abstractmethod
    def _draw(self, component: Array, words: Array) -> Array:
        """Draw points `(dim, count)` from the given components, using `(2, dim, count)` words."""


@functools.partial(jax.jit, static_argnames="n")
def _sample(key: Array, density: Density, n: int) -> Array:
    seed, dim, block = seed_from(key), density.lower.size, max(min(n, _BLOCK), 1)

    def one_block(index: Array) -> Array:
        words = random_words(seed, index, (1 + 2 * dim, block))
        return density._draw(pick(density.firsts, words[0]), words[1:].reshape(2, dim, -1)).T

    blocks = jax.lax.map(one_block, jnp.arange(-(-n // block)))
    return blocks.reshape(-1, *density.lower.shape)[:n]


def as_finite(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} is traced. Make the density outside jit and pass it in.")
    refuse_masked(name, value)
    array = np.asarray(value, np.float64)
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and not empty. Drop any NaN or infinite entries.")
    return array


def as_weights(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Validate weights and normalise them to sum to 1. None gives equal weights."""
    weights = np.ones(shape) if value is None else as_finite(name, value)
    if weights.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError(f"{name} must be at least 0 and not all 0. If they are logs, take exp.")
    weights = weights / weights.max()
    return weights / weights.sum()


def as_data(data: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Validate data, and return them with shape `(count, dim)`, and the shape of one point."""
    data = as_finite("data", data)
    if data.ndim not in (1, 2) or data[0].size > arguments.MAX_DIM:
        raise ValueError(
            f"data must have shape (count,) or (count, dim), one row for each point, with dim at "
            f"most {arguments.MAX_DIM}, not {data.shape}."
        )
    return data.reshape(len(data), -1), data.shape[1:]
