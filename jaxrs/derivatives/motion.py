"""Derivatives by quadrature in one dimension, where bounds, edges and jumps may move.

The panels near each bound or sharp place (see `crossings`) move with it. After this change of
variables the integrand is smooth in the parameters, even at a pole, so automatic differentiation of
the quadrature sum is correct.

The scale of a density is the exponential of its entropy, and the typical density is one over that.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import locate, masked, spacing
from jaxrs.core.pytree import Pytree, is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.derivatives.crossings import Segments, Subject, cross
from jaxrs.derivatives.probes import nan_if_crossings_move
from jaxrs.derivatives.rule import (
    any_moves,
    attach,
    compiled,
    nan_derivative_for,
    partition,
    variation,
)
from jaxrs.domains.space import Space
from jaxrs.quadrature.cdf import Tails, shares
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import BLOCK, Table, cut, tabulate
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.phases import when

_MAX_JUMPS = 256  # the most jumps that are followed
_POLES = 4  # how many of those jumps, the highest first, are treated as possible poles
_POLE_HEIGHT = 30  # a density above this multiple of the typical one indicates a pole
_REACH = 0.01  # panels within this fraction of the scale from a jump move fully with it
_MAX_MISSED = 1e-3  # the largest total height of ignored jumps, relative to the typical density
_CELLS = 2048  # the number of quantiles at which the panels are cut to compute a mean


class Motion(Pytree):
    """A displacement of the line, interpolated from those of the bounds and sharp places."""

    places: Array  # (count,), in ascending order; unused entries are infinite
    shifts: Array  # (count,); the value is zero, and the derivative is each place's velocity
    reach: Array  # the displacement fades to zero between one and two times this distance

    def __call__(self, x: Array) -> Array:
        """Return the displacement at each point.

        It is constant near each place, linear between two close ones, and zero far from all.
        """
        places = jnp.pad(self.places, 1, constant_values=(-np.inf, np.inf))
        index = locate(places[:-1], x)
        behind, ahead = (jnp.fmin(d, np.inf) for d in (x - places[index], places[index + 1] - x))
        onward = jnp.clip(3 * behind / (behind + ahead) - 1, 0, 1)
        onward = jnp.where(jnp.isnan(onward), ahead < behind, onward)
        near = jnp.clip(2 - jnp.minimum(behind, ahead) / self.reach, 0, 1)
        shifts = jnp.pad(self.shifts, 1)
        return near * (shifts[index] * (1 - onward) + shifts[index + 1] * onward)


class Jumps(NamedTuple):
    """The sharp places of a density. All the fields are constants under differentiation."""

    places: Array  # (_MAX_JUMPS,), with +inf in unused entries
    speeds: Array  # (_MAX_JUMPS, parameters); the derivatives of the places
    lost: Array  # (parameters,); whether each moves a jump that was not followed
    moves: Any  # whether a bound or a sharp place moves; True, not an array, if that is known
    poles: Array  # (_POLES,); the highest sharp places, with 0 in unused entries
    steep: Array  # whether one of those, or a bound, both moves and is a pole
    rebuild: Array  # whether the table must be rebuilt around them


def follow(space: Space, moving: Space, table: Table, *marks: Array) -> tuple[Table, Jumps | None]:
    """Find the sharp places in a table, and rebuild it around any poles if that is needed.

    `marks` are the anchors and knots that the table was built with. The jumps are None if nothing
    moves. With concrete arguments, only the steps that are needed get compiled.
    """
    if not may_move(space, moving):
        return table, None
    space = without_gradient(space)
    jumps = _find_jumps(space, moving, table)
    table = when(jumps.rebuild, _again, table, space, jumps.poles, jumps.steep, *marks)
    if is_traced(jumps):
        return table, jumps
    return table, (jumps._replace(moves=True) if jumps.moves else None)


class MovingPanels(Pytree):
    """A table whose panels move with the parameters.

    `log_total`, `cdf`, `quantiles` and `means` are surrogates: only their derivatives are right.
    """

    line: Line  # the density, through which derivatives flow
    table: Table
    motion: Motion | None  # None if nothing moves
    unknown: Any  # zero, with NaN for each derivative that may be inaccurate

    @classmethod
    def of(cls, space: Space, moving: Space, table: Table, jumps: Jumps | None) -> "MovingPanels":
        line, motion = Line(space=space), None
        floats = [x for x in jax.tree.leaves(space) if jnp.issubdtype(x.dtype, jnp.floating)]
        unknown = sum(nan_derivative_for(x, ~table.ok) for x in floats)
        if jumps is not None:
            parameters, bounds = Subject.of(space, moving).parameters, jnp.stack(line.bounds)
            unknown += nan_derivative_for(parameters, jumps.lost)
            shifts = (jnp.nan_to_num(jumps.speeds) * variation(parameters)).sum(1)
            shifts = jnp.append(shifts, variation(bounds))
            places = jnp.append(jumps.places, without_gradient(bounds))
            order = jnp.argsort(places)
            motion = Motion(
                places=places[order], shifts=shifts[order], reach=_REACH * _scale(table)
            )
        return cls(line=line, table=table, motion=motion, unknown=unknown)

    def shift(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.motion is None else self.motion(x)

    def log_total(self) -> Array:
        """The surrogate for the log normaliser."""
        zero, live = jnp.zeros_like(self.table.log_total), self.replace(table=None, unknown=None)
        return attach(zero, _gradient, live, self.table, is_gradient=True) + self.unknown

    def tails(self, x: Array) -> tuple[Array, Array]:
        """Return the CDF, up to a constant, and the normalised log density at each point.

        The points move with the panels.
        """
        tail, low = Tails.of(self.line, self.table, self.shift).nearer(x)
        log_p = without_gradient(self.line).log_density(x) - self.table.log_total
        return jnp.where(low, tail, -tail), jnp.fmax(log_p, -np.inf)

    def cdf(self, x: Array) -> Array:
        """The surrogate for the CDF at fixed points."""
        tail, log_p = self.tails(x)
        return tail - jnp.where(log_p < np.inf, jnp.exp(log_p), 0) * self.shift(x) + self.unknown

    def quantiles(self, x: Array) -> Array:
        """The surrogate for the positions of points that move so as to keep their CDF."""
        tail, log_p = self.tails(x)
        return self.shift(x) - tail * jnp.where(log_p > -np.inf, jnp.exp(-log_p), 0) + self.unknown

    def means(self, fn: Any) -> list[Array]:
        """The surrogates for the means of `fn`, which maps a vector of points to a list of arrays.

        Each array has the points on axis 0. `fn` need not be smooth, because its derivative is
        replaced by finite differences across intervals that each hold little mass.
        """
        tails = Tails.of(without_gradient(self.line), self.table)
        levels = np.sin(np.arange(1, _CELLS // 2 + 1) * np.pi / (2 * _CELLS)) ** 2
        knots = tails.quantiles(jnp.tile(levels, 2), np.arange(_CELLS) < _CELLS / 2)
        cells = cut(tails.table.panels, knots)
        masses = shares(self.line, self.table, cells, self.shift)
        masses, live = masses / masses.sum(), masses > 0
        ends = jnp.stack([cells.left, cells.right])
        ends = tails.line.confine(jnp.where(jnp.isfinite(ends), ends, cells.start))
        ends = jnp.where(live, ends, self.table.centre)
        width = ends[1] - ends[0]
        density = without_gradient(masses) / jnp.where(width > 0, width, np.inf)
        flow = density * self.shift(ends).mean(0)

        def mean(rows: Array) -> Array:
            pair = jnp.stack(jnp.split(rows.T, 2, -1))
            pair = jnp.where(jnp.isfinite(pair), pair, pair[::-1])
            left, right = jnp.nan_to_num(pair, posinf=0, neginf=0)
            return (masses * (left + right) / 2 + flow * (right - left)).sum(-1).T + self.unknown

        return [mean(rows) for rows in without_gradient(fn(ends.ravel()))]


def _gradient(frame: MovingPanels, moving: MovingPanels, table: Table) -> list[Array]:
    """Compute the gradient of the log normaliser, as one array for each moving leaf of `frame`.

    Only the blocks of panels in use are evaluated. The loop accumulates the gradient itself, so
    reverse mode stores no residuals for them.
    """
    at, combine = partition(frame, moving)

    def share(at: list[Array], first: Array) -> Array:
        frame = combine(at)
        panels = jax.tree.map(lambda row: lax.dynamic_slice_in_dim(row, first, BLOCK), table.panels)
        return shares(frame.line, table, panels, frame.shift).sum()

    def add(total: Any, first: Array) -> tuple[Any, None]:
        def more() -> Any:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(share)(at, first))

        return lax.cond(first < table.count, more, lambda: total), None

    firsts = jnp.arange(0, len(table.log_mass), BLOCK, dtype=np.int32)
    mass, grads = lax.scan(add, jax.tree.map(jnp.zeros_like, (table.log_total, at)), firsts)[0]
    return [grad / mass for grad in grads]


def may_move(space: Space, moving: Space) -> bool:
    """Whether a bound or a possible jump depends on an input that is being differentiated."""
    if space.chart.has_integers:
        return False
    return any_moves(moving.chart) or Subject.of(space, moving).may_jump(1)


def second_order(space: Space, moving: Space, table: Table) -> Array:
    """Return zero, with a NaN derivative for any input that moves a jump or a kink."""
    subject = Subject.of(space, moving)
    if not subject.may_jump(1, order=2):
        return jnp.zeros(())
    segments, _ = _segments(Line(space=without_gradient(space)), subject, table)
    return nan_if_crossings_move(subject, segments, order=2)


def _scale(table: Table) -> Array:
    """Return the length of the uniform distribution that has the same entropy as the table."""
    log_shares = table.log_shares
    used = (log_shares > -np.inf) & ~table.panels.is_far
    terms = jnp.exp(log_shares) * (jnp.log(table.panels.width) - log_shares)
    return jnp.exp(jnp.where(used, terms, 0).sum())


def _segments(line: Line, subject: Subject, table: Table) -> tuple[Segments, Array]:
    """Make segments of the panels whose ends differ in a switch, up to `_MAX_JUMPS` of them.

    A panel's error over its width estimates the height of its jump, and the highest are kept. Also
    returns the total height of those left out, relative to the typical density.
    """
    panels, scale = table.panels, _scale(table)
    ends = line.confine(jnp.stack([panels.left, panels.right]))
    used = panels.is_used & ~panels.is_far
    ends = jnp.where(used, ends, table.centre)

    def differ(pair: Array) -> Array:
        return jnp.not_equal(*jax.vmap(lambda y: subject.row(y[None]).cells)(pair)).any()

    width = min(line.space.density.chunk, BLOCK)
    changes = used & (in_batches(jax.vmap(differ), ends.T, table.count, width, 0) > 0)
    level = table.log_total - jnp.log(scale)
    log_jumps = jnp.fmax(table.log_error - jnp.log(ends[1] - ends[0]) - level, -1e30)
    log_jumps = masked(changes, jnp.minimum(log_jumps, 50))
    chosen = lax.top_k(log_jumps.astype(jnp.float32), _MAX_JUMPS)[1]
    left, right = jnp.where(changes[chosen], ends[:, chosen], table.centre)
    segments = Segments(left[:, None], *jnp.broadcast_arrays(0, left, right, scale, level))
    return segments, jnp.exp(log_jumps.at[chosen].set(-np.inf)).sum()


@compiled
def _find_jumps(space: Space, moving: Space, table: Table) -> Jumps:
    """Find the sharp places, how fast each moves, and which of them may be poles."""
    line, subject = Line(space=space), Subject.of(space, moving)
    segments, missed = _segments(line, subject, table)
    found = cross(subject, segments, follow=True)
    places = jnp.where(found.sharp, found.place, np.inf)
    heights = masked(found.sharp, found.height)
    missed += jnp.where(found.crowded, jnp.exp(heights), 0).sum()
    shifting = found.speeds != 0
    lost = (jnp.isnan(found.speeds) & found.matters[:, None]).any(0)
    lost |= shifting.any(0) & (missed > _MAX_MISSED)
    bounds = jnp.array(jax.tree.leaves(moving.chart))  # whether lower and upper move
    moves = shifting.any() | bounds.any()

    highest = lax.top_k(heights.astype(jnp.float32), _POLES)[1]
    movers = jnp.hstack([places[highest], *line.bounds])
    movers = jnp.where(jnp.append(shifting.any(1)[highest], bounds), movers, np.nan)[:, None]
    scale = _scale(table)
    near = jnp.abs(table.panels.start - movers) < _REACH * scale + 16 * spacing(movers)
    log_heights = table.log_shares - jnp.log(table.panels.width / scale)
    steep = (near & (log_heights > math.log(_POLE_HEIGHT))).any()
    poles = jnp.where(found.sharp, places, 0)[highest]
    return Jumps(places, found.speeds, lost, moves, poles, steep, steep | (moves & ~table.ok))


@compiled
def _again(
    table: Table, space: Space, poles: Array, steep: Array, anchors: Array, knots: Array
) -> Table:
    """Rebuild a table with the possible poles as anchors.

    Beside a moving pole, two very large derivatives cancel. The tail panels are therefore widened
    to cover that region. If they then hold too much of the mass, the status is `LOW_PRECISION`.
    """
    line = Line(space=space)
    tails = Tails.of(line, table)
    low, high = tails.table.panels.start[locate(tails.before, jnp.array([0.05, 0.95]))]
    eps = jnp.finfo(low.dtype).eps
    gap = jnp.where(steep, (high - low) * eps**0.75, 0)
    table = tabulate(line, jnp.append(anchors, poles), knots, gap, len(table.log_mass))
    in_tails = jnp.where(table.panels.is_tail, jnp.exp(table.log_shares), 0).sum()
    rounded = steep & (in_tails * eps**0.25 > _MAX_MISSED)
    return table.replace(status=jnp.where(rounded, int(Status.LOW_PRECISION), table.status))
