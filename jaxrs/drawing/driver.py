"""Alternate adaptation and drawing until a run is done.

Under a JAX transformation, a run is one nest of device loops. In an eager call the host drives the
same loops, and calls jitted functions that depend on neither the density nor `n`, and so are
compiled once.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrs.compiler import platform
from jaxrs.core.arrays import unfused
from jaxrs.core.bits import fold, random_words, seed_from
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import LEAST_BLOCK, Method, Sampler
from jaxrs.core.pytree import Pytree, is_traced, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing import budgets, sharding
from jaxrs.drawing.buffers import Buffers, Report, Schedule, block_size, blocks_per_call, in_use
from jaxrs.drawing.fill import Draws, blank, fill
from jaxrs.drawing.run import Run
from jaxrs.drawing.table import Table
from jaxrs.runtime import evaluation
from jaxrs.runtime.jit import jit, rehearse
from jaxrs.runtime.phases import phase, repeat, value
from jaxrs.runtime.placement import gathered, uploaded

MAX_ADAPT_ROUNDS = 10_000
# For each traced density, the configurations that `rehearse` has already begun to compile.
_rehearsed: weakref.WeakKeyDictionary[Any, set[Any]] = weakref.WeakKeyDictionary()
_UNLIMITED = np.int32(2**31 - 1)


class Seeds(Pytree):
    """The random state of a run: a seed for each part, and the rounds of adaptation so far."""

    init: Array  # the seed for `Method.init`
    adapt: Array  # the seed for the next round of adaptation
    fill: Array  # the seed of the stream of proposals
    rounds: Array  # the number of rounds of adaptation so far


@jax.jit
def new_seeds(key: Array) -> Seeds:
    init, adapt, fill = unfused(random_words(seed_from(key), 0, (3, 2)))
    return Seeds(init=init, adapt=adapt, fill=fill, rounds=jnp.zeros((), jnp.int32))


def start(seeds: Seeds, target: Target, method: Method, planned: Any, n: int) -> Sampler:
    """Build the method's first envelope, or refuse a budget that is too small for set-up.

    On a first eager call, the code that a run of `n` draws will need is compiled in the background.
    """
    least = method.least_evals(target, planned)
    if not is_traced(target.max_evals) and target.max_evals < least:
        shapes = jax.eval_shape(lambda seeds: _start(seeds, target, method, planned), seeds)
        return budgets.refused(budgets.unbuilt(shapes, _without_init_fields(target)), least + n)
    if not is_traced((seeds, target)) and _is_new(target, method):
        rehearse(
            lambda: _next_steps(seeds, _first(seeds, target, method, planned), n, target.max_evals)
        )
    return _first(seeds, target, method, planned)


def _is_new(target: Target, *key: Any) -> bool:
    """Return whether this density is seen with this key for the first time, and record the key."""
    seen = _rehearsed.setdefault(target.code.program, set())
    new = (key := (*key, platform.current(), target.dtype)) not in seen
    seen.add(key)
    return new


def _first(seeds: Seeds, target: Target, method: Method, planned: Any) -> Sampler:
    return _run_setup(method, _start, seeds, target, method, planned)


def _next_steps(seeds: Seeds, sampler: Sampler, n: int, max_evals: Any) -> None:
    """Adapt and fill one buffer. `rehearse` runs this to find the functions to compile."""
    sampler = adapt(seeds, sampler, max_evals)[1]
    schedule = Schedule.of(sampler.method, sampler.target, n, max_evals)
    if n and (schedule.apart or not Table.offered(sampler)):
        draws = schedule.empty_buffer(sampler.target)
        schedule.turn(seeds.fill, in_use(sampler), draws, np.int32(n), max_evals)


def _run_setup(method: Method, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of a method's set-up, either as one jitted program or from the host.

    It is jitted whole if the arguments are traced, or if the method reads the density's code.
    """
    if is_traced(args) or method.reads_code:
        return jit(function, calls=1)(*args)
    with evaluation.from_the_host():
        return function(*args)


def _without_init_fields(target: Target) -> Target:
    """Return the target without the fields that only `Method.init` sees."""
    return target.replace(max_evals=None, integers=None)


def _start(seeds: Seeds, target: Target, method: Method, planned: Any) -> Sampler:
    if is_traced(target):
        # Under jit, XLA would fold constant bounds, which rounds differently from treating them as
        # data.
        target = lax.optimization_barrier(target)
    return _started(method.init(seeds.init, target, planned), target.max_evals)


@phase
def _started(sampler: Sampler, max_evals: Array) -> Sampler:
    """Check the domain and the budget after `Method.init`, and record the first bound."""
    target = sampler.target
    usable = target.lower < target.upper
    if sampler.method.needs_finite_box:
        usable &= jnp.isfinite(target.lower) & jnp.isfinite(target.upper)
    # Set-up that passed its budget was cut short, so its own status cannot be trusted.
    whole = sampler.num_evals <= max_evals
    status = jnp.where(whole, sampler.status, int(Status.MAX_EVALS))
    return sampler.record_bound().replace(
        target=_without_init_fields(target),
        ready=sampler.ready & (status == int(Status.OK)),
        status=jnp.where(usable.all(), status, int(Status.BAD_DOMAIN)),
        failure_point=jnp.where(usable.all() & whole, sampler.failure_point, jnp.nan),
    )


def _round(seeds: Seeds, sampler: Sampler, max_evals: Array) -> tuple[Seeds, Sampler]:
    return _after_round(seeds, sampler.method.adapt(seeds.adapt, sampler), max_evals)  # type: ignore[misc]


@phase
def _after_round(seeds: Seeds, sampler: Sampler, max_evals: Array) -> tuple[Seeds, Sampler]:
    """Record the bound, advance the seed, and fail if no more rounds are allowed but needed."""
    spent = (sampler.num_evals >= max_evals) | (seeds.rounds >= MAX_ADAPT_ROUNDS)
    sampler = sampler.record_bound().fail(spent & ~sampler.ready, Status.MAX_EVALS)
    return seeds.replace(adapt=fold(seeds.adapt, seeds.rounds), rounds=seeds.rounds + 1), sampler


def _is_ok(sampler: Sampler) -> Any:
    return value(sampler.status) == int(Status.OK)


def adapt(
    seeds: Seeds, sampler: Sampler, max_evals: ArrayLike, report: Report | None = None
) -> tuple[Seeds, Sampler]:
    """Adapt until the sampler is ready or has failed."""

    def one_round(carry: tuple[Seeds, Sampler]) -> tuple[Seeds, Sampler]:
        carry = _run_setup(sampler.method, _round, *carry, max_evals)
        if report:
            report(carry[1], 0)
        return carry

    if sampler.method.adapt is None:
        return seeds, sampler
    return repeat(lambda c: _is_ok(c[1]) & ~value(c[1].ready), one_round, (seeds, sampler))


def _alternate(
    seeds: Seeds,
    sampler: Sampler,
    draws: Draws,
    n: int,
    adapting: Callable[..., Any] | None,
    filling: Callable[..., Any],
) -> tuple[Sampler, Draws]:
    """Call `adapting`, if given, and then `filling`, until there are `n` draws or the run fails."""

    def turn(carry: tuple[Seeds, Sampler, Draws]) -> tuple[Seeds, Sampler, Draws]:
        seeds, sampler = adapting(*carry[:2]) if adapting else carry[:2]
        sampler, draws = filling(seeds, sampler, carry[2])
        return seeds, sampler, draws

    if n == 0:
        return adapting(seeds, sampler)[1] if adapting else sampler, draws
    # The loop ends, because every iteration uses up blocks or rounds, and both are capped.
    start = seeds, sampler, draws
    return repeat(lambda c: _is_ok(c[1]) & (value(c[2].count) < n), turn, start)[1:]


def run(
    seeds: Seeds,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    *,
    fitted: bool = False,
    mesh: Mesh | None = None,
    report: Report | None = None,
) -> Run:
    """Make `n` draws. An eager run calls `report` with its progress.

    A traced run on a `fitted` sampler does not adapt it, which keeps the program small.
    """
    mesh = mesh if n else None
    method, devices = sampler.method, mesh.size if mesh else 1
    share = n // devices, max_evals // devices  # type: ignore[operator]
    block = block_size(method, sampler.target.dim, *share)
    if is_traced((seeds, sampler)):
        learn = mesh is None and not fitted
        if learn:
            return _run_traced(seeds, sampler, max_evals, n, block, learn, mesh)
        result = _run_traced(seeds, in_use(sampler), max_evals, n, block, learn, mesh)
        return result.replace(sampler=result.sampler.replace(proposal=sampler.proposal))
    if mesh and not sampler.target.code.program.on_host:
        sampler = budgets.if_affordable(sampler, n, max_evals, block * devices)
        return _run_on_mesh(seeds, sampler, n, max_evals, block, mesh, report)
    if mesh:
        seeds, sampler = gathered((seeds, sampler))
    if fitted:
        sampler = method.replan(sampler, np.int32(n), max_evals)
    schedule = Schedule.of(method, sampler.target, n, max_evals, fitted)
    least = LEAST_BLOCK if schedule.apart else schedule.block
    sampler = budgets.if_affordable(sampler, n, max_evals, least)
    result = _run_in_buffers(seeds, sampler, n, max_evals, schedule, report)
    return sharding.spread(mesh, result) if mesh else result


def _whole_run(
    seeds: Seeds,
    sampler: Sampler,
    max_evals: Array,
    n: int,
    block: int,
    learn: bool,
    mesh: Mesh | None,
) -> Run:
    """Make all `n` draws in one traced program. With `learn`, it may adapt the envelope."""

    def adapting(seeds: Seeds, sampler: Sampler) -> tuple[Seeds, Sampler]:
        return adapt(seeds, sampler, max_evals)

    def filling(seeds: Seeds, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        limits = max_evals, _UNLIMITED, block
        if mesh:
            return sharding.fill_shards(draws, seeds.fill, sampler, mesh, *limits)
        return fill(seeds.fill, sampler, draws, np.int32(n), *limits, learn)

    draws = sharding.empty(mesh, n, sampler.target) if mesh else Draws.empty(n, sampler.target)
    if n == 0 or mesh or (learn and sampler.method.adapt):
        sampler, draws = _alternate(seeds, sampler, draws, n, adapting if learn else None, filling)
    else:
        # One call is enough, and under vmap a loop would copy the whole output.
        sampler, draws = filling(seeds, sampler, draws)
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=_blank(draws.points, result.num_draws, mesh))


def _run_in_buffers(
    seeds: Seeds,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    schedule: Schedule,
    report: Report | None,
) -> Run:
    """Make `n` draws in an eager call, one buffer at a time."""
    buffers = Buffers(schedule, sampler.target, n, max_evals, report)
    first_family = jax.tree.structure(in_use(sampler).proposal)

    def after_round(sampler: Sampler, count: int) -> None:
        if report:
            report(sampler, count)
        family: Any = jax.tree.structure(in_use(sampler).proposal)
        if family != first_family and _is_new(sampler.target, sampler.method, family):
            rehearse(_next_steps, seeds, sampler, n, max_evals)

    def adapting(seeds: Seeds, sampler: Sampler) -> tuple[Seeds, Sampler]:
        return adapt(seeds, sampler, max_evals, after_round)

    def filling(seeds: Seeds, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        if not _is_ok(sampler):
            return sampler, draws
        return buffers.fill(seeds.fill, int(seeds.rounds), sampler, draws)

    draws = schedule.empty_buffer(sampler.target)
    sampler, draws = _alternate(seeds, sampler, draws, n, adapting, filling)
    sampler = uploaded(sampler)
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=buffers.output.finish(result.num_draws))


def _run_on_mesh(
    seeds: Seeds,
    sampler: Sampler,
    n: int,
    max_evals: ArrayLike,
    block: int,
    mesh: Mesh,
    report: Report | None,
) -> Run:
    """Make `n` draws in an eager call, sharded over a mesh, without adapting the envelope."""

    def filling(seeds: Seeds, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        limits = max_evals, blocks_per_call(sampler.target, block), block
        sampler, draws = _fill_shards(draws, seeds.fill, sampler, mesh, *limits)
        if report:
            report(sampler, int(draws.count))
        return sampler, draws

    draws = _empty_shards(mesh, n, sampler.target.replace(density=None))
    sampler, draws = _alternate(seeds, sampler, draws, n, None, filling)
    result = _result(sampler, draws.replace(points=None))
    return result.replace(samples=_blank_in_place(draws.points, result.num_draws, mesh))


def _blank(points: Array, count: Array, mesh: Mesh | None) -> Array:
    return sharding.blank_shards(mesh, points, count) if mesh else blank(points, count)


_run_traced, _empty_shards = jit(_whole_run), jit(sharding.empty)
_blank_in_place, _fill_shards = jit(_blank, donate=True), jit(sharding.fill_shards, donate=True)


@phase
def _summary(status: Array, num_evals: Array, draws: Draws) -> tuple[Array, ...]:
    """Return the number of valid draws, the acceptance rate, and the log evidence and its error.

    Draws are valid only if the run succeeded or ran out of budget.
    """
    count = jnp.where(status <= int(Status.MAX_EVALS), draws.count, 0)
    log_evidence, error = draws.evidence.estimate()
    return count, count.astype(error.dtype) / jnp.maximum(num_evals, 1), log_evidence, error


@phase
def _from_tail(
    tail: RatioTail, status: Array, log_bound: Array, seen: Array, estimate: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Return the estimated mass above the bound, and the log evidence with its standard error.

    The latter are `estimate`, unless the run failed with `MAX_EVALS` before it made any proposals.
    It then keeps the estimate from adaptation, if that is reliable.
    """
    kept = (status == int(Status.MAX_EVALS)) & (seen == 0) & (tail.log_evidence_se > 0)
    own = tail.log_evidence, tail.log_evidence_se
    return tail.mass_above(log_bound, seen), select(kept, own, estimate)


def _result(sampler: Sampler, draws: Draws) -> Run:
    """Assemble a `Run`, whose samples the caller fills in."""
    count, rate, log_evidence, error = _summary(sampler.status, sampler.num_evals, draws)
    if tail := sampler.tail:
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
