"""Alternate adaptation and filling until a run is done.

A traced run is one nest of device loops. An eager run calls the same compiled pieces from the
host, a fraction of a second at a time, so that Ctrl-C gets through and `adapt` is compiled only if
it is needed. Both use the same random streams.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.bits import fold, seed_from
from jaxrs.core.fill import Draws, fill
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree, update_if
from jaxrs.core.result import Result
from jaxrs.core.status import Status
from jaxrs.core.target import Target

MAX_ADAPT_ROUNDS = 10_000
_TURN_SECONDS = 0.1
_FIRST_TURN_BLOCKS = 8
_UNLIMITED = np.int32(2**31 - 1)


class Clock(Pytree):
    """The seeds of a run, and how many rounds of adaptation it has made."""

    init_seed: Array
    adapt_seed: Array
    fill_seed: Array
    rounds: Array


@jax.jit
def new_clock(key: Array) -> Clock:
    seeds = jax.vmap(fold, (None, 0))(seed_from(key), jnp.arange(3))
    return Clock(
        init_seed=seeds[0], adapt_seed=seeds[1], fill_seed=seeds[2], rounds=jnp.zeros((), jnp.int32)
    )


@functools.partial(jax.jit, static_argnames=("method", "horizon"))
def start(seed: Array, target: Target, method: Method, horizon: int) -> Sampler:
    """The method's first envelope, or a failure if traced bounds turn out to be unusable."""
    usable = target.lower < target.upper
    if method.needs_finite_box:
        usable &= jnp.isfinite(target.lower) & jnp.isfinite(target.upper)
    # Bounds that are constants under jit would be folded, and round otherwise than in eager calls.
    sampler = method.init(seed, lax.optimization_barrier(target), horizon)
    return sampler.replace(
        status=jnp.where(usable.all(), sampler.status, int(Status.BAD_DOMAIN)),
        failure_point=jnp.where(usable.all(), sampler.failure_point, jnp.nan),
    )


@jax.jit
def _adapt_once(clock: Clock, sampler: Sampler, max_evals: Array) -> tuple[Clock, Sampler]:
    sampler = sampler.method.adapt(fold(clock.adapt_seed, clock.rounds), sampler)
    spent = (sampler.num_evals >= max_evals) | (clock.rounds >= MAX_ADAPT_ROUNDS)
    sampler = sampler.fail(spent & ~sampler.ready, Status.MAX_EVALS)
    return clock.replace(rounds=clock.rounds + 1), sampler


@jax.jit
def _revise(clock: Clock, sampler: Sampler) -> Sampler:
    return sampler.method.revise(fold(clock.adapt_seed, ~clock.rounds), sampler)


def _revises(method: Method) -> bool:
    return type(method).revise is not Method.revise


def adapt(clock: Clock, sampler: Sampler, max_evals: ArrayLike) -> tuple[Clock, Sampler]:
    """Adapt, on the device, until the sampler is ready or has failed."""

    def wanted(carry: tuple[Clock, Sampler]) -> Array:
        return carry[1].ok & ~carry[1].ready

    def one_round(carry: tuple[Clock, Sampler]) -> tuple[Clock, Sampler]:
        clock, sampler = _adapt_once(*carry, max_evals)
        if _revises(sampler.method):
            sampler = update_if(wanted((clock, sampler)), lambda s: _revise(clock, s), sampler)
        return clock, sampler

    return lax.while_loop(wanted, one_round, (clock, sampler))


_fill = jax.jit(fill, static_argnames="learn")
_fill_in_place = jax.jit(fill, static_argnames="learn", donate_argnames="draws")


@functools.partial(jax.jit, static_argnames="n")
def _begin(sampler: Sampler, n: int) -> Draws:
    return Draws.empty(n, sampler)


def run(
    clock: Clock,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    *,
    frozen_if_traced: bool = False,
    report: Callable[[int], None] = lambda count: None,
) -> Result:
    """Make `n` draws. An eager run raises if it fails, and tells `report` its count as it goes."""
    draws = _begin(sampler, n)
    if not any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((clock, sampler, draws))
    ):
        sampler, draws = _run_from_host(clock, sampler, draws, max_evals, report)
        result = _result(sampler, *_seal_in_place(sampler, draws))
        return result.replace(status=Status(int(result.status))).check()
    if frozen_if_traced:
        sampler, draws = _fill(clock.fill_seed, sampler, draws, max_evals, _UNLIMITED, learn=False)
    else:
        sampler, draws = _run_on_device(clock, sampler, draws, max_evals)
    return _result(sampler, *_seal(sampler, draws))


def _unfinished(ok: Array, ready: Array, count: Array, n: int) -> Array:
    """With no draws to make, the job is to get the sampler ready."""
    return ok & (count < n if n else ~ready)


@jax.jit
def _run_on_device(
    clock: Clock, sampler: Sampler, draws: Draws, max_evals: Array
) -> tuple[Sampler, Draws]:
    def going(carry: tuple[Clock, Sampler, Draws]) -> Array:
        _, sampler, draws = carry
        return _unfinished(sampler.ok, sampler.ready, draws.count, len(draws.points))

    def turn(carry: tuple[Clock, Sampler, Draws]) -> tuple[Clock, Sampler, Draws]:
        clock, sampler = adapt(carry[0], carry[1], max_evals)
        return clock, *_fill(clock.fill_seed, sampler, carry[2], max_evals, _UNLIMITED, learn=True)

    return lax.while_loop(going, turn, (clock, sampler, draws))[1:]


def _run_from_host(
    clock: Clock,
    sampler: Sampler,
    draws: Draws,
    max_evals: ArrayLike,
    report: Callable[[int], None],
) -> tuple[Sampler, Draws]:
    blocks, began, filled = _FIRST_TURN_BLOCKS, 0.0, False
    while True:  # every turn spends blocks or rounds, and both are capped
        status, ready, count = jax.device_get((sampler.status, sampler.ready, draws.count))
        report(int(count))
        if not _unfinished(status == Status.OK, ready, count, len(draws.points)):
            return sampler, draws
        if filled:
            growth = min(_TURN_SECONDS / (time.perf_counter() - began), 64)
            blocks = int(np.clip(blocks * growth, 1, 2**20))
        began, filled = time.perf_counter(), bool(ready)
        if ready:
            sampler, draws = _fill_in_place(
                clock.fill_seed, sampler, draws, max_evals, np.int32(blocks), learn=True
            )
        else:
            clock, sampler = _adapt_once(clock, sampler, max_evals)
            status, ready = jax.device_get((sampler.status, sampler.ready))
            if _revises(sampler.method) and status == Status.OK and not ready:
                sampler = _revise(clock, sampler)


def _seal(sampler: Sampler, draws: Draws) -> tuple[Draws, tuple[Array, Array, Array]]:
    """Blank the slots that hold no valid draw, and work out the run's figures."""
    count = jnp.where(sampler.ok | (sampler.status == int(Status.MAX_EVALS)), draws.count, 0)
    slot = lax.broadcasted_iota(jnp.int32, draws.points.shape, 0)
    draws = draws.replace(points=jnp.where(slot < count, draws.points, jnp.nan), count=count)
    rate = count.astype(draws.points.dtype) / jnp.maximum(sampler.num_evals, 1)
    return draws, (rate, *draws.evidence.estimate())


_seal_in_place = jax.jit(_seal, donate_argnames="draws")


def _result(sampler: Sampler, draws: Draws, figures: tuple[Array, Array, Array]) -> Result:
    acceptance_rate, log_evidence, log_evidence_se = figures
    return Result(
        samples=draws.points,
        status=sampler.status,
        num_draws=draws.count,
        num_evals=sampler.num_evals,
        acceptance_rate=acceptance_rate,
        log_evidence=log_evidence,
        log_evidence_se=log_evidence_se,
        log_evidence_bounds=sampler.log_evidence_bounds,
        num_bound_evals=sampler.num_bound_evals,
        num_violations=sampler.num_violations,
        guarantee=sampler.method.guarantee,
        sampler=sampler,
    )
