"""Evaluate a density of one real or integer number, and its switches, for the quadrature."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import jaxprs
from jaxrs.core.arrays import masked, spacing
from jaxrs.core.pytree import Pytree
from jaxrs.domains.space import Space
from jaxrs.quadrature import switches
from jaxrs.quadrature.switches import Row, Tag
from jaxrs.runtime.batches import in_batches
from jaxrs.search.rounding import second_opinion

# An equation with more switches than this is assumed to run over a data set, and its switches do
# not guide the splitting of panels.
_MAX_GUIDES = 256


class Line(Pytree):
    """A one-dimensional density, as a function of its space's flat coordinate.

    For an `Integer` domain, each integer occupies the unit interval above its flat coordinate.
    """

    space: Space

    @property
    def is_integer(self) -> bool:
        return self.space.chart.has_integers

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self.space.chart.box()
        return jnp.asarray(lower[0]), jnp.asarray(upper[0])

    def value(self, y: Array) -> Any:
        """Convert one flat point to a value of the user's domain."""
        return self.space.chart.from_flat(y)[0]

    def confine(self, y: Array) -> Array:
        """Clip points to where the density may be evaluated. Inside, the derivative is 1."""
        least, most = ends = jax.lax.stop_gradient(self.bounds)
        if not self.is_integer:
            below, above = (jnp.where(jnp.isfinite(end), spacing(end), 0) for end in ends)
            least, most = least + below, most - above
        return jnp.where(y < least, least, jnp.where(y > most, most, y))

    def each(self, function: Callable[[Array], Array], y: Array, load: int = 1) -> Array:
        """Apply a function of one point to every entry of `y`, after confining it.

        The result has shape `y.shape` followed by the function's own shape. Memory is bounded, in
        reverse mode too. `load` is how many times more memory the function needs than the density.
        """
        chunk = max(self.space.density.chunk // load, 1)
        # Nested vmaps avoid a reshape, which would keep XLA from using vector instructions.
        if y.size <= chunk:
            return functools.reduce(lambda f, _: jax.vmap(f), y.shape, function)(self.confine(y))
        rows = in_batches(
            jax.vmap(jax.checkpoint(function)), self.confine(y).ravel(), y.size, chunk, 0
        )
        return rows.reshape(y.shape + rows.shape[1:])

    def log_density(self, y: Array) -> Array:
        """Evaluate the log density at each entry of `y`, keeping any NaN or +inf."""
        log_f = self.each(lambda y: Space.flat_density(y, self.space), y)
        return masked(y < self.bounds[1], log_f) if self.is_integer else log_f

    def without_overflow(self, y: Array) -> Array:
        """Evaluate the log density with overflow and underflow clamped to the range of floats."""
        return self.each(lambda y: second_opinion(self.space.density, self._leaf(y)), y)

    @property
    def num_terms(self) -> int:
        return self.space.density.num_terms

    def terms(self, y: Array) -> Array:
        """Evaluate the log of each summand of the density, with shape `(*y.shape, num_terms)`."""
        density = self.space.density

        def logs(y: Array) -> Array:
            return density.program.terms.logs(*density.inputs(self._leaf(y))).astype(y.dtype)

        return self.each(logs, y, self.num_terms)

    def _leaf(self, y: Array) -> Array:
        return jax.tree.leaves(self.value(y))[0]

    def _switches(self, y: Array) -> list[switches.Switch]:
        """Read the switches at one point, except those of a real x that change at the origin."""
        jaxpr, data = self.space.density.program.jaxpr, jax.tree.leaves(self.space.density)
        found = switches.read(jaxpr, [self._leaf(y)], data, [False] * len(data), self.is_integer)
        return [switch for switch in found if Tag.BARE not in switch.tag]

    def guides(self, y: Array) -> Array:
        """Return the cells of the switches that guide splitting, with shape `(*y.shape, count)`.

        A panel is split wherever one of these changes. Switches with more than two cells are left
        out, as are those of an equation that makes more than `_MAX_GUIDES`.
        """

        def cells(y: Array) -> Array:
            few = [s for s in self._switches(y) if len(s.cells) <= _MAX_GUIDES]
            return Row.of([s for s in few if Tag.ENDLESS not in s.tag]).cells

        return self.each(cells, y)

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether x is real and the code has no switch, other than at the origin."""
        return not (self.is_integer or jax.eval_shape(self._switches, np.zeros((), float)))

    @property
    def may_favour_multiples(self) -> bool:
        """Whether the code takes a remainder, so that neighbouring integers may differ greatly."""
        return self.is_integer and jaxprs.calls(self.space.density.program.jaxpr, "remainder")
