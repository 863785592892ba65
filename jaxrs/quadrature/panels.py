"""The rule that integrates one panel, and says how far to trust it.

A panel's nodes are spaced in the log of the distance from its pivot, which is a bound, the origin
or a start. A power law is then smooth however many octaves it spans. A tail panel is one that runs
all the way to its pivot, or to infinity: there the density is taken to follow the power law that
it follows just outside. Integers are summed, or where they are many, joined by straight lines.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxrs.core.arrays import dot, spacing, unfused
from jaxrs.core.pytree import Pytree
from jaxrs.quadrature.line import Line

ORDER = 9
_MIN_POWER = 1e-3  # a tail panel that thins out more slowly than this has no finite mass


def _lobatto() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and rows of weights: the integral, two for its error, and the first node."""
    last = legendre.Legendre.basis(ORDER - 1)
    nodes = np.r_[-1, last.deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    return (nodes + 1) / 2, np.stack([coefficients[0], *coefficients[-2:] / 4, np.eye(ORDER)[0]])


# Lobatto's rule sees a panel's ends. A node beyond each shows whether an end is a peak.
_NODES, _RULES = _lobatto()
_PADDED_NODES = np.r_[-_NODES[1], _NODES, 1 + _NODES[1]]
_MIDDLE = ORDER // 2
_RISES = np.eye(ORDER)[[_MIDDLE, -1]] - np.eye(ORDER)[0]


class Reading(NamedTuple):
    """What the nodes say of each panel, as logs."""

    mass: Array
    error: Array  # +inf for a tail panel that does not thin out, or if the density is infinite
    doubt: Array  # the mass that a split might set right, or reveal; +inf if a switch changes


class Nodes(NamedTuple):
    """A rule, laid on some panels. Points have shape `(nodes, panels)`."""

    x: Array
    meant: Array  # the offset from the pivot, before x was rounded
    slip: Array  # what rounding took from that
    span: Array
    is_tail: Array
    is_used: Array


class Panels(Pytree):
    """Intervals of any shape. For integers, `right` is left out."""

    left: Array
    right: Array
    pivot: Array

    def __getitem__(self, index: Any) -> "Panels":
        return Panels(left=self.left[index], right=self.right[index], pivot=self.pivot[index])

    @property
    def is_far(self) -> Array:
        return self.right - self.left == np.inf

    @property
    def is_tail(self) -> Array:
        at_pivot = (self.left == self.pivot) | (self.right == self.pivot)
        return (self.left < self.right) & (at_pivot | self.is_far)

    @property
    def start(self) -> Array:
        """The end that nodes count from: the nearer to the pivot, unless it is on it."""
        rising = (self.left > self.pivot) | (self.right == self.pivot)
        return jnp.where(rising, self.left, self.right)

    def _spread(self, t: Any) -> tuple[Array, Array, Array, Array]:
        """The start, its offset from the pivot, the span, and the run from the start to each t.

        The span is the change in log distance across a panel, or over the probes beside a tail
        panel.
        """
        start, width = self.start, self.right - self.left
        arm = start - self.pivot
        span = jnp.log1p(jnp.where(width > 0, width / jnp.abs(arm), 0))
        # A long lever lessens rounding, where floats leave room for one.
        probes = jnp.where(self.is_far, -6.0, jnp.where(self.pivot == 0, 6.0, 1.5))
        span = jnp.where(self.is_tail, probes, span)
        return start, arm, span, arm * jnp.expm1(span * jnp.asarray(t, span.dtype))

    def at(self, t: Any) -> Array:
        """The points a share `t` of the way across, from the start."""
        start, arm, _, run = self._spread(t)
        return jnp.where(t == 1, jnp.where(arm > 0, self.right, self.left), start + run)

    def is_summed(self, line: Line) -> Any:
        return line.is_integer and self.right - self.left <= ORDER

    def nodes(self, line: Line, padded: bool = False) -> Nodes:
        t = (_PADDED_NODES if padded else _NODES)[:, None]
        (start, arm, span, run), tail = self._spread(t), self.is_tail
        used = self.left < self.right
        x = jnp.where((t == 1) & ~tail, jnp.where(arm > 0, self.right, self.left), start + run)
        slip = run - (x - start)
        if line.is_integer:
            steps = np.arange(-padded, ORDER + padded, dtype=x.dtype)[:, None]
            x = jnp.where(self.is_summed(line), self.left + steps, x)
        x, meant, slip = (jnp.where(used, row, 1) for row in (x, arm + run, slip))
        return unfused(Nodes(x, meant, slip, span, tail, used))

    def integrate(self, line: Line, nodes: Nodes, log_f: Array) -> tuple[Array, Array, Array]:
        """The log of a unit, and the mass and its error in that unit. `log_f` is never NaN."""
        top = lax.stop_gradient(log_f.max(0))
        alive, span = (top > -np.inf) & nodes.is_used, jnp.abs(nodes.span)
        f = jnp.exp(jnp.where(alive, log_f - top, -np.inf))

        # Rows are picked by products, since the derivative of a slice is slow.
        ends = alive & (log_f[0] > -np.inf) & (log_f[-1] > -np.inf)
        halfway, rise = dot(_RISES.astype(f.dtype), jnp.where(log_f > -np.inf, log_f, 0))

        # Near the pivot, rounding moves a node. The power law across the panel takes it back.
        trend = lax.stop_gradient(jnp.where(ends, rise / nodes.span, 0)).clip(-1, 4)
        heights = f * jnp.abs(nodes.meant + trend * nodes.slip)
        # As a product of matrices, its transpose would be slow.
        mass, odd, even, first = ((w[:, None] * heights).sum(0) for w in _RULES.astype(f.dtype))
        mass, error = mass * span, (jnp.abs(odd) + jnp.abs(even)) * span

        if line.is_integer:
            summed, exact = self.is_summed(line), jnp.where(nodes.x < self.right, f, 0).sum(0)
            # A sum has the whole of its first term and none of its last. An integral has halves.
            halves = (f[0] - f[-1]) * jnp.sign(nodes.meant[0]) / 2
            mass = jnp.where(summed, exact, mass + jnp.maximum(halves, -mass / 2))
            error = jnp.where(summed, 0, error)

        def power(rise: Array, node: int) -> Array:
            """At which a tail panel's mass thins out, by the distances of the rounded nodes."""
            probed, reached = nodes.is_tail & ends, nodes.meant[node] - nodes.slip[node]
            run = jnp.log(jnp.where(probed, reached / nodes.meant[0], 2))
            return (jnp.where(probed, rise, 0) + run) / jnp.abs(run)

        near, whole = power(halfway, _MIDDLE), power(rise, -1)
        inverse = 1 / jnp.maximum(whole, _MIN_POWER)
        bend = jnp.fmin(4 * jnp.abs(whole - near) * inverse**2 / span, 0.5)
        mass = jnp.where(nodes.is_tail, first * inverse, mass)
        error = jnp.where(nodes.is_tail, mass * bend, error)
        error = jnp.where(nodes.is_tail & (whole < _MIN_POWER), np.inf, error)
        return jnp.where(alive, top, -np.inf), mass, error

    def read(self, line: Line) -> Reading:
        padded = self.nodes(line, padded=True)
        # Or the density would be worked out again in each kernel that reads it.
        raw = unfused(between_integers(line, padded.x))
        log_f = jnp.where(jnp.isfinite(raw), raw, -np.inf)
        nodes = Nodes._make(row[1:-1] if row.ndim > 1 else row for row in padded)
        top, mass, error = self.integrate(line, nodes, log_f[1:-1])

        # What rounding of x or of log f explains, no split can mend.
        width, grain = self.right - self.left, spacing(jnp.maximum(-self.left, self.right))
        fall = jnp.minimum(top - log_f[1:-1].min(0), 0.5)
        real = error > mass * (spacing(jnp.abs(top) + 4) + grain / width * fall)
        splits = (width > 2 * grain) & ~nodes.is_tail
        error = jnp.where(~splits & ~nodes.is_tail & (error > 0.01 * mass), mass, error)
        log_mass, log_error = top + jnp.log(mass), top + jnp.log(error)
        infinite = (raw[1] == np.inf) & (raw[-2] == np.inf)
        if line.is_integer:  # one of which has mass by itself
            infinite = ((raw[1:-1] == np.inf) & (nodes.x < self.right)).any(0)
        infinite &= nodes.is_used & ~nodes.is_tail
        if line.may_favour_multiples:
            log_error = jnp.where(self.is_summed(line), log_error, log_mass)

        changes: Any = np.zeros((len(log_f) - 1, 1), bool)
        if not line.is_smooth:
            cells = line.guides(padded.x)
            changes = (cells[1:] != cells[:-1]).any(2)
        hidden = _hidden(log_f)
        if line.num_terms > 1:
            terms = line.terms(padded.x)
            terms = jnp.where(jnp.isfinite(terms), terms, -np.inf)
            # Across a switch a term may become another, as in a table, which shows no peak.
            for outer, inner in ((0, 1), (-1, -2)):
                terms = terms.at[outer].set(
                    jnp.where(changes[outer, :, None], terms[inner], terms[outer])
                )
            hidden = jnp.maximum(hidden, _hidden(terms).max(-1))
        doubt = jnp.maximum(jnp.where(real, log_error, -np.inf), hidden + jnp.log(width))
        doubt = jnp.where(changes[1:-1].any(0), np.inf, doubt)
        splits &= jnp.logical_not(self.is_summed(line))
        log_error = jnp.where(infinite, np.inf, log_error)
        return Reading(log_mass, log_error, jnp.where(splits, doubt, -np.inf))


def between_integers(line: Line, x: Array) -> Array:
    """The log density, which for integers is joined up by straight lines."""
    if not line.is_integer:
        return line.log_density(x)
    whole = jnp.floor(x)
    both = line.log_density(jnp.stack([whole, whole + 1]))
    shares = jnp.stack([1 - (x - whole), x - whole])
    both = jnp.where((shares > 0) & (both > -np.inf), both, -np.inf)
    top = lax.stop_gradient(both.max(0))
    live = jnp.isfinite(top)
    total = (shares * jnp.exp(jnp.where(live, both - top, 0))).sum(0)
    return top + jnp.log(total)


def _hidden(hills: Array) -> Array:
    """How high a peak might rise between the nodes, where they show one but do not resolve it."""
    before, here, after = hills[:-2], hills[1:-1], hills[2:]
    fall = here - jnp.minimum(before, after)
    peak = (here >= jnp.maximum(before, after)) & (fall > 1)
    return jnp.where(peak, here + fall, -np.inf).max(0)
