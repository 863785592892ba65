"""Independent draws from a NumPyro model's posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import arguments
from jaxrs.api import sample
from jaxrs.core.pytree import is_traced
from jaxrs.core.result import Result
from jaxrs.core.status import SamplingError, Status
from jaxrs.extras import require
from jaxrs.interop.numpyro_model import FlatModel, Sites
from jaxrs.interop.saturation import MAX_LOST_MASS, lost_mass

_OPTIONS = {"max_evals", "mesh", "method", "progress", "starts"}


def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    n: int | float,
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Make `n` draws from the posterior of a model whose latent sites are all continuous.

    `samples` is a dict of the latent and deterministic sites, constrained, and `log_evidence` is
    the model's marginal likelihood. `result.sampler` works on the flat unconstrained vector. Mass
    nearer the edge of a site's support than floats can follow fails the run with `LOW_PRECISION`.

    Args:
        options: `method`, `max_evals`, `progress` and `mesh` as in `sample`, and `starts` as a
            dict with a row of constrained values for each start, for every latent site.
    """
    numpyro = require("numpyro", "sample_numpyro")
    key = arguments.as_key(key)
    if unknown := set(options) - _OPTIONS:
        raise TypeError(
            f"sample_numpyro takes the options {sorted(_OPTIONS)}, not {sorted(unknown)}. The "
            "model sets the domain; pass its data in `model_args`."
        )
    flat = FlatModel(numpyro, model, tuple(model_args), model_kwargs or {})
    if options.get("starts") is not None:
        options["starts"] = flat.unconstrain(options["starts"])
    lower, upper = np.full(flat.dim, -np.inf), np.full(flat.dim, np.inf)
    # A search can ignore what rounding makes of the far tails. A proof or a hull cannot.
    guarantee = getattr(options.get("method"), "guarantee", None)
    if guarantee in ("assumed", "certified") and len(flat.constrained):
        lower, upper = flat.box(room_to_square=guarantee == "certified")
        starts = options.get("starts")
        options["starts"] = np.zeros(flat.dim) if starts is None else starts.clip(lower, upper)

    def finish(draws: Array) -> tuple[Sites, Array, Array]:
        sites = jax.vmap(lambda x: flat.run(x)[1])(draws)
        return sites, *lost_mass(flat, draws, lower, upper)

    failure = None
    try:
        result = sample(key, lambda x: flat.run(x)[0], n, lower=lower, upper=upper, **options)
    except SamplingError as error:
        failure, result = error, error.result
    sites, lost, num_evals = jax.jit(finish)(result.samples)
    result = _spend(result.replace(samples=sites), num_evals)
    if failure is not None:
        failure.result = result
        raise failure
    spoiled = lost > MAX_LOST_MASS
    if is_traced(spoiled):
        return _fail(result, spoiled)
    if spoiled:
        _fail(result, spoiled).replace(status=Status.LOW_PRECISION).check()
    return result


def _spend(result: Result, num_evals: Array) -> Result:
    total = result.num_evals + num_evals
    rate = result.num_draws.astype(result.acceptance_rate.dtype) / jnp.maximum(total, 1)
    return result.replace(num_evals=total, acceptance_rate=rate)


def _fail(result: Result, when: Array) -> Result:
    """Take back the draws of a run that has lost mass."""

    def blank(site: Array) -> Array:
        return jnp.where(when, np.nan, site) if jnp.issubdtype(site.dtype, jnp.inexact) else site

    sampler = result.sampler.fail(when, Status.LOW_PRECISION)
    return result.replace(
        samples=jax.tree.map(blank, result.samples),
        status=sampler.status,
        num_draws=jnp.where(when, 0, result.num_draws),
        acceptance_rate=jnp.where(when, 0, result.acceptance_rate),
        sampler=sampler,
    )


def numpyro_gibbs_fn(
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Callable[[Array, Sites, Sites], Sites]:
    """A `gibbs_fn` for `HMCGibbs`: one joint draw of the Gibbs sites, given the others.

    Every step builds a new envelope, so pass a method with a light set-up where one applies:
    `ARS()` for one log-concave site, or `AStar()`. A failed step makes the Gibbs sites NaN.
    """
    numpyro = require("numpyro", "numpyro_gibbs_fn")

    def gibbs_fn(rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        given = numpyro.handlers.condition(model, data=hmc_sites)
        drawn: Any = sample_numpyro(rng_key, given, 1, model_args, model_kwargs, **options).samples
        return {name: drawn[name][0] for name in gibbs_sites}

    return gibbs_fn
