"""Independent draws from a NumPyro model's posterior.

The modules in `models` import NumPyro, so they are imported only once it is known to be installed.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxrs.api import arguments, calls
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.extras import require
from jaxrs.many.data import DataSets
from jaxrs.many.sampling import sample_data_sets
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
    """Make `n` independent draws from a NumPyro model's posterior, and estimate its evidence.

    Latent sites may be continuous or discrete. Three kinds are removed from the density that is
    sampled, and are drawn afterwards conditional on the other sites:

    - The groups of a multilevel model are integrated out by quadrature, where that is needed.
    - Discrete sites marked `infer={"enumerate": "parallel"}` are summed out.
    - Values that `obs_mask` marks as missing are left out, if no other site depends on them.

    The remaining sites may have up to 128 dimensions in total, or 32 if any of them is discrete. A
    centred site with a latent scale is sampled in non-centred form where that is needed.

    Args:
        key: a JAX random key.
        model: a NumPyro model.
        n: the number of draws.
        model_args, model_kwargs: the arguments to call the model with, such as its data.
        options: `method`, `max_evals`, `progress` and `mesh`, as in `sample`, and `starts`.
            `starts` is a dict with an entry for each of the remaining sites, which has one row of
            constrained values for each starting point.

    Returns:
        A `Result`. Its `samples` are a dict of the latent and deterministic sites, with constrained
        values, and its `log_evidence` is the log marginal likelihood. `result.draw(key, n)` makes
        more draws of the same sites.

    Raises:
        SamplingError: if the run fails, as in `sample`. The status is `LOW_PRECISION` if too much
            mass lies closer to the boundary of a site's support than floating point can resolve.
    """
    starts = _starts_of("sample_numpyro", options)
    from jaxrs.interop.models.attempts import Attempts
    from jaxrs.interop.models.running import Call

    key = arguments.as_key(key)
    n = arguments.as_num_draws(n)
    budget = arguments.as_max_evals(options.get("max_evals"), n)
    method = arguments.as_method(options.get("method"))
    mesh = arguments.as_mesh(options.get("mesh"), n)
    call = Call(model, tuple(model_args), model_kwargs or {})
    traced = is_traced((key, model_args, model_kwargs))

    def best(ignore_marks: bool = False, flat_masks: bool = False) -> tuple[Result, Any]:
        """Try the model's forms, with these flags for `FlatModel.of`."""
        attempts = Attempts(call, method, starts, (ignore_marks, flat_masks), key)
        return attempts.best(None, key, n, budget, mesh, options.get("progress")), attempts.chosen

    # A traced run cannot be repeated if enumeration proves invalid. So it samples the marked sites
    # with the others, unless that exceeds the limit on the dimension. The quick effort is too weak
    # for that, and enumerates them as usual.
    try:
        result, posterior = best(traced and getattr(method, "effort", None) != "quick")
    except arguments.DimensionError:
        result, posterior = best()
    if not is_traced(result.status) and result.status == Status.NOT_SEPARABLE:
        with contextlib.suppress(arguments.DimensionError):
            result, posterior = best(*np.asarray(posterior.ties).tolist())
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
    """Run `sample_numpyro` on each of many data sets.

    The result, and the handling of data sets that fail, are as in `sample_many`. The other
    arguments are those of `sample_numpyro`.

    Args:
        in_axes: the axis of each of `model_args` that indexes the data sets, or None for an
            argument that they all share, as in `jax.vmap`. `model_kwargs` are always shared.
    """
    starts = _starts_of("sample_numpyro_many", options)
    from jaxrs.interop.models.attempts import Attempts
    from jaxrs.interop.models.running import Call

    def problem(args: tuple[Any, ...], method: Method) -> tuple[Target, Callable]:
        attempts = Attempts(Call(model, args, model_kwargs or {}), method, starts, many=True)
        return attempts.first.target(), attempts.best

    data = DataSets(tuple(model_args), in_axes, "model_args")
    return sample_data_sets(key, problem, n, data, **options)


def _starts_of(name: str, options: dict[str, Any]) -> Any:
    """Check the options given to the function `name`, and remove and return `starts`."""
    require("numpyro", name)
    if unknown := set(options) - _OPTIONS:
        raise TypeError(
            f"{name} takes the options {sorted(_OPTIONS)}, not {sorted(unknown)}. Pass the "
            "model's data in `model_args` or `model_kwargs`. The model sets the domain."
        )
    return options.pop("starts", None)


def numpyro_gibbs_fn(
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Callable[[Array, dict, dict], dict]:
    """Make a `gibbs_fn` for NumPyro's `HMCGibbs`, which draws the Gibbs sites by rejection.

    Each step makes one joint draw of the Gibbs sites, conditional on the other sites. It builds a
    new envelope every time, so pass a method with a cheap set-up if one applies: `ARS()` for a
    single log-concave site, or `AStar()`. A failed step sets the Gibbs sites to NaN, or for
    integers to the smallest value of their dtype.

    The arguments are those of `sample_numpyro`.
    """
    numpyro = require("numpyro", "numpyro_gibbs_fn")

    def gibbs_fn(rng_key: Array, gibbs_sites: dict, hmc_sites: dict) -> dict:
        given = numpyro.handlers.condition(model, data=hmc_sites)
        drawn: Any = sample_numpyro(rng_key, given, 1, model_args, model_kwargs, **options).samples
        return {name: drawn[name][0] for name in gibbs_sites}

    return gibbs_fn
