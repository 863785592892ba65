"""The entry points."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs import arguments
from jaxrs.compiler import platform
from jaxrs.core import driver, placement
from jaxrs.core.bits import random_words
from jaxrs.core.kernel import accept_reject, words_shape
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pages import Report, block_size
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.settings import usual_settings
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.derivatives import results as rules
from jaxrs.derivatives.rule import held
from jaxrs.domains import reach
from jaxrs.domains.space import given_space
from jaxrs.domains.spread import to_values
from jaxrs.extras import require
from jaxrs.result import Batch, Result
from jaxrs.search import rounding
from jaxrs.verdicts import Signs

_STEP_PLAN = 2**17  # `step` makes blocks of the size that suits a run this long


def sample(
    key: Array,
    logdensity_fn: Callable[..., Any],
    n: int | float,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    domain: Any = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
    max_evals: int | float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Make `n` independent draws from a density.

    Args:
        key: a JAX random key.
        logdensity_fn: maps one point `x`, and `*args`, to its log density, which need not be
            normalised. -inf and NaN mean zero density. It is never called outside the bounds.
        n: the number of draws, at most 10^9.
        lower, upper: the box to sample in. Scalars apply to every coordinate.
        dim: the length of `x`, at most 32. Vector bounds imply it. With neither, `x` is a scalar.
        domain: in place of those three, one of `jaxrs.domains` or any pytree of them. `x`,
            `starts` and `samples` then have its structure.
        args: a tuple of further arguments, each an array or a pytree of arrays.
        starts: points near which there is mass, shape `(k,) + x.shape`.
        method: how to build the envelope. The default is `ERS()`.
        max_evals: the most density evaluations to spend: by default 10^7 + 200 n, and never more
            than 2 * 10^9. Set-up can pass it, up to about twice. A budget that is too small to
            begin on is refused unspent.
        progress: show a progress bar in an eager call. Needs tqdm.
        mesh: fit once, then share the draws among these devices, as in `draw`.

    Bounds, `args` and `starts` are data: new values do not recompile, and `vmap` runs over them.

    `log_evidence`, `result.expect(fn)` and each draw of a real scalar can be differentiated by
    `args`, bounds and whatever the density closes over. If they move a jump or an edge of the
    support, the derivative is right in one dimension, and NaN in more.

    Raises:
        SamplingError: if an eager run fails. Under `jit` or `vmap`, the result has a non-zero
            `status` and NaN draws instead, and `result.check()` raises.

    >>> import jax, jax.numpy as jnp, jaxrs
    >>> def logdensity(x, shape):
    ...     return (shape - 1) * jnp.log(x) - x
    >>> result = jaxrs.sample(jax.random.key(0), logdensity, 100_000, lower=0, args=(3.0,))
    >>> print(result.samples.shape, round(float(result.samples.mean()), 1))
    (100000,) 3.0
    """
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, n)
    with usual_settings(), _progress_bar(progress, n) as report:
        key, method = arguments.as_key(key), arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        result = sampled(key, target, method, n, budget, mesh, report)
    return _checked(result, logdensity_fn, args)


def sampled(
    key: Array,
    target: Target,
    method: Method,
    n: int,
    budget: Any,
    mesh: Mesh | None = None,
    report: Report | None = None,
) -> Result:
    """`sample`, from checked arguments to a result that is not yet checked."""
    if mesh is None:
        return _from_scratch(key, target, method, n, n, budget, report)
    with placement.beside((), mesh):
        key, target = placement.gathered((key, target), mesh)
        fit_key, key = jax.random.split(key)
        fitted = _from_scratch(fit_key, target, method, n, method.training_draws, budget)
        sampler = held(_checked(fitted).sampler)
        run = driver.run(driver.new_clock(key), sampler, n, budget, mesh=mesh, report=report)
        return _delivered(key, _audited(Result._of(run)), target, mesh)


def fit(
    key: Array,
    logdensity_fn: Callable[..., Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    domain: Any = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
    max_evals: int | float | None = None,
    progress: bool = False,
) -> Sampler:
    """Adapt an envelope once, to `draw` from often. The arguments are those of `sample`.

    Under `jit` or `vmap`, a failure shows in `sampler.status` and in every later `draw`.
    """
    with usual_settings():
        key, method = arguments.as_key(key), arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        n = method.training_draws
        budget = arguments.as_max_evals(max_evals, n)
        with _progress_bar(progress, n) as report:
            result = _from_scratch(key, target, method, None, n, budget, report)
    return _checked(result, logdensity_fn, args).sampler


@usual_settings()
def draw(
    key: Array,
    sampler: Sampler,
    n: int | float,
    *,
    max_evals: int | float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Make `n` draws from a fitted sampler.

    If a proposal shows the bound to be too low, the bound is raised and this call's draws are
    corrected; pass on `result.sampler` to keep the new bound. An eager call may also adapt the
    proposal again. Under `jit` or `vmap` it stays as it is, which keeps the program small.

    The sampler of a run that ended with `MAX_EVALS` can be drawn from with a larger budget. If its
    envelope was not yet ready, an eager call builds that anew.

    With a `mesh`, each device makes an equal share from its own random stream, under one bound,
    and `samples` stays sharded along its first axis. Every process must make the same call.
    """
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, n)
    key, sampler = arguments.as_key(key), arguments.as_sampler(sampler)
    with _beside(key, sampler, mesh), _progress_bar(progress, n) as report:
        key, sampler = placement.gathered((key, sampler), mesh)
        clock, still = driver.new_clock(key), _new_call(held(sampler))
        if not is_traced((clock, still)) and int(still.status) == Status.MAX_EVALS:
            target = _afresh(sampler)
            return _checked(sampled(key, target, sampler.method, n, budget, mesh, report))
        run = driver.run(clock, still, n, budget, fitted=True, mesh=mesh, report=report)
        return _checked(_delivered(key, _audited(Result._of(run)), sampler.target, mesh))


def init(
    key: Array,
    logdensity_fn: Callable[..., Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    domain: Any = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
) -> Sampler:
    """Build the first envelope that is fit to draw from, for `step`. See `sample` for arguments."""
    with usual_settings():
        key, method = arguments.as_key(key), arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        result = _from_scratch(key, target, method, None, 0, arguments.as_max_evals(None, 0))
    return _checked(result, logdensity_fn, args).sampler


@usual_settings()
def step(key: Array, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Propose and test one block, adapting as the method sees fit. Made for `lax.scan`.

    A step cannot take back earlier blocks. If `sampler.num_violations` has grown, they were made
    under a bound since found too low; `sample` and `draw` correct for that themselves. A sampler
    whose `status` is not OK accepts nothing.

    >>> import jax, jax.numpy as jnp, jaxrs
    >>> key = jax.random.key(0)
    >>> sampler = jaxrs.init(key, jnp.log, lower=0, upper=1, method=jaxrs.SRS())
    >>> keys = jax.random.split(key, 10)
    >>> sampler, batches = jax.lax.scan(lambda s, k: jaxrs.step(k, s), sampler, keys)
    >>> print(f"{batches.proposals[batches.accepted].mean():.1f}")
    0.7
    """
    key, sampler = arguments.as_key(key), arguments.as_sampler(sampler)
    with _beside(key, sampler):
        key, sampler = placement.gathered((key, sampler))
        clock, target = driver.new_clock(key), sampler.target
        clock, sampler = driver.adapt(clock, held(sampler), np.int32(arguments.MAX_EVALS))
        sampler, batch = _step(clock, sampler, apart=not sampler.method.reads_code)
    if given_space(sampler.target):
        x, sampler = to_values(clock.init_seed, sampler, batch.proposals, drawn=batch.accepted)
        batch = batch.replace(proposals=x, accepted=batch.accepted & sampler.ok)
    sampler = _following(sampler, target)
    return sampler, rules.refused(rules.unknown(batch, sampler), sampler)


@Piece
def _step(clock: driver.Clock, sampler: Sampler) -> tuple[Sampler, Batch]:
    shape = words_shape(sampler, block_size(sampler.method, _STEP_PLAN, arguments.MAX_EVALS))
    sampler, outcome = accept_reject(random_words(clock.fill_seed, 0, shape), sampler, learn=True)
    proposals = sampler.target.to_user(outcome.points)
    return sampler, Batch(
        proposals=proposals, accepted=outcome.accepted, log_ratio=outcome.log_ratio
    )


def _from_scratch(
    key: Array,
    target: Target,
    method: Method,
    planned: int | None,
    n: int,
    budget: np.int32,
    report: Report | None = None,
) -> Result:
    """Build an envelope that suits a run of `planned` draws, and make `n`."""
    still = held(target)
    with placement.beside((key, still), on_host=target.code.program.on_host):
        key, still = placement.gathered((key, still))
        clock = driver.new_clock(key)
        if not is_traced((clock, still)):
            still = still.replace(density=placement.uploaded(still.density))
        sampler = driver.start(
            clock, still.replace(max_evals=budget), method, method.horizon(planned), n
        )
        result = _audited(Result._of(driver.run(clock, sampler, n, budget, report=report)))
        if space := given_space(still):
            result = result._judged(reach.checked(result.sampler, space.chart))
        return _delivered(key, result, target)


def _afresh(sampler: Sampler) -> Target:
    """The target that a sampler was begun on."""
    old, space = sampler.target, given_space(sampler.target)
    target = arguments._new_target(
        old.code, old.point_shape, old.lower, old.upper, old.starts, sampler.method
    )
    return target.replace(integers=space.chart.integers) if space else target


def _beside(key: Array, sampler: Sampler, mesh: Mesh | None = None) -> Any:
    return placement.beside((key, sampler), mesh, sampler.target.code.program.on_host)


def _audited(result: Result) -> Result:
    """Allow for a device that rounds worse than a CPU, or in a way that is not known."""
    if result.guarantee == "certified" and not platform.current().proves:
        result = result.replace(guarantee="assumed")
    if not platform.current().ulps:
        return result
    sampler, doubt = rounding.on_coarse_device(result.sampler)
    return result.replace(log_evidence_se=result.log_evidence_se + doubt)._judged(sampler)


def _delivered(key: Array, result: Result, target: Target, mesh: Mesh | None = None) -> Result:
    """Put a run's flat draws in the user's terms, and tie its results to the target's data."""
    if given_space(result.sampler.target):
        x, sampler = to_values(driver.new_clock(key).init_seed, result.sampler, result._draws, mesh)
        result = result.replace(samples=x)._judged(sampler)
    if not is_traced(target):
        return result
    x, sampler = result._draws, _following(result.sampler, target)
    figures = {name: getattr(result, name) for name in ("log_evidence_se", "log_evidence_bounds")}
    return result.replace(
        samples=rules.draws(sampler, x),
        log_evidence=rules.evidence(result.log_evidence, sampler, x),
        sampler=sampler,
        **rules.unknown(figures, sampler),
    )


def _following(sampler: Sampler, target: Target) -> Sampler:
    """Give back the density and bounds that were held still, with their derivatives."""
    if not is_traced(target):
        return sampler
    live = {name: getattr(target, name) for name in ("density", "lower", "upper")}
    return sampler.replace(target=sampler.target.replace(**live))


def _checked(result: Result, logdensity_fn: Any = None, args: Any = ()) -> Result:
    """Raise or warn after an eager run.

    The run itself is always compiled. For someone who is debugging, the density is then called
    once as plain Python, at the point of most interest.
    """
    if is_traced(result.status):
        return result
    if logdensity_fn and any(map(jax.config.values.get, ("jax_disable_jit", "jax_debug_nans"))):
        signs = Signs.of(result.sampler)
        rows = [(signs.places, row) for row in (1, 0) if signs.place(row)]
        for points, row in (rows + [(held(result._draws), 0)] * bool(result.num_draws))[:1]:
            x = jax.tree.map(operator.itemgetter(row), points)
            logdensity_fn(x, *(args if isinstance(args, tuple) else (args,)))
    return result.check()


def _new_call(sampler: Sampler) -> Sampler:
    """Reset what describes one call. A spent budget says nothing against a ready envelope."""
    status, zero, nowhere = _reset(sampler.status, sampler.ready, sampler.nan_point)
    return sampler.replace(
        status=status,
        num_evals=zero,
        num_bound_evals=zero,
        num_violations=zero,
        nan_point=nowhere,
        least_evals=None,
    )


@jax.jit
def _reset(status: Array, ready: Array, point: Array) -> tuple[Array, Array, Array]:
    zero = jnp.zeros_like(status)
    only_spent = (status == int(Status.MAX_EVALS)) & ready
    return jnp.where(only_spent, zero, status), zero, jnp.full_like(point, jnp.nan)


@contextlib.contextmanager
def _progress_bar(wanted: bool, n: int) -> Iterator[Report | None]:
    if not wanted:
        yield None
        return
    tqdm = require("tqdm.auto", "progress=True").tqdm
    with tqdm(total=n or None, unit=" draws", unit_scale=True) as bar:

        def report(sampler: Sampler, count: int) -> None:
            phase = "drawing" if count or sampler.ready else "adapting"
            bar.set_postfix_str(f"{phase}, {int(sampler.num_evals):,} evaluations", refresh=False)
            bar.update(count - bar.n if count else 0)

        yield report
