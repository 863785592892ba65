"""The first proposal at the quick effort: a warp that suits the walls, and parts on the modes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import cholesky, dot, invert_lower
from jaxrs.core.target import Target
from jaxrs.methods.ers.flow_plan import NEAR_BOUND
from jaxrs.methods.ers.student_fit import PARTS
from jaxrs.proposals.students import Students, WarpedStudents
from jaxrs.proposals.warp import Warp
from jaxrs.search.modes import Modes

_GAPS = np.array([1e-4, 1e-3])  # from a bound, as shares of the way to the main peak
_LEVEL = 0.25 * math.log(10)  # nats between those two, within which the density ends at a wall
# In distances from the main peak to its nearest bound: the least, for each nat of fall, the most.
_SETBACK = 0.1, 1.0, 6.0
_LIGHTEST = 1e-3  # a mode with less of the main one's mass is left to the defence
_SPLIT = 2.0  # how far parts start from their peak, in its widths
_FIRST_WIDTH = 1.4  # a part that is too wide shrinks in one round, but one too narrow grows slowly
_FIRST_DEFENCE = 0.25


def first_proposal(target: Target, modes: Modes) -> tuple[WarpedStudents, int]:
    """It comes with the evaluations spent.

    Students cannot be truncated, so a coordinate with a bound near is taken to its log or logit. If
    the density ends at a wall, that would stretch out a long tail and bend any ridge that runs into
    it. So there the log is counted from some way behind the wall, and what falls outside is lost.
    """
    peaks, bounds = target.confine(modes.peaks.T), jnp.stack([target.lower, target.upper], 1)
    clearance = jnp.abs(peaks[..., None] - bounds[:, None]).min(2)
    near = (modes.weighty & (clearance < NEAR_BOUND * modes.reach.T)).any(1)
    no, ones = jnp.zeros_like(near), jnp.ones_like(target.lower)
    warp = Warp.for_target(target, near, no, no, ones, ones).replace(joint=None)

    near_bounds = _near_bounds(target, peaks[:, :1], bounds)
    walls = jnp.isfinite(bounds) & (jnp.abs(near_bounds[..., 0] - near_bounds[..., 1]) < _LEVEL)
    # If the density is high straight across to the wall, no ridge need bend on the way.
    setback = jnp.clip(_SETBACK[1] * (modes.log_f[0] - near_bounds[..., 0]), *_SETBACK[::2])
    setback = jnp.where(walls, setback * clearance[:, :1], 0)
    warp = warp.replace(lower=warp.lower - setback[:, :1], upper=warp.upper + setback[:, 1:])
    ends = warp.forward(jnp.concatenate([warp.least, warp.greatest], 1))[0]
    box = jnp.where(walls, ends, jnp.stack(warp.box(), 1))

    y, log_slopes = warp.forward(peaks)
    students = _on_modes(y.T, modes.factors * jnp.exp(log_slopes).T[..., None], modes.log_mass)
    return WarpedStudents(warp=warp, students=students, box=box), near_bounds.size


def _near_bounds(target: Target, peak: Array, bounds: Array) -> Array:
    """The log density at each gap from each bound, along the axes: `(dim, 2, gaps)`."""
    gaps = (peak - bounds)[..., None] * _GAPS.astype(target.dtype)
    places = jnp.where(jnp.isfinite(gaps), bounds[..., None] + gaps, peak[..., None])
    on_axis = np.eye(target.dim, dtype=bool)[..., None, None]
    points = jnp.where(on_axis, places, peak[..., None, None]).reshape(target.dim, -1)
    return target.raw(target.confine(points)).reshape(places.shape)


def _on_modes(peaks: Array, factors: Array, log_mass: Array) -> Students:
    """Parts go to the heaviest modes in turn. The defence spreads over them all."""
    dim, dtype = peaks.shape[1], peaks.dtype
    mass = jnp.exp(log_mass - log_mass[0])
    count = jnp.clip((mass > _LIGHTEST).sum(dtype=jnp.int32), 1, PARTS - 1)
    mode = np.arange(PARTS - 1, dtype=np.int32) % count
    nudges = np.random.default_rng(0).normal(size=(PARTS - 1, dim, 1)) * _SPLIT / dim**0.5
    centres = peaks[mode] + dot(factors[mode], nudges.astype(dtype))[..., 0]

    spread = jnp.sqrt(mass) / jnp.sqrt(mass).sum()
    peaks = jnp.where(mass[:, None] > 0, peaks, peaks[0])
    middle = dot(spread, peaks)
    arms = jnp.concatenate([factors, (peaks - middle)[..., None]], 2)
    arms = jnp.where(mass[:, None, None] > 0, arms * jnp.sqrt(spread)[:, None, None], 0)
    arms = arms.swapaxes(0, 1).reshape(dim, -1)
    whole = cholesky(dot(arms, arms.T), factors[0])

    factors = jnp.concatenate([factors[mode], whole[None]]) * _FIRST_WIDTH
    return Students(
        centres=jnp.concatenate([centres, middle[None]]),
        factors=factors,
        whiten=invert_lower(factors),
        shares=jnp.append((1 - _FIRST_DEFENCE) * spread[mode] / spread[mode].sum(), _FIRST_DEFENCE),
    )
