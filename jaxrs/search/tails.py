"""Probe the density along each axis through its main peak, out to the ends of the domain."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.rounding import possible_excess

# Probes lie 2^octave peak widths out, on a logistic scale that also closes in on a finite bound.
_OCTAVES = (-2, -1, 0, 1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 45, 58, 80, 110, 160, 260, 520, 2100)
EDGE_RATIO = 16.0  # two more probes hug a finite bound, this many times as far from it
_REACHED = (4, 33)  # the range of those that lie beyond the bulk, but within reach of proposals
_POWER_LAW = (6, 11)  # the octaves between which a tail's exponent is measured
_SAME_POWER = 1.25  # exponents within this factor of one another belong to one tail
_MAX_LOST_MASS = 4.4e-4  # the share that may lie beyond the last float
_LAST_STRETCH = 100.0  # a tail is about to overflow this many times nearer than its last probe
_NEAREST_OVERFLOW = 1e9  # a tail that ends nearer was cut on purpose; x ** 4 overflows past here
FLAT_POWER = 0.04  # a density that follows a weaker power law up to a bound ends level there
_MIN_DECAY = 0.005  # mass that falls more slowly than this, per e-fold of distance, does not fall


class Tails(Pytree):
    """What the probes found. Flags have shape `(dim,)`, and sides are the lower and the upper."""

    heavy: Array  # a power-law tail
    joint: Array  # the unbounded axes, if they and their diagonal fall by one power law
    pole: Array  # a pole, or something as steep, at a finite bound
    walled: Array  # zero density within one width of the peak
    improper: Array
    out_of_range: Array  # real mass lies where floats cannot reach, or cannot be trusted
    wall_heights: Array  # (side, dim), over the peak's, where it ends level at a bound; else NaN
    limits: Array  # (side, dim); past these, rounding makes the values, and there is no mass
    overflow_at: Array  # (side, dim, 1); past these, floats are about to overflow and cut a tail
    points: Array  # (dim, probes)
    raw: Array  # (probes,)
    ends: Array  # (dim, dim); column j is the probe on which axis j was judged


class Probes(Pytree):
    """The probes. Arrays have shape `(side, dim, probe)`, or broadcast to it."""

    centre: Array
    width: Array
    bound: Array
    end: Array  # the last float before the bound
    place: Array
    near: Array  # each probe's distance to the nearer of the centre and the end
    edge_gap: Array  # that of the closest probe to a finite bound
    points: Array  # (dim, count): those of `place`, two more by each bound, two on the diagonal
    height: Any = None  # over the peak's; -inf where the density is not finite
    edge_height: Any = None

    def with_values(self, raw: Array, peak_value: Array) -> "Probes":
        height = jnp.where(jnp.isfinite(raw), raw - peak_value, -jnp.inf)
        height = height[:-2].reshape(*self.place.shape[:2], -1)
        return self.replace(height=height[..., :-2], edge_height=height[..., -2:])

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

    def exponent(self, near: int, far: int) -> Array:
        return (self.at(near) - self.at(far)) / ((far - near) * math.log(2))


class _LastLive(NamedTuple):
    """The furthest probe on each side that has any density."""

    probe: Array
    distance: Array
    height: Array
    log_mass: Array  # per e-fold of distance, in units of the peak's
    decay: Array  # the power of the distance by which that mass falls


def in_doubt(probes: Probes) -> Array:
    """Flags for the `points` that need a second opinion.

    They are those as far out as proposals reach, where rounding could make false mass, and the
    first with no density on each side that ends with mass to come.
    """
    log_mass = probes.height + jnp.log(probes.near / probes.width)
    ends = probes.height[..., 1:] == -jnp.inf
    ends &= log_mass[..., :-1] > math.log(_MAX_LOST_MASS) - 4
    reached = np.isin(_OCTAVES[1:], range(*_REACHED)) & (probes.height[..., 1:] > -jnp.inf)
    return jnp.pad(jnp.pad(ends | reached, ((0, 0), (0, 0), (1, 2))).ravel(), (0, 2))


def judge(target: Target, probes: Probes, raw: Array, opinions: Array, peak_value: Array) -> Tails:
    """`opinions` are the second opinions on `raw`, or -inf where none was asked."""
    # A side ends at its first probe that rounding could lift to where it would matter.
    excess, shape = possible_excess(raw, opinions), (*probes.place.shape[:2], -1)
    noisy = (excess > 0) & (excess > jnp.abs(raw - peak_value) - 30)
    beyond = jnp.cumsum(noisy[:-2].reshape(shape), -1) > 0
    raw = jnp.where(jnp.pad(beyond.ravel(), (0, 2)), -jnp.inf, raw)
    trusted = jnp.maximum((~beyond[..., :-2]).sum(-1, keepdims=True) - 1, 0)
    limits = jnp.where(beyond[..., -3:-2], _pick(probes.place, trusted), probes.end)

    probes = probes.with_values(raw, peak_value)
    across = (raw[-2] - raw[-1]) / math.log(2 ** np.ptp(_POWER_LAW))
    last, log_total, finite = _last_live(probes), _log_total(probes), probes.finite
    power, edge_mass = _at_the_bound(probes)

    # An open side is judged at its last live probe, if that is too far out to be a cut support.
    far_out = (last.distance > 1e12) & (last.distance > jnp.minimum(1e6 * probes.width, 1e30))
    end_mass = jnp.where(finite, edge_mass, jnp.where(far_out, last.log_mass, -jnp.inf)) - log_total
    decay = jnp.where(finite, 1 - power, last.decay)
    improper = (decay < _MIN_DECAY) & (end_mass > -30) & jnp.isfinite(decay)
    overflowed = _cut_short(probes, last, probes.with_values(opinions[0], peak_value), log_total)
    out_of_range = overflowed | (end_mass - jnp.log(decay) > math.log(_MAX_LOST_MASS))

    pole, (heavy, joint) = _has_pole(probes, power), _weight_of_tails(probes, across)
    reaching = ~finite & (last.distance > 1e6 * probes.width) & (heavy[..., None] | pole.any(0))
    overflow = jnp.where(
        reaching, jnp.maximum(last.distance / _LAST_STRETCH, _NEAREST_OVERFLOW), jnp.inf
    )
    judged_at = jnp.where(finite & ~overflowed, probes.end, _pick(probes.place, last.probe))
    judged_at = jnp.where((improper | out_of_range)[1], judged_at[1], judged_at[0])[:, 0]
    edge = probes.edge_height[..., :1]
    return Tails(
        heavy=heavy.any(0),
        joint=joint,
        pole=pole.any((0, 2)),
        walled=(probes.at(0) == -jnp.inf).any(0),
        improper=improper.any((0, 2)),
        out_of_range=out_of_range.any((0, 2)),
        wall_heights=jnp.where(finite & (jnp.abs(power) < FLAT_POWER), edge, jnp.nan)[..., 0],
        limits=limits[..., 0],
        overflow_at=probes.centre + _outward(target) * overflow,
        points=probes.points,
        raw=raw,
        ends=jnp.where(np.eye(target.dim, dtype=bool), judged_at, probes.centre),
    )


def _outward(target: Target) -> np.ndarray:
    return np.array([-1, 1], target.dtype)[:, None, None]


def probes_from(target: Target, peak: Array, width: Array) -> Probes:
    """Along each axis through a peak of these widths, and along the diagonal."""
    (least, greatest), outward = target.interior(), _outward(target)
    end = jnp.stack([least, greatest])[..., None]
    bound = jnp.stack([target.lower, target.upper])[..., None]
    finite, centre, width = jnp.isfinite(bound), peak[:, None], width[:, None]

    room = jnp.maximum(jnp.abs(end - centre), jnp.finfo(target.dtype).tiny)
    odds = jnp.log(width) - jnp.log(room) + math.log(2) * np.array(_OCTAVES, target.dtype)
    near = jnp.exp(jnp.log(room) - jnp.logaddexp(0.0, jnp.abs(odds)))
    along = jnp.where(odds < 0, centre + outward * near, end - outward * near)
    # Not at the very last float, where x * x or x / scale in the density would underflow.
    edge_gap = jnp.maximum(jnp.abs(end - bound), jnp.minimum(1e-17, 1e-8 * width))
    edge = bound - outward * edge_gap * np.array([1.0, EDGE_RATIO], target.dtype)
    place = jnp.concatenate([along, jnp.where(finite, edge, centre)], -1)
    place = jnp.clip(place, least[:, None], greatest[:, None])

    on_axis = np.eye(target.dim, dtype=bool)[:, None, :, None]
    points = jnp.where(on_axis, place, centre[..., None, None]).reshape(target.dim, -1)
    diagonal = jnp.stack([place[1, :, _OCTAVES.index(octave)] for octave in _POWER_LAW], 1)
    return Probes(
        centre=centre,
        width=width,
        bound=bound,
        end=end,
        place=place[..., :-2],
        near=near,
        edge_gap=edge_gap,
        points=jnp.concatenate([points, jnp.where(finite.any(0), centre, diagonal)], 1),
    )


def _log_total(probes: Probes) -> Array:
    """The mass along each axis, by the trapezoid rule and the stretch inside the first probe."""
    spans = math.log(2) * np.gradient(_OCTAVES)
    spans[0] = 1 + spans[0] / 2
    log_slices = jnp.minimum(probes.height + jnp.log(probes.near) - jnp.log(probes.width), 60.0)
    slices = jnp.exp(log_slices) * (1 - probes.near / probes.room) * spans.astype(log_slices.dtype)
    return jnp.log(jnp.maximum(slices.sum((0, 2), keepdims=True), 1.0))


def _last_live(probes: Probes) -> _LastLive:
    distance, live = probes.distance, probes.height > -jnp.inf
    scale = jnp.minimum(distance, jnp.abs(probes.bound - probes.place))
    log_mass = probes.height + jnp.log(scale) - jnp.log(probes.width)
    last = jnp.where(live, distance, 0.0).argmax(-1, keepdims=True)
    last_mass, last_distance = _pick(log_mass, last), _pick(distance, last)
    before = jnp.where(live & (distance < last_distance / 1.5), distance, 0.0)
    previous = before.argmax(-1, keepdims=True)
    span = jnp.log(last_distance) - jnp.log(_pick(distance, previous))
    decay = (_pick(log_mass, previous) - last_mass) / span
    return _LastLive(last, last_distance, _pick(probes.height, last), last_mass, decay)


def _at_the_bound(probes: Probes) -> tuple[Array, Array]:
    """The power law that the two closest probes follow, and the mass it has at the last float."""
    closest, log_gap = probes.edge_height[..., :1], jnp.log(probes.edge_gap)
    power = (closest - probes.edge_height[..., 1:]) / math.log(EDGE_RATIO)
    further = jnp.maximum(1 - power, 0.0) * (jnp.log(jnp.abs(probes.end - probes.bound)) - log_gap)
    return power, closest + log_gap - jnp.log(probes.width) + further


def _cut_short(probes: Probes, last: _LastLive, second: Probes, log_total: Array) -> Array:
    """Which sides end, with mass still to come, only because the density's arithmetic fails.

    `second` has the heights by a second opinion. Kept at the end of the range, the density has the
    height there that it had at the cut.
    """
    following = jnp.minimum(last.probe + 1, len(_OCTAVES) - 1)
    place, height = _pick(probes.place, following), _pick(second.height, following)
    distance = jnp.abs(place - probes.centre)
    dead = _pick(probes.height, last.probe + 1) == -jnp.inf
    dead &= distance < jnp.abs(place - probes.bound)  # not hard by a bound
    most = log_total + math.log(_MAX_LOST_MASS) + jnp.log(jnp.fmax(last.decay, 0.05))
    fall = jnp.maximum(last.height - height, 0)
    by_power_law = last.log_mass - fall * jnp.fmax(1 - 1 / (1 + last.decay), 0)
    at_most = height + jnp.log(distance / probes.width)
    return dead & jnp.isfinite(height) & (jnp.minimum(by_power_law, at_most) > most)


def _has_pole(probes: Probes, power: Array) -> Array:
    by_the_bound = jnp.abs(probes.bound - probes.place) < 0.1 * probes.room
    steep = (by_the_bound & (probes.height > 2.5)).any(-1, keepdims=True)
    rising = (power > FLAT_POWER) & jnp.isfinite(power) & (probes.edge_height[..., :1] > -30)
    return probes.finite & (steep | rising)


def _weight_of_tails(probes: Probes, across: Array) -> tuple[Array, Array]:
    """`heavy` for each side, and `joint`, as in `Tails`."""
    dim, roomy = len(probes.centre), (probes.room / probes.width)[..., 0]
    exponent = probes.exponent(*_POWER_LAW)
    heavy = (roomy > 2**12) & (exponent > 0.04) & (exponent < 9 + dim / 2)
    heavy &= (roomy < 2**17) | (probes.exponent(11, 16) < 14 + dim / 2)
    # Independent tails add their exponents along the diagonal.
    unbounded = ~probes.finite.any((0, 2))
    alike = (exponent < _SAME_POWER * across) & (across < _SAME_POWER * exponent)
    return heavy, unbounded & (alike.all(0) | ~unbounded).all() & (unbounded.sum() > 1)


def _pick(values: Array, index: Array) -> Array:
    return jnp.where(np.arange(values.shape[-1]) == index, values, 0.0).sum(-1, keepdims=True)
