"""Find the first knots of a log-concave density, at any location and scale, in a few steps.

The search finds a point of positive density, then the mode, and then a point on each side at which
the log density has fallen by about 1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import joined, masked, midpoint
from jaxrs.core.pytree import select
from jaxrs.core.target import Target
from jaxrs.methods.ars.hull import DEPTH, Hull, Knots, rounding, tolerance

_MAX_TRIES = 1024  # the most points tried in the search for the support, after the first guesses
_MAX_STEPS = 400  # the most iterations of each of the other two searches
_NEAR_TOP = 0.3  # the mode search stops when the log density can rise by at most this, in nats
_OUTER_DROP = (0.4, 3.0)  # the range in which the outer knots lie below the mode, in nats
_OUTWARD = np.array([-1, 1], np.int8)  # the directions of the left and right tails
# The state of a search: the two ends of its bracket, how far it strides, and its iterations.
Carry = tuple[Knots, Knots, Array, Array]


def find_start(target: Target) -> tuple[Knots, Array, Array]:
    """Return candidates for the hull, the density's approximate width, and the evaluations used.

    There are six candidates. The first is near the mode, and the others may have zero density.
    """
    first, tries = _find_support(target)
    top, other, climbs = _find_mode(target, first)
    near, far, strides = _find_outer_knots(target, top, other)
    return joined(top, other, near, far), near.x[1] - near.x[0], tries + climbs + 2 * strides


def check_tails(target: Target, hull: Hull, mode: Array, span: Array, count: int) -> Array:
    """Test each tail for a second mode or a heavy tail, at `count` points beyond the bulk.

    The points reach further out than proposals do. Returns one at which concavity fails, or -inf.
    """
    ends, outward = ends_of(target)[:, None], _OUTWARD[:, None]
    ratio = 4.0 if count < 8 else 2**0.5
    distance = span * (1.5 * ratio ** np.arange(count)).astype(target.dtype)
    half = abs(ends - mode) / 2
    closing_in = ends - outward * half * jnp.exp(1 - distance / half)
    probes = _knots_inside(
        target, jnp.where(distance < half, mode + outward * distance, closing_in)
    )

    outer = hull.knots[np.array([[0], [-1]])]
    cut_off = (probes.x < hull.pieces.lower) | (probes.x > hull.pieces.upper)
    ceiling = jnp.where(cut_off, hull.top - DEPTH, outer.tangent(probes.x))
    too_high = probes.value > ceiling + tolerance(ceiling, hull.top)
    rising = probes.slope * (probes.x - mode) > 1
    return masked(probes.usable & (too_high | rising), probes.x).max()


def _find_support(target: Target) -> tuple[Knots, Array]:
    """Find a point with a finite log density and slope. Also returns the evaluations used.

    It tries the user's starts, then a default guess, and then points at all scales. If none
    succeeds, the point returned is not `usable`.
    """
    least, greatest = ends_of(target)
    bounded = jnp.isfinite(target.upper - target.lower)[0]
    anchor = jnp.clip(0.0, least, greatest)
    unit = jnp.maximum(abs(anchor) / 1024, 1.0)
    guess = jnp.where(anchor == least, anchor + unit, anchor - unit * (anchor == greatest))
    given = jnp.hstack([target.starts[0], jnp.where(bounded, midpoint(least, greatest), guess)])

    def attempt(carry: tuple[Knots, Array]) -> tuple[Knots, Array]:
        _, iteration = carry
        spread = ((iteration // 2 + 1).astype(target.dtype) * (math.sqrt(1.25) - 0.5)) % 1
        offset = jnp.exp(jnp.clip(3 * jnp.tan(math.pi * (spread - 0.5)), -80, 80))
        even = iteration % 2 == 0
        offset = jnp.where(even, offset, -offset)
        fits = (anchor + offset > least) & (anchor + offset < greatest)
        x = jnp.where(fits, anchor + offset, anchor - offset)
        x = jnp.where(bounded & even, least + (greatest - least) * spread, x)
        x = jnp.where(iteration < len(given), given.take(iteration, mode="clip"), x)
        return _knots_inside(target, x), iteration + 1

    return lax.while_loop(
        lambda carry: ~carry[0].usable & (carry[1] < len(given) + _MAX_TRIES),
        attempt,
        (Knots.wall(anchor), jnp.int32(0)),
    )


def _find_mode(target: Target, first: Knots) -> tuple[Knots, Knots, Array]:
    """Narrow a bracket on the mode, starting from the point `first`.

    Returns the best point, the other end of the bracket, and the number of evaluations.
    """
    least, greatest = ends_of(target)

    def going(carry: Carry) -> Array:
        best, other, _, steps = carry
        trusted = other.usable & (other.value > best.value - DEPTH)
        mode_limit = jnp.where(trusted, best.crossing(other), other.x)
        rise = best.slope * (mode_limit - best.x)
        return best.usable & (rise > _NEAR_TOP) & ~_adjacent(best.x, other.x) & (steps < _MAX_STEPS)

    def step(carry: Carry) -> Carry:
        best, other, strides, steps = carry
        width = other.x - best.x
        stride = jnp.maximum(abs(best.x), 1.0) * 2.0 ** (strides + 1).astype(width.dtype)
        striding = ~other.usable & (stride < abs(width))
        # Cycle through three guesses. The first is exact for a kink or a mode at a bound, and the
        # second for a normal density. The third is a bisection, which ensures progress.
        iteration = (steps - strides) % 3
        kink = jnp.where(other.usable, best.crossing(other), other.x - 0.2 / best.slope)
        normal = best.x + width * (best.slope / (best.slope - other.slope))
        x = jnp.where(iteration == 0, kink, jnp.where(other.usable, normal, jnp.nan))
        x = jnp.where(iteration == 2, _halfway(best.x, other.x), x)
        x = jnp.where(striding, best.x + jnp.sign(width) * stride, x)
        between = (x > jnp.minimum(best.x, other.x)) & (x < jnp.maximum(best.x, other.x))
        new = Knots.at(target, jnp.where(between, x, midpoint(best.x, other.x)))

        short = new.usable & (new.slope * jnp.sign(width) > 0)
        best, other = select(short, (new, other), (best, new))
        best, other = select(
            other.usable & (other.value > best.value), (other, best), (best, other)
        )
        return best, other, strides + striding, steps + 1

    zero = jnp.int32(0)
    wall = Knots.wall(jnp.where(first.slope > 0, greatest, least))
    best, other, _, steps = lax.while_loop(going, step, (first, wall, zero, zero))
    return best, other, steps


def _find_outer_knots(target: Target, top: Knots, other: Knots) -> tuple[Knots, Knots, Array]:
    """Search both sides of the mode at once for where the log density has fallen by about 1.

    Returns the furthest points that have not fallen too far, the nearest points that have, each of
    shape `(2,)`, and the number of iterations.
    """

    def unsettled(near: Knots, far: Knots) -> Array:
        closed = (abs(far.x - near.x) <= 0.3 * (near.x[1] - near.x[0])) | _adjacent(near.x, far.x)
        return (top.value - near.value < _OUTER_DROP[0]) & ~closed

    def step(carry: Carry) -> Carry:
        near, far, distance, steps = carry
        least, most = abs(near.x - top.x), abs(far.x - top.x)
        fallback = jnp.where(least > 0, jnp.sqrt(least) * jnp.sqrt(most), 0.75 * most)
        distance = jnp.where((distance > least) & (distance < most), distance, fallback)
        new = _knots_inside(target, top.x + _OUTWARD * distance)
        fall = top.value - new.value
        active, past = unsettled(near, far), ~(new.usable & (fall < _OUTER_DROP[1]))

        # Model the fall as a power of the distance, and estimate the exponent from the slope.
        power = jnp.maximum(-_OUTWARD * new.slope * distance / fall, 1.0)
        leap = 2.0 ** jnp.minimum(steps + 2, 30).astype(fall.dtype)
        measured = new.usable & (fall > 4 * rounding(top.value)) & (steps % 4 < 3)
        factor = jnp.where(measured, fall ** (-1 / power), jnp.where(past, 1 / leap, leap))
        near, far = select(active & ~past, new, near), select(active & past, new, far)
        return near, far, distance * factor, steps + 1

    variance = abs((other.x - top.x) / (top.slope - other.slope))
    guess = jnp.where(other.usable, jnp.sqrt(2 * variance), 1 / abs(top.slope))
    guess = jnp.where(jnp.isfinite(guess), guess, 1.0)
    near, far, _, steps = lax.while_loop(
        lambda carry: top.usable & unsettled(*carry[:2]).any() & (carry[3] < _MAX_STEPS),
        step,
        (joined(top, top), Knots.wall(ends_of(target)), jnp.full(2, guess), jnp.int32(0)),
    )
    return near, far, steps


def _adjacent(a: Array, b: Array) -> Array:
    """Whether there is no float between `a` and `b`."""
    middle = midpoint(a, b)
    return (middle == a) | (middle == b)


def _halfway(a: Array, b: Array) -> Array:
    """Return a point with about as many floats between it and `a` as between it and `b`."""
    tiny = jnp.finfo(a.dtype).tiny
    size = jnp.sqrt(jnp.maximum(abs(a), tiny)) * jnp.sqrt(jnp.maximum(abs(b), tiny))
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0.0, jnp.sign(a + b) * size)


def ends_of(target: Target) -> Array:
    """Return the least and greatest x that are safe to evaluate, `(2,)`."""
    return jnp.concatenate(target.interior())


def _knots_inside(target: Target, x: Array) -> Knots:
    """Evaluate at `x`, clipped to the interior of the domain. NaN goes to the lower end."""
    least, greatest = ends_of(target)
    return Knots.at(target, jnp.fmin(jnp.fmax(x, least), greatest))
