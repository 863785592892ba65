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

from jaxrs.core.arrays import locate, spacing
from jaxrs.core.pytree import Pytree, is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.derivatives.crossings import Segments, Subject, cross
from jaxrs.derivatives.probes import nan_if_crossings_move
from jaxrs.derivatives.rule import attach, compiled, nan_derivative_for
from jaxrs.domains.space import Space
from jaxrs.quadrature.cdf import Tails, shares
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import BLOCK, Table, cut, tabulate
from jaxrs.runtime.phases import when

_MAX_JUMPS = 256  # the most jumps that are followed
_POLES = 4  # how many of those jumps, the highest first, are treated as possible poles
_POLE_HEIGHT = 30  # a density above this multiple of the typical one indicates a pole
_REACH = 0.01  # panels within this fraction of the scale from a jump move fully with it
_MAX_MISSED = 1e-3  # the largest total height of ignored jumps, relative to the typical density
_CELLS = 2048  # the number of quantiles at which the panels are cut to compute a mean


class Motion(Pytree):
    """A displacement of the line, interpolated from those of the bounds and sharp places."""

    places: Array  # (count,), in ascending order; unused entries are +inf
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


class Layout(Pytree):
    """A quadrature table prepared for differentiation, and the sharp places of its density.

    All its fields are constants under differentiation.
    """

    table: Table
    places: Any = None  # (_MAX_JUMPS,), with +inf in unused entries; None if nothing moves
    speeds: Any = None  # the derivatives of the places, as in `Crossings.speeds`
    lost: Any = None  # for each parameter, which entries move a jump that was not followed
    moves: Any = False  # whether a bound or a sharp place moves; a Python bool unless it is traced

    @classmethod
    def of(cls, space: Space, moving: Space, table: Table, *marks: Array) -> "Layout":
        """Find the sharp places in a table, and rebuild it around any poles if that is needed.

        `marks` are the anchors and knots that the table was built with. With concrete arguments,
        only the steps that are needed get compiled.
        """
        if not may_move(space, moving):
            return cls(table=table)
        space = without_gradient(space)
        layout, poles = _find_sharp_places(space, moving, table)
        if is_traced(layout):
            again = when(poles.wanted, _again, table, space, poles, *marks)
            return layout.replace(table=again)
        if not layout.moves:
            return cls(table=table)
        table = _again(table, space, poles, *marks) if poles.wanted else table
        return layout.replace(table=table, moves=True)


class MovingPanels(Pytree):
    """A table whose panels move with the parameters.

    `log_total`, `cdf`, `quantiles` and `means` are surrogates: only their derivatives are right.
    """

    line: Line  # the density, through which derivatives flow
    table: Table
    motion: Motion | None  # None if nothing moves
    unknown: Any  # zero, with a NaN derivative for whatever moves a jump that was not followed

    @classmethod
    def of(cls, space: Space, moving: Space, layout: Layout) -> "MovingPanels":
        line, table = Line(space=space), layout.table
        if layout.places is None:
            return cls(line=line, table=table, motion=None, unknown=0.0)
        parameters, shifts = Subject.of(space, moving).parameters, jnp.zeros_like(layout.places)
        for leaf, rows in zip(parameters, layout.speeds, strict=True):
            change = jnp.where(jnp.isfinite(leaf), leaf - without_gradient(leaf), 0)
            shifts += (jnp.nan_to_num(rows) * change).reshape(len(rows), -1).sum(1)
        bounds = jnp.stack(line.bounds)
        closed = jnp.isfinite(bounds)
        places = jnp.append(layout.places, jnp.where(closed, without_gradient(bounds), np.inf))
        shifts = jnp.append(shifts, jnp.where(closed, bounds - without_gradient(bounds), 0))
        order = jnp.argsort(places)
        motion = Motion(places=places[order], shifts=shifts[order], reach=_REACH * _scale(table))
        return cls(
            line=line,
            table=table,
            motion=motion,
            unknown=nan_derivative_for(parameters, layout.lost),
        )

    def shift(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.motion is None else self.motion(x)

    def checked(self, value: Array) -> Array:
        """Return `value`, with NaN for each derivative that may be inaccurate."""
        leaves = [x for x in jax.tree.leaves(self.line) if jnp.issubdtype(x.dtype, jnp.floating)]
        return value + self.unknown + nan_derivative_for(leaves, [~self.table.ok] * len(leaves))

    def log_total(self) -> Array:
        """The surrogate for the log normaliser. Only the blocks of panels in use are evaluated."""
        zero = jnp.zeros_like(self.table.log_total)
        return self.checked(
            attach(
                zero, _block_share, self.replace(table=None, unknown=None), self.table, _by_blocks
            )
        )

    def tails(self, x: Array) -> tuple[Array, Array]:
        """Return the CDF, up to a constant, and the normalised log density at each point.

        The points move with the panels.
        """
        table = self.table.in_order()
        masses = shares(self.line, table, table.panels, self.shift)
        tail, low = Tails.of(table, masses).nearer(self.line, x, self.shift)
        log_p = jnp.fmax(without_gradient(self.line).log_density(x) - table.log_total, -np.inf)
        return jnp.where(low, tail, -tail), log_p

    def cdf(self, x: Array) -> Array:
        """The surrogate for the CDF at fixed points."""
        tail, log_p = self.tails(x)
        return self.checked(tail - jnp.where(log_p < np.inf, jnp.exp(log_p), 0) * self.shift(x))

    def quantiles(self, x: Array) -> Array:
        """The surrogate for the positions of points that move so as to keep their CDF."""
        tail, log_p = self.tails(x)
        return self.checked(self.shift(x) - tail * jnp.where(log_p > -np.inf, jnp.exp(-log_p), 0))

    def means(self, fn: Any) -> list[Array]:
        """The surrogates for the means of `fn`, which maps a vector of points to a list of arrays.

        Each array has the points on axis 0. `fn` need not be smooth, because its derivative is
        replaced by finite differences across intervals that each hold little mass.
        """
        frozen, table = without_gradient(self.line), self.table.in_order()
        levels = np.sin(np.arange(1, _CELLS // 2 + 1) * np.pi / (2 * _CELLS)) ** 2
        levels, low = (
            np.tile(levels, 2).astype(table.log_total.dtype),
            np.arange(_CELLS) < _CELLS / 2,
        )
        cells = cut(
            table.panels, Tails.of(table).quantiles(frozen, *map(jnp.asarray, (levels, low)))
        )
        masses = shares(self.line, table, cells, self.shift)
        masses, live = masses / masses.sum(), without_gradient(masses) > 0
        ends = jnp.stack([cells.left, cells.right])
        ends = frozen.confine(jnp.where(jnp.isfinite(ends), ends, cells.start))
        ends = jnp.where(live, ends, table.centre)
        width = ends[1] - ends[0]
        flow = (
            without_gradient(masses)
            / jnp.where(width > 0, width, np.inf)
            * self.shift(ends).mean(0)
        )

        def mean(rows: Array) -> Array:
            left, right = jnp.split(rows.T, 2, -1)
            left, right = (
                jnp.where(jnp.isfinite(a), a, b) for a, b in [(left, right), (right, left)]
            )
            left, right = jnp.nan_to_num(jnp.stack([left, right]), posinf=0, neginf=0)
            return self.checked((masses * (left + right) / 2 + flow * (right - left)).sum(-1).T)

        return [mean(rows) for rows in without_gradient(fn(ends.ravel()))]


def _block_share(frame: MovingPanels, _: Any, table: Table, *, first: Array) -> Array:
    """Return the share of the mass in the `BLOCK` panels that begin at slot `first`."""
    panels = jax.tree.map(lambda row: lax.dynamic_slice_in_dim(row, first, BLOCK), table.panels)
    return shares(frame.line, table, panels, frame.shift).sum()


def _by_blocks(moved: Any, at: list[Array], along: list[Array], table: Table) -> Array:
    """Compute the JVP of the log of the sum of `_block_share` over all blocks, for `attach`.

    The loop accumulates the gradient itself, so reverse mode stores no residuals for the blocks.
    """

    def add(total: Any, first: Array) -> tuple[Any, None]:
        def more() -> Any:
            block = jax.value_and_grad(lambda at: moved(*at, first=first))(at)
            return jax.tree.map(jnp.add, total, block)

        return lax.cond(first < table.count, more, lambda: total), None

    firsts = jnp.arange(0, len(table.log_mass), BLOCK, dtype=np.int32)
    mass, grads = lax.scan(add, jax.tree.map(jnp.zeros_like, (table.log_total, at)), firsts)[0]
    products = ((grad * tangent).sum() for grad, tangent in zip(grads, along, strict=True))
    return sum(products, jnp.zeros_like(mass)) / mass


def may_move(space: Space, moving: Space) -> bool:
    """Whether a bound or a possible jump depends on an input that is being differentiated."""
    if space.chart.has_integers:
        return False
    return any(jax.tree.leaves(moving.chart)) or Subject.of(space, moving).may_jump(1)


def second_order(space: Space, moving: Space, table: Table) -> Array:
    """Return zero, with a NaN derivative for any input that moves a jump or a kink."""
    subject = Subject.of(space, moving)
    if not subject.may_jump(1, order=2):
        return jnp.zeros(())
    return nan_if_crossings_move(
        subject, _segments(Line(space=without_gradient(space)), subject, table)[0], order=2
    )


def _scale(table: Table) -> Array:
    """Return the length of the uniform distribution that has the same entropy as the table."""
    panels, log_share = table.panels, table.log_mass - table.log_total
    used = (log_share > -np.inf) & ~panels.is_far
    terms = jnp.exp(log_share) * (jnp.log(panels.right - panels.left) - log_share)
    return jnp.exp(jnp.where(used, terms, 0).sum())


def _segments(line: Line, subject: Subject, table: Table) -> tuple[Segments, Array]:
    """Make segments of the panels whose ends differ in a switch, up to `_MAX_JUMPS` of them.

    A panel's error over its width estimates the height of its jump, and the highest are kept. Also
    returns the total height of those left out, relative to the typical density.
    """
    panels, scale = table.panels, _scale(table)
    ends = line.confine(jnp.stack([panels.left, panels.right]))
    used = (panels.left < panels.right) & ~panels.is_far
    ends = jnp.where(used, ends, table.centre)

    def differ(pair: Array) -> Array:
        return jnp.not_equal(*jax.vmap(lambda y: subject.row(y[None]).cells)(pair)).any()

    def block(ends: Array) -> Array:
        return lax.cond(
            (ends[:, 0] < ends[:, 1]).any(),
            lambda: lax.map(differ, ends, batch_size=min(line.space.density.chunk, BLOCK)),
            lambda: jnp.zeros(BLOCK, bool),
        )

    changes = lax.map(block, ends.T.reshape(-1, BLOCK, 2)).ravel() & used
    level = table.log_total - jnp.log(scale)
    log_jumps = jnp.fmax(table.log_error - jnp.log(ends[1] - ends[0]) - level, -1e30)
    log_jumps = jnp.where(changes, jnp.minimum(log_jumps, 50), -np.inf)
    chosen = lax.top_k(log_jumps.astype(jnp.float32), _MAX_JUMPS)[1]
    left, right = jnp.where(changes[chosen], ends[:, chosen], table.centre)
    scales, levels = jnp.full_like(left, scale), jnp.full_like(left, level)
    segments = Segments(left[:, None], jnp.zeros(len(left), jnp.int32), left, right, scales, levels)
    return segments, jnp.exp(log_jumps.at[chosen].set(-np.inf)).sum()


class _Poles(NamedTuple):
    """The possible poles of a density, and whether its table must be rebuilt around them."""

    places: Array  # (_POLES,); the highest sharp places, with 0 in unused entries
    steep: Array  # whether one of them, or a bound, both moves and is a pole
    wanted: Array  # whether to rebuild the table


@compiled
def _find_sharp_places(space: Space, moving: Space, table: Table) -> tuple[Layout, _Poles]:
    """Find the sharp places, how fast each moves, and which of them may be poles."""
    subject = Subject.of(space, moving)
    segments, missed = _segments(Line(space=space), subject, table)
    found = cross(subject, segments, follow=True)
    heights = jnp.where(found.sharp, found.height, -np.inf)
    missed += jnp.where(found.crowded, jnp.exp(heights), 0).sum()
    lost = [
        (jnp.isnan(rows).T & found.matters).T.any(0) | ((rows != 0).any(0) & (missed > _MAX_MISSED))
        for rows in found.speeds
    ]
    flags = [(rows != 0).reshape(len(rows), -1).any(1) for rows in found.speeds]
    shifting = jnp.stack([jnp.zeros_like(found.sharp), *flags]).any(0)
    bounds = jnp.array(jax.tree.leaves(moving.chart.parts[0]))  # lower, then upper
    places, moves = (jnp.where(found.sharp, found.place, np.inf), shifting.any() | bounds.any())
    layout = Layout(table=table, places=places, speeds=found.speeds, lost=lost, moves=moves)

    highest = lax.top_k(heights.astype(jnp.float32), _POLES)[1]
    movers = jnp.append(places[highest], jnp.stack(Line(space=space).bounds))
    movers = jnp.where(jnp.append(shifting[highest], bounds), movers, np.nan)[:, None]
    panels, scale = table.panels, _scale(table)
    near = jnp.abs(panels.start - movers) < _REACH * scale + 16 * spacing(movers)
    log_heights = table.log_mass - table.log_total - jnp.log((panels.right - panels.left) / scale)
    steep = (near & (log_heights > math.log(_POLE_HEIGHT))).any()
    poles = jnp.where(found.sharp[highest], places[highest], 0)
    return layout, _Poles(places=poles, steep=steep, wanted=steep | (moves & ~table.ok))


@compiled
def _again(table: Table, space: Space, poles: _Poles, anchors: Array, knots: Array) -> Table:
    """Rebuild a table with the possible poles as anchors.

    Beside a moving pole, two very large derivatives cancel. The tail panels are therefore widened
    to cover that region. If they then hold too much of the mass, the status is `LOW_PRECISION`.
    """
    tails = Tails.of(table.in_order())
    low, high = tails.table.panels.start[locate(tails.before, jnp.array([0.05, 0.95]))]
    eps, anchors = jnp.finfo(low.dtype).eps, jnp.append(anchors, poles.places)
    gap = jnp.where(poles.steep, (high - low) * eps**0.75, 0)
    table = tabulate(Line(space=space), anchors, knots, gap, len(table.log_mass))
    in_tails = jnp.where(table.panels.is_tail, jnp.exp(table.log_mass - table.log_total), 0).sum()
    rounded = poles.steep & (in_tails * eps**0.25 > _MAX_MISSED)
    return table.replace(status=jnp.where(rounded, int(Status.LOW_PRECISION), table.status))
