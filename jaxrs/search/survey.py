"""Where a density's mass is, and whether it can be sampled at all.

1. If the density is written as a sum, add a start on each of its terms (`term_peaks`).
2. Scan the domain, and climb from its best points and from the starts: by the gradient where that
   is quicker and conclusive (`newton`, `hidden`), and otherwise without it (`climb`).
3. If that finds many narrow modes, search on until no more turn up (`rough`).
4. Look closely at the top peaks, for poles and for rounding (`texture`).
5. Probe the tails (`tails`).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import fold_rows, spacing, take, unfused
from jaxrs.core.bits import fold
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.search import hidden, rough, texture
from jaxrs.search.climb import Climbers, axis_steps, climb
from jaxrs.search.design import Verdict, too_large
from jaxrs.search.modes import Modes, triangular_factors
from jaxrs.search.scan import log_clearance, prominence, scan_points
from jaxrs.search.tails import Tails, probe_tails
from jaxrs.search.term_peaks import with_term_starts

_GRADIENT_DIMS = 5  # in fewer, compiling the gradient takes longer than climbing without it
_HEAVY = 5.0  # nats
_CORE_WIDTHS = 64  # +inf further than this from every peak is taken for overflow
_MIN_FLOATS_PER_WIDTH = 16
_MIN_FLOATS_PER_BOX = 1024
_RIDGE_FLOATS = 8  # a ridge that goes on until it is this few floats wide is taken to have no end
_MAX_WIDTH_OVER_CLEARANCE = 16
_POLE_GAP = 1e-18  # +inf this near a bound is taken for overflow


class Survey(Pytree):
    """What a search found."""

    target: Target  # with its core box set
    modes: Modes  # only those of any weight; the other slots repeat the first
    tails: Tails
    points: Array  # (dim, count), the scan
    log_f: Array  # (count,)
    num_evals: Array
    verdict: Verdict
    has_poles: Array  # inside the domain
    unfinished: Array  # the search ended with reason to think that there are more modes

    def charge(self, sampler: Sampler) -> Sampler:
        """Enter the survey's cost and verdict on a sampler."""
        sampler = sampler.replace(target=self.target, search_unfinished=self.unfinished)
        return self.verdict.pass_on(sampler.spend(self.num_evals))


class _Search(Pytree):
    """What one pass of climbs hands to the next."""

    climbers: Climbers
    modes: Modes
    hunt: rough.Hunt
    more_hidden: Array  # sweeps for hidden modes ended with reason to expect more
    passes: Array
    going: Array
    num_evals: Array

    @classmethod
    def first(cls, target: Target, scanned: int) -> "_Search":
        dim, lanes = target.dim, 16 if target.dim <= 2 else 32
        steps = np.zeros((dim, dim, lanes), target.dtype)
        return cls(
            climbers=Climbers(points=steps[0], values=steps[0, 0], steps=steps),  # type: ignore[arg-type]
            modes=Modes.empty(max_modes(dim), target),
            hunt=rough.Hunt.idle(target),
            more_hidden=jnp.zeros((), bool),
            passes=jnp.zeros((), jnp.int32),
            going=jnp.ones((), bool),
            num_evals=jnp.asarray(scanned + target.num_starts, jnp.int32),
        )


def max_modes(dim: int) -> int:
    return 256 if dim <= 8 else 32


def survey(seed: Array, target: Target) -> Survey:
    """Search the whole domain. In one dimension this takes about 1,400 evaluations."""
    count = 1024 if target.dim <= 2 else 4096
    target, term_evals = with_term_starts(seed, target)
    points, steps = unfused(scan_points(seed, target, count))
    points = jnp.concatenate([points, target.confine(target.starts)], 1)
    raw = target.raw(points, count + target.num_starts)
    seed, search = fold(seed, 1), _Search.first(target, count)
    if target.dim < _GRADIENT_DIMS:
        search = _climb_in_passes(search, seed, target, points, raw, steps)
    else:
        values = _lifted(target, points, raw)
        ascent, more = hidden.find_modes(seed, target, points, values, count, search.modes)
        spent = search.num_evals + ascent.num_evals
        search = search.replace(modes=ascent.modes, num_evals=spent, more_hidden=more)
        doubtful = ~ascent.conclusive | rough.crowded(ascent.modes)
        search = on_need(doubtful, _climb_in_passes, search, seed, target, points, raw, steps)
    close_up = texture.inspect(target, search.modes)

    modes = close_up.modes
    weighty = modes.weighty
    modes = modes[jnp.where(weighty, np.arange(len(weighty)), 0)]
    modes = modes.replace(log_mass=jnp.where(weighty, modes.log_mass, -jnp.inf))
    main = modes[0].replace(peaks=target.confine(modes.peaks[:1].T)[:, 0])
    # A lane that has run up an improper pole has mass on the scale of its distance to the bound.
    clearance = jnp.minimum(main.peaks - target.lower, target.upper - main.peaks)
    width = jnp.minimum(jnp.diagonal(main.factors), _MAX_WIDTH_OVER_CLEARANCE * clearance)
    tails = probe_tails(target, main.peaks, main.log_f, width)

    # With no hunt, a table full of heavy modes is the only sign that there are more.
    crammed = (modes.log_mass[-1] > main.log_mass - _HEAVY) & ~rough.can_hunt(modes)
    target = _with_core(target, modes, tails.heavy, close_up.has_poles)
    seen = jnp.concatenate([points, tails.points], 1)
    log_f = target.clean(seen, jnp.concatenate([raw, tails.raw]))
    highest = log_f.max() == jnp.inf, seen[:, log_f.argmax()]
    return Survey(
        target=target,
        modes=modes,
        tails=tails,
        points=points[:, :count],
        log_f=log_f[:count],
        num_evals=term_evals + search.num_evals + close_up.num_evals + tails.num_evals,
        verdict=_judge(target, main, clearance, tails, close_up.verdict, *highest),
        has_poles=close_up.has_poles,
        unfinished=search.hunt.unfinished | search.more_hidden | crammed,
    )


def _climb_in_passes(
    search: _Search, seed: Array, target: Target, points: Array, raw: Array, steps: Array
) -> _Search:
    """Climb in passes: from the scan, then from the starts, then from wherever `rough` points."""
    dim, count, (least, greatest) = target.dim, steps.shape[1], target.interior()
    lanes, num_starts = len(search.climbers.values), target.num_starts

    values = _lifted(target, points, raw)
    units = jnp.where(jnp.isfinite(target.upper - target.lower), greatest - least, 1.0)[:, None]
    chosen = _choose(points[:, :count], values[:count], steps, units, lanes)
    # Short first steps keep a lane on the peak that the user pointed at.
    starts = points[:, count:]
    steps = jnp.concatenate([steps, 1e-5 * jnp.where(starts == 0, units, abs(starts))], 1)

    def climbers_at(index: Array) -> Climbers:
        at = take(points, (..., index))
        lengths = jnp.maximum(take(steps, (..., index)), 16 * spacing(at))
        return Climbers(points=at, values=take(values, index), steps=axis_steps(lengths))

    def one_pass(search: _Search) -> _Search:
        climbers, num_evals = climb(
            lambda points: _lifted(target, points, target.raw(points)),
            search.climbers,
            least,
            greatest,
            drop=0.5,
            max_sweeps=20 + dim,
            conjugate=True,
            width=None if dim == 1 else lanes // 8,
        )
        log_f = climbers.values - log_clearance(target, climbers.points)
        found = Modes.of(climbers.points.T, log_f, triangular_factors(climbers))
        modes, new = search.modes.merged(found)
        start = search.passes * lanes + np.arange(lanes, dtype=np.int32)
        search = search.replace(
            climbers=climbers_at(count + jnp.minimum(start, num_starts - 1)),
            modes=modes,
            passes=search.passes + 1,
            going=start[0] < num_starts,
            num_evals=search.num_evals + num_evals,
        )

        if not rough.can_hunt(modes):
            return search
        many = rough.too_many(target, modes, count)
        undecided = ~search.going & ~search.hunt.unfinished
        undecided &= rough.plausible(modes, modes).sum() >= many
        search = on_need(undecided, _consider_hunting, search, target, many)
        if 2 < dim < _GRADIENT_DIMS:
            doubted = undecided & search.hunt.unfinished
            search = on_need(
                doubted, _ask_the_gradient, search, seed, target, points, values, steps
            )
        return on_need(search.hunt.unfinished, _hunt_on, search, seed, target, found, new)

    return loop(lambda search: search.going, one_pass, search.replace(climbers=climbers_at(chosen)))


def _lifted(target: Target, points: Array, raw: Array) -> Array:
    """Weigh by distance to each finite bound, so that a pole there becomes an inner peak."""
    return jnp.where(jnp.isfinite(raw), raw + log_clearance(target, points), -jnp.inf)


def _consider_hunting(search: _Search, target: Target, many: Array) -> _Search:
    is_rough, cost = rough.is_rough(target, search.modes, len(search.climbers.values), many)
    hunt = search.hunt.replace(unfinished=is_rough)
    return search.replace(hunt=hunt, num_evals=search.num_evals + cost)


def _ask_the_gradient(
    search: _Search, seed: Array, target: Target, points: Array, values: Array, steps: Array
) -> _Search:
    """Climbs that stop short on a curved ridge look like many modes. The gradient follows it."""
    scanned = steps.shape[1] - target.starts.shape[1]
    empty = Modes.empty(max_modes(target.dim), target)
    ascent, more = hidden.find_modes(seed, target, points, values, scanned, empty)
    smooth = ascent.conclusive & ~rough.crowded(ascent.modes)
    return search.replace(
        modes=search.modes.merged(ascent.modes[: len(search.climbers.values)])[0],
        hunt=search.hunt.replace(unfinished=~smooth),
        more_hidden=more,
        num_evals=search.num_evals + ascent.num_evals,
    )


def _hunt_on(search: _Search, seed: Array, target: Target, found: Modes, new: Array) -> _Search:
    modes, spent = search.modes, search.num_evals
    hunt, cost = rough.advance(seed, target, search.hunt, modes, found, new, spent)
    hunt, at, log_f, steps = rough.take_best(hunt, target.dim, len(new))
    climbers = Climbers(points=at, values=_lifted(target, at, log_f), steps=axis_steps(steps))
    return search.replace(
        climbers=climbers, hunt=hunt, going=hunt.passes > 0, num_evals=spent + cost
    )


def _choose(points: Array, values: Array, steps: Array, units: Array, lanes: int) -> Array:
    """Which points of the scan to climb from."""
    dim = len(points)
    log_steps = jnp.log(steps / units)
    # The slight tilt breaks the ties among points too close to the origin to differ in value.
    tilted = values + 0.01 / dim * fold_rows(jnp.add, log_steps)
    score = prominence(points / units, tilted, fold_rows(jnp.add, steps / units))
    # Lanes with no peak to go to start at everyday scales, from where they settle quickly. Some
    # always do where neighbours are too sparse to tell hills apart.
    everyday = fold_rows(jnp.logical_and, jnp.abs(log_steps + 2.5) < 4) & jnp.isfinite(values)
    reserved = 0 if dim == 1 else lanes // 4 if dim <= 3 else lanes // 2
    early = np.arange(len(values)) < reserved
    score = jnp.maximum(score, jnp.where(everyday, jnp.where(early, jnp.inf, 2.9), -1.0))
    return lax.top_k(score.astype(jnp.float32), lanes)[1]


def _judge(
    target: Target,
    main: Modes,
    clearance: Array,
    tails: Tails,
    close_up: Verdict,
    infinite: Array,
    infinite_at: Array,
) -> Verdict:
    """The first fault that holds is the one reported."""
    peak, widths, info = main.peaks, jnp.diagonal(main.factors), jnp.finfo(target.dtype)
    size = target.upper - target.lower
    cramped = (size < _MIN_FLOATS_PER_BOX * spacing(target.lower)).any()
    runaway = (main.log_f > 1e30) | ((abs(peak) > 1e34) & (abs(peak) > info.max * 1e-4)).any()
    # Or it was stopped on its way up by overflow.
    runaway |= (clearance < _POLE_GAP).any() & (tails.raw == jnp.inf).any()
    # On a slanted ridge with no end, a lane's steps lengthen until rounding knocks them off it.
    endless = widths < _RIDGE_FLOATS * info.eps * jnp.abs(main.factors).max(1)
    runaway |= (endless & ~tails.walled & ~jnp.isfinite(size)).any()
    coarse = too_large(main.log_f) | (widths < _MIN_FLOATS_PER_WIDTH * spacing(peak)).any()
    improper_at, lost_at = (tails.ends[:, f.argmax()] for f in (tails.improper, tails.out_of_range))
    return (
        Verdict.fine(target)
        .unless(main.live & cramped, Status.LOW_PRECISION, peak)
        .unless(main.live & runaway, Status.NOT_INTEGRABLE, peak)
        .unless(main.live & tails.improper.any(), Status.NOT_INTEGRABLE, improper_at)
        .unless(infinite, Status.INFINITE_DENSITY, infinite_at)
        .unless(~main.live, Status.NO_MASS, jnp.nan)
        .unless(close_up.status != int(Status.OK), close_up.status, close_up.point)
        .unless(coarse, Status.LOW_PRECISION, peak)
        .unless(tails.out_of_range.any(), Status.LOW_PRECISION, lost_at)
    )


def _with_core(target: Target, modes: Modes, heavy: Array, has_poles: Array) -> Target:
    """Mark off where +inf is an error: around the peaks, but not hard against a pole."""
    least, greatest = target.interior()
    whole = heavy | ~modes.live[0] | jnp.isfinite(target.upper - target.lower)
    lower = jnp.where(whole, least, (modes.peaks - _CORE_WIDTHS * modes.reach).min(0))
    upper = jnp.where(whole, greatest, (modes.peaks + _CORE_WIDTHS * modes.reach).max(0))
    lower = jnp.maximum(lower, least + jnp.maximum(4 * spacing(least), _POLE_GAP))
    return target.replace(
        # Proposals are bound to land on the very float of an inner pole.
        core_lower=jnp.where(has_poles, jnp.inf, lower),
        core_upper=jnp.minimum(upper, greatest - jnp.maximum(4 * spacing(greatest), _POLE_GAP)),
    )
