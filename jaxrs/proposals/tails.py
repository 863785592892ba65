"""A defensive distribution, with tails heavy enough to keep f/g bounded."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import fold_rows
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree


class HeavyTails(Pytree):
    """Independent coordinates with density (1 + |y - centre| / scale)^(-3/2), truncated to a box.

    Fields have shape `(dim, 1)`.
    """

    centre: Array
    scale: Array
    below: Array  # the share of the untruncated mass that lies below the box
    above: Array  # the share that lies above it

    @classmethod
    def on(cls, centre: Array, scale: Array, lower: Array, upper: Array) -> "HeavyTails":
        centre = jnp.clip(centre, lower, upper)
        # At this scale the density is nearly flat on the box, and a larger one loses precision.
        scale = jnp.minimum(scale, 8 * (upper - lower))
        return cls(
            centre=centre[:, None],
            scale=scale[:, None],
            below=0.5 * lax.rsqrt(1 + (centre - lower) / scale)[:, None],
            above=0.5 * lax.rsqrt(1 + (upper - centre) / scale)[:, None],
        )

    def draw(self, words: Array) -> Array:
        mass, dtype = 1 - self.below - self.above, self.scale.dtype
        left = self.below + mass * uniform(words, dtype)
        right = self.above + mass * uniform(~words, dtype)
        distance = self.scale * (0.25 / jnp.minimum(left, right) ** 2 - 1)
        return self.centre + jnp.where(left < right, -distance, distance)

    def log_density(self, y: Array) -> Array:
        log_peak = -jnp.log(4 * self.scale * (1 - self.below - self.above))
        falloff = jnp.log(1 + jnp.abs(y - self.centre) / self.scale)
        return fold_rows(jnp.add, log_peak - 1.5 * falloff)
