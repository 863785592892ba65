"""A model and its data as a problem for `sample`, and that call's result in the model's terms."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.status import Status
from jaxrs.derivatives.rule import without_gradient
from jaxrs.domains.naming import Naming, holding_nan
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.observations import observations
from jaxrs.interop.models.running import Call
from jaxrs.interop.models.saturation import MAX_LOST_MASS, lost_mass
from jaxrs.result import Result, verdicts, wording
from jaxrs.result.view import View
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.jit import jit
from jaxrs.runtime.settings import usual_settings

_AFTERWARDS = 0x51735  # parts the stream of the sites that are drawn afterwards from the run's

_call = jit(Closure.__call__)


class Posterior:
    """`ties` are what `FlatModel.ties` found in an earlier run, or once finished, in this one."""

    @usual_settings()
    def __init__(self, call: Call, method: Any, starts: Any, ties: Any = (False, False)) -> None:
        self.ties = ties
        self._flaws = holding_nan("model_args", call.args) | holding_nan(
            "model_kwargs", call.kwargs
        )
        with self.errors():
            self.flat = flat = FlatModel(call, *ties)
            starts = None if starts is None else flat.unconstrain(starts)
            naming = Naming(sites=Closure.of(flat.values, flat.like).pruned(), flaws=self._flaws)
        # A search can ignore what rounding makes of the far tails. A proof or a hull cannot.
        guarantee = getattr(method, "guarantee", "empirical")
        clipped = guarantee in ("assumed", "certified") and len(flat.constrained) > 0
        self._box = flat.box(clipped, room_to_square=guarantee == "certified")
        if clipped and starts is not None:
            free, discrete = flat.split(starts)
            starts = flat.join(free.clip(*self._box), discrete)
        elif clipped and not flat.integers:
            starts = np.zeros(flat.dim)
        where = flat.domain(self._box, circles=guarantee == "empirical")
        self.keywords = where | {"starts": starts, "args": (without_gradient(naming),)}

    def errors(self) -> contextlib.AbstractContextManager:
        return wording.errors_for("model", verdicts.blamed(self._flaws))

    @usual_settings()
    def finished(self, key: Array, result: Result) -> Result:
        """The result by sites, failed if what was presumed of the model does not hold."""
        flat, draws, sampler = self.flat, result._draws, result.sampler
        seed = _seed(key) if flat.left_out.names else None
        view = View(
            draws=draws,
            sites=Closure.of(flat.sites, (flat.like, seed)),
            seed=seed,
            observations=without_gradient(observations(flat)),
        )
        result, draws = result.replace(samples=view.at(draws), _view=view), without_gradient(draws)
        if flat.presumes and len(jax.tree.leaves(draws)[0]):
            self.ties = _call(without_gradient(Closure.of(flat.ties, draws)), draws)
            status = jnp.where(self.ties.any(), int(Status.NOT_SEPARABLE), sampler.status)
            point = jnp.where(self.ties.any(), np.nan, sampler.failure_point)
            sampler = sampler.replace(status=status, failure_point=point)
        measure = Closure.of(lambda x: lost_mass(flat, x, *self._box), draws)
        lost, num_evals = _call(without_gradient(measure), draws)
        return result._judged(
            sampler.spend(num_evals).fail(lost > MAX_LOST_MASS, Status.LOW_PRECISION)
        )


@jax.jit
def _seed(key: Array) -> Array:
    return jax.random.bits(jax.random.fold_in(key, _AFTERWARDS), (2,), np.uint32)
