"""The uniform distribution on a box."""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.bits import random_words, uniform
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
        points = self.from_unit(uniform(words, self.lower.dtype))
        return points, jnp.full_like(points[0], -self.log_volume)

    def sample(self, seed: Array, count: int) -> Array:
        """Draw points of shape `(dim, count)`."""
        return self.propose(random_words(seed, 0, (self.num_words, count)))[0]

    def to_unit(self, points: Array) -> Array:
        """Map `(dim, count)` points to coordinates in which the box is the unit cube."""
        return (points - self.lower[:, None]) / (self.upper - self.lower)[:, None]

    def from_unit(self, unit: Array) -> Array:
        """Invert `to_unit`, for coordinates that are not negative."""
        return along(self.lower[:, None], self.upper[:, None], unit)


def along(lower: Array, upper: Array, fraction: Array) -> Array:
    """Return the point this fraction of the way from `lower` to `upper`, and never past `upper`."""
    return jnp.minimum(lower + (upper - lower) * fraction, upper)
