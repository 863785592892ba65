"""Find modes and their curvature by the density's gradient, which pays from a few dimensions up.

1. Climb by BFGS in many lanes at once. A lane that ends starts again: first from the user's starts
   and the best of the scan, then from anywhere on the scale of the best end so far.
2. From each end that no known mode accounts for, take Newton steps with a Hessian made of
   differences of gradients, until the mode is whitened.

Steps are taken in the log or logit of a bounded coordinate. A density with no gradient, or one
that its gradient does not describe, is left to `climb`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import take
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.search.modes import NEGLIGIBLE, Modes, lower_factor
from jaxrs.search.scan import log_clearance

_LANES = 72  # room for a point, and a step either way from it in each of 32 dimensions
_ENDS = 2048
_LEAST_TURNS = 128
_FIRST_STEP = 1e-4  # of a point's size: short, to keep a lane on the hill that it starts on
_MAX_LOG_STEP = 3.0
_ABYSS = -1e12  # a start below this is not worth the climb
_PROBE = 0.7  # widths between a mode and the gradients that give its curvature
_NEWTON_STEPS = 16
_MOST_TRIES, _MOST_FAILURES = 32, 4
_HOME = 9.0  # an end is on a known mode if its squared distance is under this, and its depth's


class Ascent(Pytree):
    modes: Modes
    conclusive: Array  # every climb that got high ended on one of these modes
    num_evals: Array


class _Lanes(Pytree):
    """Lanes lie on the last axis."""

    x: Array
    value: Array  # -inf before the start has been evaluated
    slope: Array
    inverse: Array  # (dim, dim, lanes), of minus the Hessian
    scaled: Array  # False while that is still the identity
    stride: Array  # the share of a Newton step to try next
    age: Array
    ticket: Array  # the number of its climb


class _Climbs(Pytree):
    lanes: _Lanes
    best: _Lanes  # the highest end, as one lane
    ends: Array  # (2 dim + 2, _ENDS): place, widths, value, and whether it converged
    issued: Array
    turns: Array
    last_turn: Array


class _Guess(Pytree):
    """Of a mode."""

    x: Array
    height: Array
    axes: Array  # columns, each about one width long
    step: Array  # to try next
    sound: Array
    turns: Array


class _Sorting(Pytree):
    """How far the ends have been sorted into modes."""

    modes: Modes
    wanted: Array  # for each end: it is still to be looked at
    failed: Array  # it led to no mode
    tries: Array
    steps: Array


def ascend(
    seed: Array, target: Target, points: Array, values: Array, count: int, empty: Modes
) -> Ascent:
    """`points` are a scan of `count` and then the starts. `values` are lifted, as in the survey."""
    climbs = _climb(seed, target, points, values, count)
    place, widths, (value, converged) = jnp.split(climbs.ends, [target.dim, 2 * target.dim])
    depth = value.max() - value
    # A mode can be far lower than another and, being wider, as heavy.
    wanted = depth < NEGLIGIBLE + converged * 5 * target.dim
    slots = np.arange(len(empty.log_f))

    def next_mode(old: _Sorting) -> _Sorting:
        index, modes = jnp.where(old.wanted, value, -jnp.inf).argmax(), old.modes
        found, sound, steps = _polish(target, place[:, index], widths[:, index])
        offsets = (modes.whiten * (found.peaks - modes.peaks)[:, None]).sum(2)
        known = (modes.live & ((offsets**2).sum(1) < _HOME)).any()
        here = sound & ~known & (slots == modes.live.sum())
        z = jnp.matmul(found.whiten[0], place - found.peaks.T, precision=lax.Precision.HIGHEST)
        claimed = sound & ((z * z).sum(0) < _HOME + 3 * jnp.where(converged > 0, 0, depth))
        tried = np.arange(_ENDS) == index
        return _Sorting(
            modes=jax.tree.map(lambda a, b: jnp.where(here, a.T, b.T).T, found, modes),
            wanted=old.wanted & ~claimed & ~tried,
            failed=(old.failed | (tried & ~sound & ~known & (depth < NEGLIGIBLE))) & ~claimed,
            tries=old.tries + 1,
            steps=old.steps + steps,
        )

    def going(now: _Sorting) -> Array:
        return now.wanted.any() & (now.tries < _MOST_TRIES) & (now.failed.sum() < _MOST_FAILURES)

    zero = jnp.zeros((), jnp.int32)
    first = _Sorting(modes=empty, wanted=wanted, failed=wanted & False, tries=zero, steps=zero)
    last = loop(going, next_mode, first)
    unexplained = (last.failed | last.wanted) & (depth < NEGLIGIBLE)
    return Ascent(
        modes=last.modes.heaviest(len(slots)),
        conclusive=last.modes.live[0] & ~unexplained.any(),
        num_evals=wanted.any() * (climbs.turns + last.steps) * _LANES,
    )


def _units(target: Target, x: Array) -> tuple[Array, Array]:
    """dx/dy, for the log or logit y, and the upper bound's share in that."""
    below, above = 1 / (x - target.lower[:, None]), 1 / (target.upper[:, None] - x)
    unit = 1 / jnp.where(below + above > 0, below + above, 1)
    return unit, unit * above


def _bounded(target: Target) -> Array:
    return (jnp.isfinite(target.lower) | jnp.isfinite(target.upper))[:, None]


def _moved(target: Target, x: Array, step: Array) -> Array:
    """Add to y without forming it, which would lose the digits of an x far from its bound."""
    (unit, share), growth = _units(target, x), jnp.expm1(jnp.clip(step, -10, 10))
    return target.confine(
        x + jnp.where(_bounded(target), unit * growth / (1 + share * growth), step)
    )


def _evaluate(target: Target, x: Array) -> tuple[Array, Array]:
    """The log density of y and its gradient. The value is -inf unless both are finite."""
    (raw, slope), (unit, share) = target.with_slopes(x), _units(target, x)
    slope = slope * unit + jnp.where(_bounded(target), 1 - 2 * share, 0)
    usable = jnp.isfinite(raw + slope.sum(0))
    return jnp.where(usable, raw + log_clearance(target, x), -jnp.inf), slope


def _climb(seed: Array, target: Target, points: Array, values: Array, count: int) -> _Climbs:
    dim, lane = target.dim, np.arange(_LANES, dtype=np.int32)
    first_wave, eye = _LANES + target.num_starts, np.eye(dim, dtype=target.dtype)[..., None]
    leaders = (
        values[: count - count % _LANES].reshape(-1, _LANES).argmax(0).astype(jnp.int32) * _LANES
        + lane
    )

    def started(x: Array, ticket: Array, inverse: ArrayLike) -> _Lanes:
        return _Lanes(
            x=x,
            value=jnp.full(_LANES, -jnp.inf, x.dtype),
            slope=jnp.zeros_like(x),
            inverse=jnp.where(ticket < first_wave, eye, inverse),
            scaled=ticket >= first_wave,
            stride=jnp.zeros(_LANES, x.dtype),
            age=jnp.zeros(_LANES, jnp.int32),
            ticket=ticket,
        )

    def turn(climbs: _Climbs) -> _Climbs:
        lanes, converged, stuck = _step(target, climbs.lanes)
        ended, turns = converged | stuck, climbs.turns + 1
        widths = jnp.sqrt(jnp.diagonal(lanes.inverse).T)
        rows = jnp.concatenate([lanes.x, widths, jnp.stack([lanes.value, converged])])
        ends = climbs.ends.at[:, jnp.where(ended, lanes.ticket, _ENDS)].set(rows, mode="drop")
        top = jnp.where(converged, lanes.value, -jnp.inf).argmax(keepdims=True)
        rival = jax.tree.map(lambda leaf: take(leaf, (..., top)), lanes)
        best = select(take(converged, top) & (rival.value > climbs.best.value), rival, climbs.best)

        ticket = climbs.issued + jnp.cumsum(ended, dtype=jnp.int32) - 1
        listed = (ticket < first_wave) | (lane % 4 == 0) | (best.value == -jnp.inf)
        index = jnp.where(ticket < first_wave, count + ticket - _LANES, ticket % count)
        x = jnp.where(listed, take(points, (..., index)), _around(seed, turns, target, best))
        lanes = select(ended, started(x, ticket, best.inverse), lanes)

        # Searching goes on for as long again as most of the first wave took.
        waiting = (lanes.ticket < first_wave).sum() > _LANES // 4
        last_turn = jnp.where(waiting, jnp.maximum(2 * turns, _LEAST_TURNS), climbs.last_turn)
        last_turn = jnp.maximum(last_turn, turns + (lanes.ticket < first_wave).any())
        # With no gradient, every lane of the first turn is stuck.
        last_turn = jnp.where(
            (turns == 1) & (ends[-2] == -jnp.inf).all() & stuck.all(), 0, last_turn
        )
        return _Climbs(
            lanes=lanes,
            best=best,
            ends=ends,
            issued=ticket[-1] + 1,
            turns=turns,
            last_turn=last_turn,
        )

    lanes = started(take(points, (..., leaders)), jnp.asarray(lane), eye)
    start = _Climbs(
        lanes=lanes,
        best=jax.tree.map(lambda leaf: leaf[..., :1], lanes),
        ends=jnp.full((2 * dim + 2, _ENDS), -jnp.inf, target.dtype),
        issued=jnp.int32(_LANES),
        turns=jnp.int32(0),
        last_turn=jnp.int32(_LEAST_TURNS),
    )
    return loop(lambda climbs: climbs.turns < climbs.last_turn, turn, start)


def _step(target: Target, old: _Lanes) -> tuple[_Lanes, Array, Array]:
    """One evaluation in each lane. Says which have converged, and which can get no further."""
    fresh = old.age == 0
    step = jnp.where(fresh, 0, old.stride * (old.inverse * old.slope).sum(1))
    cut = jnp.maximum(jnp.where(_bounded(target), jnp.abs(step), 0).max(0) / _MAX_LOG_STEP, 1)
    step, stride = step / cut, old.stride / cut
    x = _moved(target, old.x, step)
    value, slope = _evaluate(target, x)

    change = old.slope - slope
    turned = (old.inverse * change).sum(1)
    promise, bend, felt = jnp.stack([step * old.slope, step * change, turned * change]).sum(1)
    rose = value > old.value + 1e-4 * promise - 4 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(value))
    curved = rose & (bend > 1e-3 * promise) & (felt > 0)
    # BFGS soon shrinks an inverse that is too large, but is slow to grow one that is too small.
    scale, ahead = jnp.maximum(bend / felt, old.scaled), step / bend
    crossed = ahead[:, None] * turned + turned[:, None] * ahead
    inverse = scale * (old.inverse - crossed) + (bend + scale * felt) * ahead[:, None] * ahead
    inverse = jnp.where(curved, inverse, old.inverse)
    decrement = (inverse * slope * slope[:, None]).sum((0, 1))

    shrink = jnp.fmin(jnp.fmax(0.5 * promise / (promise + old.value - value), 0.1), 0.5)
    stride = jnp.where(curved, 1, stride * jnp.where(rose, 4, shrink))
    length = _FIRST_STEP * jnp.clip(jnp.abs(x).max(0), 1e-5, 1e5)
    first = jnp.where(
        old.scaled, lax.rsqrt(1 + decrement), length / (jnp.abs(slope).max(0) + 1e-18)
    )
    new = old.replace(x=x, value=value, slope=slope)
    new = select(rose, new, old).replace(
        inverse=inverse,
        scaled=old.scaled | curved,
        stride=jnp.where(fresh, first, stride),
        age=old.age + 1,
    )
    stuck = (new.value < _ABYSS) | (new.age > 60 + 12 * target.dim) | (~fresh & (x == old.x).all(0))
    return new, curved & (decrement < 2e-4), stuck | ~(new.stride < 1e20)


def _around(seed: Array, turn: Array, target: Target, best: _Lanes) -> Array:
    """Starts about the origin, as far out as the best end and often in line with it.

    Modes that mirror one another, or swap coordinates, are as likely to be met from there.
    """
    dim, lane = target.dim, np.arange(_LANES)
    unit = uniform(scrambled(seed, turn, (dim + 2) * _LANES), target.dtype).reshape(-1, _LANES)
    noise, free = jnp.log(unit / (1 + 1e-6 - unit)) / 1.8, ~_bounded(target)
    size = jnp.where(free, best.x**2 + jnp.diagonal(best.inverse).T, 0)
    size = jnp.sqrt(jnp.where(lane % 2 == 0, size, size.sum() / jnp.maximum(free.sum(), 1)))
    spread = noise[2:] * jnp.exp(0.7 * noise[0])
    centred = size * spread + jnp.where(lane % 8 < 4, 1.5 * noise[1], 0) * best.x
    return _moved(target, best.x, jnp.where(free, centred - best.x, spread))


def _polish(target: Target, x: Array, widths: Array) -> tuple[Modes, Array, Array]:
    """A table of one mode, whether it is sound, and how many steps that took."""
    dim, dtype = target.dim, target.dtype
    signs = np.zeros((dim, _LANES), dtype)
    signs[:, : 2 * dim] = np.c_[np.eye(dim), -np.eye(dim)]

    def times(left: Array, right: ArrayLike) -> Array:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)

    def newton_step(old: _Guess) -> _Guess:
        x = _moved(target, old.x, old.step[:, None])
        value, slope = _evaluate(target, _moved(target, x, times(old.axes, _PROBE * signs)))
        ahead, behind, _ = jnp.split(times(old.axes.T, slope), [dim, 2 * dim], 1)
        usable, height = jnp.isfinite(value).all(), value[-1]
        hessian = jnp.where(usable, (behind - ahead) / (2 * _PROBE), 16 * np.eye(dim, dtype=dtype))
        curvatures, turn = jnp.linalg.eigh(hessian)
        root = times(turn * jnp.clip(lax.rsqrt(jnp.abs(curvatures)), 1e-3, 16), turn.T)
        pull = times(root, jnp.where(usable, times(old.axes.T, slope[:, -1]), 0))
        axes, distance = times(old.axes, root), jnp.sqrt((pull**2).sum())
        step = times(axes, pull / jnp.maximum(distance / 2, 1))
        # The values must fall as the gradients say.
        falls = height - jnp.maximum(value[:dim], value[dim : 2 * dim])
        sound = usable & (falls > 0).all() & ((curvatures > 0.4) & (curvatures < 2.5)).all()
        new = _Guess(x=x, height=height, axes=axes, step=step, sound=sound, turns=old.turns + 1)
        return select(
            height >= old.height, new, new.replace(x=old.x, height=old.height, step=old.step / 4)
        )

    guess = _Guess(
        x=x[:, None],
        height=jnp.asarray(-jnp.inf, dtype),
        axes=jnp.diag(0.3 * widths),
        step=jnp.zeros_like(x),
        sound=jnp.zeros((), bool),
        turns=jnp.zeros((), jnp.int32),
    )
    guess = loop(lambda guess: ~guess.sound & (guess.turns < _NEWTON_STEPS), newton_step, guess)
    x, axes, height, sound, steps = guess.x, guess.axes, guess.height, guess.sound, guess.turns
    factor = lower_factor((_units(target, x)[0] * axes).T[None])
    return Modes.of(x.T, height - log_clearance(target, x), factor), sound, steps
