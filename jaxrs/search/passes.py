"""The inner loop of the mode search, which turns one sweep's candidates into modes.

A pass moves the candidates uphill by BFGS, measures the best of them, adds the new peaks to the
table of modes, and drops the candidates that those explain. To measure a peak is to find its
Laplace approximation, from gradients if it is smooth and by direct search otherwise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import diagonal, dot, masked, spacing, take
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.runtime.phases import phase, value, when
from jaxrs.search import direct, gradient, rounding, stopping
from jaxrs.search.candidates import Candidates
from jaxrs.search.config import SearchConfig
from jaxrs.search.modes import NEGLIGIBLE, ModeList, Modes
from jaxrs.search.stopping import Progress
from jaxrs.search.unbounded import bounded, height, log_jacobian, units


class Search(Pytree):
    """The state of the outer loop, and its result."""

    modes: ModeList
    progress: Progress
    seed: Array  # the seed of the next sweep
    scan: tuple[Array, Array]  # the points of the first sweep, and the log density at each
    num_evals: Array


class Queue(Pytree):
    """The state of the inner loop: one sweep's candidates, and how far each has got.

    Arrays have the candidates on their last axis, except for the scalars `width` and `waiting`.
    """

    search: Search
    candidates: Candidates
    covariances: Any  # (dim, dim, count), the estimates of BFGS in y; None if BFGS is not used
    ascending: Array  # whether BFGS is still to run from the candidate
    ascents: Array  # how many times BFGS has run from it
    converged: Array  # whether the last run converged
    depth: Array  # the candidate is dropped if it lies this many nats below the main mode
    # The most candidates to take in the next pass. It starts at 1, because the first peak may
    # explain all the other candidates.
    width: Array
    waiting: Array  # whether another pass is needed


class _Peaks(Pytree):
    """The candidates that one pass measures. There are `config.width` of them, not all used."""

    slots: Array  # the index of each in the queue
    starts: direct.Starts  # their points, heights and search directions
    factors: Array  # (width, dim, dim), Cholesky factors of their covariances
    used: Array  # whether the entry holds a candidate
    rough: Array  # whether it was not measured from gradients, and so needs direct search
    settled: Array  # whether its optimisation converged
    excess: Array  # the nats taken off its height, because rounding may have added them
    num_evals: Array  # the evaluations spent on measuring in this pass


class _Height(Pytree):
    """The `direct.Objective` of the mode search: the height, as a function of x."""

    target: Target

    @property
    def box(self) -> tuple[Array, Array]:
        return self.target.interior()

    def points(self, y: Array) -> Array:
        return y

    def values(self, y: Array, raw: Array) -> Array:
        return height(self.target, y, raw)


def new_queue(target: Target, search: Search, found: Candidates, config: SearchConfig) -> Queue:
    """Return a new queue that holds the candidates `found`."""
    (_, count), dtype, modes = found.points.shape, found.points.dtype, search.modes.kept
    # BFGS converges sooner if it starts from the main mode's covariance. A required candidate may
    # already be on a far narrower peak, where BFGS would stop at once and keep that covariance.
    root = modes.factors[0] / units(target, modes.peaks[0, :, None])[0]
    main = jnp.where(modes.live[0], dot(root, root.T), jnp.nan)
    return Queue(
        search=search,
        candidates=found,
        covariances=jnp.where(found.required, jnp.nan, main[..., None])
        if config.gradient
        else None,
        ascending=found.priority > -jnp.inf,
        ascents=jnp.zeros(count, jnp.int32),
        converged=jnp.zeros(count, bool),
        depth=jnp.full(count, jnp.inf, dtype),
        width=jnp.ones((), jnp.int32),
        waiting=(found.priority > -jnp.inf).any(),
    )


def _evals_left(search: Search, target: Target) -> Any:
    return value(target.max_evals) - value(search.num_evals)


def _run_bfgs(queue: Queue, target: Target, config: SearchConfig) -> Queue:
    """Run BFGS from every candidate that is flagged as `ascending`."""
    limits = _evals_left(queue.search, target), config.differences, queue.covariances
    ends, cost = gradient.ascend(target, queue.candidates.points, queue.ascending, *limits)
    return _with_bfgs_results(queue, ends, cost, target, config)


@phase
def _with_bfgs_results(
    queue: Queue, ends: gradient.Ascent, cost: Array, target: Target, config: SearchConfig
) -> Queue:
    """Move the candidates to where BFGS ended. One that has no gradient stays where it is."""
    old, search, valid = queue.candidates, queue.search, ends.values > -jnp.inf
    widths = 0.3 * units(target, ends.points)[0] * ends.widths
    # A candidate that converged gets extra priority, since it may explain one that stalled nearby.
    new = Candidates(
        points=ends.points,
        values=ends.values,
        steps=jnp.where(ends.converged, widths, old.steps),
        priority=ends.values + ends.converged,
        required=old.required & ~ends.converged,
    )
    # A converged peak is kept even if it is far lower than another, since it may be wide enough to
    # have as much mass.
    depth = jnp.where(ends.converged, config.depth, jnp.where(valid.any(), NEGLIGIBLE, jnp.inf))
    count = search.progress.optimised + (valid & (queue.ascents == 0)).sum(dtype=jnp.int32)
    progress, ran = search.progress.replace(optimised=count), queue.ascending
    queue = queue.replace(
        search=search.replace(progress=progress, num_evals=search.num_evals + cost),
        candidates=select(valid, new, old),
        covariances=jnp.where(ran, ends.covariances, queue.covariances),
        ascending=jnp.zeros_like(ran),
        ascents=queue.ascents + ran,
        converged=jnp.where(ran, ends.converged, queue.converged),
        depth=jnp.where(ran, depth, queue.depth),
    )
    return _without_explained(queue, target, config)


def _without_explained(queue: Queue, target: Target, config: SearchConfig) -> Queue:
    """Drop the candidates that a known mode explains or that are too low, and update `waiting`."""
    found, search, modes = queue.candidates, queue.search, queue.search.modes.kept
    floor = jnp.fmax(
        modes.ceilings(target, found.points)[0], modes.heights(target)[0] - queue.depth
    )
    priority = masked(found.required | (found.values > floor), found.priority)
    live = priority > -jnp.inf
    waiting = (live & (found.required | (search.progress.patience(modes, config) > 0))).any()
    waiting &= ~stopping.must_stop(search.progress, search.modes, search.num_evals, target, config)
    found = found.replace(priority=priority)
    return queue.replace(candidates=found, ascending=queue.ascending & live, waiting=waiting)


def one_pass(queue: Queue, target: Target, config: SearchConfig) -> Queue:
    """Measure the best candidates, and merge the peaks that they lead to into the table."""
    if config.gradient:
        queue = when(value(queue.ascending).any(), _run_bfgs, queue, target, config, likely=True)
    queue, peaks, covariances = _take_best(queue, config)
    if config.gradient:
        wanted, starts = peaks.settled if config.direct else peaks.used, peaks.starts
        operands = starts.points, starts.values, covariances, wanted, config.differences
        found = gradient.measure(target, *operands, shrink=not config.direct)
        queue, peaks = _with_curvature(queue, peaks, *found, config)
    if config.direct:
        left = _evals_left(queue.search, target)
        likely = not config.gradient
        peaks = when(
            value(peaks.rough).any(), _by_direct_search, peaks, target, left, config, likely=likely
        )
    if config.direct and not target.code.program.on_host:
        opinions = target.raw(peaks.starts.points, peaks.used, rounding.several_opinions)
        peaks = _discount_rounding(peaks, target, opinions)
    return _merge_peaks(queue, peaks, target, config)


@phase
def _take_best(queue: Queue, config: SearchConfig) -> tuple[Queue, _Peaks, Any]:
    """Take the candidates for one pass: the required ones first, and then by priority.

    Returns the remaining queue, the chosen candidates, and their covariances from BFGS.
    """
    found, search = queue.candidates, queue.search
    # Subtract the largest first, so that the priorities keep their order in float32.
    relative = jnp.fmax(found.priority - found.priority.max(), -1e30) + 2e30 * found.required
    relative = masked(found.priority > -jnp.inf, relative).astype(jnp.float32)
    relative, best = lax.top_k(relative, config.width)
    most = jnp.minimum(queue.width, search.progress.patience(search.modes.kept, config))
    chosen, covariances, converged = jax.tree.map(
        lambda rows: take(rows, (..., best)), (found, queue.covariances, queue.converged)
    )
    used = (relative > -jnp.inf) & ((np.arange(len(best)) < most) | chosen.required)
    used &= queue.waiting
    steps = jnp.maximum(chosen.steps, 16 * spacing(chosen.points))
    starts = direct.Starts.along_axes(chosen.points, chosen.values, steps)
    peaks = _Peaks(
        slots=best,
        starts=starts,
        factors=starts.steps.T,
        used=used,
        rough=used,
        settled=converged & used,
        excess=jnp.zeros_like(chosen.values),
        num_evals=jnp.zeros((), jnp.int32),
    )
    taken = (used & (best == np.arange(config.candidates)[:, None])).any(1)
    found = found.replace(priority=jnp.where(taken, -jnp.inf, found.priority))
    width = jnp.minimum(config.growth * queue.width, config.width)
    return queue.replace(candidates=found, width=width), peaks, covariances


@phase
def _with_curvature(
    queue: Queue, peaks: _Peaks, laplace: gradient.Laplace, cost: Array, config: SearchConfig
) -> tuple[Queue, _Peaks]:
    """Store the Laplace approximations, and flag the peaks that still need direct search.

    A candidate that only seemed to converge goes back in the queue, with its measured covariance.
    """
    short = peaks.settled & ~laplace.peaked
    matches = short & (peaks.slots == np.arange(len(queue.ascents))[:, None])
    back, source, found = matches.any(1), matches.argmax(1), queue.candidates
    queue = queue.replace(
        candidates=found.replace(priority=jnp.where(back, found.values, found.priority)),
        covariances=jnp.where(back, take(laplace.covariances, (..., source)), queue.covariances),
        ascending=back & (queue.ascents < config.max_ascents),
        converged=queue.converged & ~back,
        depth=jnp.where(
            back, jnp.where(queue.ascents < config.max_ascents, jnp.inf, NEGLIGIBLE), queue.depth
        ),
    )
    used = peaks.used & ~short
    rough = used & ~(laplace.smooth & peaks.settled)
    return queue, peaks.replace(factors=laplace.factors, used=used, rough=rough, num_evals=cost)


def _by_direct_search(
    peaks: _Peaks, target: Target, max_evals: Any, config: SearchConfig
) -> _Peaks:
    """Maximise and measure the `rough` peaks by direct search."""
    limits = np.float32(0.5), np.int32(config.max_cycles), max_evals
    ends = direct.maximise(target, _Height(target=target), peaks.starts, peaks.rough, *limits, True)
    return _with_direct_results(peaks, *ends)


@phase
def _with_direct_results(peaks: _Peaks, ends: direct.Starts, settled: Array, cost: Array) -> _Peaks:
    return peaks.replace(
        starts=ends,
        factors=jnp.where(peaks.rough[:, None, None], ends.factors, peaks.factors),
        settled=jnp.where(peaks.rough, settled, peaks.settled),
        num_evals=peaks.num_evals + cost,
    )


@phase
def _discount_rounding(peaks: _Peaks, target: Target, opinions: Array) -> _Peaks:
    """Lower each peak by what rounding may have added to it, since that is no evidence of mass."""
    starts = peaks.starts
    raw = starts.values - log_jacobian(target, starts.points)
    excess = rounding.possible_excess(raw, opinions)
    return peaks.replace(
        starts=starts.replace(values=starts.values - excess),
        settled=peaks.settled & (excess == 0),
        excess=excess,
        num_evals=peaks.num_evals + peaks.used.sum(dtype=jnp.int32) * len(opinions),
    )


@phase
def _merge_peaks(queue: Queue, peaks: _Peaks, target: Target, config: SearchConfig) -> Queue:
    """Merge the peaks of one pass into the table, and drop the candidates that it now explains."""
    search, starts = queue.search, peaks.starts
    log_f = masked(peaks.used, starts.values - log_jacobian(target, starts.points))
    # The density of y vanishes at a bound, so a peak cannot be much wider than its distance to one.
    widest = config.max_width * units(target, starts.points)[0]
    widest = jnp.where(bounded(target), widest, jnp.inf).T
    factors = peaks.factors * jnp.fmin(widest / diagonal(peaks.factors), 1)[..., None]
    found = Modes.of(starts.points.T, log_f, factors).replace(settled=peaks.settled)
    kept, new, dropped = search.modes.kept.merged(found, target)
    new &= found.settled & (found.log_f > kept.log_f[0] - config.depth)
    # Rounding can make dozens of high peaks. They do not count as tries, or the sweep could end
    # before it reached a real one.
    tried, high = peaks.used & (peaks.excess == 0), log_f + 2 * peaks.excess
    false = (peaks.excess > 0) & (high > kept.log_f[0] - NEGLIGIBLE)
    flags = tried, false, new, new & found.heavy_beside(kept)
    search = search.replace(
        modes=ModeList(kept=kept, dropped=search.modes.dropped.extended(dropped)),
        progress=search.progress.after_pass(*flags),
        num_evals=search.num_evals + peaks.num_evals,
    )
    return _without_explained(queue.replace(search=search), target, config)
