"""The density to sample and the box it lives in.

Inside the library a set of points has shape `(dim, count)`: vector units want the points on the
trailing axis.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree, static


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced log density. Compiled code is reused for as long as this object is."""

    jaxpr: Jaxpr  # (x, *argument leaves) -> scalar
    point_shape: tuple[int, ...]
    args_structure: jax.tree_util.PyTreeDef


class Target(Pytree):
    """A log density with its data and its box."""

    program: Program = static()
    constants: list[Any]  # arrays the density closes over
    arguments: list[Any]  # leaves of the user's `args`
    lower: Array  # (dim,)
    upper: Array  # (dim,)
    starts: Array  # (dim, k), k >= 0
    # Beyond this box, +inf is taken for overflow and counts as zero density. It is the whole
    # domain until a search has found where the mass is.
    core_lower: Array
    core_upper: Array

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.lower.dtype

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's `args`, as they were given."""
        return jax.tree.unflatten(self.program.args_structure, self.arguments)

    def at(self, point: Array) -> Array:
        """The log density, just as the user wrote it, at one point of shape `(dim,)`."""
        x = point.reshape(self.program.point_shape)
        (value,) = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x, *self.arguments)
        return value

    def raw(self, points: Array) -> Array:
        """The log density at each point, NaN and +inf included."""
        return jax.vmap(self.at, in_axes=1)(points)

    def clean(self, points: Array, raw: Array) -> Array:
        """Turn NaN and far-off overflow into zero density."""
        outside = (points < self.core_lower[:, None]) | (points > self.core_upper[:, None])
        overflow = (raw == jnp.inf) & fold_rows(jnp.logical_or, outside)
        return jnp.where(jnp.isnan(raw) | overflow, -jnp.inf, raw)

    def log_density(self, points: Array) -> Array:
        """The log density at each point: never NaN. The caller counts the evaluations."""
        return self.clean(points, self.raw(points))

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
        return points.T.reshape(points.shape[1:] + self.program.point_shape)
