"""The steps that the entry points share, from checked arguments to a `Result`.

A run works on a copy of the target under `stop_gradient`. Derivatives are attached to its results
afterwards, by `_delivered`.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.compiler import platform
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import MAX_LOST_MASS, Status
from jaxrs.core.target import Target
from jaxrs.derivatives import results as rules
from jaxrs.domains import reach
from jaxrs.domains.space import Space, given_space
from jaxrs.domains.spread import to_values
from jaxrs.drawing import driver
from jaxrs.drawing.buffers import Report
from jaxrs.drawing.run import Run
from jaxrs.extras import require
from jaxrs.result import Result
from jaxrs.result.bits import Bits
from jaxrs.result.completion import Completion
from jaxrs.result.verdicts import Diagnostics, Remarks
from jaxrs.result.view import Observations, View
from jaxrs.runtime import placement
from jaxrs.runtime.program import listening
from jaxrs.search import rounding


def _without_repeats(run: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap `run` so that an eager call's `num_evals` omits points that were served from a cache.

    Only a slow `from_numpy` density has such a cache.
    """

    @functools.wraps(run)
    def counted(*args: Any, **kwargs: Any) -> Result:
        repeats: list[int] = []
        with listening(lambda _, count: repeats.append(count)):
            result = run(*args, **kwargs)
        if not any(repeats) or not result.sampler.target.slow or is_traced(result.status):
            return result
        return result._with_status_of(result.sampler.spend(-sum(repeats)))

    return counted


def sampled(
    key: Array,
    target: Target,
    method: Method,
    n: int,
    budget: Any,
    mesh: Mesh | None = None,
    report: Report | None = None,
) -> Result:
    """Do the work of `sample` on checked arguments. A failed run is returned with its status.

    With a mesh, the envelope is fitted on one device first, and a failed eager fit raises
    `SamplingError`.
    """
    if mesh is None:
        return from_scratch(key, target, method, n, n, budget, report)
    with placement.on_device_of((), mesh):
        key, target = placement.gathered((key, target), mesh)
        fit_key, key = jax.random.split(key)
        fitted = from_scratch(fit_key, target, method, n, method.training_draws, budget)
        sampler = without_gradient(checked(fitted).sampler)
        return from_sampler(key, sampler, target, n, budget, mesh, report, fitted=False)


@_without_repeats
def from_scratch(
    key: Array,
    target: Target,
    method: Method,
    planned: int | None,
    n: int,
    budget: np.int32,
    report: Report | None = None,
) -> Result:
    """Build an envelope that suits a run of `planned` draws, and make `n` draws from it.

    If `planned` is None, the method chooses the length of run to plan for.
    """
    constant = without_gradient(target)
    with placement.on_device_of((key, constant), on_host=target.code.program.on_host):
        key, constant = placement.gathered((key, constant))
        seeds = driver.new_seeds(key)
        if not is_traced((seeds, constant)):
            constant = constant.replace(density=placement.uploaded(constant.density))
        sampler = driver.start(
            seeds, constant.replace(max_evals=budget), method, method.planned_draws(planned), n
        )
        result = _result_of(driver.run(seeds, sampler, n, budget, report=report))
        if space := given_space(constant):
            result = result._with_status_of(reach.checked(result.sampler, space.chart))
        return _delivered(key, result, target)


@_without_repeats
def from_sampler(
    key: Array,
    sampler: Sampler,
    target: Target,
    n: int,
    budget: Any,
    mesh: Mesh | None,
    report: Report | None,
    fitted: bool,
) -> Result:
    """Make `n` draws from a sampler that is under `stop_gradient`.

    Derivatives are taken through `target`. `fitted` says that an earlier call built the envelope.
    """
    seeds = driver.new_seeds(key)
    run = driver.run(seeds, sampler, n, budget, fitted=fitted, mesh=mesh, report=report)
    return _delivered(key, _result_of(run), target, mesh)


def before_set_up(target: Target) -> Target:
    """Undo the changes that a method's set-up made to a target."""
    integers = Space.of(target).chart.integers
    return target.replace(core_lower=target.lower, core_upper=target.upper, integers=integers)


def on_device_of(key: Array, sampler: Sampler, mesh: Mesh | None = None) -> Any:
    """Return a context that runs the work on the device that holds the key and the sampler."""
    return placement.on_device_of((key, sampler), mesh, sampler.target.code.program.on_host)


def _result_of(run: Run) -> Result:
    """Return a run's result, allowing for a device whose rounding is unknown or worse than a CPU's.

    A certified guarantee becomes an assumed one. Known rounding errors are added to
    `log_evidence_se`, and fail the run if they could affect the draws.
    """
    result = Result._of(run)
    if result.guarantee == "certified" and not platform.current().proves:
        result = result.replace(guarantee="assumed")
    if not platform.current().ulps:
        return result
    sampler, doubt = rounding.on_coarse_device(result.sampler)
    return result.replace(log_evidence_se=result.log_evidence_se + doubt)._with_status_of(sampler)


def _delivered(key: Array, result: Result, target: Target, mesh: Mesh | None = None) -> Result:
    """Map a run's flat draws to the user's domain, and attach derivatives by the target's data."""
    if given_space(result.sampler.target):
        x, sampler = to_values(driver.new_seeds(key).init, result.sampler, result._draws, mesh)
        result = result.replace(samples=x)._with_status_of(sampler)
    if not is_traced(target):
        return result
    sampler = with_derivatives(result.sampler, target)
    return _differentiable(result.replace(sampler=sampler), sampler)


def _differentiable(result: Result, sampler: Sampler) -> Result:
    """Give the draws and the evidence their derivatives by the data of this sampler's target."""
    return result.replace(
        samples=rules.draws(sampler, result._draws),
        log_evidence=rules.evidence(result.log_evidence, sampler, result._draws),
        log_evidence_se=rules.unknown(result.log_evidence_se, sampler),
        log_evidence_bounds=rules.unknown(result.log_evidence_bounds, sampler),
    )


@jax.jit
def seed_for(key: Array, use: int) -> Array:
    """Derive a seed for draws that are made after the run, independent of the run's own seeds.

    `use` is 0 for enumerated and imputed sites, 1 for groups, and 2 for the check of the
    quadrature.
    """
    return jax.random.bits(jax.random.fold_in(key, 0x51735 + use), (2,), np.uint32)


def completed(key: Array, result: Result, completion: Completion) -> Result:
    """Convert the result for a reduced form of a model into the result for the whole model.

    The quadrature's error is added to `log_evidence_se`. The run fails with `LOW_PRECISION` if too
    much mass lies where a group's conditional is too narrow for floating point.
    """
    draws = result._draws
    sampler = result.sampler.replace(completion=completion)
    whole, lost = completion(seed_for(key, 1), draws)
    result = result.replace(
        samples=whole,
        log_evidence_se=jnp.hypot(result.log_evidence_se, completion.error),
        guarantee="approximate" if completion.integrated else result.guarantee,
        _remarks=Remarks(integrated=completion.integrated),
    )
    result = _differentiable(result, sampler.as_written)
    result = result.replace(_view=View.of(draws, result._draws))
    return result._with_status_of(sampler.fail(lost > MAX_LOST_MASS, Status.LOW_PRECISION))


def with_sites(result: Result, sites: Any, seed: Any, observations: Observations) -> Result:
    """Replace a result's flat samples by a model's sites. The arguments are fields of `View`."""
    whole = result._view and result._view.whole
    view = View(draws=result._draws, whole=whole, sites=sites, seed=seed, observations=observations)
    return result.replace(samples=view.at(view.points), _view=view)


def off_mesh(result: Result, mesh: Mesh | None) -> Result:
    """Gather an eager result's samples from the mesh, for work that needs them on one device."""
    if mesh is None or is_traced(result):
        return result
    return result.replace(samples=placement.gathered(result.samples))


def on_mesh(result: Result, mesh: Mesh | None) -> Result:
    """Shard an eager result's samples over the mesh, along their first axis."""
    if mesh is None or is_traced(result):
        return result
    return result.replace(samples=placement.spread(mesh, result.samples))


def with_derivatives(sampler: Sampler, target: Target) -> Sampler:
    """Put the differentiable density and bounds of `target` back into a sampler after a run."""
    if not is_traced(target):
        return sampler
    live = sampler.target.replace(density=target.density, lower=target.lower, upper=target.upper)
    return sampler.replace(target=live)


def checked(result: Result, logdensity_fn: Any = None, args: Any = ()) -> Result:
    """Raise the error or give the warnings of an eager run, and return the result.

    The run itself is always compiled. So under `jax.disable_jit` or `jax.debug_nans`, the density
    is first called once as plain Python: where it was NaN, or else where the run failed, or else at
    the first draw.

    A traced result cannot be checked. Under `jax.debug_nans`, its fields that may hold NaN by
    design are wrapped in `Bits`.
    """
    if is_traced(result.status):
        if not jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            return result
        return result.replace(
            sampler=Bits.of(result.sampler), mass_above_bound=Bits.of(result.mass_above_bound)
        )
    if logdensity_fn and any(map(jax.config.values.get, ("jax_disable_jit", "jax_debug_nans"))):
        signs = Diagnostics.of(result.sampler)
        rows = [(signs.places, row) for row in (1, 0) if signs.place(row)]
        rows += [(without_gradient(result._draws), 0)] * bool(result.num_draws)
        for points, row in rows[:1]:
            x = jax.tree.map(operator.itemgetter(row), points)
            logdensity_fn(x, *(args if isinstance(args, tuple) else (args,)))
    return result.check()


@contextlib.contextmanager
def progress_bar(wanted: bool, n: int) -> Iterator[Report | None]:
    """Show a tqdm bar for `n` draws, and yield the callback that updates it, or else None."""
    if not wanted:
        yield None
        return
    tqdm = require("tqdm.auto", "progress=True").tqdm
    with tqdm(
        total=n or None, unit=" draws", unit_scale=True, miniters=0, postfix="searching"
    ) as bar:
        phase, calls = "searching", 0

        def report(sampler: Sampler, count: int) -> None:
            nonlocal phase
            phase = "drawing" if count or sampler.ready else "adapting"
            cost = f"{calls:,} calls" if calls else f"{int(sampler.num_evals):,} evaluations"
            bar.set_postfix_str(f"{phase}, {cost}", refresh=False)
            bar.update(count - bar.n if count else 0)

        def note(made: int, _: int) -> None:
            nonlocal calls
            calls += made
            bar.set_postfix_str(f"{phase}, {calls:,} calls", refresh=calls == made)
            bar.update(0)

        with listening(note):
            yield report
