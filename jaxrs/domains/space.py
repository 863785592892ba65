"""A density on a domain, and the equivalent density on a flat box.

A chart is the map from the flat box to the user's values, and a space is a chart together with the
user's density. Methods see only `Space.flat_density`, whose one extra argument is the space itself.
A sampler therefore carries its domain as data, and `Space.of` recovers it.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.domains import overflow
from jaxrs.domains.base import Domain, numpy_for
from jaxrs.domains.integer import Integer, blank
from jaxrs.domains.periodic import Cut
from jaxrs.domains.real import Real
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.density import Density


class Chart(Pytree):
    """A pytree of checked domains, called parts, whose flat coordinates are concatenated."""

    domain: Any  # the parts, in the user's structure
    cut: Cut | None = None  # how periodic coordinates are laid out; None uses their own bounds

    @property
    def parts(self) -> list[Domain]:
        return jax.tree.leaves(self.domain, is_leaf=is_domain)

    def join(self, leaves: Any) -> Any:
        """Arrange one leaf for each part in the user's structure."""
        return jax.tree.unflatten(jax.tree.structure(self.domain, is_leaf=is_domain), leaves)

    @property
    def like(self) -> Any:
        return self.join(part.like for part in self.parts)

    @property
    def spans(self) -> list[slice]:
        """The slice of the flat coordinates that belongs to each part."""
        ends = [0, *itertools.accumulate(part.dim for part in self.parts)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def split(self, y: Any) -> list[tuple[Domain, Any]]:
        """Pair each part with its own rows of `y`, which has one for each flat coordinate."""
        return [(part, y[span]) for part, span in zip(self.parts, self.spans, strict=True)]

    @property
    def owners(self) -> list[Domain]:
        """The part that each flat coordinate belongs to."""
        return [part for part in self.parts for _ in range(part.dim)]

    @property
    def dim(self) -> int:
        return len(self.owners)

    @property
    def has_integers(self) -> bool:
        return bool(self.integers.any())

    @property
    def integers(self) -> np.ndarray:
        """Which flat coordinates belong to an `Integer`."""
        return np.array([isinstance(part, Integer) for part in self.owners])

    @property
    def wraps(self) -> np.ndarray:
        return np.concatenate([part.wraps for part in self.parts])

    def box(self) -> tuple[Any, Any]:
        """Return the bounds of the flat box, each of shape `(dim,)`, allowing for the cut."""
        lower, upper = zip(*(part.box() for part in self.parts), strict=True)
        lower, upper = numpy_for(lower).concatenate(lower), numpy_for(upper).concatenate(upper)
        if self.cut is None:
            return lower, upper
        cut, seam = (numpy_for(end).where(self.wraps, end, 0) for end in (self.cut.lower, lower))
        return numpy_for(cut, lower).where(self.wraps, cut, lower), upper + (cut - seam)

    def wrapped(self, y: Any) -> Any:
        """Shift flat points, shape `(..., dim)`, by whole periods so that they lie in the box."""
        if not self.wraps.any():
            return y
        xp = numpy_for(y, self.box())
        lower, upper = map(xp.where, [self.wraps] * 2, self.box(), (0, 1))
        turned = y - (upper - lower) * xp.floor((y - lower) / (upper - lower))
        return xp.where(self.wraps, xp.clip(turned, lower, upper), y)

    def placed(self, y: Any) -> Any:
        """Map points in the parts' own flat coordinates, shape `(..., dim)`, to the chart's."""
        y = self.wrapped(y)
        return y if self.cut is None else self.cut.squeezing(y, *self.box())

    def from_flat(self, y: Array) -> tuple[Any, Any]:
        """Map one flat point to its value and the log Jacobian."""
        log_jacobian: Any = 0.0
        if self.cut is not None:
            y, log_jacobian = self.cut.stretching(y.ravel(), *self.box())
            y = self.replace(cut=None).wrapped(y)
        mapped = [part.from_flat(own) for part, own in self.split(y.ravel())]
        values, logs = zip(*mapped, strict=True)
        return self.join(values), sum(logs, log_jacobian)

    def values(self, points: Array) -> Any:
        """Map each row of flat points to its value. A row of NaN, a failed slot, is `blanked`."""

        def value(y: Array) -> Any:
            return blanked(self.from_flat(y)[0], jnp.isnan(y.ravel()[0]))

        return jax.vmap(value)(points)


class Space(Pytree):
    """The user's density, and the chart that maps flat points to its argument."""

    chart: Chart
    density: Density

    @classmethod
    def of(cls, target: Target) -> "Space":
        """Return the space of any target. A plain box is treated as one `Real`."""
        if space := given_space(target):
            return space
        shape = target.point_shape
        box = Real(target.lower.reshape(shape), target.upper.reshape(shape), shape)
        return cls(chart=Chart(domain=box), density=target.code)

    def at(self, x: Any) -> Array:
        """Evaluate the log density at one value, guarding against integer overflow."""
        data = *self.density.constants, *self.density.arguments
        return overflow.run(self.density.program.jaxpr, jax.tree.leaves(x), data)

    def over(self, x: Any) -> Array:
        """Evaluate the log density at each row of `x`, in bounded memory even in reverse mode."""
        count, chunk = len(jax.tree.leaves(x)[0]), self.density.chunk
        at = self.at if count <= chunk else jax.checkpoint(self.at)
        return in_batches(jax.vmap(at), x, count, chunk, 0)

    @staticmethod
    def flat_density(y: Array, space: "Space") -> Array:
        """Evaluate the log density at one flat point, including the log Jacobian."""
        x, log_jacobian = space.chart.from_flat(y)
        return jnp.where(log_jacobian == -np.inf, -np.inf, space.at(x) + log_jacobian)


def given_space(target: Target) -> Space | None:
    """Return the target's space if the user gave a domain, and otherwise None."""
    args = target.code.args
    return args[0] if args and isinstance(args[0], Space) else None


def is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


def blanked(x: Any, when: Any) -> Any:
    """Where `when` is true, replace floats by NaN and default-type integers by `blank()`."""

    def leaf(value: Array) -> Array:
        if jnp.issubdtype(value.dtype, jnp.inexact):
            return jnp.where(when, np.nan, value)
        return jnp.where(when, blank(), value) if value.dtype == jnp.result_type(int) else value

    return jax.tree.map(leaf, x)


def is_blank(x: Any) -> Array:
    """Return whether each row of the draws is a failed slot, with shape `(n,)`."""
    leaf = jax.tree.leaves(x)[0]
    failed = jnp.isnan(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf == blank()
    return failed.any(tuple(range(1, leaf.ndim)))
