"""Close in on a peak that is not smooth, and if it is a pole, cover it with a ladder of modes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes
from jaxrs.search.scan import log_clearance

_STENCIL = np.array([0, -0.5, 0.5, -1, 1])
_FLAT = 0.01  # nats across the stencil; a log singularity falls by more, right down to the floats
_UNDERFLOW = 1e-17  # a little nearer to 0, x * x underflows and a pole becomes a plateau of +inf
_MAX_LEVELS = 256
_RUNGS = 48
_RUNG_RATIO = 4.0
_MIN_DECAY = 0.02  # mass that shrinks more slowly than this power of the radius does not shrink
_MAX_LOST_MASS = 1e-3


class Poles(Pytree):
    """What became of each suspect."""

    places: Array  # (suspects, dim)
    found: Array
    plateau: Array  # +inf over a region, and not at a point
    improper: Array
    log_lost: Array  # the mass that lies nearer the pole than floats do
    ladders: Modes
    num_evals: Array

    def out_of_range(self, log_total: Array) -> Array:
        return self.found & (self.log_lost > log_total + math.log(_MAX_LOST_MASS))


def examine(target: Target, suspects: Modes, wanted: Array) -> Poles:
    places, radii, singular, plateau, num_evals = _close_in(target, suspects, wanted)
    found = wanted & singular.any(1)
    near = ~singular[:, None] | (jnp.abs(places[:, None] - places) <= 4 * radii[:, None])
    found &= ~(near.all(2) & found & np.tri(len(found), k=-1, dtype=bool)).any(1)

    # Rungs, of shape (suspects, rungs, dim), widen along the axes on which the density blows up.
    dim, dtype = target.dim, target.dtype
    sizes = radii[:, None] * (_RUNG_RATIO ** np.arange(_RUNGS)).astype(dtype)[:, None]
    offsets = jnp.where(singular[:, None], sizes, 0) * np.array([-1, 1], dtype)[:, None, None, None]
    wanted_points = (places[:, None] + offsets).reshape(-1, dim).T
    points = target.confine(wanted_points)
    count = found.any() * np.int32(points.shape[1])
    raw = target.raw(points, count)
    sides = jnp.where(jnp.isfinite(raw) & (points == wanted_points).all(0), raw, -jnp.inf)
    sides = sides.reshape(2, -1, _RUNGS)
    widths = jnp.where(singular[:, None], sizes, suspects.reach[:, None])
    rungs = Modes.of(
        jnp.repeat(places, _RUNGS, 0),
        (jnp.logaddexp(*sides) - math.log(2)).ravel(),
        widths.reshape(-1, dim, 1) * np.eye(dim, dtype=dtype),
    )
    log_mass = rungs.log_mass.reshape(-1, _RUNGS)
    decay = (log_mass[:, 4] - log_mass[:, 2]) / (2 * math.log(_RUNG_RATIO))
    # A pole falls by a steady power. A smooth peak a few floats wide falls ever faster.
    near, far = -jnp.diff(rungs.log_f.reshape(-1, _RUNGS)[:, :5:2]).T
    found &= far < 3 * near + 1
    growing = jnp.diff(log_mass, axis=1, prepend=-jnp.inf) > 0
    kept = found[:, None] & (jnp.cumsum(~growing, 1) == 0)
    decay, inwards = jnp.nan_to_num(decay), 3 * math.log(_RUNG_RATIO)  # from rung 2 to half a float
    return Poles(
        places=places,
        found=found,
        plateau=wanted & plateau,
        improper=found & (decay < _MIN_DECAY),
        log_lost=log_mass[:, 2] - decay * inwards - jnp.log(jnp.clip(decay, _MIN_DECAY, 1)),
        ladders=rungs.replace(log_mass=jnp.where(kept, log_mass, -jnp.inf).ravel()),
        num_evals=num_evals + count,
    )


def _close_in(
    target: Target, suspects: Modes, wanted: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Follow the highest point of a cross, halving each arm until the density is flat along it.

    An arm that shrinks to the last floats without that is singular.
    """
    (count, dim), dtype = suspects.peaks.shape, target.dtype
    cross = (_STENCIL[:, None, None] * np.eye(dim)).astype(dtype)  # (stencil, axis, dim)
    nearest = jnp.minimum(_UNDERFLOW, 1e-8 * suspects.reach)
    per_level = (
        jnp.where(wanted, np.arange(1, count + 1, dtype=np.int32), 0).max() * cross[..., 0].size
    )
    Carry = tuple[Array, Array, Array, Array, Array, Array]

    def level(carry: Carry) -> Carry:
        places, radii, _, _, _, levels = carry
        points = places[:, None, None] + radii[:, None, None] * cross
        points = target.confine(points.reshape(-1, dim).T)
        values = target.raw(points, per_level) + log_clearance(target, points)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values).reshape(count, -1, dim)
        best, top = values.argmax(1), values.max(1)
        flat = ~(top - values[:, 3:].max(1) > _FLAT) & ~(top - values[:, 0] > _FLAT)
        moves = jnp.where(flat, 0, jnp.asarray(_STENCIL, dtype)[best])
        places = target.confine((places + radii * moves).T).T
        least = jnp.maximum(2 * spacing(places), jnp.where(top == jnp.inf, _UNDERFLOW, nearest))
        flat &= radii >= least
        singular = ~flat & (radii == least) & (best < 3)
        radii = jnp.maximum(radii * jnp.where(flat, 1, jnp.where(best >= 3, 1.5, 0.5)), least)
        plateau = (flat & (top == jnp.inf)).all(1)
        going = (wanted[:, None] & ~flat & ~singular).any()
        return places, radii, singular, plateau, going, levels + 1

    no = jnp.zeros((count, dim), bool)
    start = suspects.peaks, 2 * suspects.reach, no, no[:, 0], wanted.any(), jnp.zeros((), jnp.int32)
    most = jnp.minimum(_MAX_LEVELS, target.max_evals // jnp.maximum(per_level, 1) + 1)
    *found, _, levels = loop(lambda carry: carry[4] & (carry[5] < most), level, start)
    return *found, levels * per_level  # type: ignore[return-value]
