"""The points that wait to be climbed from."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing, take
from jaxrs.core.pytree import Pytree
from jaxrs.search.climb import Climbers, axis_steps

SLOTS = 256  # for a scan or a sweep. The starts come after these.


class Pool(Pytree):
    """Points lie on the last axis."""

    points: Array
    steps: Array  # the first to try along each axis
    values: Array  # as `lifted` gives them
    rank: Array  # the value; +inf if it must be climbed whatever is known, -inf if it must not be

    @property
    def waiting(self) -> Array:
        return self.rank > -jnp.inf

    def without(self, flags: Array) -> "Pool":
        return self.replace(rank=jnp.where(flags, -jnp.inf, self.rank))

    def take_best(self, lanes: int, most: Array) -> tuple["Pool", Climbers, Array]:
        """The rest of the pool, climbers on its best points, and which of those are in use."""
        owed = self.rank == jnp.inf
        top = jnp.where(owed, -1e30, self.rank).max(initial=-1e30)
        best = lax.top_k((self.rank - top).astype(jnp.float32), lanes)[1]
        used = take(self.waiting, best) & ((np.arange(lanes) < most) | take(owed, best))
        points = take(self.points, (..., best))
        steps = axis_steps(jnp.maximum(take(self.steps, (..., best)), 16 * spacing(points)))
        taken = (used & (best == np.arange(len(owed))[:, None])).any(1)
        climbers = Climbers(points=points, values=take(self.values, best), steps=steps)
        return self.without(taken), climbers, used
