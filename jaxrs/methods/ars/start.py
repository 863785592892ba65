"""Find the first knots of a log-concave density, at any location and scale, in a few steps."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.methods.ars.hull import DEPTH, Hull, Knots, rounding, tolerance

_MAX_TRIES = 1024
_MAX_STEPS = 400
_NEAR_TOP = 0.3  # the search stops when the log density can rise by no more than this
_SHOULDER = (0.4, 3.0)  # how far below the top the outer knots should be
_OUTWARD = np.array([-1, 1], np.int8)


class Start(Pytree):
    """What the search found."""

    top: Knots  # (), near the mode
    knots: Knots  # (6,), some of them perhaps of no density
    span: Array  # about the width of the mass
    num_evals: Array


def find_start(target: Target) -> Start:
    first, tries = _find_support(target)
    top, other, climbs = _climb(target, first)
    near, far, strides = _find_shoulders(target, top, other)
    return Start(
        top=top,
        knots=Knots.join(top, other, near, far),
        span=near.x[1] - near.x[0],
        num_evals=tries + climbs + 2 * strides,
    )


def audit(target: Target, start: Start, hull: Hull, count: int) -> tuple[Array, Array]:
    """Probe each tail at `count` points, further out than proposals go, for a second mode or a
    heavy tail. Returns whether one was found, and where."""
    ends, top = _ends(target)[:, None], start.top
    outward = _OUTWARD.astype(target.dtype)[:, None]
    ratio = 4.0 if count < 8 else 2**0.5
    distance = start.span * (1.5 * ratio ** np.arange(count)).astype(target.dtype)
    half = jnp.abs(ends - top.x) / 2
    closing_in = ends - outward * half * jnp.exp(1 - distance / half)
    x = jnp.where(distance < half, top.x + outward * distance, closing_in)
    probes = Knots.at(target, _inside(target, x))

    outer = hull.knots[np.array([[0], [-1]])]
    cut_off = (probes.x < hull.pieces.lower) | (probes.x > hull.pieces.upper)
    ceiling = jnp.where(cut_off, hull.top - DEPTH, outer.tangent(probes.x))
    too_high = probes.value > ceiling + tolerance(ceiling, hull.top)
    rising = probes.slope * (probes.x - top.x) > 1
    bent = probes.usable & (too_high | rising)
    return bent.any(), jnp.where(bent, probes.x, -jnp.inf).max()


def _find_support(target: Target) -> tuple[Knots, Array]:
    """Try the user's starts, a natural first guess, then all scales, until the density is alive."""
    least, greatest = _ends(target)
    bounded = jnp.isfinite(target.upper - target.lower)[0]
    anchor = jnp.clip(0.0, least, greatest)
    unit = jnp.maximum(jnp.abs(anchor) / 1024, 1.0)
    guess = jnp.where(anchor == least, anchor + unit, anchor - unit * (anchor == greatest))
    given = jnp.hstack([target.starts[0], jnp.where(bounded, least / 2 + greatest / 2, guess)])

    def attempt(carry: tuple[Knots, Array]) -> tuple[Knots, Array]:
        _, turn = carry
        spread = ((turn // 2 + 1).astype(target.dtype) * (math.sqrt(1.25) - 0.5)) % 1
        offset = jnp.exp(jnp.clip(3 * jnp.tan(math.pi * (spread - 0.5)), -80, 80))
        offset = jnp.where(turn % 2 == 0, offset, -offset)
        fits = (anchor + offset > least) & (anchor + offset < greatest)
        x = jnp.where(fits, anchor + offset, anchor - offset)
        x = jnp.where(bounded & (turn % 2 == 0), least + (greatest - least) * spread, x)
        x = jnp.where(turn < len(given), given[jnp.minimum(turn, len(given) - 1)], x)
        return Knots.at(target, _inside(target, x)), turn + 1

    return lax.while_loop(
        lambda carry: ~carry[0].usable & (carry[1] < len(given) + _MAX_TRIES),
        attempt,
        (Knots.wall(anchor), jnp.zeros((), jnp.int32)),
    )


def _climb(target: Target, first: Knots) -> tuple[Knots, Knots, Array]:
    """Close in on the mode, which lies between the best point so far and one other."""
    least, greatest = _ends(target)
    Carry = tuple[Knots, Knots, Array, Array]

    def going(carry: Carry) -> Array:
        best, other, _, steps = carry
        trusted = other.usable & (other.value > best.value - DEPTH)
        summit = jnp.where(trusted, best.crossing(other), other.x)
        middle = best.x / 2 + other.x / 2
        room = (middle != best.x) & (middle != other.x)
        rise = best.slope * (summit - best.x)
        return best.usable & (rise > _NEAR_TOP) & room & (steps < _MAX_STEPS)

    def step(carry: Carry) -> Carry:
        best, other, strides, steps = carry
        width = other.x - best.x
        stride = jnp.maximum(jnp.abs(best.x), 1.0) * 2.0 ** (strides + 1).astype(width.dtype)
        striding = ~other.usable & (stride < jnp.abs(width))
        # The first guess is exact for a kink or a mode at a bound, and the second for a normal.
        # The third makes sure of progress.
        turn = (steps - strides) % 3
        kink = jnp.where(other.usable, best.crossing(other), other.x - 0.2 / best.slope)
        normal = best.x + width * (best.slope / (best.slope - other.slope))
        x = jnp.where(turn == 0, kink, jnp.where(other.usable, normal, jnp.nan))
        x = jnp.where(turn == 2, _halfway(best.x, other.x), x)
        x = jnp.where(striding, best.x + jnp.sign(width) * stride, x)
        between = (x > jnp.minimum(best.x, other.x)) & (x < jnp.maximum(best.x, other.x))
        new = Knots.at(target, jnp.where(between, x, best.x / 2 + other.x / 2))

        short = new.usable & (new.slope * jnp.sign(width) > 0)
        best, other = select(short, (new, other), (best, new))
        best, other = select(
            other.usable & (other.value > best.value), (other, best), (best, other)
        )
        return best, other, strides + striding, steps + 1

    zero = jnp.zeros((), jnp.int32)
    wall = Knots.wall(jnp.where(first.slope > 0, greatest, least))
    best, other, _, steps = lax.while_loop(going, step, (first, wall, zero, zero))
    return best, other, steps


def _find_shoulders(target: Target, top: Knots, other: Knots) -> tuple[Knots, Knots, Array]:
    """On each side at once, look for where the log density has fallen by about 1.

    Returns the furthest points short of that or at it, and the nearest points past it.
    """
    outward = _OUTWARD.astype(target.dtype)
    Carry = tuple[Knots, Knots, Array, Array]

    def unsettled(near: Knots, far: Knots) -> Array:
        gap = jnp.abs(far.x - near.x)
        middle = near.x / 2 + far.x / 2
        walled_in = (gap <= 0.3 * (near.x[1] - near.x[0])) | (middle == near.x) | (middle == far.x)
        return (top.value - near.value < _SHOULDER[0]) & ~walled_in

    def step(carry: Carry) -> Carry:
        near, far, distance, steps = carry
        least, most = jnp.abs(near.x - top.x), jnp.abs(far.x - top.x)
        fallback = jnp.where(least > 0, jnp.sqrt(least) * jnp.sqrt(most), 0.75 * most)
        distance = jnp.where((distance > least) & (distance < most), distance, fallback)
        new = Knots.at(target, _inside(target, top.x + outward * distance))
        fall = top.value - new.value
        active, past = unsettled(near, far), ~(new.usable & (fall < _SHOULDER[1]))

        # The fall grows as some power of the distance, which the slope gives away.
        power = jnp.maximum(-outward * new.slope * distance / fall, 1.0)
        leap = 2.0 ** jnp.minimum(steps + 2, 30).astype(fall.dtype)
        measured = new.usable & (fall > 4 * rounding(top.value)) & (steps % 4 < 3)
        factor = jnp.where(measured, fall ** (-1 / power), jnp.where(past, 1 / leap, leap))
        near, far = select(active & ~past, new, near), select(active & past, new, far)
        return near, far, distance * factor, steps + 1

    variance = jnp.abs((other.x - top.x) / (top.slope - other.slope))
    guess = jnp.where(other.usable, jnp.sqrt(2 * variance), 1 / jnp.abs(top.slope))
    guess = jnp.where(jnp.isfinite(guess), guess, 1.0)
    near, far, _, steps = lax.while_loop(
        lambda carry: top.usable & unsettled(*carry[:2]).any() & (carry[3] < _MAX_STEPS),
        step,
        (Knots.join(top, top), Knots.wall(_ends(target)), jnp.full(2, guess), jnp.int32(0)),
    )
    return near, far, steps


def _halfway(a: Array, b: Array) -> Array:
    """A point with about as many floats between it and `a` as between it and `b`."""
    tiny = jnp.finfo(a.dtype).tiny
    size = jnp.sqrt(jnp.maximum(jnp.abs(a), tiny)) * jnp.sqrt(jnp.maximum(jnp.abs(b), tiny))
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0.0, jnp.sign(a + b) * size)


def _ends(target: Target) -> Array:
    return jnp.concatenate(target.interior())


def _inside(target: Target, x: Array) -> Array:
    least, greatest = _ends(target)
    return jnp.fmin(jnp.fmax(x, least), greatest)
