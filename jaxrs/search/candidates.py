"""Choose the candidates of the mode search, which are the starting points of local optimisation.

They come from the user's `starts` (`given`), from the terms of a density that is a sum
(`term_peaks`), from small scans in one or two dimensions (`hilltops`), and from sweeps (`sweep`).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.terms import MAX_TERMS
from jaxrs.core.arrays import diagonal, fold_rows, masked, spacing, take, unfused
from jaxrs.core.bits import fold, low_discrepancy_words, scrambled, uniform
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.runtime.phases import Request, iterate, phase, size
from jaxrs.search import gradient
from jaxrs.search.config import MANY_DIMS, SearchConfig
from jaxrs.search.modes import Modes
from jaxrs.search.scan import prominence, scan_points
from jaxrs.search.unbounded import bounded, height, moved, offset, units

# The range of log10 of the distance from the main mode, in its widths, at which to look around it.
_NEAR_DECADES = 0.5, 3.0


class Candidates(Pytree):
    """Points that are waiting for local optimisation. They lie on the last axis."""

    points: Array  # (dim, count)
    values: Array  # (count,), their heights
    steps: Array  # (dim, count), the initial step length along each axis
    priority: Array  # (count,), highest first; -inf once the candidate is used or dropped
    required: Array  # (count,), whether to optimise it even if the known modes explain it


class Sweep(Pytree):
    """The state of a sweep, which keeps the best point of each of several groups."""

    best: Array  # (dim + 2, groups): each group's best point, its height and its score
    hits: Array  # (slots,), the points that would have led to each mode had it not been known
    points: Array  # (dim, batch), the points that were last requested
    raw: Array  # (batch,), the log density of the batch that was last evaluated
    batches: Array  # the number of batches evaluated, counting the initial single point as one


def term_peaks(seed: Array, target: Target, tries: int) -> tuple[Any, Any]:
    """Maximise each term of a sum separately, from at least `tries` starts for each.

    No other term can hide a term that is maximised alone, so its gradient leads to its peak from
    anywhere. Returns the peaks, with term j in column j of `(dim, MAX_TERMS)`, and the evaluations
    spent. If the density is not a sum, there are no columns.
    """
    count = target.code.num_terms
    if count == 1:
        return target.starts[:, :0], np.int32(0)
    index = np.arange(64 if tries * count <= 64 else tries * MAX_TERMS)
    terms, wanted = (index % count).astype(target.dtype), index < max(tries * count, 64)
    points = _moderate_points(seed, target, len(index))
    ends, num_evals = gradient.ascend(target, points, wanted, target.max_evals, False, None, terms)
    return _best_of_each_term(ends, terms), num_evals


@phase
def _moderate_points(seed: Array, target: Target, count: int) -> Array:
    """Return `count` points of a scan, preferring those at moderate scales."""
    points, steps = scan_points(seed, target, 4 * count, groups=2)
    usual = _is_moderate(jnp.log(steps / _sizes(target)))
    return take(points, (..., lax.top_k(usual.astype(jnp.float32), count)[1]))


@phase
def _best_of_each_term(ends: gradient.Ascent, terms: Array) -> Array:
    own = terms == np.arange(MAX_TERMS)[:, None]
    return take(ends.points, (..., masked(own, jnp.fmax(ends.values, -1e30)).argmax(1)))


def given(target: Target, points: Any, count: Any) -> Candidates:
    """Evaluate the first `count` of these points, and return them as required candidates."""
    points = _confined(target, points)
    return _required_candidates(target, points, target.raw(points, count), count)


_confined = phase(Target.confine)


@phase
def _required_candidates(target: Target, points: Array, raw: Array, count: Array) -> Candidates:
    # Short initial steps keep the optimiser on the peak that a start was meant for.
    steps = 1e-5 * jnp.where(points == 0, _sizes(target), abs(points))
    used, values = jnp.arange(len(raw)) < count, height(target, points, raw)
    priority = masked(used, jnp.fmax(values, -1e30))
    return Candidates(points=points, values=values, steps=steps, priority=priority, required=used)


def hilltops(
    seed: Array, target: Target, modes: Modes, first: Any, config: SearchConfig
) -> tuple[Candidates, tuple[Array, Array], Any]:
    """Make a small scan, and return the points that look like local maxima as candidates.

    The `first` scan covers the whole domain, and the second surrounds the main mode. Also returns
    the scan's points with their log density, and the evaluations spent.
    """
    request, steps = _small_scan(seed, target, modes, first, config)
    raw = target.raw(*request)
    found = _local_maxima_jitted(target, modes, request, raw, steps, first, config)
    return found, (request.points, raw), size(request)


@phase
def _small_scan(
    seed: Array, target: Target, modes: Modes, first: Array, config: SearchConfig
) -> tuple[Request, Array]:
    """Return the request for the points of `hilltops`, and an initial step length at each."""
    count, index = config.scan // 4 * target.dim, np.arange(config.scan)
    far, steps = scan_points(seed, target, config.scan)
    signed = 2 * uniform(low_discrepancy_words(seed, target.dim, config.scan), target.dtype) - 1
    radius = fold_rows(jnp.maximum, jnp.abs(signed)) + 1e-6
    near = _near_main(target, modes, signed / radius, radius**target.dim)
    near_steps = 0.02 * jnp.abs(near - modes.peaks[0, :, None]).max(0) + spacing(near)
    request = Request(jnp.where(first, far, near), first | (index < count))
    return request, jnp.where(first, steps, near_steps)


def _local_maxima(
    target: Target,
    modes: Modes,
    request: Request,
    raw: Array,
    steps: Array,
    first: Array,
    config: SearchConfig,
) -> Candidates:
    """Pick the most prominent points of a small scan, up to `config.width` of them.

    After the first scan, a point must be more prominent, and not be explained by a known mode.
    """
    points, sizes = request.points, _sizes(target)
    values = height(target, points, raw)
    log_steps = jnp.log(steps / sizes)
    # A slight preference for larger scales breaks ties among points that are too near the origin
    # for their values to differ.
    tilted = values + 0.01 / target.dim * fold_rows(jnp.add, log_steps)
    score = prominence(points / sizes, tilted, fold_rows(jnp.add, steps / sizes), request.wanted)
    # If the first scan has too few local maxima, points at moderate scales make up the number.
    spare = first & _is_moderate(log_steps) & jnp.isfinite(values)
    unexplained = values > modes.ceilings(target, points)[0]
    new = unexplained & (score >= 4 + 4 * target.dim)
    wanted = jnp.where(first, score >= config.prominence, new)
    score = jnp.where(wanted, score, spare - 1.0)
    score, best = lax.top_k(score.astype(jnp.float32), config.candidates)
    used = (score >= 0) & (np.arange(len(best)) < config.width)
    points, values, steps = (take(rows, (..., best)) for rows in (points, values, steps))
    priority = masked(used, values)
    return Candidates(points=points, values=values, steps=steps, priority=priority, required=used)


_local_maxima_jitted = phase(_local_maxima, calls=20)


def _sizes(target: Target) -> Array:
    """Return the length of each axis, `(dim, 1)`, with 1 in place of an infinite length."""
    least, greatest = target.interior()
    return jnp.where(jnp.isfinite(target.upper - target.lower), greatest - least, 1.0)[:, None]


def _is_moderate(log_steps: Array) -> Array:
    """Flag the points of a scan that lie at moderate scales, from which optimisation is quick."""
    return fold_rows(jnp.logical_and, jnp.abs(log_steps + 2.5) < 4)


def sweep(
    seed: Array, target: Target, modes: Modes, batches: Any, first: Any, config: SearchConfig
) -> tuple[Candidates, tuple[Array, Array], Any, Array]:
    """Evaluate `batches` batches, and keep the best of the points that no known mode explains.

    The `first` sweep is a scan of the whole domain. Returns the candidates, the last batch's points
    with their log density, the evaluations spent, and the number of points that would have led to
    the mode that is hardest to find.
    """
    operands = seed, target, modes, batches, first, config
    end, num_evals = iterate(target, _next_batch, _first_batch(*operands), *operands, max_evals=2e9)
    found, hits = _finish_sweep(target, modes, end, first, config)
    return found, (end.points, end.raw), num_evals, hits


@phase
def _first_batch(
    seed: Array, target: Target, modes: Modes, batches: Array, first: Array, config: SearchConfig
) -> tuple[Sweep, Request]:
    """Return the initial state of a sweep, and a request for a single point.

    The real batches all come from `_next_batch`, so that the code that places them is compiled
    once.
    """
    points = target.confine(jnp.zeros((target.dim, config.batch), target.dtype))
    state = Sweep(
        best=jnp.full((target.dim + 2, config.candidates), -jnp.inf, target.dtype),
        hits=jnp.zeros(len(modes.log_f), jnp.int32),
        points=points,
        raw=points[0],
        batches=jnp.zeros((), jnp.int32),
    )
    return state, Request(points, np.arange(config.batch) == 0)


@phase
def _next_batch(
    state: Sweep,
    raw: Array,
    seed: Array,
    target: Target,
    modes: Modes,
    batches: Array,
    first: Array,
    config: SearchConfig,
) -> tuple[Sweep, Request]:
    """Update the hits and each group's best point from one batch, and request the next batch."""
    groups, values = config.candidates, height(target, state.points, raw)
    ceiling, next_ceiling, owner = modes.ceilings(target, state.points)
    hits = state.hits.at[owner].add((values <= ceiling) & (values > next_ceiling))
    # Add a bonus for distance from the known modes. Otherwise all the best points would lie in the
    # heavy tail of one of them.
    allowance = target.dim / 2 * jnp.log(2 + take(modes.heights(target), owner) - ceiling)
    scores = values + jnp.nan_to_num(allowance, posinf=0.0)
    scores = masked(values > ceiling, scores)
    # Each group keeps its own best point, so that no one peak can supply all the candidates.
    rows = jnp.concatenate([state.best, jnp.vstack([state.points, values, scores])], 1)
    best = lax.argmax(rows[-1].reshape(-1, groups), 0, jnp.int32) * groups + np.arange(groups)

    going = state.batches < batches
    points = unfused(_scattered(seed, state.batches, target, modes, first, config))
    state = Sweep(
        best=take(rows, (..., best)),
        hits=hits,
        points=jnp.where(going, points, state.points),
        raw=raw,
        batches=state.batches + 1,
    )
    return state, Request(points, jnp.full(config.batch, going))


@phase
def _finish_sweep(
    target: Target, modes: Modes, end: Sweep, first: Array, config: SearchConfig
) -> tuple[Candidates, Array]:
    """Return a finished sweep's candidates, and its hits on the mode that is hardest to find."""
    points, values = target.confine(end.best[:-2]), end.best[-2]
    # The scan keeps at most 64 candidates, since no mode is known yet to explain any of them.
    rivals = values.reshape(min(len(values), 64), -1)
    used = (~first | (np.arange(rivals.shape[1]) == rivals.argmax(1, keepdims=True))).ravel()
    # A light peak, or one on the flank of another, says nothing about how hard modes are to find.
    own = modes.resolved & (modes.heights(target) > modes.ceilings(target, modes.peaks.T)[1])
    # Make the initial steps too short to leave a peak that is as narrow as the narrowest known.
    widths = jnp.where(own[:, None], diagonal(modes.factors), jnp.inf).min(0)
    unknown = 0.02 * jnp.minimum(jnp.abs(points), _sizes(target) + jnp.abs(points).max(0) / 8)
    steps = jnp.where(modes.live[0], jnp.minimum(widths, modes.reach[0])[:, None] / 2, unknown)
    found = Candidates(
        points=points,
        values=values,
        steps=steps,
        priority=masked(used & (end.best[-1] > -jnp.inf), values),
        required=jnp.zeros(len(values), bool),
    )
    return found, jnp.where(own & modes.heavy, end.hits, end.batches * config.batch).min()


def _scattered(
    seed: Array, batch: Array, target: Target, modes: Modes, first: Array, config: SearchConfig
) -> Array:
    """Return the points of batch number `batch` of a sweep, `(dim, config.batch)`.

    In the first sweep, all of them scan the whole domain. After that, one group in eight does so,
    and one in eight surrounds the main mode. The others lie where another mode is likely, given
    those that are known.
    """
    dim, size, own_seed = target.dim, config.batch, fold(seed, batch)
    group = np.arange(size) % config.candidates
    words = scrambled(own_seed, 1, (dim + 3) * size).reshape(-1, size)
    unit, normal = uniform(words[:2], target.dtype), normal_of(words[2:], target.dtype)
    share = (group.astype(target.dtype) + unit[0]) / config.candidates
    near = _near_main(target, modes, normal[1:] / dim**0.5, share)
    if dim < MANY_DIMS:
        likely = _box(
            target, modes, uniform(low_discrepancy_words(seed, dim, size, batch * size), float)
        )
    else:
        likely = _like_known_modes(target, modes, unit, normal)
    far = scan_points(own_seed, target, size, config.candidates)[0]
    return jnp.where(first | (group % 8 == 0), far, jnp.where(group % 8 == 4, near, likely))


def _widths(target: Target, modes: Modes) -> Array:
    """Return each mode's standard deviation along each axis of y, `(dim, slots)`."""
    return jnp.sqrt((modes.factors**2).sum(2)).T / units(target, target.confine(modes.peaks.T))[0]


def _near_main(target: Target, modes: Modes, directions: Array, share: Array) -> Array:
    """Return points at log-spaced distances from the main mode, as `share` runs from 0 to 1."""
    main, (least, most) = modes[:1], _NEAR_DECADES
    steps = _widths(target, main) * directions * 10 ** (least + (most - least) * share)
    return moved(target, target.confine(main.peaks.T), steps)


def _box(target: Target, modes: Modes, unit: Array) -> Array:
    """Map points of the unit cube to a box that surrounds the known modes."""
    real, (least, greatest) = modes.plausible[:, None], target.interior()
    lower = jnp.where(real, modes.peaks - 3 * modes.reach, jnp.inf).min(0)
    upper = masked(real, modes.peaks + 3 * modes.reach).max(0)
    # Leave room for more modes on every side, while the volume grows only a few times.
    room = (upper - lower) / max(target.dim, 2)
    lower, upper = jnp.maximum(lower - room, least), jnp.minimum(upper + room, greatest)
    return target.confine(lower[:, None] + (upper - lower)[:, None] * unit)


def _like_known_modes(target: Target, modes: Modes, unit: Array, normal: Array) -> Array:
    """Draw points from a normal model of where the known heavy modes lie.

    Half the points are centred on the modes' centroid, and half on the origin. Half use the modes'
    spread in each coordinate, and half pool those spreads, which a few modes estimate poorly.
    `unit` holds uniforms, `(2, count)`, and `normal` holds standard normals, `(dim + 1, count)`.
    """
    dim, index, heavy = target.dim, np.arange(unit.shape[1]), modes.heavy
    peaks, count = target.confine(modes.peaks.T), heavy.sum().astype(target.dtype)
    main = peaks[:, :1]

    def mean(rows: Array) -> Array:
        return jnp.where(heavy, rows, 0).sum(1, keepdims=True) / count

    places, widths = offset(target, main, peaks), mean(_widths(target, modes))
    centroid, fixed = mean(places), bounded(target) | ((index % 2 == 0) & (count > 1))
    variance = mean((places - centroid) ** 2)
    alone = jnp.where(count > 1, variance * (count + 1) / (count - 1), 1)
    variance = 1 + jnp.where(fixed, alone, variance + (centroid + main) ** 2) / widths**2
    variance = jnp.where(index // 8 % 2 == 0, variance, variance.mean(0))
    scale = widths * jnp.exp(0.25 * normal[0])
    step = jnp.where(fixed, centroid, -main) + jnp.sqrt(variance) * scale * normal[1:]
    # Modes often differ by one shift in a run of adjacent coordinates, so some points try that.
    axis = (np.arange(dim, dtype=target.dtype)[:, None] + 0.5) / dim
    run = (axis > 2 * unit[0] - 1) & (axis < 2 * unit[1])
    return moved(target, main, jnp.where(index % 17 == 0, run * 6 * normal[1] * scale, step))
