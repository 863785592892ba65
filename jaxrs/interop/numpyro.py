"""Independent draws from a NumPyro model's posterior."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrs import arguments
from jaxrs.api import sample
from jaxrs.core.closure import Closure
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import SamplingError, Status
from jaxrs.derivatives.rule import held
from jaxrs.domains.space import blanked, is_blank
from jaxrs.extras import require
from jaxrs.interop.numpyro_model import FlatModel, Sites
from jaxrs.interop.saturation import MAX_LOST_MASS, lost_mass
from jaxrs.result import Result

_OPTIONS = {"max_evals", "mesh", "method", "progress", "starts"}


def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    n: int | float,
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Make `n` draws from the posterior of a model, whose latent sites may be discrete too.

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
        if options.get("starts") is not None:
            free, discrete = flat.split(options["starts"])
            options["starts"] = flat.join(free.clip(lower, upper), discrete)
        elif not flat.integers:
            options["starts"] = np.zeros(flat.dim)

    failure = None
    try:
        result = sample(key, lambda x: flat.run(x)[0], n, **flat.domain(lower, upper), **options)
    except SamplingError as error:
        failure, result = error, error.result
    draws = result._draws
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
    to_sites = Closure.of(lambda x: flat.run(x)[1], one)
    result = result.replace(samples=_sites(to_sites, draws), _view=(to_sites, draws))

    measure = Closure.of(lambda x: lost_mass(flat, x, lower, upper), held(draws))
    lost, num_evals = _call(held(measure), held(draws))
    sampler = result.sampler.spend(num_evals).fail(lost > MAX_LOST_MASS, Status.LOW_PRECISION)
    result = result._judged(sampler)
    if failure is not None:
        failure.result = result
        raise failure
    return result if is_traced(result.status) or result.status == Status.OK else result.check()


def _each_draws_sites(to_sites: Closure, draws: Any) -> Sites:
    return jax.vmap(lambda x, failed: blanked(to_sites(x), failed))(draws, is_blank(draws))


_sites, _call = Piece(_each_draws_sites, whole=True), Piece(Closure.__call__, whole=True)


def numpyro_gibbs_fn(
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Callable[[Array, Sites, Sites], Sites]:
    """A `gibbs_fn` for `HMCGibbs`: one joint draw of the Gibbs sites, given the others.

    Every step builds a new envelope, so pass a method with a light set-up where one applies:
    `ARS()` for one log-concave site, or `AStar()`. A failed step makes the Gibbs sites NaN,
    or for integers the least of their type.
    """
    numpyro = require("numpyro", "numpyro_gibbs_fn")

    def gibbs_fn(rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        given = numpyro.handlers.condition(model, data=hmc_sites)
        drawn: Any = sample_numpyro(rng_key, given, 1, model_args, model_kwargs, **options).samples
        return {name: drawn[name][0] for name in gibbs_sites}

    return gibbs_fn
