"""The entry points."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs import arguments
from jaxrs.core import driver, sharding
from jaxrs.core.bits import random_words
from jaxrs.core.kernel import accept_reject, words_shape
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.result import Batch, Result
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.extras import require
from jaxrs.methods.ers import ERS

_STEP_PLAN = 2**17  # `step` makes blocks of the size that suits a run this long


@contextlib.contextmanager
def _usual_settings() -> Iterator[None]:
    """The machinery needs JAX's defaults: it compiles, promotes, and computes with NaN and inf."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        sharding.no_ambient_mesh(),
    ):
        yield


def sample(
    key: Array,
    logdensity_fn: Callable[..., Any],
    n: int | float,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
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
        args: a tuple of further arguments, each an array or a pytree of arrays.
        starts: points near which there is mass, shape `(k,) + x.shape`.
        method: how to build the envelope. The default is `ERS()`.
        max_evals: the most density evaluations to spend: by default 10^7 + 200 n, and never more
            than 2 * 10^9. A round of set-up that has begun is finished first.
        progress: show a progress bar in an eager call. Needs tqdm.
        mesh: fit once, then share the draws among these devices, as in `draw`.

    `lower`, `upper`, `args` and `starts` are data: new values do not recompile, and `vmap` runs
    over them.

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
    with _usual_settings(), _progress_bar(progress, n) as report:
        key, method = arguments.as_key(key), ERS() if method is None else method
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method)
        if mesh is None:
            result = _run(key, target, method, n, n, budget, report)
        else:
            fit_key, draw_key = jax.random.split(key)
            fitted = _checked(_run(fit_key, target, method, n, method.training_draws, budget))
            clock = driver.new_clock(draw_key)
            result = driver.run(clock, fitted.sampler, n, budget, mesh=mesh, report=report)
    return _checked(result, logdensity_fn, args)


def fit(
    key: Array,
    logdensity_fn: Callable[..., Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
    max_evals: int | float | None = None,
    progress: bool = False,
) -> Sampler:
    """Adapt an envelope once, to `draw` from often. The arguments are those of `sample`.

    Under `jit` or `vmap`, a failure shows in `sampler.status` and in every later `draw`.
    """
    with _usual_settings():
        key, method = arguments.as_key(key), ERS() if method is None else method
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method)
        n = method.training_draws
        budget = arguments.as_max_evals(max_evals, n)
        with _progress_bar(progress, n) as report:
            result = _run(key, target, method, None, n, budget, report)
    return _checked(result, logdensity_fn, args).sampler


@_usual_settings()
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

    With a `mesh`, each device makes an equal share from its own random stream, under one bound,
    and `samples` stays sharded along its first axis. Every process must make the same call.
    """
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, n)
    clock = driver.new_clock(arguments.as_key(key))
    sampler = _new_call(arguments.as_sampler(sampler))
    with _progress_bar(progress, n) as report:
        return _checked(
            driver.run(clock, sampler, n, budget, fitted=True, mesh=mesh, report=report)
        )


def init(
    key: Array,
    logdensity_fn: Callable[..., Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
) -> Sampler:
    """Build the first envelope that is fit to draw from, for `step`. See `sample` for arguments."""
    with _usual_settings():
        key, method = arguments.as_key(key), ERS() if method is None else method
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method)
        result = _run(key, target, method, None, 0, arguments.as_max_evals(None, 0))
    return _checked(result, logdensity_fn, args).sampler


@_usual_settings()
def step(key: Array, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Propose and test one block, adapting as the method sees fit. Made for `lax.scan`.

    A step cannot take back earlier blocks. If `sampler.num_violations` has grown, they were made
    under a bound since found too low; `sample` and `draw` correct for that themselves. A sampler
    whose `status` is not OK accepts nothing.
    """
    clock, sampler = driver.new_clock(arguments.as_key(key)), arguments.as_sampler(sampler)
    clock, sampler = driver.adapt(clock, sampler, np.int32(arguments.MAX_EVALS))
    return _step(clock, sampler, apart=not sampler.method.reads_code)


@Piece
def _step(clock: driver.Clock, sampler: Sampler) -> tuple[Sampler, Batch]:
    shape = words_shape(sampler, sampler.method.block_size(_STEP_PLAN))
    sampler, outcome = accept_reject(random_words(clock.fill_seed, 0, shape), sampler, learn=True)
    proposals = sampler.target.to_user(outcome.points)
    return sampler, Batch(
        proposals=proposals, accepted=outcome.accepted, log_ratio=outcome.log_ratio
    )


def _run(
    key: Array,
    target: Target,
    method: Method,
    planned: int | None,
    n: int,
    budget: np.int32,
    report: driver.Report | None = None,
) -> Result:
    """Build an envelope that suits a run of `planned` draws, and make `n`."""
    clock, target = driver.new_clock(key), target.replace(max_evals=budget)
    clock, target = sharding.gathered((clock, target))
    sampler = driver.start(clock, target, method, method.horizon(planned), n)
    return driver.run(clock, sampler, n, budget, report=report)


def _checked(result: Result, logdensity_fn: Any = None, args: Any = ()) -> Result:
    """Raise or warn after an eager run.

    The run itself is always compiled. For someone who is debugging, the density is then called
    once as plain Python, at the point of most interest.
    """
    if is_traced(result):
        return result
    if logdensity_fn and (jax.config.jax_disable_jit or jax.config.jax_debug_nans):
        sampler = result.sampler
        places = sampler.nan_point, sampler.failure_point, *np.asarray(result.samples)[:1]
        for place in [np.asarray(x) for x in places if not np.isnan(np.asarray(x)).any()][:1]:
            x = jnp.asarray(place.reshape(sampler.target.point_shape))
            logdensity_fn(x, *(args if isinstance(args, tuple) else (args,)))
    return result.check()


def _new_call(sampler: Sampler) -> Sampler:
    """Reset what describes one call. A spent budget says nothing against a ready envelope."""
    status, zero, nowhere = _reset(sampler.status, sampler.ready, sampler.nan_point)
    return sampler.replace(
        status=status, num_evals=zero, num_bound_evals=zero, num_violations=zero, nan_point=nowhere
    )


@jax.jit
def _reset(status: Array, ready: Array, point: Array) -> tuple[Array, Array, Array]:
    zero = jnp.zeros_like(status)
    only_spent = (status == int(Status.MAX_EVALS)) & ready
    return jnp.where(only_spent, zero, status), zero, jnp.full_like(point, jnp.nan)


@contextlib.contextmanager
def _progress_bar(wanted: bool, n: int) -> Iterator[driver.Report | None]:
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
