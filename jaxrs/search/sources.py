"""Where the search gets points to climb from: a sum's terms, the first scan, and sweeps.

In quotes are the kinds of target on the scoreboard that do worse without a rule.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrs.compiler.marks import on_need
from jaxrs.compiler.terms import MAX_TERMS
from jaxrs.core.arrays import fold_rows, take
from jaxrs.core.bits import fold, scrambled, spread_words, uniform
from jaxrs.core.pytree import loop
from jaxrs.core.target import Target
from jaxrs.search import bfgs
from jaxrs.search.modes import Modes
from jaxrs.search.pool import SLOTS, Pool
from jaxrs.search.scan import lifted, log_clearance, prominence, scan_points
from jaxrs.search.unbounded import bounded, moved, offset, units

MANY_DIMS = 5  # from here no scan resolves a mode, and the gradient repays its compiling
SLAB = 4096  # points in each part of a sweep
_TRIES = 4  # the fewest climbs on a term: one may start too far out, or end on a lesser peak
_LEADERS = 64
_SCOUTS = 64  # points of a slab that are climbed from however low, if unexplained: "no terms, far"


def with_term_starts(seed: Array, target: Target) -> tuple[Target, Array]:
    """The target with a start on each term, after the user's, and the evaluations spent.

    A term alone has no other to hide under, so its slope leads to it from anywhere.
    """
    no_cost = jnp.zeros((), jnp.int32)
    if target.asks_host:
        starts, cost = on_need(target.num_terms > 1, _pad, (target.starts, no_cost), seed, target)
    elif target.num_terms > 1:
        peaks, cost = _term_peaks(seed, target)
        starts = jnp.concatenate([target.starts, peaks[:, : target.num_terms]], 1)
    else:
        return target, no_cost
    return target.replace(starts=starts), cost


def _pad(_: tuple[Array, Array], seed: Array, target: Target) -> tuple[Array, Array]:
    """Write the terms' peaks over the padding of the starts."""
    peaks, cost = _term_peaks(seed, target)
    term = np.arange(target.starts.shape[1], dtype=np.int32) - target.num_starts
    own = take(peaks, (..., jnp.clip(term, 0, MAX_TERMS - 1)))
    return jnp.where((term >= 0) & (term < target.num_terms), own, target.starts), cost


def _term_peaks(seed: Array, target: Target) -> tuple[Array, Array]:
    points, steps = scan_points(seed, target, 4 * _TRIES * MAX_TERMS, regular=False)
    usual = _is_everyday(jnp.log(steps / _sizes(target)))
    points = take(points, (..., lax.top_k(usual.astype(jnp.float32), _TRIES * MAX_TERMS)[1]))
    climb = np.arange(points.shape[1], dtype=np.int32)
    terms = jnp.asarray(climb % target.num_terms)
    wanted = jnp.maximum(_TRIES * target.num_terms, bfgs.LANES) > climb
    ends = bfgs.ascend(target, points, wanted, None, terms)
    best = jnp.where(terms == np.arange(MAX_TERMS)[:, None], ends.values, -jnp.inf).argmax(1)
    peaks = jnp.where(ends.values > -jnp.inf, ends.points, points)
    return take(peaks, (..., best)), ends.num_evals


def first_pool(target: Target, points: Array, raw: Array, steps: Array, lanes: int) -> Pool:
    """From the `points` of a scan, which `steps` are for, and of the starts that follow them."""
    count, values = steps.shape[1], lifted(target, points, raw)
    if target.dim < MANY_DIMS:
        chosen = _hilltops(target, points[:, :count], values[:count], steps, lanes)
    else:
        chosen = lax.argmax(values[:count].reshape(-1, _LEADERS), 0, jnp.int32)
        chosen = chosen * _LEADERS + np.arange(_LEADERS, dtype=np.int32)
    # Short first steps keep a lane on the peak that a start points at.
    starts = points[:, count:]
    steps = jnp.concatenate([steps, 1e-5 * jnp.where(starts == 0, _sizes(target), abs(starts))], 1)
    given = np.arange(starts.shape[1], dtype=np.int32)
    index = jnp.concatenate([jnp.pad(chosen, (0, SLOTS - len(chosen))), count + given])
    slot = np.arange(len(index))
    used = (slot < len(chosen)) | ((slot >= SLOTS) & (slot < SLOTS + target.num_starts))
    points, steps, values = (take(rows, (..., index)) for rows in (points, steps, values))
    owed = (slot >= SLOTS) | (target.dim < MANY_DIMS)  # a start or a hilltop is climbed regardless
    rank = jnp.where(owed, jnp.inf, jnp.maximum(values, -1e30))
    return Pool(points=points, steps=steps, values=values, rank=jnp.where(used, rank, -jnp.inf))


def _sizes(target: Target) -> Array:
    """The length of each bounded axis, and 1 for any other."""
    least, greatest = target.interior()
    return jnp.where(jnp.isfinite(target.upper - target.lower), greatest - least, 1.0)[:, None]


def _is_everyday(log_steps: Array) -> Array:
    """Which points of a scan lie at everyday scales, from where a climb settles quickly."""
    return fold_rows(jnp.logical_and, jnp.abs(log_steps + 2.5) < 4)


def _hilltops(target: Target, points: Array, values: Array, steps: Array, lanes: int) -> Array:
    """The points of a scan that look most like the tops of separate hills."""
    dim, sizes = len(points), _sizes(target)
    log_steps = jnp.log(steps / sizes)
    # The tilt breaks ties among points too near the origin to differ: "no terms, 1-D to 4-D".
    tilted = values + 0.01 / dim * fold_rows(jnp.add, log_steps)
    score = prominence(points / sizes, tilted, fold_rows(jnp.add, steps / sizes))
    # Lanes with no peak to go to start at everyday scales.
    everyday = _is_everyday(log_steps) & jnp.isfinite(values)
    score = jnp.maximum(score, jnp.where(everyday, 2.9, -1.0))
    return lax.top_k(score.astype(jnp.float32), lanes)[1]


def swept(
    seed: Array, target: Target, modes: Modes, pool: Pool, slabs: Array
) -> tuple[Pool, Array]:
    """Refill the pool with the highest points of a sweep that the known modes do not explain.

    Also counts the points that would have led to the hardest one to find, had it not been known.
    """
    dim, heights = target.dim, modes.log_f + log_clearance(target, modes.peaks.T)

    # In many dimensions a scan can meet only the slope of a far mode, and a few points do that.
    scanned = SLAB // 4 if dim < MANY_DIMS else _SCOUTS

    def next_slab(carry: tuple) -> tuple:
        slab, kept, hits = carry
        far = scan_points(fold(fold(seed, slab), 1), target, scanned, regular=False)[0]
        near = around(seed, slab, target, modes, SLAB - scanned)
        points = target.confine(jnp.concatenate([far, near], 1))
        values = lifted(target, points, target.raw(points))
        ceiling, next_ceiling, owner = modes.ceilings(heights, points)
        hits = hits.at[owner].add((values <= ceiling) & (values > next_ceiling))
        # Allow for distance, or a heavy tail would hold all the best points: "no terms, Student".
        scores = values + dim / 2 * jnp.log(2 + take(heights, owner) - ceiling)
        scores = jnp.where(np.arange(SLAB) < _SCOUTS, jnp.inf, jnp.nan_to_num(scores, posinf=0.0))
        scores = jnp.where(values > ceiling, scores, -jnp.inf)
        # Each slot keeps the best of its own share, so that no one hill can fill the pool.
        rows = jnp.concatenate([kept, jnp.concatenate([points, values[None], scores[None]])], 1)
        best = lax.argmax(rows[-1].reshape(-1, SLOTS), 0, jnp.int32) * SLOTS + np.arange(SLOTS)
        return slab + 1, take(rows, (..., best)), hits

    nothing, hits = jnp.full((2, SLOTS), -jnp.inf, target.dtype), jnp.zeros(len(heights), jnp.int32)
    start = jnp.zeros((), jnp.int32), jnp.concatenate([pool.points[:, :SLOTS], nothing]), hits
    _, kept, hits = loop(lambda carry: carry[0] < slabs, next_slab, start)
    points, values = kept[:dim], kept[dim]
    # A climb that stopped on another mode's slope says nothing of how hard modes are to find.
    own = modes.real & (heights > modes.ceilings(heights, modes.peaks.T)[1])
    # First steps too short to leave a peak like the narrowest.
    widths = jnp.where(own[:, None], jnp.diagonal(modes.factors, 0, 1, 2), jnp.inf)
    steps = jnp.broadcast_to(jnp.minimum(widths.min(0), modes.reach[0])[:, None] / 2, (dim, SLOTS))
    pool = Pool(
        points=pool.points.at[:, :SLOTS].set(points),
        steps=pool.steps.at[:, :SLOTS].set(steps),
        values=pool.values.at[:SLOTS].set(values),
        rank=jnp.pad(values, (0, len(pool.rank) - SLOTS), constant_values=-jnp.inf),
    )
    return pool, jnp.where(own, hits, slabs * SLAB).min()


def around(seed: Array, slab: Array, target: Target, modes: Modes, size: int) -> Array:
    """Points where another mode may be."""
    return (_box if target.dim < MANY_DIMS else _cloud)(seed, slab, target, modes, size)


def _box(seed: Array, slab: Array, target: Target, modes: Modes, size: int) -> Array:
    """Points that fill the box around the modes evenly."""
    real, (least, greatest) = modes.plausible[:, None], target.interior()
    lower = jnp.where(real, modes.peaks - 3 * modes.reach, jnp.inf).min(0)
    upper = jnp.where(real, modes.peaks + 3 * modes.reach, -jnp.inf).max(0)
    room = (upper - lower) / max(target.dim, 2)  # for more on every side, in a few times the volume
    lower, upper = jnp.maximum(lower - room, least), jnp.minimum(upper + room, greatest)
    unit = uniform(spread_words(seed, target.dim, size, slab * size), target.dtype)
    return lower[:, None] + (upper - lower)[:, None] * unit


def _cloud(seed: Array, slab: Array, target: Target, modes: Modes, size: int) -> Array:
    """Where one more mode would lie, if it were drawn as the known ones were.

    Half the points lie about their centroid, and half about the origin. Half spread each coordinate
    as the modes do, and half pool those spreads, which a few modes tell little of.
    """
    dim, lane, heavy = target.dim, np.arange(size), modes.heavy
    peaks, count = target.confine(modes.peaks.T), heavy.sum().astype(target.dtype)
    main = peaks[:, :1]

    def mean(rows: Array) -> Array:
        return jnp.where(heavy, rows, 0).sum(1, keepdims=True) / count

    places = offset(target, main, peaks)
    widths = mean(jnp.sqrt((modes.factors**2).sum(2)).T / units(target, peaks)[0])
    centroid, fixed = mean(places), bounded(target) | ((lane % 2 == 0) & (count > 1))
    centre = jnp.where(fixed, centroid, -main)
    variance = mean((places - centroid) ** 2)
    alone = jnp.where(count > 1, variance * (count + 1) / (count - 1), 1)
    variance = jnp.where(fixed, alone, variance + (centroid + main) ** 2)
    variance = 1 + variance / widths**2
    variance = jnp.where(lane % 4 < 2, variance, variance.mean(0))
    words = scrambled(fold(seed, slab), 0, (dim + 2) * size)
    unit = uniform(words, target.dtype).reshape(-1, size)
    normal = ndtri(jnp.clip(unit, 1e-6, 1 - 1e-6))
    scale = jnp.exp(0.25 * normal[0])
    step = centre + widths * jnp.sqrt(variance) * scale * normal[2:]
    # Modes often differ by a run of coordinates that move as one: "no terms, symmetric".
    axis = (np.arange(dim)[:, None] + 0.5) / dim
    run = (axis > 2 * unit[2] - 1) & (axis < 2 * unit[3])
    step = jnp.where(lane % 17 == 0, run * widths * 6 * normal[1] * scale, step)
    return moved(target, main, step)
