"""The rule that integrates one panel, and says how far to trust it.

A panel's nodes are spaced in the log of the distance from its pivot, which is a bound, the origin
or a start. A power law is then smooth however many octaves it spans. A sliver is a panel that runs
all the way to its pivot, or to infinity: there the density is taken to follow the power law that
it follows just outside. Integers are summed, or where they are many, joined by straight lines.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import Pytree
from jaxrs.quadrature.line import Line

ORDER = 9
MIN_POWER = 1e-3  # a sliver that thins out more slowly than this has no finite mass


def _lobatto() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], with rows of weights: for the integral, and two that measure its error."""
    last = legendre.Legendre.basis(ORDER - 1)
    nodes = np.r_[-1, last.deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    return (nodes + 1) / 2, np.stack([coefficients[0], *coefficients[-2:] / 4])


# Lobatto's rule sees a panel's ends. A node beyond each shows whether an end is a peak.
_NODES, _RULES = _lobatto()
_SCOUTED = np.r_[-_NODES[1], _NODES, 1 + _NODES[1]]
_MIDDLE = ORDER // 2


class Reading(NamedTuple):
    """What the nodes say of each panel. All but the last are logs."""

    mass: Array
    error: Array
    doubt: Array  # the mass that a split might set right, or reveal
    endless: Array  # for a sliver that does not thin out, its mass at the least power allowed
    peak: Array  # the highest node


class Panels(Pytree):
    """Intervals of any shape. For integers, `right` is left out."""

    left: Array
    right: Array
    pivot: Array

    def __getitem__(self, index: object) -> "Panels":
        return Panels(left=self.left[index], right=self.right[index], pivot=self.pivot[index])

    @property
    def is_sliver(self) -> Array:
        ends = self.left, self.right
        return (self.left < self.right) & (self._is_limit(ends[0]) | self._is_limit(ends[1]))

    def _is_limit(self, end: Array) -> Array:
        return (end == self.pivot) | jnp.isinf(end)

    @property
    def start(self) -> Array:
        """The end that nodes count from. In a sliver it is the one that can be evaluated."""
        return jnp.where(self._is_limit(self.left), self.right, self.left)

    @property
    def is_far(self) -> Array:
        return jnp.isinf(self.left) | jnp.isinf(self.right)

    @property
    def span(self) -> Array:
        """The change in log distance across a panel, or over the probes beside a sliver."""
        ratio = (self.right - self.left) / (self.left - self.pivot)
        shrunk = jnp.log((self.right - self.pivot) / (self.left - self.pivot))
        span = jnp.where(ratio > -0.5, jnp.log1p(ratio), shrunk)
        # A long lever lessens rounding, where floats leave room for one.
        probes = jnp.where(self.is_far, -6.0, jnp.where(self.pivot == 0, 6.0, 1.5))
        return jnp.where(self.is_sliver, probes, jnp.where(self.left < self.right, span, 0))

    def at(self, t: Array | np.ndarray) -> Array:
        """The points a share `t` of the way across."""
        start, turn = self.start, self.span * jnp.asarray(t, self.left.dtype)
        arm = start - self.pivot
        x = jnp.where(turn > -0.5, start + arm * jnp.expm1(turn), self.pivot + arm * jnp.exp(turn))
        return jnp.where((t == 1) & ~self.is_sliver, self.right, x)

    def log_distance(self, x: Array) -> Array:
        return jnp.log(jnp.abs(x - self.pivot))

    def is_summed(self, line: Line) -> Array | bool:
        return line.is_integer and self.right - self.left <= ORDER

    def nodes(self, line: Line, scouted: bool = False) -> Array:
        """Shape `(nodes, panels)`."""
        x = self.at((_SCOUTED if scouted else _NODES)[:, None])
        x = jnp.where(self.left < self.right, x, 0)
        if not line.is_integer:
            return x
        steps = np.arange(-scouted, ORDER + scouted, dtype=x.dtype)[:, None]
        return jnp.where(self.is_summed(line), self.left + steps, x)

    def log_mass(self, line: Line, x: Array, log_f: Array) -> Array:
        """From the log density at the nodes, which may be -inf but not NaN."""
        return self._integrals(line, x, log_f)[0]

    def _integrals(self, line: Line, x: Array, log_f: Array) -> tuple[Array, Array, Array]:
        """The log mass, the error as a share of it, and a sliver's power."""
        span, sliver = jnp.abs(self.span), self.is_sliver
        top = lax.stop_gradient(log_f.max(0))
        alive = (top > -np.inf) & (self.left < self.right)
        top, unit = jnp.where(alive, top, 0), jnp.where(alive, jnp.abs(self.start - self.pivot), 1)
        f = jnp.exp(jnp.where(alive, log_f - top, 0))
        distance = jnp.abs(x - self.pivot)
        stretch = jnp.where(alive, distance / unit, 1)
        rules = _RULES.astype(x.dtype)[..., None]
        mass, odd, even = (rules * (f * stretch)).sum(1) * span
        error = jnp.abs(odd) + jnp.abs(even)

        if line.is_integer:
            summed = self.is_summed(line)
            exact = jnp.where(x < self.right, f, 0).sum(0)
            mass = jnp.where(summed, exact / unit, mass + (f[0] - f[-1]) / (2 * unit))
            error = jnp.where(summed, 0, error)

        # The distances are those of the rounded nodes, so that rounding does not bend the law.
        probed = sliver & alive & (log_f[0] > -np.inf) & (log_f[-1] > -np.inf)
        runs = jnp.where(probed, jnp.log(stretch[_MIDDLE::_MIDDLE]), 1)
        rises = jnp.where(probed, log_f[_MIDDLE::_MIDDLE] - log_f[0], 0) + runs
        near, power = rises / jnp.abs(runs)
        kept = jnp.maximum(power, MIN_POWER)
        mass = jnp.where(sliver, f[0] / kept, mass)
        error = jnp.where(sliver, mass * 4 * jnp.abs(power - near) / (span * kept**2), error)
        alive &= mass > 0
        mass = jnp.where(alive, mass, 1)
        log_mass = jnp.where(alive, top + jnp.log(unit) + jnp.log(mass), -np.inf)
        return log_mass, jnp.where(alive, error / mass, 0), power

    def read(self, line: Line) -> Reading:
        x = self.nodes(line, scouted=True)
        raw = between_integers(line, x)
        log_f = jnp.where(jnp.isfinite(raw), raw, -np.inf)
        log_mass, error, power = self._integrals(line, x[1:-1], log_f[1:-1])
        log_error = log_mass + jnp.log(error)
        endless = jnp.where(self.is_sliver & (power < MIN_POWER), log_mass, -np.inf)

        # What rounding of x or of log f explains, no split can mend.
        width, grain = self.right - self.left, spacing(jnp.maximum(-self.left, self.right))
        top = log_f.max(0)
        noise = spacing(jnp.abs(top) + 4) + grain / width * jnp.minimum(top - log_f.min(0), 0.5)
        doubt = jnp.where(error > noise, log_error, -np.inf)
        finest = (width <= 2 * grain) & (error > 0.01)
        log_error = jnp.where(finest & ~self.is_sliver, log_mass, log_error)
        infinite = (raw[1] == np.inf) & (raw[-2] == np.inf) & (width > 0) & ~self.is_sliver
        log_error = jnp.where(infinite, np.inf, log_error)

        hills = log_f[..., None]
        if line.num_terms > 1:
            terms = line.terms(x)
            hills = jnp.concatenate([hills, jnp.where(jnp.isfinite(terms), terms, -np.inf)], -1)
        doubt = jnp.maximum(doubt, _hidden(hills) + jnp.log(width))
        if not line.is_smooth:
            cells = line.guides(x[1:-1])
            doubt = jnp.where((cells[1:] != cells[:-1]).any((0, 2)), np.inf, doubt)
        splits = (width > 2 * grain) & ~self.is_sliver & ~self.is_summed(line)
        highest = log_f[1:-1] == log_f[1:-1].max(0)
        peak = jnp.where(highest, x[1:-1], -np.inf).max(0)
        return Reading(log_mass, log_error, jnp.where(splits, doubt, -np.inf), endless, peak)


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
    """How high a peak might rise between the nodes, where they show one that they do not resolve.

    Each hill, on the last axis, is the density or one of its terms.
    """
    before, here, after = hills[:-2], hills[1:-1], hills[2:]
    fall = here - jnp.minimum(before, after)
    peak = (here >= jnp.maximum(before, after)) & (fall > 1)
    return jnp.where(peak, here + fall, -np.inf).max((0, 2))
