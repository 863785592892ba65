"""Cover a line with panels, and split them adaptively until their sum is accurate.

An anchor is a point that may be a pole: a bound, the origin, or a point that the caller gives. An
arm is the sequence of panels from an anchor to halfway to the next, which become narrower towards
the anchor. An unbounded side has an inner arm, next to its anchor, and an outer arm, which extends
to infinity. A knot is any further point at which the first panels are cut.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked, spacing, take
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.panels import Panels, Reading
from jaxrs.search.design import too_large

BLOCK = 128  # the number of panels that are evaluated at once
_PARTS = 4  # the number of parts that a panel is split into
_ARM = 32  # the number of panels in an arm, including its tail panel
_INNER_LENGTH = 1e3  # the least length of the inner arm on an unbounded side, in units of x
_MAX_SUMMED = 2**24  # float32 cannot represent every integer beyond this
_RARE = 1e-12  # a panel with at least this share of the mass must also meet a relative tolerance
# That relative tolerance, by whether the density's code is smooth. If it is, the error estimates
# are far too high, so the tolerance can be looser.
_RELATIVE_TOLS = {True: 1e-2, False: 1e-4}


class Limits(NamedTuple):
    """The range and the tolerances of the quadrature for one floating-point type."""

    # The least and greatest distances from the origin that are evaluated. Between them, x * x
    # neither underflows nor overflows.
    nearest: float
    farthest: float
    gap: int  # the number of floats between any other anchor and its nearest node
    aim: float  # the target for each panel's error, as a share of the total mass
    allowed: float  # the largest acceptable sum of the errors, as a share of the total mass

    @classmethod
    def of(cls, dtype: Any) -> "Limits":
        if dtype == np.float32:
            return cls(1e-17, 1e18, 8, 3e-7, 1e-3)
        return cls(1e-100, 1e100, 256, 1e-11, 1e-6)


class Table(Pytree):
    """Panels that tile a line, in no particular order, with their masses.

    `panels`, `log_mass` and `log_error` have one entry for each slot. Spare slots are empty panels
    with no mass. The other fields are scalars.
    """

    panels: Panels
    log_mass: Array
    log_error: Array  # the log of the estimated absolute error of each panel's mass
    count: Array  # the number of slots in use
    log_total: Array  # the log normaliser
    status: Array  # a `Status` code
    point: Array  # the flat point at which a failure was seen
    centre: Array  # a flat point in the panel with the most mass

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)

    @property
    def log_shares(self) -> Array:
        """The log of each panel's share of the total mass."""
        return self.log_mass - self.log_total

    def in_order(self) -> "Table":
        """Sort the panels from left to right, with the empty ones last."""
        (left, right, pivot), used = self.panels, self.panels.is_used
        upper = masked(used, right).max()
        panels = Panels(jnp.where(used, left, upper), jnp.where(used, right, upper), pivot)
        order = jnp.argsort(panels.left)
        return self.replace(
            panels=panels.take(order),
            log_mass=self.log_mass[order],
            log_error=self.log_error[order],
            count=used.sum(dtype=jnp.int32),
        )


def tabulate(
    line: Line, anchors: Array, knots: Array, least_gap: Any = 0.0, size: int | None = None
) -> Table:
    """Integrate a density by adaptive quadrature. A failure is recorded in the table's `status`.

    Args:
        anchors: a vector of points that may be poles, besides the bounds and the origin.
        knots: a vector of points near which there may be mass.
        least_gap: the least width of the tail panel beside an anchor.
        size: the number of slots. The default leaves more room if the density is not smooth.
    """
    first = _first_panels(line, anchors, knots, least_gap)
    limits, count = Limits.of(first.left.dtype), len(first.left)
    size = size or -(-count // BLOCK) * BLOCK + (1024 if line.is_smooth else 8192)

    blank = np.array([0, 0, 1, *[-np.inf] * 3], first.left.dtype)[:, None]

    # Each kernel and each copy of the density adds to the compile time. So one array holds the
    # three fields of `Panels` and the three of `Reading`, and one loop evaluates both the first
    # panels and those made by splitting.
    def refine(carry: tuple) -> tuple:
        rows, done, count = carry
        block = Panels(*lax.dynamic_slice_in_dim(rows, done, BLOCK, 1)[:3])
        rows = lax.dynamic_update_slice(rows, jnp.stack(block.read(line)), (np.int32(3), done))
        done = jnp.minimum(done + BLOCK, count)
        priority = _priority(line, *_unpacked(rows), limits, 4 * count < 3 * size)
        priority, worst = lax.top_k(priority, BLOCK // _PARTS)
        wanted = (priority > 0) & (done == count) & (count + 2 * BLOCK <= size)
        children = _children(line, Panels(*take(rows, (slice(3), worst))), wanted)
        rows = lax.dynamic_update_slice(rows, jnp.stack(children), (np.int32(0), count))
        rows = rows.at[:, jnp.where(wanted, worst, size)].set(blank, mode="drop")
        return rows, done, count + _PARTS * wanted.sum(dtype=jnp.int32)

    rows = jnp.broadcast_to(blank, (len(blank), size))
    rows = lax.dynamic_update_slice(rows, jnp.stack(first), (0, 0))
    start: Any = rows, np.int32(0), np.int32(count)
    rows, _, used = lax.while_loop(lambda carry: carry[1] < carry[2], refine, start)
    return _judged(line, *_unpacked(rows), used, limits)


def _unpacked(rows: Array) -> tuple[Panels, Reading]:
    return Panels(*rows[:3]), Reading(*rows[3:])


def _priority(line: Line, panels: Panels, found: Reading, limits: Limits, has_room: Array) -> Array:
    """Return each panel's priority for splitting, which is positive if it should be split.

    `has_room` is true until the table is nearly full.
    """
    top = jnp.maximum(found.mass.max(), jnp.finfo(found.mass.dtype).min)
    log_aim = math.log(limits.aim)
    rare = jnp.maximum(found.mass - top, math.log(_RARE)) + math.log(_RELATIVE_TOLS[line.is_smooth])
    urgency = found.doubt - top - jnp.minimum(log_aim, rare)
    # A change in a switch may be harmless, so such a panel is ranked by its estimated error, with a
    # small positive floor.
    known = jnp.fmax(found.error - top - log_aim, 0.01)
    urgency = jnp.where(found.doubt == np.inf, known, jnp.minimum(urgency, 1e30))
    # While there is room, split the panels that have mass until they are summed exactly.
    if line.is_integer:
        exact = (panels.left > -_MAX_SUMMED) & (panels.right < _MAX_SUMMED)
        wide = exact & ~panels.is_summed(line) & ~panels.is_tail
        by_mass = (found.mass - top - log_aim) / 100
        urgency = jnp.fmax(urgency, jnp.where(has_room & wide, by_mass, 0))
    return urgency.astype(jnp.float32)


def _children(line: Line, parents: Panels, wanted: Array) -> Panels:
    """Split each wanted panel into `_PARTS`. The parts of the other panels are empty."""
    parents, wanted = parents.take(np.s_[:, None]), wanted[:, None]
    edges = jnp.clip(parents.at(np.arange(_PARTS + 1) / _PARTS).x, parents.left, parents.right)
    edges = jnp.where(wanted, jnp.round(edges) if line.is_integer else edges, 0)
    return _between(edges, jnp.where(wanted, parents.pivot, 1))


def _between(edges: Array, pivot: Array) -> Panels:
    """Return the panels between neighbours in each row of `edges`. Each row has one pivot."""
    pair = edges[:, :-1], edges[:, 1:]
    fields = jnp.broadcast_arrays(jnp.minimum(*pair), jnp.maximum(*pair), pivot)
    return Panels(*map(jnp.ravel, fields))


@functools.cache
def _arm_edges(limits: Limits) -> np.ndarray:
    """Return the panel edges of an arm, as multiples of its length, with shape `(3, _ARM)`.

    The rows are for an arm between two finite anchors, an inner arm and an outer arm.
    """
    near, far = np.log10([limits.nearest, limits.farthest])
    tiny = 10 ** np.array([-np.inf, near * 0.6, near * 0.35 - 2, -7.0, -5.5])
    closed = np.r_[tiny, np.logspace(-4.5, -1.5, 7), np.linspace(0.05, 1, 20)]
    inner = np.r_[tiny[:4], np.logspace(-6, -4.5, 3), np.logspace(-4, 0, 25)]
    outer = np.r_[np.logspace(0, 4, 20, endpoint=False), 10 ** np.geomspace(4, far, 11), np.inf]
    return np.stack([closed, inner, outer[::-1]])


def _first_panels(line: Line, anchors: Array, knots: Array, least_gap: Any) -> Panels:
    """Build the initial panels: two arms between neighbouring anchors, cut at the knots."""
    lower, upper = line.bounds
    limits, whole = Limits.of(lower.dtype), line.is_integer
    inner = jnp.clip(jnp.append(anchors, 0), lower, upper)
    inner = jnp.sort(jnp.floor(inner) if whole else inner) if len(anchors) else inner
    points = jnp.hstack([lower, inner, upper])
    arm = np.arange(2 * len(points) - 2)[:, None]
    index, direction = (arm + 1) // 2, (-1) ** arm
    own, other = points[index], points[index + direction]
    outer = jnp.isinf(own)
    open_, base = outer | jnp.isinf(other), jnp.where(outer, other, own)
    sign = jnp.where(outer, -direction, direction).astype(lower.dtype)
    inner_length = jnp.maximum(_INNER_LENGTH, jnp.abs(base))
    length = jnp.where(open_, inner_length, jnp.abs(other / 2 - own / 2))
    meeting = jnp.where(open_, base + sign * length, own / 2 + other / 2)

    closed, rising, falling = _arm_edges(limits).astype(lower.dtype)
    distance = length * jnp.where(outer, falling, jnp.where(open_, rising, closed))
    nearest = jnp.maximum(limits.gap * spacing(base), jnp.maximum(limits.nearest, least_gap))
    farthest = jnp.iinfo(jnp.result_type(int)).max / 4 if whole else limits.farthest
    distance = jnp.clip(distance, 0 if whole else nearest, jnp.maximum(farthest, length))
    within = jnp.where(outer, distance > length, distance < length)
    edges = jnp.where(within, base + sign * distance, meeting)
    edges = jnp.hstack([own, jnp.round(edges) if whole else edges])
    panels = _between(edges, base - sign / 2 if whole else base)
    return cut(panels, jnp.floor(knots) if whole else knots) if len(knots) else panels


def cut(panels: Panels, knots: Array) -> Panels:
    """Cut the panels at each knot that is not in a tail panel, and sort them from left to right.

    The first of the given panels must be the leftmost. Each knot adds one panel, which is empty if
    the knot cuts nothing.
    """
    inside = (panels.left < knots[:, None]) & (knots[:, None] < panels.right) & ~panels.is_tail
    parents, cuts, first = panels.take(inside.argmax(1)), inside.any(1), panels.left[0]
    new = Panels(
        jnp.where(cuts, knots, first), jnp.where(cuts, parents.right, first), parents.pivot
    )
    left, right, pivot = lax.sort(jax.tree.map(jnp.append, panels, new), num_keys=2)
    return Panels(left, jnp.append(left[1:], right[-1]), pivot)


def _judged(line: Line, panels: Panels, found: Reading, count: Array, limits: Limits) -> Table:
    """Sum the panels into a `Table`, and diagnose any failure."""
    top, outward = found.mass.max(), np.array([-1, 1], found.mass.dtype)
    heavy = found.mass > top + math.log(limits.aim / 1000)
    ends = masked(heavy, jnp.stack([-panels.left, panels.right])).max(1)

    # Far from the mass, +inf is assumed to be overflow and counts as zero density.
    reach = jnp.fmax(ends + 16 * spacing(ends), ends)
    near = ((-panels.right <= reach[0]) & (panels.left <= reach[1])) | (top == -np.inf)
    errors = jnp.maximum(found.error, jnp.where(found.doubt == np.inf, -np.inf, found.doubt))
    errors = masked((errors < np.inf) | (near & ~panels.is_tail), errors)
    log_tails = masked(panels.is_tail & (found.error == np.inf), found.mass)
    total, error, divergent = jnp.exp(jnp.stack([found.mass, errors, log_tails]) - top).sum(1)
    log_total, error = top + jnp.log(total), error / total

    # Test just beyond the mass, to tell a density that ends from one whose arithmetic overflows.
    beyond = 1.1 * ends * outward
    inside = (ends > 0) & (line.bounds[0] < beyond) & (beyond < line.bounds[1])
    # A tail that seems to diverge may only decay further out, or nearer the origin, than the panels
    # reach. Test that too.
    worst_tail = panels.take(log_tails.argmax())
    onward = _tail_probes(worst_tail)
    probes = jnp.append(jnp.where(inside, beyond, 0), onward)
    lost, further = jnp.split(line.without_overflow(probes), [2])
    cut_short = inside & (lost + jnp.log(ends) - log_total > math.log(limits.allowed))
    further += jnp.log(jnp.abs(onward))
    ends_later = (worst_tail.is_far | (worst_tail.pivot == 0)) & (further[-1] < further.max() - 2)
    # If the density reaches +inf, only overflow stopped it from rising.
    ends_later &= (line.log_density(onward) < np.inf).all()

    diverges, inexact = divergent > limits.aim * total, ~(error < limits.allowed)
    overflows = too_large(top) & (top > 0) & (found.error == np.inf).any()
    out_of_reach = diverges & ends_later & (not line.is_integer)
    improper = (diverges & ~out_of_reach) | (overflows & ~diverges)
    full = count + 2 * BLOCK > len(errors)
    faults = {  # the first that holds gives the status
        Status.BAD_DOMAIN: ~jnp.less(*line.bounds),
        Status.NOT_INTEGRABLE: improper,
        Status.INFINITE_DENSITY: errors.max() == np.inf,
        Status.NO_MASS: top == -np.inf,
        Status.LOW_PRECISION: cut_short.any() | too_large(top) | out_of_reach | (inexact & ~full),
        Status.MAX_EVALS: inexact,
    }
    status = jnp.int32(Status.OK)
    for code, holds in reversed(faults.items()):
        status = jnp.where(holds, int(code), status)
    point = panels.start[jnp.where(diverges, log_tails, errors).argmax()]
    return Table(
        panels=panels,
        log_mass=found.mass,
        log_error=found.error,
        count=count,
        log_total=log_total,
        status=status,
        point=jnp.where(cut_short.any(), beyond[cut_short.argmax()], point),
        centre=_centre(line, panels.take(found.mass.argmax()[None])),
    )


def _tail_probes(tail: Panels) -> Array:
    """Return log-spaced points from a tail panel's start to near the largest or smallest float."""
    info, start = jnp.finfo(tail.left.dtype), tail.start
    last = jnp.where(tail.is_far, math.log(info.max / 16), math.log(info.tiny * 16))
    first = jnp.log(jnp.maximum(jnp.abs(start), info.tiny))
    fractions = np.linspace(0, 1, 14, dtype=info.dtype)
    return jnp.sign(start) * jnp.exp(first + (last - first) * fractions)


def _centre(line: Line, heaviest: Panels) -> Array:
    """Return a point of high density in `heaviest`, which holds one panel."""
    if not line.is_integer:
        middle = heaviest.left / 2 + heaviest.right / 2
        return jnp.where(heaviest.is_tail, heaviest.start, middle)[0]
    x = jnp.floor(heaviest.nodes(line).x[:, 0])
    return x[jnp.fmax(line.log_density(x), -np.inf).argmax()]
