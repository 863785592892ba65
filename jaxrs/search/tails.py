"""Probe the density along each axis through its main peak, out to the ends of the domain."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target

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


def probe_tails(target: Target, peak: Array, peak_value: Array, width: Array) -> Tails:
    """Spends `len(raw)` evaluations. Arrays below have shape `(side, dim, probe)`."""
    dim, dtype = target.dim, target.dtype
    least, greatest = target.interior()
    outward = jnp.array([-1.0, 1.0], dtype)[:, None, None]
    end = jnp.stack([least, greatest])[..., None]
    bound = jnp.stack([target.lower, target.upper])[..., None]
    finite, centre, width = jnp.isfinite(bound), peak[:, None], width[:, None]

    room = jnp.maximum(jnp.abs(end - centre), jnp.finfo(dtype).tiny)
    odds = jnp.log(width) - jnp.log(room) + math.log(2) * jnp.asarray(_OCTAVES, dtype)
    near = jnp.exp(jnp.log(room) - jnp.logaddexp(0.0, jnp.abs(odds)))
    ladder = jnp.where(odds < 0, centre + outward * near, end - outward * near)
    # Not at the very last float, where x * x or x / scale in the density would underflow.
    last_gap = jnp.abs(end - bound)
    edge_gap = jnp.maximum(last_gap, jnp.minimum(1e-17, 1e-8 * width))
    edge = bound - outward * edge_gap * jnp.array([1.0, _EDGE_RATIO], dtype)
    place = jnp.concatenate([ladder, jnp.where(finite, edge, centre)], -1)
    place = jnp.clip(place, least[:, None], greatest[:, None])

    on_axis = np.eye(dim, dtype=bool)
    points = jnp.where(on_axis[:, None, :, None], place, peak[:, None, None, None]).reshape(dim, -1)
    unbounded = ~finite.any(0)
    if dim > 1:
        diagonal = jnp.stack([place[1, :, _OCTAVES.index(octave)] for octave in _POWER_LAW], 1)
        points = jnp.concatenate([points, jnp.where(unbounded, diagonal, centre)], 1)
    raw = target.raw(points)
    height = jnp.where(jnp.isfinite(raw), raw - peak_value, -jnp.inf)
    height, diagonal_height = height[: place.size].reshape(place.shape), height[-2:]
    height, edge_height, place = height[..., :-2], height[..., -2:], place[..., :-2]

    # Mass per e-fold of distance from the centre or the bound, in units of the peak's.
    distance = jnp.abs(place - centre)
    log_mass = height + jnp.log(jnp.minimum(distance, jnp.abs(bound - place))) - jnp.log(width)
    # The trapezoid rule along the ladder, and the stretch inside its first rung.
    rungs = math.log(2) * np.gradient(_OCTAVES)
    rungs[0] = 1 + rungs[0] / 2
    slices = jnp.exp(jnp.minimum(height + jnp.log(near) - jnp.log(width), 60.0)) * (1 - near / room)
    log_total = jnp.log(jnp.maximum((slices * rungs.astype(dtype)).sum((0, 2), keepdims=True), 1.0))

    # An open side is judged at its last live probe, if that is too far out to be a cut support.
    live = jnp.isfinite(height)
    last = jnp.where(live, distance, 0.0).argmax(-1, keepdims=True)
    last_mass, last_distance = _pick(log_mass, last), _pick(distance, last)
    before = jnp.where(live & (distance < last_distance / 1.5), distance, 0.0)
    previous = before.argmax(-1, keepdims=True)
    span = jnp.log(last_distance) - jnp.log(_pick(distance, previous))
    open_decay = (_pick(log_mass, previous) - last_mass) / span
    far_out = (last_distance > 1e12) & ((last_distance > 1e6 * width) | (last_distance > 1e30))

    # A finite side is judged by the power law that its two closest probes follow.
    power = (edge_height[..., :1] - edge_height[..., 1:]) / math.log(_EDGE_RATIO)
    edge_mass = edge_height[..., :1] + jnp.log(edge_gap) - jnp.log(width)
    edge_mass += jnp.maximum(1 - power, 0.0) * (jnp.log(last_gap) - jnp.log(edge_gap))

    decay = jnp.where(finite, 1 - power, open_decay)
    end_mass = jnp.where(finite, edge_mass, jnp.where(far_out, last_mass, -jnp.inf)) - log_total
    improper = (decay < _MIN_DECAY) & (end_mass > -30) & jnp.isfinite(decay)
    out_of_range = end_mass - jnp.log(decay) > math.log(_MAX_LOST_MASS)

    by_the_bound = jnp.abs(bound - place) < 0.1 * room
    steep = (by_the_bound & (height > 2.5)).any(-1, keepdims=True)
    pole = finite & (steep | ((power > 0.04) & jnp.isfinite(power) & (edge_height[..., :1] > -30)))

    def slope(near: int, far: int) -> Array:
        return (height[..., _OCTAVES.index(near)] - height[..., _OCTAVES.index(far)]) / (
            (far - near) * math.log(2)
        )

    roomy = (room / width)[..., 0]
    exponent = slope(*_POWER_LAW)
    heavy = (roomy > 2**12) & (exponent > 0.04) & (exponent < 9 + dim / 2)
    heavy &= (roomy < 2**17) | (slope(11, 16) < 14 + dim / 2)

    slow = (roomy > 2**5) & (height[..., _OCTAVES.index(3)] > -16)

    # Independent tails add their exponents along the diagonal.
    across = (diagonal_height[0] - diagonal_height[1]) / math.log(2 ** np.ptp(_POWER_LAW))
    unbounded = unbounded[:, 0]
    alike = (exponent < _SAME_POWER * across) & (across < _SAME_POWER * exponent)
    joint = unbounded & (alike.all(0) | ~unbounded).all() & (unbounded.sum() > 1)

    brink = jnp.maximum(last_distance / _LAST_STRETCH, _MIN_BRINK)
    reaching = ~finite & (last_distance > 1e6 * width) & (heavy[..., None] | pole.any(0)[None])
    brink = jnp.where(reaching, brink, jnp.inf)

    judged_at = jnp.where(finite, end, _pick(place, last))[..., 0]
    at_fault = (improper | out_of_range)[..., 0]
    return Tails(
        heavy=heavy.any(0),
        slow=slow.any(0),
        joint=joint,
        pole=pole.any((0, 2)),
        walled=~live[..., _OCTAVES.index(0)].all(0),
        improper=improper.any((0, 2)),
        out_of_range=out_of_range.any((0, 2)),
        brinks=centre + outward * brink,
        points=points,
        raw=raw,
        ends=jnp.where(on_axis, jnp.where(at_fault[1], judged_at[1], judged_at[0]), centre),
    )


def _pick(values: Array, index: Array) -> Array:
    return jnp.where(np.arange(values.shape[-1]) == index, values, 0.0).sum(-1, keepdims=True)
