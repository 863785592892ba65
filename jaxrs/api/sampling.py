"""The entry points for one density: `sample`, `fit`, `draw`, `init` and `step`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.api import arguments, calls
from jaxrs.core.bits import random_words
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.derivatives import results as rules
from jaxrs.domains.naming import given_naming
from jaxrs.domains.space import given_space
from jaxrs.domains.spread import to_values
from jaxrs.drawing import driver
from jaxrs.drawing.buffers import block_size
from jaxrs.drawing.kernel import accept_reject, words_shape
from jaxrs.result import Batch, Result
from jaxrs.result.view import View
from jaxrs.runtime import placement
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import one_program_if_traced
from jaxrs.runtime.settings import usual_settings

_STEP_PLAN = 2**17  # `step` uses the block size that suits a run of this many draws.
_UNCONSTRAINED = (
    "This sampler came from a NumPyro model, so it draws flat vectors of unconstrained numbers, "
    "and not the model's sites. For those, call result.draw(key, n)."
)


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
    """Make `n` independent draws from a density, and estimate its normalising constant.

    This fits an envelope, which is a proposal distribution times a bound, and then draws by
    rejection sampling. The bounds, `args` and `starts` are treated as data: new values cause no
    recompilation, and `vmap` can map over them.

    `result.log_evidence`, `result.expect(fn)` and the draws of a real scalar can be differentiated
    with respect to `args`, the bounds and any arrays that the density closes over. If these move a
    discontinuity or a boundary of the support, the derivative is correct in one dimension, and NaN
    in more.

    Args:
        key: a JAX random key.
        logdensity_fn: a function `(x, *args)` that returns the log density at one point `x`. It
            need not be normalised. -inf and NaN both mean zero density. It is never called outside
            the bounds.
        n: the number of draws, at most 10^9.
        lower, upper: the bounds of the box to sample in. A scalar applies to every coordinate.
        dim: the length of `x`, at most 128. It can be omitted if a bound is a vector. With no `dim`
            and scalar bounds, `x` is a scalar.
        domain: an alternative to `lower`, `upper` and `dim`, for named, integer or constrained
            parameters. It is a domain from `jaxrs.domains`, or any pytree of them. `x`, `starts`
            and `result.samples` then have the same structure.
        args: a tuple of further arguments to `logdensity_fn`, each an array or a pytree of arrays.
        starts: starting points that are known to lie near the mass, of shape `(k,) + x.shape`.
        method: the algorithm that builds the envelope. The default is `ERS()`.
        max_evals: the budget of density evaluations. It is 10^7 + 200 n by default, and at most
            2 * 10^9. Set-up may exceed it by up to a factor of about two. If it is too small for
            set-up to begin, the run fails without spending any of it.
        progress: whether to show a progress bar, in a call outside `jit`. It needs tqdm.
        mesh: a `jax.sharding.Mesh`. The envelope is fitted once, and the draws are then divided
            among the devices, as in `draw`.

    Returns:
        A `Result`. Its `samples` have shape `(n,) + x.shape`, and its `log_evidence` estimates the
        log of the density's integral.

    Raises:
        SamplingError: if the run fails. Under `jit` or `vmap` nothing is raised: the result has a
            non-zero `status` and NaN for the missing draws, and `result.check()` raises the error
            afterwards.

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
    with usual_settings(), calls.progress_bar(progress, n) as report:
        key = arguments.as_key(key)
        method = arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        result = calls.sampled(key, target, method, n, budget, mesh, report)
    return calls.checked(result, logdensity_fn, args)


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
    """Fit an envelope to a density once, so that `draw` can use it many times.

    The arguments are those of `sample`.

    Returns:
        A `Sampler`, to pass to `draw`, `stream` or `save`.

    Raises:
        SamplingError: if the fit fails. Under `jit` or `vmap` nothing is raised: the failure shows
            in `sampler.status`, and in the status of every later `draw`.
    """
    with usual_settings():
        key = arguments.as_key(key)
        method = arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        n = method.training_draws
        budget = arguments.as_max_evals(max_evals, n)
        with calls.progress_bar(progress, n) as report:
            result = calls.from_scratch(key, target, method, None, n, budget, report)
    return calls.checked(result, logdensity_fn, args).sampler


def draw(
    key: Array,
    sampler: Sampler,
    n: int | float,
    *,
    max_evals: int | float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Make `n` independent draws from a fitted sampler.

    If a proposed point shows that the bound is too low, the bound is raised and this call's draws
    are corrected. To keep the new bound, pass `result.sampler` to the next call. A call outside
    `jit` and `vmap` may also refit the proposal. Under them the proposal is fixed, which keeps the
    compiled program small.

    To resume a run that ended with `MAX_EVALS`, draw from its sampler with a larger budget. If its
    envelope was not finished, a call outside `jit` builds it again from the start.

    For more draws of a NumPyro model's sites, use `Result.draw`. Given such a model's sampler, this
    function warns and returns flat vectors of unconstrained values.

    Args:
        key: a JAX random key.
        sampler: a `Sampler` from `fit`, `load` or `result.sampler`.
        n, max_evals, progress: as in `sample`.
        mesh: a `jax.sharding.Mesh` whose number of devices divides `n`. Each device makes an equal
            share of the draws from its own random stream, under a common bound, and `samples` stays
            sharded along its first axis. Every process must make the same call.

    Returns:
        A `Result`, as from `sample`. Its `num_evals` counts this call's evaluations only.

    Raises:
        SamplingError: if the run fails, as in `sample`.
    """
    if given_naming(arguments.as_sampler(sampler).target):
        warnings.warn(_UNCONSTRAINED, UserWarning, stacklevel=2)
    return calls.checked(_drawn(key, sampler, n, None, max_evals, progress, mesh))


def _draw_more(first: Result, key: Array, n: int | float, **options: Any) -> Result:
    """Implement `Result.draw`: draw from the sampler of `first`, and map the draws to its sites."""
    result = _drawn(key, first.sampler, n, first._view, **options)
    return calls.checked(result.replace(_remarks=first._remarks))


Result._draw_more = _draw_more


@usual_settings()
def _drawn(
    key: Array,
    sampler: Sampler,
    n: Any,
    view: View | None,
    max_evals: Any = None,
    progress: bool = False,
    mesh: Any = None,
) -> Result:
    """Do the work of `draw`, without its warnings and without raising for a failed status.

    Given the `view` of an earlier result, the samples are the same sites as that result's.
    """
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, n)
    key = arguments.as_key(key)
    sampler = arguments.as_sampler(sampler)
    completion = sampler.completion
    sampler = sampler.replace(completion=None)
    with calls.on_device_of(key, sampler, mesh), calls.progress_bar(progress, n) as report:
        key, sampler = placement.gathered((key, sampler), mesh)
        constant = _new_call(without_gradient(sampler))
        if not is_traced((key, constant)) and int(constant.status) == Status.MAX_EVALS:
            target = calls.before_set_up(sampler.target)
            result = calls.sampled(key, target, sampler.method, n, budget, mesh, report)
        else:
            result = calls.from_sampler(
                key, constant, sampler.target, n, budget, mesh, report, fitted=True
            )
        if not (completion or view):
            return result
        result = calls.off_mesh(result, mesh)
        if completion:
            result = calls.completed(key, result, completion)
        if view:
            seed = None if view.seed is None else calls.seed_for(key, 0)
            result = calls.with_sites(result, view.sites, seed, view.observations)
        return calls.on_mesh(result, mesh)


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
    """Build an initial envelope that is ready to draw from, and return its `Sampler` for `step`.

    The arguments are those of `sample`, and failures are reported as in `fit`.
    """
    with usual_settings():
        key = arguments.as_key(key)
        method = arguments.as_method(method)
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        result = calls.from_scratch(key, target, method, None, 0, arguments.as_max_evals(None, 0))
    return calls.checked(result, logdensity_fn, args).sampler


@usual_settings()
def step(key: Array, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Propose one block of points, and accept or reject each. It is designed for `lax.scan`.

    The method may also adapt its envelope. A step cannot correct earlier blocks: if
    `sampler.num_violations` has increased, they were drawn under a bound that has since proved too
    low. `sample` and `draw` make that correction themselves. A sampler whose `status` is not OK
    accepts no points.

    Args:
        key: a JAX random key.
        sampler: a `Sampler` from `init`, `fit` or the previous step.

    Returns:
        The updated `Sampler`, and a `Batch` whose accepted proposals are the draws.

    >>> import jax, jax.numpy as jnp, jaxrs
    >>> key = jax.random.key(0)
    >>> sampler = jaxrs.init(key, jnp.log, lower=0, upper=1, method=jaxrs.SRS())
    >>> keys = jax.random.split(key, 10)
    >>> sampler, batches = jax.lax.scan(lambda s, k: jaxrs.step(k, s), sampler, keys)
    >>> print(f"{batches.proposals[batches.accepted].mean():.1f}")
    0.7
    """
    key = arguments.as_key(key)
    sampler = arguments.as_sampler(sampler)
    completion = sampler.completion
    sampler = sampler.replace(completion=None)
    with calls.on_device_of(key, sampler):
        key, sampler = placement.gathered((key, sampler))
        seeds, target = driver.new_seeds(key), sampler.target
        sampler, batch = _step(seeds, without_gradient(sampler))
    if given_space(sampler.target):
        x, sampler = to_values(seeds.init, sampler, batch.proposals, drawn=batch.accepted)
        batch = batch.replace(proposals=x, accepted=batch.accepted & sampler.ok)
    sampler = calls.with_derivatives(sampler, target).replace(completion=completion)
    if completion is not None:
        batch = batch.replace(proposals=completion(calls.seed_for(key, 1), batch.proposals)[0])
    live = sampler.as_written
    return sampler, rules.refused(rules.unknown(batch, live), live)


@one_program_if_traced
def _step(seeds: driver.Seeds, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Adapt the envelope until it is ready, and then run one block."""
    return _block(*driver.adapt(seeds, sampler, np.int32(arguments.MAX_EVALS)))


@functools.partial(jit, calls=1)
def _block(seeds: driver.Seeds, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Propose one block of points and apply the accept/reject test."""
    block = block_size(sampler.method, sampler.target.dim, _STEP_PLAN, arguments.MAX_EVALS)
    words = random_words(seeds.fill, 0, words_shape(sampler, block))
    sampler, outcome = accept_reject(words, sampler.method.trial(words, sampler), sampler, True)
    proposals = sampler.target.to_user(outcome.points)
    return sampler, Batch(
        proposals=proposals, accepted=outcome.accepted, log_ratio=outcome.log_ratio
    )


def _new_call(sampler: Sampler) -> Sampler:
    """Reset the counters and diagnostics that describe a single call.

    A `MAX_EVALS` status is cleared too if the envelope is ready, since that envelope is still
    valid.
    """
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
