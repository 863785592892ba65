"""Independent draws from a NumPyro model's posterior."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxrs.api import arguments, calls
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import SamplingError, Status
from jaxrs.core.target import Target
from jaxrs.extras import require
from jaxrs.many.data import DataSets
from jaxrs.many.sampling import sample_data_sets
from jaxrs.result import Result
from jaxrs.runtime.settings import usual_settings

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
    the model's marginal likelihood. `result.draw(key, n)` makes more such draws. Mass
    nearer the edge of a site's support than floats can follow fails the run with `LOW_PRECISION`.

    The groups of a multilevel model are integrated out by quadrature, and drawn afterwards. A
    centred site with a latent scale is sampled in non-centred form where that is needed.

    Sites marked `infer={"enumerate": "parallel"}` are summed out, and drawn afterwards. So are the
    values that `obs_mask` leaves missing, if no other site reads them. The rest may be 128
    numbers, or 32 if any of them is discrete.

    Args:
        options: `method`, `max_evals`, `progress` and `mesh` as in `sample`, and `starts` as a
            dict with a row of constrained values for each start, for each of the rest.
    """
    starts = _starts_of("sample_numpyro", options)
    key, n = arguments.as_key(key), arguments.as_num_draws(n)
    budget = arguments.as_max_evals(options.get("max_evals"), n)
    method, mesh = (
        arguments.as_method(options.get("method")),
        arguments.as_mesh(options.get("mesh"), n),
    )
    traced = is_traced((key, model_args, model_kwargs))

    def run(posterior: Any, budget: np.int32) -> Result:
        try:
            with usual_settings(), calls.progress_bar(options.get("progress", False), n) as report:
                result = calls.sampled(key, posterior.target(), method, n, budget, mesh, report)
        except SamplingError as error:  # on a mesh, the fit is checked before the draws
            return error.result
        return calls.off_mesh(result, mesh)

    def best(ties: Any) -> tuple[Result, Any]:
        attempts = _attempts(model, model_args, model_kwargs, method, starts, ties, key, False)
        first = run(attempts.first, attempts.trial_budget(attempts.first, n, int(budget)))
        return attempts.best(key, first, run, n, int(budget)), attempts.latest

    # A traced run cannot be made again, so it trusts no mark that the model can do without. The
    # quick effort is too light to do without.
    try:
        result, posterior = best((traced and getattr(method, "effort", None) != "quick", False))
    except arguments.DimensionError:
        result, posterior = best((False, False))
    if not is_traced(result.status) and result.status == Status.NOT_SEPARABLE:
        with contextlib.suppress(arguments.DimensionError):
            result, posterior = best(np.asarray(posterior.ties).tolist())
    return calls.checked(calls.on_mesh(result, mesh), posterior.log_density, posterior.args)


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
        in_axes: which axis of each of `model_args` holds the data sets, or None if they share it.
            They all share `model_kwargs`.
    """
    starts = _starts_of("sample_numpyro_many", options)

    def problem(args: tuple[Any, ...], method: Method) -> tuple[Target, Callable]:
        attempts = _attempts(model, args, model_kwargs, method, starts, (False, False), None, True)

        def finish(key: Array, first: Result) -> Result:
            count = arguments.as_num_draws(n)

            def run(posterior: Any, budget: np.int32) -> Result:
                return calls.sampled(key, posterior.target(), method, count, budget)

            budget = arguments.as_max_evals(options.get("max_evals"), count)
            return attempts.best(key, first, run, count, int(budget))

        return attempts.first.target(), finish

    data = DataSets(tuple(model_args), in_axes, "model_args")
    return sample_data_sets(key, problem, n, data, **options)


def _starts_of(name: str, options: dict[str, Any]) -> Any:
    """Check the options, and take `starts` out of them."""
    require("numpyro", name)
    if unknown := set(options) - _OPTIONS:
        raise TypeError(
            f"{name} takes the options {sorted(_OPTIONS)}, not {sorted(unknown)}. The model sets "
            "the domain; pass its data in `model_args`."
        )
    return options.pop("starts", None)


def _attempts(model: Callable[..., Any], args: Any, kwargs: Any, *rest: Any) -> Any:
    from jaxrs.interop.models.attempts import Attempts
    from jaxrs.interop.models.running import Call

    return Attempts(Call(model, tuple(args), kwargs or {}), *rest)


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
