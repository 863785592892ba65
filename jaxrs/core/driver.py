"""Alternate adaptation and filling until a run is done.

Traced, a run is one nest of device loops. Eager, the host drives the same loops, and calls pieces
that hold neither the density nor `n`, and so are compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrs.compiler import platform
from jaxrs.core import budgets, sharding
from jaxrs.core.arrays import unfused
from jaxrs.core.bits import fold, random_words, seed_from
from jaxrs.core.excess import RatioTail
from jaxrs.core.fill import Draws, blank, fill
from jaxrs.core.method import LEAST_BLOCK, Method, Sampler
from jaxrs.core.pages import Pace, Pages, Report, block_size, blocks_per_turn
from jaxrs.core.pieces import Piece, prepare_density, without_collection
from jaxrs.core.placement import gathered, uploaded
from jaxrs.core.pytree import Pytree, is_traced, select
from jaxrs.core.run import Run
from jaxrs.core.status import Status
from jaxrs.core.table import Table
from jaxrs.core.target import Target

MAX_ADAPT_ROUNDS = 10_000
_UNLIMITED = np.int32(2**31 - 1)


class Clock(Pytree):
    """The seeds of a run, and how many rounds of adaptation it has made."""

    init_seed: Array
    adapt_seed: Array
    fill_seed: Array
    rounds: Array


@jax.jit
def new_clock(key: Array) -> Clock:
    seeds = unfused(random_words(seed_from(key), 0, (3, 2)))
    return Clock(
        init_seed=seeds[0], adapt_seed=seeds[1], fill_seed=seeds[2], rounds=jnp.zeros((), jnp.int32)
    )


def start(clock: Clock, target: Target, method: Method, horizon: Any, n: int) -> Sampler:
    """The method's first envelope. Meanwhile, what a run of `n` draws needs next is compiled."""
    apart, least = not method.reads_code, method.least_evals(target, horizon)
    if not is_traced(target.max_evals) and target.max_evals < least:
        shapes = _start.shapes(clock, target, method, horizon, apart=apart)
        return budgets.refused(budgets.unbuilt(shapes, _spent(target)), least + n)
    if not is_traced((clock, target)):
        with without_collection():
            _compile_ahead(clock, target, method, horizon, n)
    return _start(clock, target, method, horizon, apart=apart)


def _spent(target: Target) -> Target:
    """Without what only `Method.init` sees."""
    names = "max_evals", "eval_cost", "integers", "term_count", "hidden_sums"
    return target.replace(**dict.fromkeys(names))


def _compile_ahead(clock: Clock, target: Target, method: Method, horizon: Any, n: int) -> None:
    apart = not method.reads_code
    if sampler := _start.prepare(clock, target, method, horizon, apart=apart):
        if _adapts(method):
            _adapt.prepare(clock, sampler, _UNLIMITED, apart=apart)
        pace = Pace.of(method, target, n, target.max_evals)
        if n and (pace.apart or not Table.offered(sampler)):
            pace.prepare(clock.fill_seed, sampler, pace.empty_page(target))
    if apart:
        prepare_density(target)


@functools.partial(Piece, stepwise=True)
def _start(clock: Clock, target: Target, method: Method, horizon: Any) -> Sampler:
    usable = target.lower < target.upper
    if method.needs_finite_box:
        usable &= jnp.isfinite(target.lower) & jnp.isfinite(target.upper)
    if not target.asks_host:
        # Bounds that are constants under jit would be folded, and round otherwise than as data.
        target = lax.optimization_barrier(target)
    sampler = method.init(clock.init_seed, target, horizon).remember()
    # Set-up that passed its budget was cut short, and so has judged nothing.
    whole = sampler.num_evals <= target.max_evals
    status = jnp.where(whole, sampler.status, int(Status.MAX_EVALS))
    starts = target.starts[:, :0] if target.asks_host else target.starts
    return sampler.replace(
        target=_spent(sampler.target).replace(starts=starts),
        ready=sampler.ready & (status == int(Status.OK)),
        status=jnp.where(usable.all(), status, int(Status.BAD_DOMAIN)),
        failure_point=jnp.where(usable.all() & whole, sampler.failure_point, jnp.nan),
    )


@functools.partial(Piece, stepwise=True)
def _adapt(clock: Clock, sampler: Sampler, max_evals: Array) -> tuple[Clock, Sampler]:
    sampler = sampler.method.adapt(fold(clock.adapt_seed, clock.rounds), sampler).remember()
    spent = (sampler.num_evals >= max_evals) | (clock.rounds >= MAX_ADAPT_ROUNDS)
    sampler = sampler.fail(spent & ~sampler.ready, Status.MAX_EVALS)
    return clock.replace(rounds=clock.rounds + 1), sampler


@Piece
def _replan(sampler: Sampler, n: Array, max_evals: Array) -> Sampler:
    return sampler.method.replan(sampler, n, max_evals)


def _adapts(method: Method) -> bool:
    return type(method).adapt is not Method.adapt


def _repeat(going: Callable[..., Any], step: Callable[..., Any], *carry: Any) -> Any:
    """A loop on the device if it is traced, and on the host if not."""
    if is_traced(carry):
        return lax.while_loop(lambda carry: going(*carry), lambda carry: step(*carry), carry)
    while going(*carry):  # every step spends blocks or rounds, and both are capped
        carry = step(*carry)
    return carry


def _peek(value: Any) -> Any:
    """A value to compute a loop's test from, without compiling anything."""
    return value if is_traced(value) else np.asarray(value)


def adapt(
    clock: Clock, sampler: Sampler, max_evals: ArrayLike, report: Report | None = None
) -> tuple[Clock, Sampler]:
    """Adapt until the sampler is ready or has failed."""

    def wanted(clock: Clock, sampler: Sampler) -> Any:
        return (_peek(sampler.status) == int(Status.OK)) & ~_peek(sampler.ready)

    def one_round(clock: Clock, sampler: Sampler) -> tuple[Clock, Sampler]:
        clock, sampler = _adapt(clock, sampler, max_evals, apart=not sampler.method.reads_code)
        if report:
            report(sampler, 0)
        return clock, sampler

    if not _adapts(sampler.method):
        return clock, sampler
    return _repeat(wanted, one_round, clock, sampler)


def _alternate(
    clock: Clock,
    sampler: Sampler,
    draws: Draws,
    n: int,
    adapting: Callable[..., Any] | None,
    filling: Callable[..., Any],
) -> tuple[Sampler, Draws]:
    def unfinished(clock: Clock, sampler: Sampler, draws: Draws) -> Any:
        return (_peek(sampler.status) == int(Status.OK)) & (_peek(draws.count) < n)

    def turn(clock: Clock, sampler: Sampler, draws: Draws) -> tuple:
        if adapting:
            clock, sampler = adapting(clock, sampler)
        return clock, *filling(clock, sampler, draws)

    if n == 0:
        return adapting(clock, sampler)[1] if adapting else sampler, draws
    return _repeat(unfinished, turn, clock, sampler, draws)[1:]


def run(
    clock: Clock,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    *,
    fitted: bool = False,
    mesh: Mesh | None = None,
    report: Report | None = None,
) -> Run:
    """Make `n` draws. An eager run tells `report` how it is going.

    A traced run on a `fitted` sampler does not adapt it, which keeps the program small.
    """
    mesh = mesh if n else None
    method, devices = sampler.method, mesh.size if mesh else 1
    share = n // devices, max_evals // devices  # type: ignore[operator]
    lanes = block_size(method, sampler.target.dim, *share)
    if is_traced((clock, sampler)):
        learn = mesh is None and not fitted
        return _run_traced(clock, sampler, max_evals, n, lanes, learn, mesh)
    if mesh and not sampler.target.code.program.on_host:
        sampler = budgets.if_affordable(sampler, n, max_evals, lanes * devices)
        return _run_on_mesh(clock, sampler, n, max_evals, lanes, mesh, report)
    if mesh:
        clock, sampler = gathered((clock, sampler))
    if fitted and type(method).replan is not Method.replan and method.ratio_tail(sampler):
        sampler = _replan(sampler, np.int32(n), max_evals, apart=True)
    pace = Pace.of(method, sampler.target, n, max_evals, fitted)
    elastic = pace.apart and method.takes_any_block
    sampler = budgets.if_affordable(sampler, n, max_evals, LEAST_BLOCK if elastic else pace.lanes)
    result = _run_in_pages(clock, sampler, n, max_evals, pace, report)
    return sharding.spread(mesh, result) if mesh else result


def _whole_run(
    clock: Clock,
    sampler: Sampler,
    max_evals: Array,
    n: int,
    lanes: int,
    learn: bool,
    mesh: Mesh | None,
) -> Run:
    def adapting(clock: Clock, sampler: Sampler) -> tuple[Clock, Sampler]:
        return adapt(clock, sampler, max_evals)

    def filling(clock: Clock, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        limits = max_evals, _UNLIMITED, lanes
        if mesh:
            return sharding.fill_shards(draws, clock.fill_seed, sampler, mesh, *limits)
        return fill(clock.fill_seed, sampler, draws, np.int32(n), *limits, learn)

    draws = sharding.empty(mesh, n, sampler.target) if mesh else Draws.empty(n, sampler.target)
    if n == 0 or mesh or (learn and _adapts(sampler.method)):
        sampler, draws = _alternate(clock, sampler, draws, n, adapting if learn else None, filling)
    else:  # one turn is enough, and under vmap a loop would copy the whole output
        sampler, draws = filling(clock, sampler, draws)
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=_blank(draws.points, result.num_draws, mesh))


def _run_in_pages(
    clock: Clock, sampler: Sampler, n: int, max_evals: ArrayLike, pace: Pace, report: Report | None
) -> Run:
    pages = Pages(pace, sampler.target, n, max_evals, report)
    draws = pace.empty_page(sampler.target)

    def adapting(clock: Clock, sampler: Sampler) -> tuple[Clock, Sampler]:
        return adapt(clock, sampler, max_evals, report)

    def filling(clock: Clock, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        return pages.fill(clock.fill_seed, int(clock.rounds), sampler, draws)

    sampler, draws = _alternate(clock, sampler, draws, n, adapting, filling)
    sampler = uploaded(sampler) if platform.current().remote else sampler
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=pages.output.finish(result.num_draws))


def _run_on_mesh(
    clock: Clock,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    lanes: int,
    mesh: Mesh,
    report: Report | None,
) -> Run:
    def filling(clock: Clock, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        limits = max_evals, blocks_per_turn(sampler.target, lanes), lanes
        sampler, draws = _fill_shards(draws, clock.fill_seed, sampler, mesh, *limits)
        if report:
            report(sampler, int(draws.count))
        return sampler, draws

    draws = _empty_shards(mesh, n, sampler.target.replace(density=None))
    sampler, draws = _alternate(clock, sampler, draws, n, None, filling)
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=_blank_in_place(draws.points, result.num_draws, mesh))


def _blank(points: Array, count: Array, mesh: Mesh | None) -> Array:
    return sharding.blank_shards(mesh, points, count) if mesh else blank(points, count)


_run_traced = Piece(_whole_run, whole=True)
_blank_in_place = Piece(_blank, whole=True, donate=True)
_empty_shards = Piece(sharding.empty, whole=True)
_fill_shards = Piece(sharding.fill_shards, whole=True, donate=True)


@Piece
def _figures(status: Array, num_evals: Array, draws: Draws) -> tuple[Array, ...]:
    count = jnp.where(status <= int(Status.MAX_EVALS), draws.count, 0)
    log_evidence, error = draws.evidence.estimate()
    return count, count.astype(error.dtype) / jnp.maximum(num_evals, 1), log_evidence, error


@Piece
def _from_tail(
    tail: RatioTail, status: Array, log_bound: Array, seen: Array, estimate: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """The mass above the bound. A run that was refused before it drew keeps a sound evidence."""
    kept = (status == int(Status.MAX_EVALS)) & (seen == 0) & (tail.log_evidence_se > 0)
    own = tail.log_evidence, tail.log_evidence_se
    return tail.mass_above(log_bound, seen), select(kept, own, estimate)


def _result(sampler: Sampler, draws: Draws) -> Run:
    """A result that still lacks its samples."""
    count, rate, log_evidence, error = _figures(sampler.status, sampler.num_evals, draws)
    if tail := sampler.method.ratio_tail(sampler):
        known = sampler.status, sampler.log_bound, draws.evidence.count, (log_evidence, error)
        above, (log_evidence, error) = _from_tail(tail, *known)
    else:
        exact = sampler.method.guarantee in ("certified", "assumed")
        above = jax.device_put(np.asarray(0 if exact else np.nan, sampler.target.dtype))
    return Run(
        samples=draws.points,
        num_draws=count,
        acceptance_rate=rate,
        log_evidence=log_evidence,
        log_evidence_se=error,
        mass_above_bound=above,
        sampler=sampler,
    )
