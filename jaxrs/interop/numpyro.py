"""Independent draws from a NumPyro model's posterior."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxrs.api import arguments
from jaxrs.api.sampling import sample
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import SamplingError, Status
from jaxrs.core.target import Target
from jaxrs.extras import require
from jaxrs.many.chunks import spread
from jaxrs.many.data import LaneData
from jaxrs.many.lanes import sample_lanes
from jaxrs.result import Result
from jaxrs.runtime.placement import gathered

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
    """Make `n` draws from the posterior of a model, whose latent sites may be discrete too.

    `samples` is a dict of the latent and deterministic sites, constrained, and `log_evidence` is
    the model's marginal likelihood. `result.sampler` works on the flat unconstrained vector. Mass
    nearer the edge of a site's support than floats can follow fails the run with `LOW_PRECISION`.

    Sites marked `infer={"enumerate": "parallel"}` are summed out, and drawn afterwards. So are the
    values that `obs_mask` leaves missing, if no other site reads them. The rest may be 128
    numbers, or 32 if any of them is discrete.

    Args:
        options: `method`, `max_evals`, `progress` and `mesh` as in `sample`, and `starts` as a
            dict with a row of constrained values for each start, for each of the rest.
    """
    key, starts = arguments.as_key(key), _starts_of("sample_numpyro", options)

    def run(ties: Any) -> tuple[Result, Any]:
        posterior = _posterior(model, model_args, model_kwargs, options.get("method"), starts, ties)
        try:
            with posterior.errors():
                result = sample(key, posterior.flat.log_density, n, **posterior.keywords, **options)
        except SamplingError as error:
            result = error.result
        if (mesh := options.get("mesh")) is None or is_traced(result):
            return posterior.finished(key, result), posterior.ties
        result = posterior.finished(key, result.replace(samples=gathered(result.samples)))
        return result.replace(samples=spread(mesh, result.samples)), posterior.ties

    # A traced run cannot be made again, so it trusts no mark that the model can do without. The
    # quick effort is too light to do without.
    quick = getattr(options.get("method"), "effort", None) == "quick"
    try:
        result, ties = run((is_traced((key, model_args, model_kwargs)) and not quick, False))
    except arguments.DimensionError:
        result, ties = run((False, False))
    if is_traced(result.status):
        return result
    if result.status == Status.NOT_SEPARABLE:
        with contextlib.suppress(arguments.DimensionError):
            result = run(np.asarray(ties).tolist())[0]
    return result if result.status == Status.OK else result.check()


def sample_numpyro_many(
    key: Array,
    model: Callable[..., Any],
    n: int | float,
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    *,
    in_axes: Any = 0,
    **options: Any,
) -> Result:
    """`sample_numpyro` for each of many data sets, as in `sample_many`.

    Args:
        in_axes: which axis of each of `model_args` holds the lanes, or None if they share it. All
            lanes share `model_kwargs`.
    """
    starts = _starts_of("sample_numpyro_many", options)

    def problem(args: tuple[Any, ...], method: Method) -> tuple[Target, Callable]:
        posterior = _posterior(model, args, model_kwargs, method, starts, (False, False))
        given = dict.fromkeys(("lower", "upper", "dim")) | posterior.keywords
        with posterior.errors():
            target = arguments.as_target(posterior.flat.log_density, method=method, **given)
        return target, posterior.finished

    data = LaneData(tuple(model_args), in_axes, "model_args")
    return sample_lanes(key, problem, n, data, **options)


def _starts_of(name: str, options: dict[str, Any]) -> Any:
    """Check the options, and take `starts` out of them."""
    require("numpyro", name)
    if unknown := set(options) - _OPTIONS:
        raise TypeError(
            f"{name} takes the options {sorted(_OPTIONS)}, not {sorted(unknown)}. The model sets "
            "the domain; pass its data in `model_args`."
        )
    return options.pop("starts", None)


def _posterior(model: Callable[..., Any], args: Any, kwargs: Any, *rest: Any) -> Any:
    from jaxrs.interop.models.posterior import Posterior
    from jaxrs.interop.models.running import Call

    return Posterior(Call(model, tuple(args), kwargs or {}), *rest)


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
