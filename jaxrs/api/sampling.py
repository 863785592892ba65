"""The entry points."""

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
from jaxrs.runtime import placement
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import one_program_if_traced
from jaxrs.runtime.settings import usual_settings

_STEP_PLAN = 2**17  # `step` makes blocks of the size that suits a run this long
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
    """Make `n` independent draws from a density.

    Args:
        key: a JAX random key.
        logdensity_fn: maps one point `x`, and `*args`, to its log density, which need not be
            normalised. -inf and NaN mean zero density. It is never called outside the bounds.
        n: the number of draws, at most 10^9.
        lower, upper: the box to sample in. Scalars apply to every coordinate.
        dim: the length of `x`, at most 128. Vector bounds imply it. With neither, `x` is a scalar.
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
    with usual_settings(), calls.progress_bar(progress, n) as report:
        key, method = arguments.as_key(key), arguments.as_method(method)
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
    """Adapt an envelope once, to `draw` from often. The arguments are those of `sample`.

    Under `jit` or `vmap`, a failure shows in `sampler.status` and in every later `draw`.
    """
    with usual_settings():
        key, method = arguments.as_key(key), arguments.as_method(method)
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
    """Make `n` draws from a fitted sampler.

    If a proposal shows the bound to be too low, the bound is raised and this call's draws are
    corrected; pass on `result.sampler` to keep the new bound. An eager call may also adapt the
    proposal again. Under `jit` or `vmap` it stays as it is, which keeps the program small.

    The sampler of a run that ended with `MAX_EVALS` can be drawn from with a larger budget. If its
    envelope was not yet ready, an eager call builds that anew.

    For more draws of a NumPyro model's sites, use `Result.draw`. Its sampler alone gives flat
    unconstrained vectors, with a warning.

    With a `mesh`, each device makes an equal share from its own random stream, under one bound,
    and `samples` stays sharded along its first axis. Every process must make the same call.
    """
    if given_naming(arguments.as_sampler(sampler).target):
        warnings.warn(_UNCONSTRAINED, UserWarning, stacklevel=2)
    return calls.checked(_drawn(key, sampler, n, max_evals, progress, mesh))


def _draw_more(
    first: Result,
    key: Array,
    n: int | float,
    *,
    max_evals: int | float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """`Result.draw`."""
    result, view = _drawn(key, first.sampler, n, max_evals, progress, mesh), first._view
    if view is not None:
        with usual_settings():
            result = calls.off_mesh(result, mesh)
            seed = None if view.seed is None else calls.seed_for(arguments.as_key(key), 0)
            view = view.replace(
                draws=result._draws, whole=result._view and result._view.whole, seed=seed
            )
            result = calls.on_mesh(result.replace(samples=view.at(view.points), _view=view), mesh)
    return calls.checked(result.replace(_remarks=first._remarks))


Result._draw_more = _draw_more


@usual_settings()
def _drawn(
    key: Array, sampler: Sampler, n: Any, max_evals: Any, progress: bool, mesh: Any
) -> Result:
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, n)
    key, sampler = arguments.as_key(key), arguments.as_sampler(sampler)
    completion, sampler = sampler.completion, sampler.replace(completion=None)
    with calls.beside(key, sampler, mesh), calls.progress_bar(progress, n) as report:
        key, sampler = placement.gathered((key, sampler), mesh)
        still = _new_call(without_gradient(sampler))
        if not is_traced((key, still)) and int(still.status) == Status.MAX_EVALS:
            target = calls.afresh(sampler)
            result = calls.sampled(key, target, sampler.method, n, budget, mesh, report)
        else:
            result = calls.from_sampler(key, sampler, still, n, budget, mesh, report)
        if completion is not None:
            result = calls.completed(key, calls.off_mesh(result, mesh), completion)
            result = calls.on_mesh(result, mesh)
        return result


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
        result = calls.from_scratch(key, target, method, None, 0, arguments.as_max_evals(None, 0))
    return calls.checked(result, logdensity_fn, args).sampler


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
    completion, sampler = sampler.completion, sampler.replace(completion=None)
    with calls.beside(key, sampler):
        key, sampler = placement.gathered((key, sampler))
        seeds, target = driver.new_seeds(key), sampler.target
        sampler, batch = _step(seeds, without_gradient(sampler))
    if given_space(sampler.target):
        x, sampler = to_values(seeds.init, sampler, batch.proposals, drawn=batch.accepted)
        batch = batch.replace(proposals=x, accepted=batch.accepted & sampler.ok)
    sampler = calls.following(sampler, target).replace(completion=completion)
    if completion is not None:
        batch = batch.replace(proposals=completion(calls.seed_for(key, 1), batch.proposals)[0])
    live = sampler.as_written
    return sampler, rules.refused(rules.unknown(batch, live), live)


@one_program_if_traced
def _step(seeds: driver.Seeds, sampler: Sampler) -> tuple[Sampler, Batch]:
    return _block(*driver.adapt(seeds, sampler, np.int32(arguments.MAX_EVALS)))


@functools.partial(jit, calls=1)
def _block(seeds: driver.Seeds, sampler: Sampler) -> tuple[Sampler, Batch]:
    block = block_size(sampler.method, sampler.target.dim, _STEP_PLAN, arguments.MAX_EVALS)
    words = random_words(seeds.fill, 0, words_shape(sampler, block))
    sampler, outcome = accept_reject(words, sampler.method.trial(words, sampler), sampler, True)
    proposals = sampler.target.to_user(outcome.points)
    return sampler, Batch(
        proposals=proposals, accepted=outcome.accepted, log_ratio=outcome.log_ratio
    )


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
