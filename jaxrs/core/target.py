"""The density to sample, and the box on which it is defined.

Inside the library a set of points has shape `(dim, count)`, because code vectorises best with the
points on the last axis.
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
    point_shape: tuple[int, ...] = static()  # the shape of a point as the user's function takes it
    # Whether an evaluation costs far more than a method's own arithmetic.
    slow: bool = static(False)
    lower: Array  # (dim,)
    upper: Array  # (dim,)
    # (dim,), the corners of the core box. Outside it, +inf is treated as overflow and counts as
    # zero density. It is the whole domain until a search has found where the mass is.
    core_lower: Array
    core_upper: Array
    starts: Any  # (dim, count), the user's starting points
    # The evaluations that are left in the budget. Only `Method.init` sees this and `integers`.
    max_evals: Any
    integers: Any = None  # (dim,), flags for the coordinates whose floor is an integer parameter

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.lower.dtype

    @property
    def code(self) -> Density:
        """The traced density, which must be present."""
        assert self.density is not None
        return self.density

    def raw(self, points: Any, wanted: Any = None, quantity: Quantity = Density.at) -> Array:
        """Evaluate the log density at `(dim, count)` points, keeping any NaN and +inf.

        The result has the points on its last axis. The caller counts the evaluations.

        Args:
            wanted: a flag for each point, or a number of leading points. The others get -inf.
            quantity: something else to compute at each point, such as the gradient.
        """
        return evaluate(self.code, quantity, points, points.shape[1] if wanted is None else wanted)

    def clean(self, points: Array, raw: Array) -> Array:
        """Replace NaN, and +inf outside the core box, by -inf in the log densities `raw`."""
        outside = (points < self.core_lower[:, None]) | (points > self.core_upper[:, None])
        overflow = (raw == jnp.inf) & fold_rows(jnp.logical_or, outside)
        return jnp.where(jnp.isnan(raw) | overflow, -jnp.inf, raw)

    def log_density(self, points: Array, count: Any = None) -> Array:
        """Return the cleaned log density at each point. The caller counts the evaluations."""
        return self.clean(points, self.raw(points, count))

    def interior(self) -> tuple[Array, Array]:
        """Return the least and greatest coordinates that are safe to evaluate, each `(dim,)`.

        They are finite, and strictly inside the bounds, where the density may have a pole.
        """
        info = jnp.finfo(self.dtype)
        reach = info.max / 16  # this leaves room to add and subtract points without overflow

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
