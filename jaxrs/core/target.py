"""The density to sample and the box it lives in.

Inside the library a set of points has shape `(dim, count)`: vector units want the points on the
trailing axis.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.density import Density, Quantity
from jaxrs.runtime.evaluation import evaluate


class Target(Pytree):
    """A log density and its box. Inside a `phase`, `density` and `starts` are None."""

    density: Density | None
    point_shape: tuple[int, ...] = static()
    slow: bool = static(False)  # evaluations cost far more than any arithmetic of a method
    lower: Array  # (dim,)
    upper: Array  # (dim,)
    # Beyond this box, +inf is taken for overflow and counts as zero density. It is the whole
    # domain until a search has found where the mass is.
    core_lower: Array
    core_upper: Array
    starts: Any  # (dim, k)
    # Only `Method.init` sees these.
    max_evals: Any  # that are left
    integers: Any = None  # (dim,), which coordinates stand for the integer that is their floor

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.lower.dtype

    @property
    def code(self) -> Density:
        """The density itself."""
        assert self.density is not None
        return self.density

    def raw(self, points: Any, wanted: Any = None, quantity: Quantity = Density.at) -> Array:
        """The log density at each point, NaN and +inf included. The caller counts evaluations.

        Args:
            wanted: a flag for each point, or a number of leading points. The others get -inf.
            quantity: something else to compute at each point, such as the gradient.
        """
        return evaluate(self.code, quantity, points, points.shape[1] if wanted is None else wanted)

    def clean(self, points: Array, raw: Array) -> Array:
        """Turn NaN and far-off overflow into zero density."""
        outside = (points < self.core_lower[:, None]) | (points > self.core_upper[:, None])
        overflow = (raw == jnp.inf) & fold_rows(jnp.logical_or, outside)
        return jnp.where(jnp.isnan(raw) | overflow, -jnp.inf, raw)

    def log_density(self, points: Array, count: Any = None) -> Array:
        """The log density at each point: never NaN. The caller counts the evaluations."""
        return self.clean(points, self.raw(points, count))

    def interior(self) -> tuple[Array, Array]:
        """The least and greatest coordinates to evaluate: finite, and off any pole at a bound."""
        info = jnp.finfo(self.dtype)
        reach = info.max / 16  # leaves room to add and subtract points

        def inside(bound: Array, inward: float) -> Array:
            bound = jnp.clip(bound, -reach, reach)
            step = jnp.maximum(jnp.abs(bound) * (0.51 * info.eps), 4 * info.tiny)
            return bound + inward * step

        return inside(self.lower, 1.0), inside(self.upper, -1.0)

    def confine(self, points: Array) -> Array:
        """Move each point, NaN included, to the nearest one that is safe to evaluate."""
        least, greatest = self.interior()
        return jnp.fmin(jnp.fmax(points, least[:, None]), greatest[:, None])

    def to_user(self, points: Array) -> Array:
        """Reshape `(dim, count)` to `(count,) + x.shape`."""
        return points.T.reshape(points.shape[1:] + self.point_shape)
