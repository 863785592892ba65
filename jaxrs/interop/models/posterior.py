"""Express one form of a model as a target, and convert a run's result to the model's sites."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.api import arguments, calls
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.domains.naming import Naming
from jaxrs.interop.models import advice
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.forms import Centred
from jaxrs.interop.models.observations import observations
from jaxrs.interop.models.reduced import Reduced
from jaxrs.interop.models.saturation import MAX_LOST_MASS, lost_mass
from jaxrs.result import Result, verdicts, wording
from jaxrs.result.view import View
from jaxrs.runtime.closure import Closure, compiled_call
from jaxrs.runtime.settings import usual_settings


def errors(flaws: dict[str, Any]) -> contextlib.AbstractContextManager:
    """Return a context that rewords argument errors for a model, and names any data with NaN."""
    return wording.errors_for("model", verdicts.nan_data_sentence(flaws))


class Posterior:
    """The sampling problem for a model, either as it is written or in a reduced form.

    Attributes:
        reduced: the reduced form, or None for the model as it is written.
        log_density: the log density of a point.
        args: the arguments of `log_density`. They hold a `Naming`, which messages use.
        centred: the centred sites that this form samples as they are written.
        on_trial: whether this form may have a funnel, and other forms can be tried if it does
            badly.
        ties: the flags from `FlatModel.ties`, once `finished` has been called.
    """

    def __init__(
        self,
        whole: FlatModel,
        reduced: Reduced | None,
        centred: dict[str, Centred],
        method: Method,
        starts: Any,
        flaws: dict[str, Any],
        may_retry: bool,
    ) -> None:
        self._whole, self.reduced, self._method, self._flaws = whole, reduced, method, flaws
        self._flat = flat = reduced.flat if reduced else whole
        self.log_density = (reduced or whole).log_density
        eased = {*reduced.integrated, *reduced.non_centred} if reduced else set()
        self.centred = {name: site for name, site in centred.items() if name not in eased}
        self.on_trial, self._could_retry = may_retry and bool(self.centred), may_retry
        self.ties: Any = False, False

        starts = None if starts is None else flat.unconstrain(starts)
        # A method that searches can ignore rounding errors in the far tails. One that proves a
        # bound or builds a hull cannot, so its box excludes the range where transforms saturate.
        clipped = method.guarantee in ("assumed", "certified") and len(flat.constrained) > 0
        box = flat.box(clipped, room_to_square=method.guarantee == "certified")
        self._box = whole.box(False) if reduced else box
        if clipped and starts is not None:
            free, discrete = flat.split(starts)
            starts = flat.join(free.clip(*box), discrete)
        elif clipped and not flat.integers:
            starts = np.zeros(flat.dim)
        self._where = flat.domain(box, circles=method.guarantee == "empirical") | {"starts": starts}
        naming = Naming(sites=Closure.of(flat.values, flat.like).pruned(), flaws=flaws)
        self.args = (without_gradient(naming),)

    @usual_settings()
    def target(self) -> Target:
        return self._target(self.log_density, args=self.args, **self._where)

    def _target(self, log_density: Any, **given: Any) -> Target:
        given = dict.fromkeys(("lower", "upper", "dim", "starts")) | given
        with errors(self._flaws):
            return arguments.as_target(log_density, method=self._method, **given)

    @usual_settings()
    def finished(self, key: Array, result: Result) -> Result:
        """Convert a run's result to the model's sites, and make the checks that need its draws.

        The result fails if the quadrature is poor, if an assumption about groups, enumeration or
        masks is false, or if too much mass is lost where a transform saturates.
        """
        flat, view = self._whole, View.of(result._draws)
        if self.reduced:
            where = flat.domain(self._box, circles=False) | {"most_dims": flat.size + 1}
            result = self.reduced.finished(
                key, result, self._target(flat.log_density, args=(), **where)
            )
            if self.reduced.finer:
                return self._with_remarks(result)
            view = result._view  # type: ignore[assignment]
        seed, sampler = calls.seed_for(key, 0) if flat.left_out.names else None, result.sampler
        view = view.replace(
            sites=Closure.of(flat.sites, (flat.like, seed)),
            seed=seed,
            observations=without_gradient(observations(flat)),
        )
        result = result.replace(samples=view.at(view.points), _view=view)
        # With only a dummy coordinate, the density is constant and equals the evidence.
        if flat.idle and not flat.integers:
            exact = flat.log_density(jnp.full(1, 0.5))
            result = result.replace(log_evidence=exact, log_evidence_se=jnp.zeros_like(exact))
        draws = without_gradient(view.points)
        if flat.presumes and len(jax.tree.leaves(draws)[0]):
            self.ties = compiled_call(flat.ties, draws)
            status = jnp.where(self.ties.any(), int(Status.NOT_SEPARABLE), sampler.status)
            point = jnp.where(self.ties.any(), np.nan, sampler.failure_point)
            sampler = sampler.replace(status=status, failure_point=point)
        lost, num_evals = compiled_call(lambda x: lost_mass(flat, x, *self._box), draws)
        sampler = sampler.spend(num_evals).fail(lost > MAX_LOST_MASS, Status.LOW_PRECISION)
        return self._with_remarks(result._with_status_of(sampler))

    def _with_remarks(self, result: Result) -> Result:
        """Attach the advice about this model's sites that the result's messages may need."""
        latents, integrated = (
            self._whole.joint.latents,
            self.reduced.integrated if self.reduced else (),
        )
        on_shape = ""
        if self.centred:
            scales = sorted(set().union(*(site.scales for site in self.centred.values())))
            sites, parents = ([latents[name] for name in names] for names in (self.centred, scales))
            on_shape = advice.on_funnel(sites, parents, self._could_retry)
        elif not is_traced(result.status) and (result.status != Status.OK or result.doubtful):
            on_shape = advice.on_outlier(result.sampler, self._flat.owners)
        on_groups = advice.on_groups([latents[name] for name in integrated])
        remarks = verdicts.Remarks(integrated=integrated, on_groups=on_groups, on_shape=on_shape)
        if improper := [site for site in latents.values() if site.improper]:
            remarks = remarks.replace(on_evidence=advice.on_improper(improper))
        elif any(site.unobserved for site in latents.values()):
            remarks = remarks.replace(on_evidence="no site has data, so this is the prior")
        return result.replace(_remarks=remarks)
