"""Alternate adaptation and filling until a run is done.

A traced run is one nest of device loops. An eager run calls the same compiled pieces from the
host, a fraction of a second at a time, so that Ctrl-C gets through and a piece is compiled only if
it is needed. Both use the same random streams.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrs.core import code_space
from jaxrs.core.bits import fold, seed_from
from jaxrs.core.fill import Draws, blank, fill
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree, is_traced, update_if
from jaxrs.core.result import Result
from jaxrs.core.sharding import blank_shards, empty_shards, fill_shards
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
    sampler = method.init(seed, lax.optimization_barrier(target), horizon).remember()
    return sampler.replace(
        status=jnp.where(usable.all(), sampler.status, int(Status.BAD_DOMAIN)),
        failure_point=jnp.where(usable.all(), sampler.failure_point, jnp.nan),
    )


def compile_ahead(clock: Clock, target: Target, method: Method, horizon: int, n: int) -> None:
    """Before the first eager run on a density, compile its pieces side by side."""
    if is_traced((clock, target)):
        return
    if not code_space.expect(target.program, (method, horizon), _PIECES):
        return
    threads = []

    def begin(piece: Any, *args: Any, **static: Any) -> Any:
        # Tracing stays in this thread, where the user's JAX settings hold.
        traced = piece.trace(*args, **static)
        threads.append(threading.Thread(target=traced.lower().compile))
        threads[-1].start()
        shapes = traced.out_info
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)

    sampler = begin(start, clock.init_seed, target, method, horizon)
    if _overrides(method, "adapt"):
        begin(_adapt_once, clock, sampler, _UNLIMITED)
    draws = begin(_begin, sampler, n, None)
    begin(_seal_in_place, sampler, draws, None)
    code_space.record(target.program, (method, n, None))
    if n:
        begin(_fill_in_place, clock.fill_seed, sampler, draws, _UNLIMITED, _UNLIMITED, True, None)
    for thread in threads:
        thread.join()


@jax.jit
def _adapt_once(clock: Clock, sampler: Sampler, max_evals: Array) -> tuple[Clock, Sampler]:
    sampler = sampler.method.adapt(fold(clock.adapt_seed, clock.rounds), sampler).remember()
    spent = (sampler.num_evals >= max_evals) | (clock.rounds >= MAX_ADAPT_ROUNDS)
    sampler = sampler.fail(spent & ~sampler.ready, Status.MAX_EVALS)
    return clock.replace(rounds=clock.rounds + 1), sampler


@jax.jit
def _revise(clock: Clock, sampler: Sampler) -> Sampler:
    return sampler.method.revise(fold(clock.adapt_seed, ~clock.rounds), sampler)


def _overrides(method: Method, hook: str) -> bool:
    return getattr(type(method), hook) is not getattr(Method, hook)


def adapt(clock: Clock, sampler: Sampler, max_evals: ArrayLike) -> tuple[Clock, Sampler]:
    """Adapt, on the device, until the sampler is ready or has failed."""

    def wanted(carry: tuple[Clock, Sampler]) -> Array:
        return carry[1].ok & ~carry[1].ready

    def one_round(carry: tuple[Clock, Sampler]) -> tuple[Clock, Sampler]:
        clock, sampler = _adapt_once(*carry, max_evals)
        if _overrides(sampler.method, "revise"):
            sampler = update_if(wanted((clock, sampler)), lambda s: _revise(clock, s), sampler)
        return clock, sampler

    if not _overrides(sampler.method, "adapt"):
        return clock, sampler
    return lax.while_loop(wanted, one_round, (clock, sampler))


def _fill(
    seed: Array,
    sampler: Sampler,
    draws: Draws,
    max_evals: Any,
    max_blocks: Any,
    learn: bool,
    mesh: Mesh | None,
) -> tuple[Sampler, Draws]:
    if mesh is None:
        return fill(seed, sampler, draws, max_evals, max_blocks, learn)
    return fill_shards(mesh, seed, sampler, draws, max_evals, max_blocks)


_fill_in_place = jax.jit(_fill, static_argnames=("learn", "mesh"), donate_argnames="draws")


@functools.partial(jax.jit, static_argnames=("n", "mesh"))
def _begin(sampler: Sampler, n: int, mesh: Mesh | None) -> Draws:
    return Draws.empty(n, sampler) if mesh is None else empty_shards(mesh, n, sampler)


def run(
    clock: Clock,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    *,
    frozen_if_traced: bool = False,
    mesh: Mesh | None = None,
    report: Callable[[int], None] = lambda count: None,
) -> Result:
    """Make `n` draws. An eager run raises if it fails, and tells `report` its count as it goes."""
    mesh = mesh if n else None
    draws = _begin(sampler, n, mesh)
    if not is_traced((clock, sampler, draws)):
        code_space.expect(sampler.target.program, (sampler.method, n, mesh), _PIECES)
        sampler, draws = _run_from_host(clock, sampler, draws, max_evals, mesh, report)
        result = _result(sampler, *_seal_in_place(sampler, draws, mesh))
        return result.replace(status=Status(int(result.status))).check()
    learn = mesh is None and not frozen_if_traced
    sampler, draws = _run_on_device(clock, sampler, draws, max_evals, learn, mesh)
    return _result(sampler, *_seal(sampler, draws, mesh))


def _unfinished(ok: Array, ready: Array, count: Array, n: int) -> Array:
    """With no draws to make, the job is to get the sampler ready."""
    return ok & (count < n if n else ~ready)


@functools.partial(jax.jit, static_argnames=("learn", "mesh"))
def _run_on_device(
    clock: Clock, sampler: Sampler, draws: Draws, max_evals: Array, learn: bool, mesh: Mesh | None
) -> tuple[Sampler, Draws]:
    def going(carry: tuple[Clock, Sampler, Draws]) -> Array:
        _, sampler, draws = carry
        return _unfinished(sampler.ok, sampler.ready, draws.count, len(draws.points))

    def turn(carry: tuple[Clock, Sampler, Draws]) -> tuple[Clock, Sampler, Draws]:
        clock, sampler, draws = carry
        if learn:
            clock, sampler = adapt(clock, sampler, max_evals)
        return clock, *_fill(clock.fill_seed, sampler, draws, max_evals, _UNLIMITED, learn, mesh)

    if mesh is None and not (learn and _overrides(sampler.method, "adapt")):
        return turn((clock, sampler, draws))[1:]
    return lax.while_loop(going, turn, (clock, sampler, draws))[1:]


def _run_from_host(
    clock: Clock,
    sampler: Sampler,
    draws: Draws,
    max_evals: ArrayLike,
    mesh: Mesh | None,
    report: Callable[[int], None],
) -> tuple[Sampler, Draws]:
    blocks, began, filled = _FIRST_TURN_BLOCKS, 0.0, False
    while True:  # every turn spends blocks or rounds, and both are capped
        status, ready, count = jax.device_get((sampler.status, sampler.ready, draws.count))
        report(int(count))
        if not _unfinished(status == Status.OK, ready, count, len(draws.points)):
            return sampler, draws
        if filled:
            seconds = time.perf_counter() - began
            # Hosts must make the same calls, so they cannot go by their own clocks.
            growth = 2 if mesh is not None and mesh.is_multi_process else _TURN_SECONDS / seconds
            blocks = int(np.clip(blocks * min(growth, 64), 1, 2**12))
        began, filled = time.perf_counter(), bool(ready) or mesh is not None
        if filled:
            sampler, draws = _fill_in_place(
                clock.fill_seed, sampler, draws, max_evals, np.int32(blocks), True, mesh
            )
        else:
            clock, sampler = _adapt_once(clock, sampler, max_evals)
            status, ready = jax.device_get((sampler.status, sampler.ready))
            if _overrides(sampler.method, "revise") and status == Status.OK and not ready:
                sampler = _revise(clock, sampler)


def _seal(
    sampler: Sampler, draws: Draws, mesh: Mesh | None
) -> tuple[Draws, tuple[Array, Array, Array]]:
    """Blank the slots that hold no valid draw, and work out the run's figures."""
    count = jnp.where(sampler.ok | (sampler.status == int(Status.MAX_EVALS)), draws.count, 0)
    draws = draws.replace(count=count)
    if mesh is None:
        draws = draws.replace(points=blank(draws.points, count))
    else:
        draws = blank_shards(mesh, draws)
    rate = count.astype(draws.points.dtype) / jnp.maximum(sampler.num_evals, 1)
    return draws, (rate, *draws.evidence.estimate())


_seal_in_place = jax.jit(_seal, static_argnames="mesh", donate_argnames="draws")
_PIECES = (start, _adapt_once, _revise, _begin, _fill_in_place, _seal_in_place, _run_on_device)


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
