"""Express one form of a model as a target, and convert a run's result to the model's sites."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.api import arguments, calls
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import SamplingError, Status
from jaxrs.core.target import Target
from jaxrs.domains.naming import Naming
from jaxrs.interop.models import advice
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.forms import Centred
from jaxrs.interop.models.observations import observations
from jaxrs.interop.models.reduced import Reduced
from jaxrs.interop.models.saturation import MAX_LOST_MASS, lost_mass
from jaxrs.result import Result, verdicts, wording
from jaxrs.runtime.closure import Closure, compiled_call


def errors(flaws: dict[str, Any]) -> contextlib.AbstractContextManager:
    """Return a context that rewords argument errors for a model, and names any data with NaN."""
    return wording.errors_for("model", verdicts.nan_data_sentence(flaws))


class Posterior:
    """The sampling problem for a model, either as it is written or in a reduced form.

    `reduced` is None for the model as it is written. Call the methods under `usual_settings`.

    Attributes:
        log_density: the log density of a point.
        args: the arguments of `log_density`. They hold a `Naming`, which messages use.
        centred: the centred sites that this form samples as they are written.
        on_trial: whether this form may have a funnel, and other forms can be tried if it does
            badly.
        ties: the flags from `FlatModel.ties`, once `finished` has been called.
        refined: whether `finished` switched to a finer quadrature, so the run should be repeated.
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
        self._whole, self._reduced, self._method, self._flaws = whole, reduced, method, flaws
        self._flat = flat = reduced.flat if reduced else whole
        self.log_density = (reduced or whole).log_density
        self._integrated = reduced.integrated if reduced else ()
        eased = {*reduced.integrated, *reduced.non_centred} if reduced else set()
        self.centred = {name: site for name, site in centred.items() if name not in eased}
        self.on_trial = may_retry and bool(self.centred)
        self._could_retry = may_retry
        self.ties: Any = False, False
        self.refined = False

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

    def target(self) -> Target:
        return self._target(self.log_density, args=self.args, **self._where)

    def _target(self, log_density: Any, **given: Any) -> Target:
        with errors(self._flaws):
            return arguments.as_target(log_density, method=self._method, **given)

    def run(self, key: Array, n: int, budget: np.int32, mesh: Mesh | None, progress: Any) -> Result:
        """Sample the target. A failed run is returned with its status."""
        try:
            with calls.progress_bar(progress, n) as report:
                result = calls.sampled(key, self.target(), self._method, n, budget, mesh, report)
        except SamplingError as error:
            # With a mesh, a failed fit raises before any draws are made.
            return error.result
        return calls.off_mesh(result, mesh)

    def finished(self, key: Array, result: Result) -> Result:
        """Convert a run's result to the model's sites, and make the checks that need its draws.

        The result fails if the quadrature is poor, if an assumption about groups, enumeration or
        masks is false, or if too much mass is lost where a transform saturates.
        """
        flat = self._whole
        if self._reduced:
            where = flat.domain(self._box, circles=False)
            target = self._target(flat.log_density, most_dims=flat.size + 1, **where)
            result, self.refined = self._reduced.finished(key, result, target)
            if self.refined:
                return self._with_remarks(result)
        seed = calls.seed_for(key, 0) if flat.left_out.names else None
        sites = Closure.of(flat.sites, (flat.like, seed))
        result = calls.with_sites(result, sites, seed, without_gradient(observations(flat)))
        # With only a dummy coordinate, the density is constant and equals the evidence.
        if flat.idle and not flat.integers:
            exact = flat.log_density(jnp.full(1, 0.5))
            result = result.replace(log_evidence=exact, log_evidence_se=jnp.zeros_like(exact))
        sampler = result.sampler
        draws = without_gradient(result._view.points)  # type: ignore[union-attr]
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
        latents = self._whole.joint.latents
        on_shape = ""
        if self.centred:
            scales = sorted(set().union(*(site.scales for site in self.centred.values())))
            sites, parents = ([latents[name] for name in names] for names in (self.centred, scales))
            on_shape = advice.on_funnel(sites, parents, self._could_retry)
        elif not is_traced(result.status) and (result.status != Status.OK or result.doubtful):
            on_shape = advice.on_outlier(result.sampler, self._flat.owners)
        remarks = verdicts.Remarks(
            integrated=self._integrated,
            on_groups=advice.on_groups([latents[name] for name in self._integrated]),
            on_shape=on_shape,
            on_evidence=advice.on_evidence(latents.values()),
        )
        return result.replace(_remarks=remarks)
