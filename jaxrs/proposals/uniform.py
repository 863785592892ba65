"""The uniform distribution on a box."""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target


class Uniform(Pytree):
    """A proposal that is uniform on a finite box."""

    lower: Array  # (dim,)
    upper: Array

    @classmethod
    def over(cls, target: Target) -> "Uniform":
        least, greatest = target.interior()
        return cls(lower=least, upper=greatest)

    @property
    def num_words(self) -> int:
        return self.lower.shape[-1]

    @property
    def log_volume(self) -> Array:
        return jnp.log(self.upper - self.lower).sum()

    def propose(self, words: Array) -> tuple[Array, Array]:
        lower, upper = self.lower[:, None], self.upper[:, None]
        points = jnp.minimum(lower + (upper - lower) * uniform(words, lower.dtype), upper)
        return points, jnp.full_like(points[0], -self.log_volume)

    def to_unit(self, points: Array) -> Array:
        """Map `(dim, count)` points to coordinates in which the box is the unit cube."""
        return (points - self.lower[:, None]) / (self.upper - self.lower)[:, None]
