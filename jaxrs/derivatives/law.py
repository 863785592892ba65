"""The log density, CDF and quantiles of one number, as used by `Distribution`.

Values come from a quadrature table, and derivatives from custom rules.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree, without_gradient
from jaxrs.derivatives.motion import MovingPanels, follow, second_order
from jaxrs.derivatives.rule import any_moves, attach, compiled, first_order, nan_derivative_where
from jaxrs.domains.space import Space, blanked
from jaxrs.quadrature.cdf import Tails
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import Table, tabulate
from jaxrs.runtime.batches import in_batches

_ANCHORS = 8  # the first this many starts are treated as possible poles, and the rest as knots
_BATCH = 4096  # the number of points whose CDF or quantile is computed at once


class Law(Pytree):
    """The distribution of one real or integer number.

    Most methods take the table that `tabulate` returns, and an array of any shape.
    """

    space: Space
    starts: Array  # (*batch_shape, count), in flat coordinates

    @property
    def line(self) -> Line:
        return Line(space=self.space)

    @property
    def part(self) -> Any:
        """The domain, which is a `Real` or an `Integer`."""
        return self.space.chart.parts[0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.starts.shape[:-1]

    @property
    def _marks(self) -> tuple[Array, Array]:
        """The anchors and the knots for `tabulate`."""
        return self.starts[:_ANCHORS], self.starts[_ANCHORS:]

    def tabulate(self) -> Table:
        return without_gradient(self)._tabulate()

    @compiled
    def _tabulate(self) -> Table:
        return tabulate(self.line, *self._marks)

    @compiled
    def log_prob(self, table: Table, x: Array) -> Array:
        return nan_unless_ok(self.log_density(table.centre, x) - self.log_total(table), table.ok, x)

    def log_total(self, table: Table) -> Array:
        """Return the table's log normaliser, with its derivative attached."""
        return attach(table.log_total, Law._log_total, self, table)

    @compiled
    def tails(self, table: Table, x: Array) -> tuple[Array, ...]:
        """Compute P(X <= x) and P(X > x), each with the shape of `x`."""
        tails = Tails.of(without_gradient(self.line), table)
        lower, upper = tails.line.bounds

        def both(y: Array) -> Array:
            tail, low = tails.nearer(y)
            outside = (y <= lower) | (y >= upper)
            tail, low = jnp.where(outside, 0, tail), jnp.where(outside, y <= lower, low)
            pair = jnp.stack([tail, 1 - tail])
            return jnp.clip(jnp.where(low, pair, pair[::-1]), 0, 1)

        y = self.above(x).ravel()
        below, above = in_batches(both, without_gradient(y), y.size, _BATCH)
        change = attach(jnp.zeros_like(y), Law._cdf, (self, y), table)
        sides = below + change, above - change
        return tuple(nan_unless_ok(side.reshape(x.shape), table.ok, x) for side in sides)

    @compiled
    def icdf(self, table: Table, q: Array) -> Array:
        share = jnp.where((q >= 0) & (q <= 1), jnp.where(q <= 0.5, q, 1 - q), np.nan)
        return self._quantiles(table, share, q <= 0.5)

    @compiled
    def draws(self, table: Table, words: Array) -> Array:
        """Turn each random uint32 word into a draw, by inverting the CDF.

        The lowest bit chooses the tail to count from, so that both tails have the same resolution.
        """
        return self._quantiles(table, uniform(words | 1, float) / 2, words & 1 == 1)

    def _quantiles(self, table: Table, share: Array, low: Array) -> Array:
        """Find the values with probability `share` below them, or above them where not `low`."""
        frozen, shape = without_gradient(self.line), share.shape
        tails, share, low = Tails.of(frozen, table), share.ravel(), low.ravel()
        levels = without_gradient(share), low
        y = in_batches(lambda pair: tails.quantiles(*pair), levels, share.size, _BATCH)
        if frozen.is_integer:
            least, most = self.part._ends()
            k = jnp.where(share == 0, jnp.where(low, least, most), jax.vmap(frozen.value)(y))
            return blanked(k, ~table.ok | jnp.isnan(share)).reshape(shape)
        y = jnp.where(share == 0, jnp.where(low, *frozen.bounds), y)
        y = attach(y, Law._moved, (self, jnp.where(low, share, -share)), (table, y))
        return nan_unless_ok(y, table.ok, share).reshape(shape)

    def log_density(self, centre: Array, x: Array) -> Array:
        """Evaluate the unnormalised log density at values `x`, giving -inf outside the support.

        Such values are replaced by the flat point `centre` before the density is differentiated, so
        that they cannot make the gradient NaN.
        """
        if self.line.is_integer:
            whole = without_gradient(x).astype(self.part.like.dtype)
            x, inside = whole, (whole == x) & self.part.contains(whole)
        else:
            inside = (self.part.lower <= x) & (x <= self.part.upper) & jnp.isfinite(x)
        centre, x = without_gradient(self.line).value(centre), x.ravel()
        live = inside.ravel() & (without_gradient(self.space).over(without_gradient(x)) > -np.inf)
        log_f = self.space.over(jnp.where(live, x, centre))
        return masked(live, log_f).reshape(inside.shape)

    def above(self, x: Array) -> Array:
        """Return the flat point that separates the values up to `x` from those above it."""
        if not self.line.is_integer:
            return x
        origin, rough = self.part.origin, without_gradient(x).astype(float)
        if jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.floor(rough) - origin + 1
        near = jnp.abs(rough - origin) < 2**30  # here the integer difference cannot overflow
        return jnp.where(near, (x.astype(origin.dtype) - origin).astype(float), rough - origin) + 1

    # The surrogates follow. Each has the right derivative, but its value only up to a constant.

    def _frame(self, moving: "Law", table: Table) -> MovingPanels:
        followed = follow(self.space, moving.space, table, *without_gradient(self._marks))
        return MovingPanels.of(self.space, moving.space, *followed)

    def _log_total(self, moving: "Law", table: Table) -> Array:
        log_total = first_order(self._frame(moving, table).log_total(), self.space.chart)
        return first_order(log_total, self.space, second_order, table)

    @staticmethod
    def _cdf(live: Any, moving: Any, table: Table) -> Array:
        """The surrogate for the CDF, where `live` is the law and a vector of flat points."""
        (law, y), (frozen, fixed_y) = live, without_gradient(live)
        found = jnp.zeros_like(fixed_y)
        if not law.line.is_integer:
            density = jnp.exp(frozen.log_density(table.centre, fixed_y) - table.log_total)
            found = density * jnp.where(density > 0, y - fixed_y, 0)
        if any_moves(moving[0]):
            lower, upper = frozen.line.bounds
            inside = (lower < fixed_y) & (fixed_y < upper)
            moved = law._frame(moving[0], table).cdf(jnp.where(inside, fixed_y, table.centre))
            found += jnp.where(inside, moved, 0)
        return first_order(found, live)

    @staticmethod
    def _moved(live: Any, moving: Any, fixed: Any) -> Array:
        """The surrogate for the quantiles `y`.

        `live` is the law and the CDF levels, up to a constant. `fixed` is the table and `y`.
        """
        (law, q), (table, y) = live, fixed
        finite = jnp.isfinite(y)
        y = jnp.where(finite, y, table.centre)
        found = jnp.zeros_like(y)
        if moving[1]:
            log_f = without_gradient(law).log_density(table.centre, y)
            found = q * jnp.exp(table.log_total - log_f)
        if any_moves(moving[0]):
            found += law._frame(moving[0], table).quantiles(y)
        return first_order(jnp.where(finite, found, 0), live)


def nan_unless_ok(value: Array, ok: Array, given: Array) -> Array:
    """Return `value`, but with NaN for it and its derivative where not `ok` or `given` is NaN."""
    failed = ~ok | jnp.isnan(given)
    return nan_derivative_where(value, failed) + jnp.where(failed, np.nan, 0)
