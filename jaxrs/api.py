"""The entry points."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import arguments
from jaxrs.core import driver
from jaxrs.core.bits import random_words
from jaxrs.core.kernel import accept_reject, words_shape
from jaxrs.core.method import Method, Sampler
from jaxrs.core.result import Batch, Result
from jaxrs.core.status import Status
from jaxrs.methods.ers import ERS

_STEP_PLAN = 2**17  # `step` makes blocks of the size that suits a run this long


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
    with _progress_bar(progress, n) as report:
        clock, sampler = _start(key, logdensity_fn, n, lower, upper, dim, args, starts, method)
        return driver.run(clock, sampler, n, budget, report=report)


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
    n = method.training_draws if isinstance(method, Method) else 0
    budget = arguments.as_max_evals(max_evals, n)
    with _progress_bar(progress, n) as report:
        clock, sampler = _start(key, logdensity_fn, None, lower, upper, dim, args, starts, method)
        return driver.run(clock, sampler, n, budget, report=report).sampler


def draw(
    key: Array,
    sampler: Sampler,
    n: int | float,
    *,
    max_evals: int | float | None = None,
    progress: bool = False,
) -> Result:
    """Make `n` draws from a fitted sampler.

    If a proposal shows the bound to be too low, the bound is raised and this call's draws are
    corrected; pass on `result.sampler` to keep the new bound. An eager call may also adapt the
    proposal again. Under `jit` or `vmap` it stays as it is, which keeps the program small.
    """
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(max_evals, n)
    clock = driver.new_clock(arguments.as_key(key))
    sampler = _new_call(arguments.as_sampler(sampler))
    with _progress_bar(progress, n) as report:
        return driver.run(clock, sampler, n, budget, frozen_if_traced=True, report=report)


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
    clock, sampler = _start(key, logdensity_fn, None, lower, upper, dim, args, starts, method)
    return driver.run(clock, sampler, 0, arguments.as_max_evals(None, 0)).sampler


def step(key: Array, sampler: Sampler) -> tuple[Sampler, Batch]:
    """Propose and test one block, adapting as the method sees fit. Made for `lax.scan`.

    A step cannot take back earlier blocks. If `sampler.num_violations` has grown, they were made
    under a bound since found too low; `sample` and `draw` correct for that themselves. A sampler
    whose `status` is not OK accepts nothing.
    """
    return _step(arguments.as_key(key), arguments.as_sampler(sampler))


@jax.jit
def _step(key: Array, sampler: Sampler) -> tuple[Sampler, Batch]:
    clock, sampler = driver.adapt(driver.new_clock(key), sampler, arguments.MAX_EVALS)
    shape = words_shape(sampler, sampler.method.block_size(_STEP_PLAN))
    sampler, outcome = accept_reject(random_words(clock.fill_seed, 0, shape), sampler, learn=True)
    proposals = sampler.target.to_user(outcome.points)
    return sampler, Batch(
        proposals=proposals, accepted=outcome.accepted, log_ratio=outcome.log_ratio
    )


def _start(
    key: Array,
    logdensity_fn: Callable[..., Any],
    n: int | None,
    lower: Any,
    upper: Any,
    dim: int | None,
    args: Any,
    starts: Any,
    method: Method | None,
) -> tuple[driver.Clock, Sampler]:
    key = arguments.as_key(key)
    method = ERS() if method is None else method
    target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method)
    clock = driver.new_clock(key)
    return clock, driver.start(clock.init_seed, target, method, method.horizon(n))


def _new_call(sampler: Sampler) -> Sampler:
    """Reset what describes one call. A spent budget says nothing against a ready envelope."""
    zero = jnp.zeros_like(sampler.num_evals)
    only_spent = (sampler.status == int(Status.MAX_EVALS)) & sampler.ready
    return sampler.replace(
        status=jnp.where(only_spent, zero, sampler.status),
        num_evals=zero,
        num_bound_evals=zero,
        num_violations=zero,
        nan_point=jnp.full_like(sampler.nan_point, jnp.nan),
    )


@contextlib.contextmanager
def _progress_bar(wanted: bool, n: int) -> Iterator[Callable[[int], None]]:
    if not wanted:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it with: pip install tqdm") from error
    with tqdm(total=n or None, unit=" draws", unit_scale=True) as bar:
        yield lambda count: bar.update(count - bar.n)
