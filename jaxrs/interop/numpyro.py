"""Independent draws from a NumPyro model's posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrs import arguments
from jaxrs.api import sample
from jaxrs.core.result import Result
from jaxrs.core.status import SamplingError
from jaxrs.extras import require

Sites = dict[str, Array]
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
    the model's marginal likelihood. `result.sampler` works on the flat unconstrained vector. Each
    call compiles anew; wrap it in `jax.jit` to run it on many data sets.

    Args:
        options: `method`, `max_evals`, `progress` and `mesh` as in `sample`, and `starts` as a
            dict with a row of constrained values for each start, for every latent site.
    """
    numpyro = require("numpyro", "sample_numpyro")
    util, key = numpyro.infer.util, arguments.as_key(key)
    if unknown := set(options) - _OPTIONS:
        raise TypeError(
            f"sample_numpyro takes the options {sorted(_OPTIONS)}, not {sorted(unknown)}. The "
            "model sets the domain; pass its data in `model_args`."
        )
    call = model, tuple(model_args), model_kwargs or {}
    shapes = _unconstrained_shapes(numpyro, *call)
    origin, unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})
    if (starts := options.get("starts")) is not None:
        if not isinstance(starts, dict) or set(starts) != set(shapes):
            raise ValueError(f"starts must be a dict with the keys {sorted(shapes)}.")
        starts = {name: jnp.asarray(rows, float) for name, rows in starts.items()}
        options["starts"] = jax.vmap(lambda s: ravel_pytree(util.unconstrain_fn(*call, s))[0])(
            starts
        )

    def logdensity(x: Array) -> Array:
        return -util.potential_energy(*call, unravel(x))

    def constrain(x: Array) -> Sites:
        sites = util.constrain_fn(*call, unravel(x), return_deterministic=True)
        return jax.tree.map(jnp.asarray, sites)

    def with_sites(result: Result) -> Result:
        return result.replace(samples=jax.jit(jax.vmap(constrain))(result.samples))

    try:
        return with_sites(sample(key, logdensity, n, dim=len(origin), **options))
    except SamplingError as error:
        error.result = with_sites(error.result)
        raise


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


def _unconstrained_shapes(
    numpyro: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, tuple[int, ...]]:
    handlers, shapes = numpyro.handlers, {}

    def stand_in(site: dict[str, Any]) -> Array | None:
        """A feasible value for a latent site, so that even an improper prior can be traced."""
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {site['name']!r} subsamples. Exact draws need all data.")
        if site["type"] != "sample" or site["is_observed"]:
            return None
        prior = site["fn"]
        if prior.support.is_discrete:
            raise ValueError(
                f"The latent site {site['name']!r} is discrete. Sum it out of the model, or "
                "condition on it."
            )
        transform = numpyro.distributions.biject_to(prior.support)
        shape = transform.inverse_shape(prior.shape(site["kwargs"].get("sample_shape", ())))
        shapes[site["name"]] = shape
        return transform(jnp.zeros(shape))

    def run() -> None:
        handlers.substitute(handlers.seed(model, 0), substitute_fn=stand_in)(*args, **kwargs)

    with handlers.block():
        jax.eval_shape(run)
    if not shapes:
        raise ValueError("The model has no latent site, so there is nothing to draw.")
    return shapes
