"""Alternate adaptation and drawing until a run is done.

Under a JAX transformation, a run is one nest of device loops. In an eager call the host drives the
same loops, and calls jitted functions that depend on neither the density nor `n`, and so are
compiled once.
"""

import functools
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
from jaxrs.core.evidence import Evidence
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing import sharding
from jaxrs.drawing.buffers import Report, Schedule, block_size, blocks_per_call, in_use
from jaxrs.drawing.fill import Draws, blank, fill
from jaxrs.drawing.output import output_for
from jaxrs.drawing.run import Run
from jaxrs.drawing.table import Table
from jaxrs.runtime import evaluation
from jaxrs.runtime.jit import jit, rehearse
from jaxrs.runtime.phases import one_program_if_traced, phase, repeat, value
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
    least, arguments = method.least_evals(target, planned), (seeds, target, method, planned)
    if not is_traced(target.max_evals) and target.max_evals < least:
        shapes = jax.eval_shape(lambda seeds: _start(seeds, target, method, planned), seeds)
        return _refused(_unbuilt(shapes, _without_init_fields(target)), least + n)
    set_up = functools.partial(_run_setup, method, _start, *arguments)
    if not is_traced(arguments) and _is_new(target, method):
        rehearse(lambda: _next_steps(seeds, set_up(), n, target.max_evals))
    return set_up()


def _unbuilt(shapes: Sampler, target: Target) -> Sampler:
    """Return a placeholder sampler whose proposal and state are zeros, laid out like `shapes`."""
    parts = shapes.proposal, shapes.state
    proposal, state = uploaded(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), parts))
    return shapes.method.new_sampler(target, proposal, np.inf, state, False, len(shapes.history))


def _refused(sampler: Sampler, least: int) -> Sampler:
    """Fail with `MAX_EVALS`, and record that the call needs at least `least` evaluations."""
    return sampler.fail(True, Status.MAX_EVALS).replace(least_evals=np.int32(least))


def _if_affordable(sampler: Sampler, n: int, max_evals: Any, block: int) -> Sampler:
    """Return the sampler, marked as refused if the budget is smaller than one block."""
    if n and max_evals < block and _is_ok(sampler):
        return _refused(sampler, max(block, n) + int(sampler.num_evals))
    return sampler


def _is_new(target: Target, *key: Any) -> bool:
    """Return whether this density is seen with this key for the first time, and record the key."""
    seen = _rehearsed.setdefault(target.code.program, set())
    new = (key := (*key, platform.current(), target.dtype)) not in seen
    seen.add(key)
    return new


def _next_steps(seeds: Seeds, sampler: Sampler, n: int, max_evals: Any) -> None:
    """Adapt and fill one buffer. `rehearse` runs this to find the functions to compile."""
    sampler = adapt(seeds, sampler, max_evals)[1]
    schedule = Schedule.of(sampler, n, max_evals)
    if n and (schedule.apart or not Table.offered(sampler)):
        schedule.turn(seeds.fill, in_use(sampler), schedule.empty_buffer(sampler.target))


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


def _unfinished(sampler: Sampler, draws: Draws, n: int) -> Any:
    return _is_ok(sampler) & (value(draws.count) < n)


def _alternate(
    seeds: Seeds,
    sampler: Sampler,
    draws: Draws,
    n: int,
    max_evals: Any,
    filling: Callable[[Seeds, Sampler, Draws], tuple[Sampler, Draws]],
    report: Report | None = None,
) -> tuple[Sampler, Draws]:
    """Adapt and then call `filling`, until there are `n` draws or the run fails."""

    def turn(carry: tuple[Seeds, Sampler, Draws]) -> tuple[Seeds, Sampler, Draws]:
        seeds, sampler = adapt(*carry[:2], max_evals, report)
        return seeds, *filling(seeds, sampler, carry[2])

    if n == 0:
        return adapt(seeds, sampler, max_evals, report)[1], draws
    # The loop ends, because every iteration uses up blocks or rounds, and both are capped.
    return repeat(lambda carry: _unfinished(*carry[1:], n), turn, (seeds, sampler, draws))[1:]


def run(
    seeds: Seeds,
    sampler: Sampler,
    n: int,
    max_evals: Any,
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
    block = block_size(method, sampler.target.dim, n // devices, max_evals // devices)
    if is_traced((seeds, sampler)):
        if mesh:
            result = _run_on_mesh(seeds, in_use(sampler), n, max_evals, block, _UNLIMITED, mesh)
        elif fitted:
            result = _whole_run(seeds, in_use(sampler), n, max_evals, block, False)
        else:
            return _whole_run(seeds, sampler, n, max_evals, block, True)
        return result.replace(sampler=result.sampler.replace(proposal=sampler.proposal))
    if mesh and not sampler.target.code.program.on_host:
        sampler = _if_affordable(sampler, n, max_evals, block * devices)
        blocks = blocks_per_call(sampler.target, block)
        return _run_on_mesh(seeds, sampler, n, max_evals, block, blocks, mesh, report)
    if mesh:
        seeds, sampler = gathered((seeds, sampler))
    if fitted:
        sampler = method.replan(sampler, np.int32(n), max_evals)
    schedule = Schedule.of(sampler, n, max_evals, fitted)
    sampler = _if_affordable(sampler, n, max_evals, schedule.block)
    result = _run_in_buffers(seeds, sampler, schedule, report)
    return sharding.spread(mesh, result) if mesh else result


@jit
def _whole_run(
    seeds: Seeds, sampler: Sampler, n: int, max_evals: Any, block: int, learn: bool
) -> Run:
    """Make all `n` draws in one traced program. With `learn`, it may adapt the envelope."""

    def filling(seeds: Seeds, sampler: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        return fill(seeds.fill, sampler, draws, np.int32(n), max_evals, _UNLIMITED, block, learn)

    draws = Draws.empty(n, sampler.target)
    if learn and sampler.method.adapt:
        sampler, draws = _alternate(seeds, sampler, draws, n, max_evals, filling)
    elif n:  # One call is enough, and under vmap a loop would copy the whole output.
        sampler, draws = filling(seeds, sampler, draws)
    result = _result(sampler, draws)
    return result.replace(samples=blank(draws.points, result.num_draws))


def _run_in_buffers(
    seeds: Seeds, sampler: Sampler, schedule: Schedule, report: Report | None
) -> Run:
    """Make the draws of an eager call one buffer at a time, and copy them to the output."""
    target, n, max_evals = sampler.target, schedule.n, schedule.max_evals
    output = output_for((n, *target.point_shape), target.dtype)
    first_family = jax.tree.structure(in_use(sampler).proposal)
    tables: dict[int, Table | None] = {}  # the latest, keyed by its round of adaptation

    def after_round(sampler: Sampler, count: int) -> None:
        if report:
            report(sampler, count)
        family: Any = jax.tree.structure(in_use(sampler).proposal)
        if family != first_family and _is_new(target, sampler.method, family):
            rehearse(_next_steps, seeds, sampler, n, max_evals)

    def filling(seeds: Seeds, own: Sampler, draws: Draws) -> tuple[Sampler, Draws]:
        """Fill one or more buffers. Return the sampler, with its own proposal, and the last."""
        if not _is_ok(own):
            return own, draws
        if (rounds := int(seeds.rounds)) not in tables:
            tables.clear()
            tables[rounds] = None if schedule.apart else Table.of(own)
        table = tables[rounds]
        drawing = table.stand_in(own) if table else in_use(own)
        for sampler, buffer in schedule.turns(seeds.fill, drawing, draws):
            output.add(buffer)
            if report:
                report(sampler, int(buffer.count))
        if table:
            return table.hand_back(own, sampler), buffer
        return sampler if drawing is own else sampler.replace(proposal=own.proposal), buffer

    draws = schedule.empty_buffer(target)
    sampler, draws = _alternate(seeds, sampler, draws, n, max_evals, filling, after_round)
    result = _result(uploaded(sampler), draws)
    return result.replace(samples=output.finish(result.num_draws))


@one_program_if_traced
def _run_on_mesh(
    seeds: Seeds,
    sampler: Sampler,
    n: int,
    max_evals: Any,
    block: int,
    blocks: np.int32,
    mesh: Mesh,
    report: Report | None = None,
) -> Run:
    """Make `n` draws, sharded over a mesh, without adapting the envelope.

    The devices agree on a bound after every `blocks` blocks of `block` proposals.
    """

    def turn(carry: tuple[Sampler, Draws]) -> tuple[Sampler, Draws]:
        sampler, draws = carry
        limits = max_evals, blocks, block
        sampler, draws = sharding.fill_shards(draws, seeds.fill, sampler, mesh, *limits)
        if report:
            report(sampler, int(draws.count))
        return sampler, draws

    draws = sharding.empty(mesh, n, sampler.target.replace(density=None))
    sampler, draws = repeat(lambda carry: _unfinished(*carry, n), turn, (sampler, draws))
    result = _result(sampler, draws)
    return result.replace(samples=sharding.blank_shards(draws.points, result.num_draws, mesh))


def _result(sampler: Sampler, draws: Draws) -> Run:
    """Assemble a `Run`, whose samples the caller fills in."""
    exact = sampler.method.guarantee in ("certified", "assumed")
    figures = sampler.status, sampler.num_evals, sampler.log_bound, sampler.tail
    return _summary(*figures, draws.count, draws.evidence, exact).replace(sampler=sampler)


@phase
def _summary(
    status: Array,
    num_evals: Array,
    log_bound: Array,
    tail: RatioTail | None,
    count: Array,
    evidence: Evidence,
    exact: bool,
) -> Run:
    """Return a `Run` with only its statistics. `exact` says that no mass is above the bound."""
    # Draws are valid only if the run succeeded or ran out of budget.
    count = jnp.where(status <= int(Status.MAX_EVALS), count, 0)
    log_evidence, error = evidence.estimate()
    above = jnp.full_like(error, 0 if exact else np.nan)
    if tail:
        above = tail.mass_above(log_bound, evidence.count)
        # A run that spent its budget before it made any proposals keeps the estimate from
        # adaptation, if that is reliable.
        unseen = (status == int(Status.MAX_EVALS)) & (evidence.count == 0)
        kept = unseen & (tail.log_evidence_se > 0)
        log_evidence = jnp.where(kept, tail.log_evidence, log_evidence)
        error = jnp.where(kept, tail.log_evidence_se, error)
    return Run(
        samples=None,
        num_draws=count,
        acceptance_rate=count.astype(error.dtype) / jnp.maximum(num_evals, 1),
        log_evidence=log_evidence,
        log_evidence_se=error,
        mass_above_bound=above,
        sampler=None,  # type: ignore[arg-type]
    )
