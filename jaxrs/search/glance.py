"""A search for modes that is small enough for `jit`: waves of climbs by the gradient, and no more.

    repeat:
        scatter a group of points at each of many scales, about the origin and the known modes
        climb from the best of each group, and merge the peaks into the table of modes
    until a wave finds no new mass, and there have been enough climbs for so many modes

It judges nothing. Whoever uses it must look out for poles, tails and rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import take, unfused
from jaxrs.core.bits import fold, scrambled, uniform
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.search import bfgs
from jaxrs.search.modes import Modes
from jaxrs.search.scan import lifted, log_clearance
from jaxrs.search.sources import with_term_starts
from jaxrs.search.unbounded import units

SLOTS = 32
_GROUP = 16
_CLIMBS = 64, 32  # in a wave, and side by side
_HOST_CLIMBS = 16, 16  # each step of these takes a point for every coordinate
_DECADES = -1.0, 2.5  # of the scales about the origin
_CLIMBS_PER_MODE = 12
_UNKNOWN_WIDTH = 1e-3
_NEWS = 3.0  # nats under the heaviest mode, within which a new one calls for another wave
_WAVES = 2, 12


class Glance(Pytree):
    modes: Modes
    waves: Array
    unfinished: Array
    num_evals: Array


def glance(seed: Array, target: Target) -> Glance:
    target, term_evals = with_term_starts(seed, target)
    on_host, starts = target.code.program.on_host, target.confine(target.starts)
    climbs, width = _HOST_CLIMBS if on_host else _CLIMBS

    def wave(so_far: Glance) -> Glance:
        points = unfused(_scattered(fold(seed, so_far.waves), target, so_far.modes, climbs))
        values = lifted(target, points, target.raw(points)).reshape(_GROUP, climbs)
        best = lax.argmax(values, 0, jnp.int32) * climbs + np.arange(climbs, dtype=np.int32)
        points = jnp.concatenate([starts, take(points, (..., best))], 1)
        wanted = (np.arange(points.shape[1]) >= starts.shape[1]) | (so_far.waves == 0)
        shape = bfgs.shape_of(target, so_far.modes[0])
        ends = bfgs.ascend(target, points, wanted, shape, width=width, by_differences=on_host)
        found = _measured(target, ends)
        modes, new, _ = so_far.modes.merged(found)

        waves, count = so_far.waves + 1, (modes.weighty & modes.settled).sum(dtype=jnp.int32)
        fresh = (new & found.settled & (found.log_mass > modes.log_mass[0] - _NEWS)).any()
        few = (waves < (1 if on_host else _WAVES[0])) | (waves * climbs < _CLIMBS_PER_MODE * count)
        return Glance(
            modes=modes,
            waves=waves,
            unfinished=(fresh & (count > 1)) | few,
            num_evals=so_far.num_evals + values.size + ends.num_evals,
        )

    def going(so_far: Glance) -> Array:
        affordable = so_far.num_evals < target.max_evals
        return so_far.unfinished & (so_far.waves < _WAVES[1]) & affordable

    start = Glance(
        modes=Modes.empty(SLOTS, target),
        waves=jnp.int32(0),
        unfinished=jnp.asarray(True),
        num_evals=term_evals,
    )
    return loop(going, wave, start)


def _scattered(seed: Array, target: Target, modes: Modes, groups: int) -> Array:
    """A group has one scale, so that the slope of a far mode need not compete with a near peak."""
    dim, dtype, lower, upper = target.dim, target.dtype, target.lower, target.upper
    unit = uniform(scrambled(seed, 0, dim * _GROUP * groups), dtype).reshape(dim, -1)
    rung = np.resize(np.linspace(0, 1, groups, dtype=dtype), _GROUP * groups)
    group = np.arange(len(rung)) % groups

    # Once modes are known, most groups spread as they do: about the main one, or the origin.
    origin, main = jnp.clip(0.0, lower, upper), modes.peaks[0]
    gaps = jnp.abs(modes.peaks - main) + modes.reach
    spread = jnp.where(modes.heavy[:, None], gaps, 0).max(0)
    guided = modes.live[0] & (group % 4 > 0)
    about_main = guided & (group % 4 > 1)
    centre = jnp.where(about_main, main[:, None], origin[:, None])
    reach = jnp.where(about_main, spread[:, None], jnp.abs(main - origin).max() + spread[:, None])
    scale = jnp.where(guided, reach * 8**rung / 2, 10 ** np.interp(rung, (0, 1), _DECADES))
    points = centre + scale.astype(dtype) * (2 * unit - 1)

    lower, upper = lower[:, None], upper[:, None]
    points = jnp.where(points < lower, 2 * lower - points, points)
    points = jnp.where(points > upper, 2 * upper - points, points)
    even = jnp.isfinite(upper - lower) & (guided | (group % 2 == 0) | (scale > upper - lower))
    return target.confine(jnp.where(even, lower + (upper - lower) * unit, points))


def _measured(target: Target, ends: bfgs.Ends) -> Modes:
    """The ends of the climbs, with the shapes that they learnt on the way."""
    live = ends.values > -jnp.inf
    covariance = jnp.moveaxis(ends.covariance, 2, 0)
    factors = lax.linalg.cholesky(covariance, symmetrize_input=False)
    sound = factors[:, -1, -1] > 0  # a long climb can round its way out of any shape
    unknown = _UNKNOWN_WIDTH * np.eye(target.dim, dtype=target.dtype)
    factors = jnp.where(sound[:, None, None], factors, unknown)
    points = target.confine(ends.points)
    log_f = jnp.where(live, ends.values - log_clearance(target, points), -jnp.inf)
    found = Modes.of(points.T, log_f, units(target, points)[0].T[..., None] * factors)
    return found.replace(settled=ends.converged & sound)
