"""Compute probabilities of intervals, tail probabilities and quantiles from a table of panels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import locate, spacing, unfused
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.panels import Panels, between_integers, finite_or_masked
from jaxrs.quadrature.table import Table

# A node whose log share of the mass is below this is not differentiated, because its gradient may
# overflow.
MIN_LOG_SHARE = -69.0
_MAX_STEPS = 64  # the most iterations of root finding for a quantile

# Maps points to their displacements. Its value is zero, and its derivative is their velocity.
Shift = Callable[[Array], Array]


def shares(line: Line, table: Table, panels: Panels, shift: Shift | None = None) -> Array:
    """Return the share of the table's total mass that lies in each of a vector of panels.

    With `shift`, the panels move with the parameters, and the result is differentiable with respect
    to both the density's data and that motion.
    """
    nodes, growth = panels.nodes(line), 1.0
    # A node on an edge of the support may round to the inside in one evaluation and to the outside
    # in the next. So it is differentiated only if the density is positive on both sides.
    beside = [0] if shift is None or line.is_smooth or line.is_integer else [0, -2, 2]
    x = nodes.x + np.array(beside, nodes.x.dtype)[:, None, None] * spacing(nodes.x)
    around = between_integers(lax.stop_gradient(line), x)
    log_f = finite_or_masked(around[0])
    if shift is not None:
        least = table.log_total + MIN_LOG_SHARE - jnp.log(jnp.abs(nodes.meant[-1]))
        safe = jnp.isfinite(around).all(0) & (log_f > least) & nodes.is_used
        rigid = nodes.is_tail | ~nodes.is_used
        left, right = (jnp.where(rigid, nodes.x[0], end) for end in (panels.left, panels.right))
        first, last = shift(jnp.stack([left, right]))
        stretch = (last - first) / jnp.where(rigid, 1, right - left)
        moved, growth = nodes.x + first + stretch * jnp.where(rigid, 0, nodes.x - left), 1 + stretch
        log_f = jnp.where(safe, between_integers(line, jnp.where(safe, moved, table.centre)), log_f)
    top, mass, _ = panels.integrate(line, nodes, unfused(log_f - table.log_total))
    return jnp.exp(top) * mass * growth


class Tails(NamedTuple):
    """A sorted table with its cumulative probabilities. The arrays have one entry for each slot."""

    line: Line
    table: Table
    shift: Shift | None  # as in `shares`
    masses: Array  # the share of the mass in each panel
    before: Array  # the share to the left of each panel
    after: Array  # the share to the right of each panel

    @classmethod
    def of(cls, line: Line, table: Table, shift: Shift | None = None) -> "Tails":
        table = table.in_order()
        masses = shares(line, table, table.panels, shift) if shift else jnp.exp(table.log_shares)
        before = jnp.pad(jnp.cumsum(masses)[:-1], (1, 0))
        after = jnp.pad(lax.cumsum(masses, reverse=True)[1:], (0, 1))
        return cls(line, table, shift, masses, before, after)

    def nearer(self, x: Array) -> tuple[Array, Array]:
        """Return the probability on one side of each point, and whether that side is below it.

        It is usually the side with less mass, so that a small tail is not lost to rounding.
        """
        table = self.table
        index = jnp.minimum(locate(table.panels.left, x), table.count - 1)
        panels, before, after = table.panels.take(index), self.before[index], self.after[index]
        low, x = lax.stop_gradient(before <= after), jnp.clip(x, panels.left, panels.right)
        # A tail panel can be integrated only from its limit, which is its pivot or infinity.
        low = jnp.where(panels.is_tail, panels.start == panels.right, low)
        part = shares(self.line, table, panels.part(x, low), self.shift)
        return (jnp.where(low, before, after) + part) / self.masses.sum(), low

    def quantiles(self, share: Array, low: Any) -> Array:
        """Find the points that have probability `share` below them, or above them where not `low`.

        `share`, `low` and the result are vectors. Reals use Newton's method, safeguarded by
        bisection. Integers use bisection, and give the least k whose CDF reaches the level.
        """
        line, table, share = self.line, self.table, share * self.masses.sum()
        rising = jnp.searchsorted(self.before, share, "left") - 1
        falling = jnp.searchsorted(-self.after, -share, "left")
        index = jnp.clip(jnp.where(low, rising, falling), 0, table.count - 1)
        panels, mass = table.panels.take(index), self.masses[index]
        wanted = jnp.clip(share - jnp.where(low, self.before[index], self.after[index]), 0, mass)
        across = jnp.where(mass > 0, wanted / mass, 0)
        across = jnp.where(low == (panels.start == panels.left), across, 1 - across)

        def density(x: Array) -> Array:
            return jnp.exp(jnp.fmax(line.log_density(x) - table.log_total, -np.inf))

        def step(carry: tuple) -> tuple:
            iteration, x, least, most, going = carry
            excess = shares(line, table, panels.part(x, low)) - wanted
            excess = jnp.where(low, excess, -excess)
            if line.is_integer:  # allow for rounding, so that an exact tie still counts as one
                excess += 8 * spacing(share)
            least, most = jnp.where(excess < 0, x, least), jnp.where(excess < 0, most, x)
            after = least + (most - least) / 2
            if line.is_integer:
                after = jnp.floor(after)
                done = (after == least) | (after == most)
            else:
                newton = x - excess / density(x)
                bracketed = (least <= newton) & (newton <= most)
                close = jnp.abs(excess) <= jnp.finfo(x.dtype).eps ** 0.6 * wanted
                after = jnp.where(bracketed, newton, jnp.where(close, x, after))
                done = close | (jnp.abs(after - x) <= spacing(x))
            return iteration + 1, jnp.where(going, after, x), least, most, going & ~done

        x = jnp.clip(panels.at(across).x, panels.left, panels.right)
        x = jnp.floor(panels.left / 2 + panels.right / 2) if line.is_integer else x
        start = 0, x, panels.left, panels.right, ~panels.is_tail
        x = lax.while_loop(lambda c: (c[0] < _MAX_STEPS) & c[4].any(), step, start)[1]

        # In a tail panel, the mass up to the limit is a power of the distance from the pivot, which
        # is inverted in closed form.
        arm = panels.start - panels.pivot
        power = density(panels.start) * jnp.abs(arm) / mass
        rest = jnp.where(low == (panels.start == panels.right), wanted, mass - wanted) / mass
        far = panels.pivot + arm * rest ** (jnp.where(panels.is_far, -1, 1) / power)
        return line.confine(jnp.where(panels.is_tail, jnp.where(mass > 0, far, panels.start), x))
