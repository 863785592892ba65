"""A density on a domain, and the density on a flat box that stands for it.

Methods see only the flat one, `Space.flat_density`, whose one argument is the space itself. So a
sampler carries its domain as data, and `Space.of` finds it again.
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
    """A pytree of checked domains, with their flat coordinates end to end."""

    domain: Any
    cut: Cut | None = None  # if the circles are cut open elsewhere than at their seams

    @property
    def parts(self) -> list[Domain]:
        return jax.tree.leaves(self.domain, is_leaf=is_domain)

    def join(self, leaves: Any) -> Any:
        """One leaf for each part, in the user's structure."""
        return jax.tree.unflatten(jax.tree.structure(self.domain, is_leaf=is_domain), leaves)

    @property
    def like(self) -> Any:
        return self.join(part.like for part in self.parts)

    @property
    def spans(self) -> list[slice]:
        """The flat coordinates of each part."""
        ends = [0, *itertools.accumulate(part.dim for part in self.parts)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def dim(self) -> int:
        return self.spans[-1].stop

    @property
    def has_integers(self) -> bool:
        return any(isinstance(part, Integer) for part in self.parts)

    @property
    def integers(self) -> np.ndarray:
        """Which flat coordinates belong to an `Integer`."""
        return np.concatenate([np.full(part.dim, isinstance(part, Integer)) for part in self.parts])

    @property
    def wraps(self) -> np.ndarray:
        return np.concatenate([part.wraps for part in self.parts])

    def box(self) -> tuple[Any, Any]:
        lower, upper = zip(*(part.box() for part in self.parts), strict=True)
        lower, upper = numpy_for(lower).concatenate(lower), numpy_for(upper).concatenate(upper)
        if self.cut is None:
            return lower, upper
        cut, seam = (numpy_for(end).where(self.wraps, end, 0) for end in (self.cut.lower, lower))
        return numpy_for(cut, lower).where(self.wraps, cut, lower), upper + (cut - seam)

    def wrapped(self, y: Any) -> Any:
        """Flat points, on the last axis, turned by whole periods until they are in the box."""
        if not self.wraps.any():
            return y
        xp = numpy_for(y, self.box())
        lower, upper = map(xp.where, [self.wraps] * 2, self.box(), (0, 1))
        turned = y - (upper - lower) * xp.floor((y - lower) / (upper - lower))
        return xp.where(self.wraps, xp.clip(turned, lower, upper), y)

    def placed(self, y: Any) -> Any:
        """Where in the box the parts' own flat points, on the last axis, are to be found."""
        y = self.wrapped(y)
        return y if self.cut is None else self.cut.squeezing(y, *self.box())

    def from_flat(self, y: Array) -> tuple[Any, Any]:
        """The value at one flat point, and the log Jacobian."""
        log_slope: Any = 0.0
        if self.cut is not None:
            y, log_slope = self.cut.stretching(y.ravel(), *self.box())
            y = self.replace(cut=None).wrapped(y)
        pairs = zip(self.parts, self.spans, strict=True)
        values, logs = zip(*(part.from_flat(y.ravel()[span]) for part, span in pairs), strict=True)
        return self.join(values), sum(logs, log_slope)

    def values(self, points: Array) -> Any:
        """The value at each row. A row of NaN, which is a failed slot, gives a blank."""

        def value(y: Array) -> Any:
            return blanked(self.from_flat(y)[0], jnp.isnan(y.ravel()[0]))

        return jax.vmap(value)(points)


class Space(Pytree):
    """The user's density, which takes the values of a chart."""

    chart: Chart
    density: Density

    @classmethod
    def of(cls, target: Target) -> "Space":
        """The space behind any target. A plain box is one `Real`."""
        if space := given_space(target):
            return space
        shape = target.point_shape
        box = Real(target.lower.reshape(shape), target.upper.reshape(shape), shape)
        return cls(chart=Chart(domain=box), density=target.code)

    def at(self, x: Any) -> Array:
        """The log density at one value."""
        data = *self.density.constants, *self.density.arguments
        return overflow.run(self.density.program.jaxpr, jax.tree.leaves(x), data)

    def over(self, x: Any) -> Array:
        """The same for each row, in bounded memory, also in reverse mode."""
        count, chunk = len(jax.tree.leaves(x)[0]), self.density.chunk
        at = self.at if count <= chunk else jax.checkpoint(self.at)
        return in_batches(jax.vmap(at), x, count, chunk, 0)

    @staticmethod
    def flat_density(y: Array, space: "Space") -> Array:
        x, log_jacobian = space.chart.from_flat(y)
        return jnp.where(log_jacobian == -np.inf, -np.inf, space.at(x) + log_jacobian)


def given_space(target: Target) -> Space | None:
    """The space, if the user gave a domain."""
    args = target.code.args
    return args[0] if args and isinstance(args[0], Space) else None


def is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


def blanked(x: Any, when: Any) -> Any:
    """NaN in every float and `blank` in every integer, if the condition holds."""

    def leaf(value: Array) -> Array:
        if jnp.issubdtype(value.dtype, jnp.inexact):
            return jnp.where(when, np.nan, value)
        return jnp.where(when, blank(), value) if value.dtype == jnp.result_type(int) else value

    return jax.tree.map(leaf, x)


def is_blank(x: Any) -> Array:
    """Which rows are failed slots."""
    leaf = jax.tree.leaves(x)[0]
    failed = jnp.isnan(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf == blank()
    return failed.any(tuple(range(1, leaf.ndim)))
