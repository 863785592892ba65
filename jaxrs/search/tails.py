"""Probe the density along each axis through its main mode, out to the ends of the domain.

The probes show heavy tails, poles at bounds, improper densities, and mass that floats cannot reach.
Each axis has two sides, the lower and the upper. In this module a height is the log density of x
minus its value at the peak, and a probe is live if its height is finite.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.rounding import possible_excess

# Probes lie 2^octave peak widths from the peak, on a logistic scale that also closes in on a finite
# bound.
_OCTAVES = (-2, -1, 0, 1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 45, 58, 80, 110, 160, 260, 520, 2100)
# Two more probes lie next to each finite bound. This is the ratio of their distances from it.
EDGE_RATIO = 16.0
# The range of octaves that lie beyond the bulk of the mass, but that proposals can reach.
_REACHED = (4, 33)
_POWER_LAW = (6, 11)  # the octaves between which a tail's exponent is measured
_SAME_POWER = 1.25  # exponents within this factor of one another belong to one tail
# The largest share of the mass that may lie beyond the last float on one side.
_MAX_MASS_PAST_FLOATS = 4.4e-4
# A tail counts as close to overflow from the distance of its last live probe divided by this.
_OVERFLOW_MARGIN = 100.0
# A tail that ends nearer than this was cut off on purpose. In float32, x ** 4 overflows a little
# further out.
_NEAREST_OVERFLOW = 1e9
# A density that follows a weaker power law than this up to a bound counts as flat there.
FLAT_POWER = 0.04
# A tail is improper if its mass per e-fold of distance falls more slowly than this power of the
# distance.
_MIN_DECAY = 0.005


class Tails(Pytree):
    """What the probes found. Flags have shape `(dim,)`, and sides are the lower and the upper."""

    heavy: Array  # the axis has a power-law tail
    joint: Array  # the axis is unbounded, and all such axes and their diagonal share one power law
    pole: Array  # the axis has a pole, or something as steep, at a finite bound
    walled: Array  # the density is zero about one width from the peak
    improper: Array  # the mass does not decay in a tail or at a bound
    out_of_range: Array  # real mass lies where floats cannot reach, or cannot be trusted
    mass_widths: Array  # the mass along the axis, in units of the peak's density times its width
    wall_heights: Array  # (side, dim), the height at a bound where the density is flat; else NaN
    limits: Array  # (side, dim); beyond these, the values come from rounding and count as no mass
    overflow_at: Array  # (side, dim, 1); beyond these, overflow is about to cut off a heavy tail
    points: Array  # (dim, probes), all the probes
    raw: Array  # (probes,), the log density at each; -inf beyond the limits
    ends: Array  # (dim, dim); column j is the probe on which axis j was judged


class Probes(Pytree):
    """The positions of the probes and, after `with_values`, their heights.

    Arrays have shape `(side, dim, probe)`, or broadcast to it, unless another shape is given.
    """

    centre: Array  # the location of the peak
    width: Array  # the width of the peak
    bound: Array  # the bound of the domain, which may be infinite
    end: Array  # the last coordinate before the bound that is safe to evaluate
    place: Array  # each probe's coordinate on its axis
    near: Array  # each probe's distance to the nearer of the centre and the end
    edge_gap: Array  # the distance from a finite bound to the nearer of its two extra probes
    # (dim, count): the probes of `place`, with two more next to each bound, and then two on the
    # diagonal.
    points: Array
    height: Any = None  # the height at each probe; -inf where the log density is not finite
    edge_height: Any = None  # (side, dim, 2), the heights at the two probes next to each bound

    def with_values(self, raw: Array, peak_value: Array) -> "Probes":
        """Fill in the heights, from the log density `raw` at `points` and its value at the peak."""
        height = masked(jnp.isfinite(raw), raw - peak_value)
        height = height[:-2].reshape(*self.place.shape[:2], -1)
        return self.replace(height=height[..., :-2], edge_height=height[..., -2:])

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.bound)

    @property
    def room(self) -> Array:
        """The distance from the centre to each end."""
        return jnp.maximum(jnp.abs(self.end - self.centre), jnp.finfo(self.end.dtype).tiny)

    @property
    def distance(self) -> Array:
        return jnp.abs(self.place - self.centre)

    def at(self, octave: int) -> Array:
        """Return the heights at one octave, `(side, dim)`."""
        return self.height[..., _OCTAVES.index(octave)]

    def exponent(self, near: int, far: int) -> Array:
        """Return the p for which the density falls as distance^-p between two octaves."""
        return (self.at(near) - self.at(far)) / ((far - near) * math.log(2))


class _LastLive(NamedTuple):
    """The furthest live probe on each side. Fields have shape `(side, dim, 1)`."""

    probe: Array  # its index
    distance: Array  # its distance from the peak
    height: Array
    # The log mass per e-fold of distance, relative to the peak's density times width.
    log_mass: Array
    decay: Array  # the power of the distance by which that mass falls


def in_doubt(probes: Probes) -> Array:
    """Flag those of `probes.points` that need a second opinion.

    They are the live probes that proposals can reach, where rounding could make false mass, and the
    first probe with no density on each side that ends while it still has mass.
    """
    log_mass = probes.height + jnp.log(probes.near / probes.width)
    ends = probes.height[..., 1:] == -jnp.inf
    ends &= log_mass[..., :-1] > math.log(_MAX_MASS_PAST_FLOATS) - 4
    reached = np.isin(_OCTAVES[1:], range(*_REACHED)) & (probes.height[..., 1:] > -jnp.inf)
    return jnp.pad(jnp.pad(ends | reached, ((0, 0), (0, 0), (1, 2))).ravel(), (0, 2))


def judge(target: Target, probes: Probes, raw: Array, opinions: Array, peak_value: Array) -> Tails:
    """Classify the tails from the log density `raw` at the probes.

    `opinions`, `(variants, probes)`, are the second opinions on `raw`, or -inf where none was asked
    for. `peak_value` is the log density at the peak.
    """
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
    power, edge_mass = _power_at_bound(probes)

    # An unbounded side is judged at its last live probe, but only if that is too far out to be an
    # intended edge of the support.
    far_out = (last.distance > 1e12) & (last.distance > jnp.minimum(1e6 * probes.width, 1e30))
    end_mass = jnp.where(finite, edge_mass, masked(far_out, last.log_mass)) - log_total
    decay = jnp.where(finite, 1 - power, last.decay)
    improper = (decay < _MIN_DECAY) & (end_mass > -30) & jnp.isfinite(decay)
    overflowed = _cut_by_overflow(
        probes, last, probes.with_values(opinions[0], peak_value), log_total
    )
    out_of_range = overflowed | (end_mass - jnp.log(decay) > math.log(_MAX_MASS_PAST_FLOATS))

    pole, (heavy, joint) = _has_pole(probes, power), _heavy_and_joint(probes, across)
    reaching = ~finite & (last.distance > 1e6 * probes.width) & (heavy[..., None] | pole.any(0))
    overflow = jnp.where(
        reaching, jnp.maximum(last.distance / _OVERFLOW_MARGIN, _NEAREST_OVERFLOW), jnp.inf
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
        mass_widths=jnp.exp(log_total).ravel(),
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
    """Place probes along each axis through a peak of these widths, and along the diagonal."""
    (least, greatest), outward = target.interior(), _outward(target)
    end = jnp.stack([least, greatest])[..., None]
    bound = jnp.stack([target.lower, target.upper])[..., None]
    finite, centre, width = jnp.isfinite(bound), peak[:, None], width[:, None]

    room = jnp.maximum(jnp.abs(end - centre), jnp.finfo(target.dtype).tiny)
    odds = jnp.log(width) - jnp.log(room) + math.log(2) * np.array(_OCTAVES, target.dtype)
    near = jnp.exp(jnp.log(room) - jnp.logaddexp(0.0, jnp.abs(odds)))
    along = jnp.where(odds < 0, centre + outward * near, end - outward * near)
    # Stay short of the very last float, where x * x or x / scale in the density would underflow.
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
    """Estimate the log mass along each axis, relative to the peak's density times its width.

    It uses the trapezoid rule in log distance, plus the interval inside the first probe. The result
    has shape `(1, dim, 1)`, and is at least 0.
    """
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


def _power_at_bound(probes: Probes) -> tuple[Array, Array]:
    """Fit density ~ distance^-p to the two probes next to each bound.

    Returns p, and the log mass per e-fold of distance that this law gives at the last float.
    """
    closest, log_gap = probes.edge_height[..., :1], jnp.log(probes.edge_gap)
    power = (closest - probes.edge_height[..., 1:]) / math.log(EDGE_RATIO)
    further = jnp.maximum(1 - power, 0.0) * (jnp.log(jnp.abs(probes.end - probes.bound)) - log_gap)
    return power, closest + log_gap - jnp.log(probes.width) + further


def _cut_by_overflow(probes: Probes, last: _LastLive, second: Probes, log_total: Array) -> Array:
    """Flag the sides that end while they still have mass, only because of overflow or underflow.

    `second` holds the heights by a second opinion. That clamps results to the range of floats, so
    beyond such a cut it gives about the height that the density had at the cut.
    """
    following = jnp.minimum(last.probe + 1, len(_OCTAVES) - 1)
    place, height = _pick(probes.place, following), _pick(second.height, following)
    distance = jnp.abs(place - probes.centre)
    dead = _pick(probes.height, last.probe + 1) == -jnp.inf
    # Ignore a probe that is nearer to a bound than to the peak.
    dead &= distance < jnp.abs(place - probes.bound)
    most = log_total + math.log(_MAX_MASS_PAST_FLOATS) + jnp.log(jnp.fmax(last.decay, 0.05))
    fall = jnp.maximum(last.height - height, 0)
    by_power_law = last.log_mass - fall * jnp.fmax(1 - 1 / (1 + last.decay), 0)
    at_most = height + jnp.log(distance / probes.width)
    return dead & jnp.isfinite(height) & (jnp.minimum(by_power_law, at_most) > most)


def _has_pole(probes: Probes, power: Array) -> Array:
    """Flag the finite bounds near which the density rises as a power, or far exceeds the peak's."""
    by_the_bound = jnp.abs(probes.bound - probes.place) < 0.1 * probes.room
    steep = (by_the_bound & (probes.height > 2.5)).any(-1, keepdims=True)
    rising = (power > FLAT_POWER) & jnp.isfinite(power) & (probes.edge_height[..., :1] > -30)
    return probes.finite & (steep | rising)


def _heavy_and_joint(probes: Probes, across: Array) -> tuple[Array, Array]:
    """Return the flags `heavy`, `(side, dim)`, and `joint`, `(dim,)`, as in `Tails`.

    `across` is the exponent of the tail along the diagonal.
    """
    dim, roomy = len(probes.centre), (probes.room / probes.width)[..., 0]
    exponent = probes.exponent(*_POWER_LAW)
    heavy = (roomy > 2**12) & (exponent > 0.04) & (exponent < 9 + dim / 2)
    heavy &= (roomy < 2**17) | (probes.exponent(11, 16) < 14 + dim / 2)
    # Independent tails add their exponents along the diagonal, but a joint tail has the same
    # exponent in every direction.
    unbounded = ~probes.finite.any((0, 2))
    alike = (exponent < _SAME_POWER * across) & (across < _SAME_POWER * exponent)
    return heavy, unbounded & (alike.all(0) | ~unbounded).all() & (unbounded.sum() > 1)


def _pick(values: Array, index: Array) -> Array:
    """Return the entry of the last axis at `index`, keeping that axis; 0 if it is out of range."""
    return jnp.where(np.arange(values.shape[-1]) == index, values, 0.0).sum(-1, keepdims=True)
