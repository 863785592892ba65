"""Where the mode search gets its starts: the user's, a sum's terms, a scan, and further sweeps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.terms import MAX_TERMS
from jaxrs.core.arrays import fold_rows, spacing, take, unfused
from jaxrs.core.bits import fold, scrambled, spread_words, uniform
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.runtime.phases import Request, iterate, phase, size
from jaxrs.search import gradient
from jaxrs.search.config import MANY_DIMS, SearchConfig
from jaxrs.search.modes import Modes
from jaxrs.search.scan import prominence, scan_points
from jaxrs.search.unbounded import bounded, height, moved, offset, units

_NEAR_DECADES = 0.5, 3.0  # of the distances, in its widths, at which to look around the main mode


class Candidates(Pytree):
    """Points that wait for local optimisation. They lie on the last axis."""

    points: Array  # (dim, count)
    values: Array  # as `height` gives them
    steps: Array  # (dim, count), the first to try along each axis
    priority: Array  # -inf once it is used or dropped
    required: Array  # it must be optimised, even if the known modes explain its value


class Sweep(Pytree):
    """The state of a sweep, which keeps the best point of each of several groups."""

    best: Array  # (dim + 2, groups): the points, their values and their scores
    hits: Array  # for each mode, the points that would have led to it had it not been known
    points: Array  # (dim, batch), the last that were asked for
    raw: Array  # the values of the batch before
    batches: Array


def term_peaks(seed: Array, target: Target, tries: int) -> tuple[Any, Any]:
    """A peak of each term of a sum, `(dim, terms)`, and the evaluations spent.

    A term alone has no other to hide under, so its gradient leads to it from anywhere.
    """
    count = target.code.num_terms
    if count == 1:
        return target.starts[:, :0], np.int32(0)
    index = np.arange(64 if tries * count <= 64 else tries * MAX_TERMS)
    terms, wanted = (index % count).astype(target.dtype), index < max(tries * count, 64)
    points = _everyday_points(seed, target, len(index))
    ends, num_evals = gradient.ascend(target, points, wanted, target.max_evals, False, None, terms)
    return _best_of_each_term(ends, terms), num_evals


@phase
def _everyday_points(seed: Array, target: Target, count: int) -> Array:
    points, steps = scan_points(seed, target, 4 * count, groups=2)
    usual = _is_everyday(jnp.log(steps / _sizes(target)))
    return take(points, (..., lax.top_k(usual.astype(jnp.float32), count)[1]))


@phase
def _best_of_each_term(ends: gradient.Ascent, terms: Array) -> Array:
    own = terms == np.arange(MAX_TERMS)[:, None]
    return take(
        ends.points, (..., jnp.where(own, jnp.fmax(ends.values, -1e30), -jnp.inf).argmax(1))
    )


def given(target: Target, points: Any, count: Any) -> Candidates:
    """The first `count` of these starts."""
    points = _confined(target, points)
    return _required(target, points, target.raw(points, count), count)


_confined = phase(Target.confine)


@phase
def _required(target: Target, points: Array, raw: Array, count: Array) -> Candidates:
    # Short first steps keep the optimiser on the peak that a start points at.
    steps = 1e-5 * jnp.where(points == 0, _sizes(target), abs(points))
    used, values = jnp.arange(len(raw)) < count, height(target, points, raw)
    priority = jnp.where(used, jnp.fmax(values, -1e30), -jnp.inf)
    return Candidates(points=points, values=values, steps=steps, priority=priority, required=used)


def hilltops(
    seed: Array, target: Target, modes: Modes, first: Any, config: SearchConfig
) -> tuple[Candidates, tuple[Array, Array], Any]:
    """The local maxima of the first scan, or else of a small one around the main mode.

    Also gives the scan's points and values, and the evaluations spent.
    """
    request, steps = _small_scan(seed, target, modes, first, config)
    raw = target.raw(*request)
    found = _prominent(target, modes, request, raw, steps, first, config)
    return found, (request.points, raw), size(request)


@phase
def _small_scan(
    seed: Array, target: Target, modes: Modes, first: Array, config: SearchConfig
) -> tuple[Request, Array]:
    count, index = config.scan // 4 * target.dim, np.arange(config.scan)
    far, steps = scan_points(seed, target, config.scan)
    signed = 2 * uniform(spread_words(seed, target.dim, config.scan), target.dtype) - 1
    radius = fold_rows(jnp.maximum, jnp.abs(signed)) + 1e-6
    near = _near_main(target, modes, signed / radius, radius**target.dim)
    near_steps = 0.02 * jnp.abs(near - modes.peaks[0, :, None]).max(0) + spacing(near)
    request = Request(jnp.where(first, far, near), first | (index < count))
    return request, jnp.where(first, steps, near_steps)


def _top_of_hills(
    target: Target,
    modes: Modes,
    request: Request,
    raw: Array,
    steps: Array,
    first: Array,
    config: SearchConfig,
) -> Candidates:
    points, sizes = request.points, _sizes(target)
    values = height(target, points, raw)
    log_steps = jnp.log(steps / sizes)
    # The tilt breaks ties among points that are too near the origin to differ.
    tilted = values + 0.01 / target.dim * fold_rows(jnp.add, log_steps)
    score = prominence(points / sizes, tilted, fold_rows(jnp.add, steps / sizes), request.wanted)
    # In the first scan, optimisers that have no hilltop to go to start at everyday scales.
    spare = first & _is_everyday(log_steps) & jnp.isfinite(values)
    unexplained = values > modes.ceilings(target, points)[0]
    new = unexplained & (score >= 4 + 4 * target.dim)
    wanted = jnp.where(first, score >= config.prominence, new)
    score = jnp.where(wanted, score, spare - 1.0)
    score, best = lax.top_k(score.astype(jnp.float32), config.candidates)
    used = (score >= 0) & (np.arange(len(best)) < config.width)
    points, values, steps = (take(rows, (..., best)) for rows in (points, values, steps))
    priority = jnp.where(used, values, -jnp.inf)
    return Candidates(points=points, values=values, steps=steps, priority=priority, required=used)


_prominent = phase(_top_of_hills, calls=20)


def _sizes(target: Target) -> Array:
    """The length of each bounded axis, and 1 for any other."""
    least, greatest = target.interior()
    return jnp.where(jnp.isfinite(target.upper - target.lower), greatest - least, 1.0)[:, None]


def _is_everyday(log_steps: Array) -> Array:
    """Which points of a scan lie at everyday scales, from where an optimiser settles quickly."""
    return fold_rows(jnp.logical_and, jnp.abs(log_steps + 2.5) < 4)


def sweep(
    seed: Array, target: Target, modes: Modes, batches: Any, first: Any, config: SearchConfig
) -> tuple[Candidates, tuple[Array, Array], Any, Array]:
    """The highest points of some batches, among those that the known modes do not explain.

    The first sweep is a scan of the whole domain. Also gives the last batch's points and values,
    the evaluations spent, and how many points would have led to the mode that is hardest to find.
    """
    operands = seed, target, modes, batches, first, config
    end, num_evals = iterate(target, _next_batch, _first_batch(*operands), *operands, max_evals=2e9)
    found, hits = _swept(target, modes, end, first, config)
    return found, (end.points, end.raw), num_evals, hits


@phase
def _first_batch(
    seed: Array, target: Target, modes: Modes, batches: Array, first: Array, config: SearchConfig
) -> tuple[Sweep, Request]:
    """Nothing is known yet, so this asks for one point: the step then has the only generator."""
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
    groups, values = config.candidates, height(target, state.points, raw)
    ceiling, next_ceiling, owner = modes.ceilings(target, state.points)
    hits = state.hits.at[owner].add((values <= ceiling) & (values > next_ceiling))
    # Allow for distance, or a heavy tail would hold all the best points.
    allowance = target.dim / 2 * jnp.log(2 + take(modes.heights(target), owner) - ceiling)
    scores = values + jnp.nan_to_num(allowance, posinf=0.0)
    scores = jnp.where(values > ceiling, scores, -jnp.inf)
    # Each group keeps its own best, so that no one hill can supply all the candidates.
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
def _swept(
    target: Target, modes: Modes, end: Sweep, first: Array, config: SearchConfig
) -> tuple[Candidates, Array]:
    points, values = target.confine(end.best[:-2]), end.best[-2]
    # The scan keeps 64, since with no mode known none of its points is explained.
    rivals = values.reshape(min(len(values), 64), -1)
    used = (~first | (np.arange(rivals.shape[1]) == rivals.argmax(1, keepdims=True))).ravel()
    # A light peak, or one on another's side, says nothing of how hard modes are to find.
    own = modes.resolved & (modes.heights(target) > modes.ceilings(target, modes.peaks.T)[1])
    # First steps that are too short to leave a peak like the narrowest.
    widths = jnp.where(own[:, None], jnp.diagonal(modes.factors, 0, 1, 2), jnp.inf).min(0)
    unknown = 0.02 * jnp.minimum(jnp.abs(points), _sizes(target) + jnp.abs(points).max(0) / 8)
    steps = jnp.where(modes.live[0], jnp.minimum(widths, modes.reach[0])[:, None] / 2, unknown)
    found = Candidates(
        points=points,
        values=values,
        steps=steps,
        priority=jnp.where(used & (end.best[-1] > -jnp.inf), values, -jnp.inf),
        required=jnp.zeros(len(values), bool),
    )
    return found, jnp.where(own & modes.heavy, end.hits, end.batches * config.batch).min()


def _scattered(
    seed: Array, batch: Array, target: Target, modes: Modes, first: Array, config: SearchConfig
) -> Array:
    """Of each eight groups, one scans the domain and one the surroundings of the main mode.

    The others lie where one more mode would be, given those that are known.
    """
    dim, size, own_seed = target.dim, config.batch, fold(seed, batch)
    group = np.arange(size) % config.candidates
    words = scrambled(own_seed, 1, (dim + 3) * size).reshape(-1, size)
    unit, normal = uniform(words[:2], target.dtype), normal_of(words[2:], target.dtype)
    share = (group.astype(target.dtype) + unit[0]) / config.candidates
    near = _near_main(target, modes, normal[1:] / dim**0.5, share)
    if dim < MANY_DIMS:
        likely = _box(target, modes, uniform(spread_words(seed, dim, size, batch * size), float))
    else:
        likely = _cloud(target, modes, unit, normal)
    far = scan_points(own_seed, target, size, config.candidates)[0]
    return jnp.where(first | (group % 8 == 0), far, jnp.where(group % 8 == 4, near, likely))


def _widths(target: Target, modes: Modes) -> Array:
    """Of each mode along each axis of y, `(dim, slots)`."""
    return jnp.sqrt((modes.factors**2).sum(2)).T / units(target, target.confine(modes.peaks.T))[0]


def _near_main(target: Target, modes: Modes, directions: Array, share: Array) -> Array:
    """Points at log-spaced distances from the main mode. `share` runs from 0 to 1."""
    main, (least, most) = modes[:1], _NEAR_DECADES
    steps = _widths(target, main) * directions * 10 ** (least + (most - least) * share)
    return moved(target, target.confine(main.peaks.T), steps)


def _box(target: Target, modes: Modes, unit: Array) -> Array:
    """Spread points of the unit cube over the box around the modes."""
    real, (least, greatest) = modes.plausible[:, None], target.interior()
    lower = jnp.where(real, modes.peaks - 3 * modes.reach, jnp.inf).min(0)
    upper = jnp.where(real, modes.peaks + 3 * modes.reach, -jnp.inf).max(0)
    room = (upper - lower) / max(target.dim, 2)  # for more on every side, in a few times the volume
    lower, upper = jnp.maximum(lower - room, least), jnp.minimum(upper + room, greatest)
    return target.confine(lower[:, None] + (upper - lower)[:, None] * unit)


def _cloud(target: Target, modes: Modes, unit: Array, normal: Array) -> Array:
    """Where one more mode would lie, if it were drawn as the known ones were.

    Half the points lie about their centroid, and half about the origin. Half spread each coordinate
    as the modes do, and half pool those spreads, which a few modes tell little of.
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
    # Modes often differ by a run of coordinates that move as one.
    axis = (np.arange(dim, dtype=target.dtype)[:, None] + 0.5) / dim
    run = (axis > 2 * unit[0] - 1) & (axis < 2 * unit[1])
    return moved(target, main, jnp.where(index % 17 == 0, run * 6 * normal[1] * scale, step))
