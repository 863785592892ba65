"""A search for modes that is small enough for `jit`: sweeps and climbs by the gradient, no more.

    repeat:
        scatter groups of points: at many scales about the origin, and around the known modes
        climb from the best of each group that those modes do not explain
        measure the highest end that they do not explain, and enter it, until there is none
    until a wave finds no new mass, and the waves would often have found the modes that are known

It judges nothing. Whoever uses it must look out for poles, tails and rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import cholesky, dot, invert_lower, take, unfused
from jaxrs.core.bits import fold, scrambled, uniform
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.search import bfgs, sources
from jaxrs.search.hunt import ENOUGH_HITS, TOO_FEW_HITS
from jaxrs.search.modes import NEGLIGIBLE, Modes
from jaxrs.search.scan import lifted, log_clearance
from jaxrs.search.unbounded import differenced, evaluate, moved, units

SLOTS = 32
# The groups in a wave, the points in each, and the climbs that go side by side.
_SIZES, _HOST_SIZES = (64, 64, 32), (16, 32, 8)
_DECADES = -1.0, 3.5  # of the scales about the origin
_WIDER = 5.0  # nats for each coordinate, by which a wide peak can be lower and still as heavy
_NEWS = 5.0  # nats under the mass of all modes, within which a new one calls for another wave
_CLIMBS_PER_MODE = 12
_WAVES = 3, 16
_STEP, _HOST_STEP = 0.05, 0.5  # in the widths that a climb guessed, to measure the curvature by
_UNKNOWN_WIDTH, _MOST_WIDENING = 1e-2, 10.0


class Glance(Pytree):
    modes: Modes
    waves: Array
    going: Array
    unfinished: Array  # it ended with reason to think that there are more modes
    num_evals: Array


def wave_size(target: Target) -> int:
    groups, size, _ = _HOST_SIZES if target.code.program.on_host else _SIZES
    return groups * size


def glance(seed: Array, target: Target) -> Glance:
    target, term_evals = sources.with_term_starts(seed, target)
    on_host, starts = target.code.program.on_host, target.confine(target.starts)
    groups, size, width = _HOST_SIZES if on_host else _SIZES

    def wave(so_far: Glance) -> Glance:
        known = so_far.modes
        points = unfused(_scattered(fold(seed, so_far.waves), target, known, groups, size))
        scores, hits = _scored(target, known, points)
        best = lax.argmax(scores.reshape(size, groups), 0, jnp.int32) * groups + np.arange(groups)
        points = jnp.concatenate([starts, take(points, (..., best))], 1)
        wanted = jnp.append(jnp.full(starts.shape[1], so_far.waves == 0), scores[best] > -jnp.inf)
        shape = bfgs.shape_of(target, known[0])
        left = target.after(so_far.num_evals + scores.size)
        ends = bfgs.ascend(left, points, wanted, shape, width=width, by_differences=on_host)
        modes, fresh, cost = _entered(target, known, ends)

        waves, count = so_far.waves + 1, (modes.weighty & modes.settled).sum(dtype=jnp.int32)
        fresh &= (count > 1) | (waves > 1)
        # A mode that a term led to says nothing of how hard the others are to find.
        hits = jnp.where(count > target.num_terms, hits * (waves - 1), ENOUGH_HITS)
        few = (waves * groups < _CLIMBS_PER_MODE * count) | (hits * count < ENOUGH_HITS)
        return Glance(
            modes=modes,
            waves=waves,
            going=fresh | (few & (count > 0)) | (waves < _WAVES[0] - on_host),
            unfinished=fresh | (hits < TOO_FEW_HITS),
            num_evals=so_far.num_evals + scores.size + ends.num_evals + cost,
        )

    def going(so_far: Glance) -> Array:
        return so_far.going & (so_far.waves < _WAVES[1]) & (so_far.num_evals < target.max_evals)

    modes, yes = Modes.empty(SLOTS, target), jnp.asarray(True)
    start = Glance(modes=modes, waves=jnp.int32(0), going=yes, unfinished=yes, num_evals=term_evals)
    return loop(going, wave, start)


def _scattered(seed: Array, target: Target, modes: Modes, groups: int, size: int) -> Array:
    """A group has one scale, so that the slope of a far mode need not compete with a near peak."""
    lower, upper = target.lower[:, None], target.upper[:, None]
    unit = uniform(scrambled(seed, 0, target.dim * size * groups), target.dtype)
    unit, group = unit.reshape(target.dim, -1), np.arange(size * groups) % groups
    scale = np.logspace(*_DECADES, groups, dtype=target.dtype)[group]
    points = jnp.clip(0.0, lower, upper) + scale * (2 * unit - 1)
    points = jnp.where(points < lower, 2 * lower - points, points)
    points = jnp.where(points > upper, 2 * upper - points, points)
    even = jnp.isfinite(upper - lower) & ((group % 8 > 0) | (scale > upper - lower))
    points = jnp.where(even, lower + (upper - lower) * unit, points)
    near = sources.around(seed, jnp.int32(1), target, modes, len(group))
    guided = (modes.plausible & modes.heavy).any() & (group % 5 > 0)
    return target.confine(jnp.where(guided, near, points))


def _scored(target: Target, modes: Modes, points: Array) -> tuple[Array, Array]:
    """How far each point stands out, and how many would have led to the mode hardest to find."""
    values = lifted(target, points, target.raw(points))
    heights = modes.log_f + log_clearance(target, modes.peaks.T)
    ceiling, next_ceiling, owner = modes.ceilings(heights, points)
    leading = (values <= ceiling + _NEWS) & (values > next_ceiling)
    hits = (leading & (owner == np.arange(SLOTS)[:, None])).sum(1, dtype=jnp.int32)
    allowance = target.dim / 2 * jnp.log(2 + take(heights, owner) - ceiling)
    scores = jnp.where(values > ceiling, values + jnp.nan_to_num(allowance, posinf=0.0), -jnp.inf)
    # A peak on another's slope says nothing of how hard modes are to find.
    apart = modes.settled & _matter(modes, modes)
    apart &= heights > modes.ceilings(heights, modes.peaks.T)[1] + _NEWS
    return scores, jnp.where(apart & (apart.sum() > 1), hits, len(values)).min()


def _matter(some: Modes, modes: Modes) -> Array:
    return some.log_mass > jax.nn.logsumexp(modes.log_mass) - _NEWS


def _entered(target: Target, modes: Modes, ends: bfgs.Ends) -> tuple[Modes, Array, Array]:
    """The table with the ends in it, whether any brought new mass, and the evaluations spent."""
    points, on_host = target.confine(ends.points), target.code.program.on_host
    clearance = log_clearance(target, points)
    depth = NEGLIGIBLE + _WIDER * target.dim * ends.converged
    waiting = (
        ends.values - clearance > jnp.fmax((ends.values - clearance).max(), modes.log_f[0]) - depth
    )

    def enter(carry: tuple[Modes, Array, Array, Array]) -> tuple[Modes, Array, Array, Array]:
        modes, waiting, fresh, count = carry
        at = jnp.where(waiting, ends.values, -jnp.inf).argmax()
        factor = _measured(target, points[:, at, None], ends.covariance[..., at])
        found = Modes.of(points[:, at][None], (ends.values - clearance)[at, None], factor[None])
        found = found.replace(settled=ends.converged[at, None])
        modes, new, _ = modes.merged(found)
        fresh |= (new & found.settled & _matter(found, modes))[0]
        waiting &= ends.values > found.ceilings(ends.values[at, None], points)[0]
        return modes, waiting.at[at].set(False), fresh, count + 1

    start = modes, waiting, jnp.asarray(False), jnp.int32(0)
    modes, _, fresh, count = loop(lambda c: c[1].any() & (c[3] < SLOTS), enter, start)
    return modes, fresh, count * (1 + target.dim) ** (1 + on_host)


def _measured(target: Target, peak: Array, guess: Array) -> Array:
    """The Cholesky factor of a peak's covariance, by differences of the gradient."""
    on_host, eye = target.code.program.on_host, np.eye(target.dim, dtype=target.dtype)
    frame = cholesky(guess, _UNKNOWN_WIDTH * eye)  # a long climb can round its way out of any shape
    step = _HOST_STEP if on_host else _STEP
    x = unfused(moved(target, peak, jnp.pad(step * frame, ((0, 0), (1, 0)))))
    widths = jnp.diagonal(frame)[:, None]
    slopes = (differenced(target, x, widths) if on_host else evaluate(target, x))[1]
    bend = dot(frame.T, slopes[:, :1] - slopes[:, 1:]) / step
    # Factored from its last row up, so that the factor of its inverse is lower triangular.
    root = cholesky(((bend + bend.T) / 2 + eye / _MOST_WIDENING**2)[::-1, ::-1], eye)
    return units(target, peak)[0] * dot(frame, invert_lower(root[None])[0].T[::-1, ::-1])
