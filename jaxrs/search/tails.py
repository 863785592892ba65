"""Probe the density along each axis through its main peak, out to the ends of the domain."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need, seldom
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.rounding import second_opinion

# Probes lie 2^octave peak widths out, on a logistic scale that also closes in on a finite bound.
_OCTAVES = (-2, -1, 0, 1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 58, 80, 110, 160, 260, 520, 2100)
_EDGE_RATIO = 16.0  # two more probes hug a finite bound, this many times as far from it
_POWER_LAW = (6, 11)  # the octaves between which a tail's exponent is measured
_SAME_POWER = 1.25  # exponents within this factor of one another belong to one tail
_MAX_LOST_MASS = 4.4e-4  # the share that may lie beyond the last float
_LAST_STRETCH = 100.0  # the brink of a tail is this many times nearer than its last live probe
_MIN_BRINK = 1e9  # a tail that ends nearer was cut on purpose; x ** 4 overflows just past here
_MIN_DECAY = 0.005  # mass that falls more slowly than this, per e-fold of distance, does not fall


class Tails(Pytree):
    """What the probes found. Flags have shape `(dim,)`."""

    heavy: Array  # a power-law tail
    slow: Array  # a tail that falls less than half as fast as a Gaussian's
    joint: Array  # the unbounded axes, if they and their diagonal fall by one power law
    pole: Array  # a pole, or something as steep, at a finite bound
    walled: Array  # zero density within one width of the peak
    improper: Array
    out_of_range: Array  # real mass lies where floats cannot reach
    brinks: Array  # (2, dim, 1); past these, floats are about to overflow and cut a tail short
    points: Array  # (dim, probes)
    raw: Array  # (probes,)
    ends: Array  # (dim, dim); column j is the probe on which axis j was judged
    num_evals: Array


class _Ladder(Pytree):
    """The probes. Arrays have shape `(side, dim, probe)`, or broadcast to it."""

    centre: Array
    width: Array
    bound: Array
    end: Array  # the last float before the bound
    place: Array
    near: Array  # each probe's distance to the nearer of the centre and the end
    edge_gap: Array  # that of the closest probe to a finite bound
    height: Array  # over the peak's; -inf where the density is not finite
    edge_height: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.bound)

    @property
    def room(self) -> Array:
        return jnp.maximum(jnp.abs(self.end - self.centre), jnp.finfo(self.end.dtype).tiny)

    @property
    def distance(self) -> Array:
        return jnp.abs(self.place - self.centre)

    def at(self, octave: int) -> Array:
        return self.height[..., _OCTAVES.index(octave)]

    def slope(self, near: int, far: int) -> Array:
        return (self.at(near) - self.at(far)) / ((far - near) * math.log(2))


class _LastLive(NamedTuple):
    """The furthest probe on each side that has any density."""

    probe: Array
    distance: Array
    height: Array
    log_mass: Array  # per e-fold of distance, in units of the peak's
    decay: Array  # the power of the distance by which that mass falls


def probe_tails(target: Target, peak: Array, peak_value: Array, width: Array) -> Tails:
    ladder, points, raw, across = _probe(target, peak, peak_value, width)
    no, dim = np.zeros(target.dim, bool), target.dim
    flags = dict.fromkeys("heavy slow joint pole walled improper out_of_range".split(), no)
    plain = Tails(
        **flags,  # type: ignore[arg-type]
        brinks=jnp.broadcast_to(_outward(target) * np.inf, (2, dim, 1)),
        points=points,
        raw=raw,
        ends=jnp.zeros((dim, dim), target.dtype),
        num_evals=jnp.int32(len(raw)),
    )
    # Most tails fall away at once and for good, which leaves nothing to judge.
    ceiling = np.array([np.inf if k < 3 else -16 - 12 * (k - 3) for k in _OCTAVES], target.dtype)
    floor = np.array([-1e30 if k <= 4 else -np.inf for k in _OCTAVES], target.dtype)
    light = ~ladder.finite & (ladder.height < ceiling) & (ladder.height >= floor)
    return seldom(~light.all(), _judge, plain, target, ladder, peak_value, across, plain)


def _judge(
    target: Target, ladder: _Ladder, peak_value: Array, across: Array, plain: Tails
) -> Tails:
    last, log_total, finite = _last_live(ladder), _log_total(ladder), ladder.finite
    power, edge_mass = _at_the_bound(ladder)

    # An open side is judged at its last live probe, if that is too far out to be a cut support.
    far_out = (last.distance > 1e12) & (last.distance > jnp.minimum(1e6 * ladder.width, 1e30))
    end_mass = jnp.where(finite, edge_mass, jnp.where(far_out, last.log_mass, -jnp.inf)) - log_total
    decay = jnp.where(finite, 1 - power, last.decay)
    improper = (decay < _MIN_DECAY) & (end_mass > -30) & jnp.isfinite(decay)
    overflowed, cost = _cut_by_overflow(target, ladder, last, peak_value, log_total)
    out_of_range = overflowed | (end_mass - jnp.log(decay) > math.log(_MAX_LOST_MASS))

    pole, (heavy, slow, joint) = _has_pole(ladder, power), _weight_of_tails(ladder, across)
    reaching = ~finite & (last.distance > 1e6 * ladder.width) & (heavy[..., None] | pole.any(0))
    brink = jnp.where(reaching, jnp.maximum(last.distance / _LAST_STRETCH, _MIN_BRINK), jnp.inf)
    judged_at = jnp.where(finite & ~overflowed, ladder.end, _pick(ladder.place, last.probe))
    judged_at = jnp.where((improper | out_of_range)[1], judged_at[1], judged_at[0])[:, 0]
    return plain.replace(
        heavy=heavy.any(0),
        slow=slow.any(0),
        joint=joint,
        pole=pole.any((0, 2)),
        walled=(ladder.at(0) == -jnp.inf).any(0),
        improper=improper.any((0, 2)),
        out_of_range=out_of_range.any((0, 2)),
        brinks=ladder.centre + _outward(target) * brink,
        ends=jnp.where(np.eye(target.dim, dtype=bool), judged_at, ladder.centre),
        num_evals=plain.num_evals + cost,
    )


def _outward(target: Target) -> np.ndarray:
    return np.array([-1, 1], target.dtype)[:, None, None]


def _along_axes(place: Array, centre: Array) -> Array:
    """The points, `(dim, count)`, that differ from the centre on their own axis only."""
    on_axis = np.eye(len(centre), dtype=bool)[:, None, :, None]
    return jnp.where(on_axis, place, centre[..., None, None]).reshape(len(centre), -1)


def _probe(
    target: Target, peak: Array, peak_value: Array, width: Array
) -> tuple[_Ladder, Array, Array, Array]:
    """The ladder, its points and values, and the tail's exponent along the diagonal."""
    (least, greatest), outward = target.interior(), _outward(target)
    end = jnp.stack([least, greatest])[..., None]
    bound = jnp.stack([target.lower, target.upper])[..., None]
    finite, centre, width = jnp.isfinite(bound), peak[:, None], width[:, None]

    room = jnp.maximum(jnp.abs(end - centre), jnp.finfo(target.dtype).tiny)
    odds = jnp.log(width) - jnp.log(room) + math.log(2) * np.array(_OCTAVES, target.dtype)
    near = jnp.exp(jnp.log(room) - jnp.logaddexp(0.0, jnp.abs(odds)))
    rungs = jnp.where(odds < 0, centre + outward * near, end - outward * near)
    # Not at the very last float, where x * x or x / scale in the density would underflow.
    edge_gap = jnp.maximum(jnp.abs(end - bound), jnp.minimum(1e-17, 1e-8 * width))
    edge = bound - outward * edge_gap * np.array([1.0, _EDGE_RATIO], target.dtype)
    place = jnp.concatenate([rungs, jnp.where(finite, edge, centre)], -1)
    place = jnp.clip(place, least[:, None], greatest[:, None])

    points = _along_axes(place, centre)
    if target.dim > 1:
        diagonal = jnp.stack([place[1, :, _OCTAVES.index(octave)] for octave in _POWER_LAW], 1)
        points = jnp.concatenate([points, jnp.where(finite.any(0), centre, diagonal)], 1)
    raw = target.raw(points)
    height = jnp.where(jnp.isfinite(raw), raw - peak_value, -jnp.inf)
    across = (height[-2] - height[-1]) / math.log(2 ** np.ptp(_POWER_LAW))
    height = height[: place.size].reshape(place.shape)
    ladder = _Ladder(
        centre=centre,
        width=width,
        bound=bound,
        end=end,
        place=place[..., :-2],
        near=near,
        edge_gap=edge_gap,
        height=height[..., :-2],
        edge_height=height[..., -2:],
    )
    return ladder, points, raw, across


def _log_total(ladder: _Ladder) -> Array:
    """The mass along each axis, by the trapezoid rule and the stretch inside the first rung."""
    rungs = math.log(2) * np.gradient(_OCTAVES)
    rungs[0] = 1 + rungs[0] / 2
    log_slices = jnp.minimum(ladder.height + jnp.log(ladder.near) - jnp.log(ladder.width), 60.0)
    slices = jnp.exp(log_slices) * (1 - ladder.near / ladder.room) * rungs.astype(log_slices.dtype)
    return jnp.log(jnp.maximum(slices.sum((0, 2), keepdims=True), 1.0))


def _last_live(ladder: _Ladder) -> _LastLive:
    distance, live = ladder.distance, ladder.height > -jnp.inf
    scale = jnp.minimum(distance, jnp.abs(ladder.bound - ladder.place))
    log_mass = ladder.height + jnp.log(scale) - jnp.log(ladder.width)
    last = jnp.where(live, distance, 0.0).argmax(-1, keepdims=True)
    last_mass, last_distance = _pick(log_mass, last), _pick(distance, last)
    before = jnp.where(live & (distance < last_distance / 1.5), distance, 0.0)
    previous = before.argmax(-1, keepdims=True)
    span = jnp.log(last_distance) - jnp.log(_pick(distance, previous))
    decay = (_pick(log_mass, previous) - last_mass) / span
    return _LastLive(last, last_distance, _pick(ladder.height, last), last_mass, decay)


def _at_the_bound(ladder: _Ladder) -> tuple[Array, Array]:
    """The power law that the two closest probes follow, and the mass it has at the last float."""
    closest, log_gap = ladder.edge_height[..., :1], jnp.log(ladder.edge_gap)
    power = (closest - ladder.edge_height[..., 1:]) / math.log(_EDGE_RATIO)
    further = jnp.maximum(1 - power, 0.0) * (jnp.log(jnp.abs(ladder.end - ladder.bound)) - log_gap)
    return power, closest + log_gap - jnp.log(ladder.width) + further


def _cut_by_overflow(
    target: Target, ladder: _Ladder, last: _LastLive, peak_value: Array, log_total: Array
) -> tuple[Array, Array]:
    """Which sides end, with mass still to come, only because the density's arithmetic fails."""
    place = _pick(ladder.place, jnp.minimum(last.probe + 1, len(_OCTAVES) - 1))
    dead = _pick(ladder.height, last.probe + 1) == -jnp.inf
    dead &= jnp.abs(place - ladder.centre) < jnp.abs(place - ladder.bound)  # not hard by a bound
    most = log_total + math.log(_MAX_LOST_MASS) + jnp.log(jnp.fmax(last.decay, 0.05))
    suspect = dead & (last.log_mass > most)
    operands = target, ladder, last, place, peak_value, most
    return on_need(suspect.any(), _ask_again, suspect, *operands), suspect.any() * np.int32(
        place.size
    )


def _ask_again(
    suspect: Array,
    target: Target,
    ladder: _Ladder,
    last: _LastLive,
    place: Array,
    peak_value: Array,
    most: Array,
) -> Array:
    # Held at the end of the range, the density keeps the height that it had at the cut.
    raw = target.raw(_along_axes(place, ladder.centre), topic=second_opinion)
    height = raw.reshape(place.shape) - peak_value
    fall = jnp.maximum(last.height - height, 0)
    by_power_law = last.log_mass - fall * jnp.fmax(1 - 1 / (1 + last.decay), 0)
    at_most = height + jnp.log(jnp.abs(place - ladder.centre) / ladder.width)
    return suspect & jnp.isfinite(height) & (jnp.minimum(by_power_law, at_most) > most)


def _has_pole(ladder: _Ladder, power: Array) -> Array:
    by_the_bound = jnp.abs(ladder.bound - ladder.place) < 0.1 * ladder.room
    steep = (by_the_bound & (ladder.height > 2.5)).any(-1, keepdims=True)
    rising = (power > 0.04) & jnp.isfinite(power) & (ladder.edge_height[..., :1] > -30)
    return ladder.finite & (steep | rising)


def _weight_of_tails(ladder: _Ladder, across: Array) -> tuple[Array, Array, Array]:
    """`heavy` and `slow` for each side, and `joint`, as in `Tails`."""
    dim, roomy = len(ladder.centre), (ladder.room / ladder.width)[..., 0]
    exponent = ladder.slope(*_POWER_LAW)
    heavy = (roomy > 2**12) & (exponent > 0.04) & (exponent < 9 + dim / 2)
    heavy &= (roomy < 2**17) | (ladder.slope(11, 16) < 14 + dim / 2)
    slow = (roomy > 2**5) & (ladder.at(3) > -16)
    # Independent tails add their exponents along the diagonal.
    unbounded = ~ladder.finite.any((0, 2))
    alike = (exponent < _SAME_POWER * across) & (across < _SAME_POWER * exponent)
    return heavy, slow, unbounded & (alike.all(0) | ~unbounded).all() & (unbounded.sum() > 1)


def _pick(values: Array, index: Array) -> Array:
    return jnp.where(np.arange(values.shape[-1]) == index, values, 0.0).sum(-1, keepdims=True)
