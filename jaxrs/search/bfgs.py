"""Climb by BFGS in many lanes at once.

A lane that ends starts again, so none idles: first from the best of the scan and the user's starts,
then from anywhere on the scale of the best end so far.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import take
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.search.unbounded import bounded, evaluate, moved

LANES = 72  # room for a point, and a step either way from it in each of 32 dimensions
ENDS = 2048
_LEAST_TURNS = 128
_FIRST_STEP = 1e-4  # of a point's size: short, to keep a lane on the hill that it starts on
_MAX_LOG_STEP = 3.0
_CONVERGED = 2e-4  # twice the rise that a Newton step would still promise
_ABYSS = -1e12  # a start below this is not worth the climb


class Lanes(Pytree):
    """Lanes lie on the last axis."""

    x: Array
    value: Array  # -inf before the start has been evaluated
    slope: Array
    inverse: Array  # (dim, dim, lanes), of minus the Hessian
    scaled: Array  # False while that is still the identity
    stride: Array  # the share of a Newton step to try next
    age: Array
    ticket: Array  # the number of its climb

    @classmethod
    def at(cls, x: Array, ticket: Array) -> "Lanes":
        """Lanes that know nothing of their ground."""
        eye = np.eye(len(x), dtype=x.dtype)[..., None]
        return cls(
            x=x,
            value=jnp.full(LANES, -jnp.inf, x.dtype),
            slope=jnp.zeros_like(x),
            inverse=jnp.broadcast_to(eye, (len(x), len(x), LANES)),
            scaled=jnp.zeros(LANES, bool),
            stride=jnp.zeros(LANES, x.dtype),
            age=jnp.zeros(LANES, jnp.int32),
            ticket=ticket,
        )


class Climbs(Pytree):
    lanes: Lanes
    best: Lanes  # the highest end, as one lane
    ends: Array  # (2 dim + 2, ENDS): place, widths, value, and whether it converged
    issued: Array
    turns: Array
    last_turn: Array


def climb_often(seed: Array, target: Target, points: Array, values: Array, count: int) -> Climbs:
    """`points` are a scan of `count` and then the starts. `values` are those of y."""
    dim, lane = target.dim, np.arange(LANES, dtype=np.int32)
    first_wave = LANES + target.num_starts
    table = values[: count - count % LANES].reshape(-1, LANES)
    leaders = lax.argmax(table, 0, jnp.int32) * LANES + lane

    def started(x: Array, ticket: Array, inverse: Array) -> Lanes:
        new, later = Lanes.at(x, ticket), ticket >= first_wave
        return new.replace(inverse=jnp.where(later, inverse, new.inverse), scaled=later)

    def turn(climbs: Climbs) -> Climbs:
        lanes, converged, stuck = advance(target, climbs.lanes)
        stuck |= lanes.value < _ABYSS
        ended, turns = converged | stuck, climbs.turns + 1
        widths = jnp.sqrt(jnp.diagonal(lanes.inverse).T)
        rows = jnp.concatenate([lanes.x, widths, jnp.stack([lanes.value, converged])])
        ends = climbs.ends.at[:, jnp.where(ended, lanes.ticket, ENDS)].set(rows, mode="drop")
        top = jnp.where(converged, lanes.value, -jnp.inf).argmax(keepdims=True)
        rival = jax.tree.map(lambda leaf: take(leaf, (..., top)), lanes)
        best = select(take(converged, top) & (rival.value > climbs.best.value), rival, climbs.best)

        ticket = climbs.issued + jnp.cumsum(ended, dtype=jnp.int32) - 1
        listed = (ticket < first_wave) | (lane % 4 == 0) | (best.value == -jnp.inf)
        index = jnp.where(ticket < first_wave, count + ticket - LANES, ticket % count)
        x = jnp.where(listed, take(points, (..., index)), _around(seed, turns, target, best))
        lanes = select(ended, started(x, ticket, best.inverse), lanes)

        # Searching goes on for as long again as most of the first wave took.
        waiting = (lanes.ticket < first_wave).sum() > LANES // 4
        last_turn = jnp.where(waiting, jnp.maximum(2 * turns, _LEAST_TURNS), climbs.last_turn)
        last_turn = jnp.maximum(last_turn, turns + (lanes.ticket < first_wave).any())
        # With no gradient, every lane of the first turn is stuck.
        blind = (turns == 1) & (ends[-2] == -jnp.inf).all() & stuck.all()
        last_turn = jnp.where(blind, 0, last_turn)
        return Climbs(
            lanes=lanes,
            best=best,
            ends=ends,
            issued=ticket[-1] + 1,
            turns=turns,
            last_turn=last_turn,
        )

    lanes = Lanes.at(take(points, (..., leaders)), jnp.asarray(lane))
    start = Climbs(
        lanes=lanes,
        best=jax.tree.map(lambda leaf: leaf[..., :1], lanes),
        ends=jnp.full((2 * dim + 2, ENDS), -jnp.inf, target.dtype),
        issued=jnp.int32(LANES),
        turns=jnp.int32(0),
        last_turn=jnp.int32(_LEAST_TURNS),
    )
    return loop(lambda climbs: climbs.turns < climbs.last_turn, turn, start)


def patience(dim: int) -> int:
    """The most evaluations that one climb gets."""
    return 60 + 12 * dim


def advance(target: Target, old: Lanes, terms: Array | None = None) -> tuple[Lanes, Array, Array]:
    """One evaluation in each lane. Says which have converged, and which can get no further."""
    fresh = old.age == 0
    step = jnp.where(fresh, 0, old.stride * (old.inverse * old.slope).sum(1))
    cut = jnp.maximum(jnp.where(bounded(target), jnp.abs(step), 0).max(0) / _MAX_LOG_STEP, 1)
    step, stride = step / cut, old.stride / cut
    x = moved(target, old.x, step)
    value, slope = evaluate(target, x, terms)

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
    stuck = (new.value == -jnp.inf) | (~fresh & (x == old.x).all(0)) | ~(new.stride < 1e20)
    return new, curved & (decrement < _CONVERGED), stuck | (new.age > patience(target.dim))


def _around(seed: Array, turn: Array, target: Target, best: Lanes) -> Array:
    """Starts from which other modes are likeliest to be met.

    Most lie about the origin, as far out as the best end and often in line with it, since modes
    tend to mirror one another or swap coordinates. The rest move a run of its coordinates as one.
    """
    dim, lane, axis = target.dim, np.arange(LANES), np.arange(target.dim)[:, None]
    unit = uniform(scrambled(seed, turn, (dim + 2) * LANES), target.dtype).reshape(-1, LANES)
    noise, free = jnp.log(unit / (1 + 1e-6 - unit)) / 1.8, ~bounded(target)
    variance = jnp.diagonal(best.inverse).T
    size = jnp.where(free, best.x**2 + variance, 0)
    size = jnp.sqrt(jnp.where(lane % 8 < 4, size, size.sum() / jnp.maximum(free.sum(), 1)))
    spread = noise[2:] * jnp.exp(0.7 * noise[0])
    centred = size * spread + jnp.where(lane % 4 == 1, 1.5 * noise[1], 0) * best.x
    run = ((axis + 0.5) / dim > 2 * unit[2] - 1) & ((axis + 0.5) / dim < 2 * unit[3])
    shift = run * jnp.sqrt(variance) * 4 * noise[1] * jnp.exp(0.7 * noise[0])
    step = jnp.where(lane % 4 == 3, shift, jnp.where(free, centred - best.x, spread))
    return moved(target, best.x, step)
