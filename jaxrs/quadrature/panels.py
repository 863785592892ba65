"""The quadrature rule for one panel, and its error estimate.

Each panel has a pivot, which is a bound, the origin or one of the user's `starts`. Its nodes are
spaced in the log of the distance from the pivot, so a power law is smooth over any range of scales.

A tail panel is one that extends to its pivot or to infinity. Its mass is extrapolated from the
power law that the density follows just outside it. A panel of few integers is summed. In a panel of
many, the density is interpolated linearly between them and integrated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxrs.core.arrays import dot, masked, spacing, unfused
from jaxrs.quadrature.line import Line

ORDER = 9  # the number of nodes in a panel
# A tail panel is taken to have infinite mass if its mass decays with a smaller exponent than this.
_MIN_POWER = 1e-3


def _lobatto() -> tuple[np.ndarray, np.ndarray]:
    """Return the Lobatto nodes on [0, 1], shape `(ORDER,)`, and weights, shape `(4, ORDER)`.

    The first row of weights gives the integral. The next two give the highest Legendre
    coefficients, scaled to estimate the error. The last selects the first node.
    """
    last = legendre.Legendre.basis(ORDER - 1)
    nodes = np.r_[-1, last.deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    return (nodes + 1) / 2, np.stack([coefficients[0], *coefficients[-2:] / 4, np.eye(ORDER)[0]])


# Lobatto's rule has nodes on a panel's ends. One more node beyond each end shows whether that end
# is a peak.
_NODES, _RULES = _lobatto()
_PADDED_NODES = np.r_[-_NODES[1], _NODES, 1 + _NODES[1]]
_MIDDLE = ORDER // 2
# Rows that give the change in a value from the first node to the middle one, and to the last.
_RISES = np.eye(ORDER)[[_MIDDLE, -1]] - np.eye(ORDER)[0]


class Reading(NamedTuple):
    """The estimates for each panel, as logs, each of shape `(panels,)`."""

    mass: Array
    error: Array  # +inf if a tail panel's mass does not decay, or if the density is infinite
    # The mass that splitting the panel might correct or reveal. It is +inf if a switch changes in
    # the panel, and -inf if the panel cannot be split.
    doubt: Array


class Nodes(NamedTuple):
    """The quadrature nodes of some panels.

    `x`, `meant` and `slip` have shape `(nodes, panels)`, and the other fields `(panels,)`.
    """

    x: Array  # the nodes, as rounded to floats
    meant: Array  # the offset of each node from the pivot, before rounding
    slip: Array  # the rounding error: the intended node minus `x`
    span: Array  # the signed change in log distance from the pivot, from the first node to the last
    is_tail: Array
    is_used: Array  # False for an empty panel


class Panels(NamedTuple):
    """An array of intervals. The fields have equal shapes. For integers, `right` is excluded."""

    left: Array
    right: Array
    pivot: Array  # the point from which the spacing of the nodes is measured

    def take(self, index: Any) -> "Panels":
        return jax.tree.map(lambda row: row[index], self)

    def part(self, x: Array, low: Array) -> "Panels":
        """Return the part of each panel that lies below `x`, or above it where not `low`."""
        return Panels(jnp.where(low, self.left, x), jnp.where(low, x, self.right), self.pivot)

    @property
    def width(self) -> Array:
        return self.right - self.left

    @property
    def is_used(self) -> Array:
        """Whether each panel is non-empty."""
        return self.left < self.right

    @property
    def is_far(self) -> Array:
        """Whether each panel extends to infinity."""
        return self.width == np.inf

    @property
    def is_tail(self) -> Array:
        """Whether each panel is non-empty and extends to its pivot or to infinity."""
        at_pivot = (self.left == self.pivot) | (self.right == self.pivot)
        return self.is_used & (at_pivot | self.is_far)

    @property
    def start(self) -> Array:
        """The end with the first node: that nearer the pivot, or the other if that is the pivot."""
        rising = (self.left > self.pivot) | (self.right == self.pivot)
        return jnp.where(rising, self.left, self.right)

    def at(self, t: Any) -> Nodes:
        """Place nodes a fraction `t` of the way across from `start`, in log distance.

        The nodes of a tail panel lie outside it.
        """
        start, width, tail = self.start, self.width, self.is_tail
        arm = start - self.pivot
        span = jnp.log1p(jnp.where(width > 0, width / jnp.abs(arm), 0))
        # A wide span makes a tail's exponent less sensitive to rounding. Floats leave less room for
        # one beside a pivot that is not zero.
        probes = jnp.where(self.is_far, -6.0, jnp.where(self.pivot == 0, 6.0, 1.5))
        span = jnp.where(tail, probes, span)
        run = arm * jnp.expm1(span * jnp.asarray(t, span.dtype))
        x = jnp.where((t == 1) & ~tail, jnp.where(arm > 0, self.right, self.left), start + run)
        return Nodes(x, arm + run, run - (x - start), span, tail, self.is_used)

    def is_summed(self, line: Line) -> Any:
        """Whether each panel holds few enough integers to be summed exactly."""
        return line.is_integer and self.width <= ORDER

    def nodes(self, line: Line, padded: bool = False) -> Nodes:
        """Place `ORDER` nodes on each panel, and if `padded`, one more beyond each end."""
        x, meant, slip, span, tail, used = self.at((_PADDED_NODES if padded else _NODES)[:, None])
        if line.is_integer:
            steps = np.arange(-padded, ORDER + padded, dtype=x.dtype)[:, None]
            x = jnp.where(self.is_summed(line), self.left + steps, x)
        x, meant, slip = (jnp.where(used, row, 1) for row in (x, meant, slip))
        return unfused(Nodes(x, meant, slip, span, tail, used))

    def integrate(self, line: Line, nodes: Nodes, log_f: Array) -> tuple[Array, Array, Array]:
        """Integrate each panel, given `log_f` of shape `(ORDER, panels)` with no NaN.

        Returns `(log_scale, mass, error)`, each of shape `(panels,)`. The mass and its estimated
        error are in units of `exp(log_scale)`.
        """
        top = lax.stop_gradient(log_f.max(0))
        alive, span = (top > -np.inf) & nodes.is_used, jnp.abs(nodes.span)
        f = jnp.exp(masked(alive, log_f - top))

        # Rows are selected by a matrix product, because the derivative of a slice is slow.
        ends = alive & (log_f[0] > -np.inf) & (log_f[-1] > -np.inf)
        halfway, rise = dot(_RISES.astype(f.dtype), jnp.where(log_f > -np.inf, log_f, 0))

        # Near the pivot, rounding displaces the nodes. The power law across the panel corrects for
        # that.
        trend = lax.stop_gradient(jnp.where(ends, rise / nodes.span, 0)).clip(-1, 4)
        heights = f * jnp.abs(nodes.meant + trend * nodes.slip)
        # These are written as sums, because the transpose of a matrix product would be slow here.
        mass, odd, even, first = ((w[:, None] * heights).sum(0) for w in _RULES.astype(f.dtype))
        mass, error = mass * span, (jnp.abs(odd) + jnp.abs(even)) * span

        if line.is_integer:
            summed, exact = self.is_summed(line), jnp.where(nodes.x < self.right, f, 0).sum(0)
            # The sum counts all of its first term and none of its last, whereas the integral counts
            # half of each.
            halves = (f[0] - f[-1]) * jnp.sign(nodes.meant[0]) / 2
            mass = jnp.where(summed, exact, mass + jnp.maximum(halves, -mass / 2))
            error = jnp.where(summed, 0, error)

        def power(rise: Array, node: int) -> Array:
            """Estimate the exponent with which a tail panel's mass decays, from two nodes.

            `rise` is the change in log density from the first node to `node`. The distances are
            those of the rounded nodes.
            """
            probed, reached = nodes.is_tail & ends, nodes.meant[node] - nodes.slip[node]
            run = jnp.log(jnp.where(probed, reached / nodes.meant[0], 2))
            return (jnp.where(probed, rise, 0) + run) / jnp.abs(run)

        near, whole = power(halfway, _MIDDLE), power(rise, -1)
        inverse = 1 / jnp.maximum(whole, _MIN_POWER)
        bend = jnp.fmin(4 * jnp.abs(whole - near) * inverse**2 / span, 0.5)
        mass = jnp.where(nodes.is_tail, first * inverse, mass)
        error = jnp.where(nodes.is_tail, mass * bend, error)
        error = jnp.where(nodes.is_tail & (whole < _MIN_POWER), np.inf, error)
        return masked(alive, top), mass, error

    def read(self, line: Line) -> Reading:
        """Evaluate the density on a vector of panels, and estimate the mass and error of each."""
        padded = self.nodes(line, padded=True)
        # Without `unfused`, XLA would recompute the density in each kernel that uses it.
        raw = unfused(between_integers(line, padded.x))
        log_f = finite_or_masked(raw)
        nodes = Nodes._make(row[1:-1] if row.ndim > 1 else row for row in padded)
        top, mass, error = self.integrate(line, nodes, log_f[1:-1])

        # Splitting cannot reduce an error that is explained by the rounding of x or of log f.
        width, resolution = self.width, spacing(jnp.maximum(-self.left, self.right))
        fall = jnp.minimum(top - log_f[1:-1].min(0), 0.5)
        reducible = error > mass * (spacing(jnp.abs(top) + 4) + resolution / width * fall)
        can_split = (width > 2 * resolution) & ~nodes.is_tail
        error = jnp.where(~can_split & ~nodes.is_tail & (error > 0.01 * mass), mass, error)
        log_mass, log_error = top + jnp.log(mass), top + jnp.log(error)
        infinite = (raw[1] == np.inf) & (raw[-2] == np.inf)
        if line.is_integer:  # a single integer has mass, so one infinite value is enough
            infinite = ((raw[1:-1] == np.inf) & (nodes.x < self.right)).any(0)
        infinite &= nodes.is_used & ~nodes.is_tail
        if line.may_favour_multiples:
            log_error = jnp.where(self.is_summed(line), log_error, log_mass)

        changes: Any = np.zeros((len(log_f) - 1, 1), bool)
        if not line.is_smooth:
            cells = line.guides(padded.x)
            changes = (cells[1:] != cells[:-1]).any(2)
        hidden = _unresolved_peak(log_f)
        if line.num_terms > 1:
            terms = finite_or_masked(line.terms(padded.x))
            # Across a switch, one term may be replaced by another, as in a table look-up. That is
            # no evidence of a peak, so the node beyond the panel is ignored.
            for outer, inner in ((0, 1), (-1, -2)):
                kept = jnp.where(changes[outer, :, None], terms[inner], terms[outer])
                terms = terms.at[outer].set(kept)
            hidden = jnp.maximum(hidden, _unresolved_peak(terms).max(-1))
        doubt = jnp.maximum(masked(reducible, log_error), hidden + jnp.log(width))
        doubt = jnp.where(changes[1:-1].any(0), np.inf, doubt)
        can_split &= jnp.logical_not(self.is_summed(line))
        log_error = jnp.where(infinite, np.inf, log_error)
        return Reading(log_mass, log_error, masked(can_split, doubt))


def finite_or_masked(log_f: Array) -> Array:
    """Count a log density of NaN or +inf as zero density."""
    return masked(jnp.isfinite(log_f), log_f)


def between_integers(line: Line, x: Array) -> Array:
    """Evaluate the log density. For integers, the density is interpolated linearly between them."""
    if not line.is_integer:
        return line.log_density(x)
    whole = jnp.floor(x)
    both = line.log_density(jnp.stack([whole, whole + 1]))
    shares = jnp.stack([1 - (x - whole), x - whole])
    both = masked((shares > 0) & (both > -np.inf), both)
    top = lax.stop_gradient(both.max(0))
    live = jnp.isfinite(top)
    total = (shares * jnp.exp(jnp.where(live, both - top, 0))).sum(0)
    return top + jnp.log(total)


def _unresolved_peak(log_values: Array) -> Array:
    """Estimate the log height of a peak that the nodes show but do not resolve, or return -inf.

    The nodes are on the first axis of `log_values`, which is reduced.
    """
    before, here, after = log_values[:-2], log_values[1:-1], log_values[2:]
    fall = here - jnp.minimum(before, after)
    peak = (here >= jnp.maximum(before, after)) & (fall > 1)
    return masked(peak, here + fall).max(0)
