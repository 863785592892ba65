"""Independent draws from a NumPyro model's posterior."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrs import arguments
from jaxrs.api import sample
from jaxrs.core.closure import Closure
from jaxrs.core.method import Method
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import SamplingError, Status
from jaxrs.core.target import Target
from jaxrs.derivatives.rule import held
from jaxrs.domains.space import blanked, is_blank
from jaxrs.extras import require
from jaxrs.interop.numpyro_model import FlatModel, Sites
from jaxrs.interop.saturation import MAX_LOST_MASS, lost_mass
from jaxrs.many.data import LaneData
from jaxrs.many.lanes import sample_lanes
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
    key, starts = arguments.as_key(key), _starts_of("sample_numpyro", options)
    posterior = _Posterior(model, tuple(model_args), model_kwargs, options.get("method"), starts)
    failure = None
    try:
        result = sample(key, posterior.logdensity, n, **posterior.keywords, **options)
    except SamplingError as error:
        failure, result = error, error.result
    result = posterior.finished(result)
    if failure is not None:
        failure.result = result
        raise failure
    return result if is_traced(result.status) or result.status == Status.OK else result.check()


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
        posterior = _Posterior(model, args, model_kwargs, method, starts)
        given = dict.fromkeys(("lower", "upper", "dim")) | posterior.keywords
        target = arguments.as_target(posterior.logdensity, args=(), method=method, **given)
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


class _Posterior:
    """A model and its data, as a problem for `sample`."""

    def __init__(
        self, model: Callable[..., Any], args: tuple, kwargs: Any, method: Any, starts: Any
    ) -> None:
        self._flat = flat = FlatModel(require("numpyro", "a model"), model, args, kwargs or {})
        starts = None if starts is None else flat.unconstrain(starts)
        self._box = np.full(flat.dim, -np.inf), np.full(flat.dim, np.inf)
        # A search can ignore what rounding makes of the far tails. A proof or a hull cannot.
        guarantee = getattr(method, "guarantee", None)
        if guarantee in ("assumed", "certified") and len(flat.constrained):
            self._box = flat.box(room_to_square=guarantee == "certified")
            if starts is not None:
                free, discrete = flat.split(starts)
                starts = flat.join(free.clip(*self._box), discrete)
            elif not flat.integers:
                starts = np.zeros(flat.dim)
        self.keywords = flat.domain(*self._box) | {"starts": starts}

    def logdensity(self, x: Any) -> Array:
        return self._flat.run(x)[0]

    def finished(self, result: Result) -> Result:
        """The result by sites, failed if the transforms lose too much mass."""
        flat, draws = self._flat, result._draws
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
        to_sites = Closure.of(lambda x: flat.run(x)[1], one)
        result = result.replace(samples=_sites(to_sites, draws), _view=(to_sites, draws))
        measure = Closure.of(lambda x: lost_mass(flat, x, *self._box), held(draws))
        lost, num_evals = _call(held(measure), held(draws))
        sampler = result.sampler.spend(num_evals).fail(lost > MAX_LOST_MASS, Status.LOW_PRECISION)
        return result._judged(sampler)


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
