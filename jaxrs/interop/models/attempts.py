"""Sample a model in one form after another, until a run neither fails nor is doubtful."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.domains.base import refuse_masked
from jaxrs.domains.naming import nan_flags
from jaxrs.interop.models import advice, forms
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.posterior import Posterior, errors
from jaxrs.interop.models.running import Call
from jaxrs.interop.models.sites import SMALL_DIM
from jaxrs.methods.ers import ERS
from jaxrs.result import Result
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.settings import usual_settings

# The first budget of a form that may have a funnel: a fixed number of evaluations, and a number for
# each draw.
_TRIAL_BUDGET = 300_000, 50


class Attempts:
    """The sequence of forms in which to try sampling one model.

    Args:
        call: the model and its data.
        method, starts: as in `sample_numpyro`.
        ties: the flags `(ignore_marks, flat_masks)` for `FlatModel.of`, such as `FlatModel.ties`
            returned for an earlier run.
        key: the run's key. It is used only to tell whether the run is traced.
        many: whether this is one of many data sets, so that a failed traced run is repeated
            eagerly.

    Attributes:
        first: the posterior to sample first.
        chosen: the posterior whose result `best` returned.
    """

    @usual_settings()
    def __init__(
        self,
        call: Call,
        method: Method,
        starts: Any,
        ties: Any = (),
        key: Any = None,
        many: bool = False,
    ) -> None:
        refuse_masked("model_args", call.args)
        refuse_masked("model_kwargs", call.kwargs)
        flaws = nan_flags("model_args", call.args) | nan_flags("model_kwargs", call.kwargs)
        with errors(flaws):
            whole = FlatModel.of(call, *ties)
            reducible = isinstance(method, ERS)
            advice.check_data(reversed(whole.joint.latents.values()))
            # A model that is too large is refused here, before any groups are sought, if the method
            # cannot integrate them, if the caller can retry with its discrete sites summed out, or
            # if it has no data at all, which is probably a mistake.
            no_data = any(site.unobserved for site in whole.free)
            if not reducible or whole.left_out.ignores_marks or no_data:
                whole.check_dimension()
            centred = forms.centred_sites(whole) if reducible else {}
            found: Iterable[Any] = [None]
            may_retry = True
            if reducible and (centred or whole.size > SMALL_DIM):
                # The new array detects an enclosing jit, under which even that is traced.
                inputs = key, Closure.of(whole.log_density, whole.like), jnp.zeros(())
                traced = is_traced(without_gradient(inputs))
                may_retry = many or not traced
                found = forms.forms(whole, centred, traced == many, may_retry)
            self._rest: Iterator[Posterior] = (
                Posterior(whole, form, centred, method, starts, flaws, may_retry) for form in found
            )
            self.first = self.chosen = next(self._rest)
        self.first.on_trial &= not many
        self._size = whole.size

    @usual_settings()
    def best(
        self,
        first: Result | None,
        key: Array,
        n: int,
        budget: np.int32,
        mesh: Mesh | None = None,
        progress: Any = False,
    ) -> Result:
        """Run one form after another until one will do, and return the best result.

        `first` is the result of sampling `self.first.target()`, if that has been done. All the runs
        share `budget`, and the result's `num_evals` is their total. A traced run is never repeated.
        """
        trial_budget = _TRIAL_BUDGET[0] + _TRIAL_BUDGET[1] * n
        results: dict[Posterior, Result] = {}
        spent = 0
        for posterior in self._in_order(trial_budget < int(budget)):
            left = int(budget) - spent
            limit = np.int32(min(left, trial_budget) if posterior.on_trial else left)
            run = first or posterior.run(key, n, limit, mesh, progress)
            result = results[posterior] = posterior.finished(key, run)
            if is_traced(result.status):
                return result
            first = None
            spent += int(result.num_evals)
            if spent >= int(budget) or (not posterior.refined and self._is_final(result)):
                break
        self.chosen = min(results, key=lambda p: _rank(results[p]))
        result = results[self.chosen]
        return result._with_status_of(result.sampler.spend(spent - int(result.num_evals)))

    def _in_order(self, trials_are_short: bool) -> Iterator[Posterior]:
        """Yield the posteriors to run. Each must be run and finished before the next is taken.

        One whose quadrature was too coarse is repeated with a finer rule. At the end, the first
        form that had only a trial budget is repeated with the rest of the budget.
        """
        cut_short = []
        for posterior in itertools.chain([self.first], self._rest):
            yield from _until_fine_enough(posterior)
            if posterior.on_trial and trials_are_short:
                cut_short.append(posterior)
        for posterior in cut_short[:1]:
            posterior.on_trial = False
            yield from _until_fine_enough(posterior)

    def _is_final(self, result: Result) -> bool:
        """Return whether to stop at this result, without trying another form."""
        if result.status == Status.OK:
            return not result.doubtful
        # Groups that quadrature cannot integrate may have modes that a search in many dimensions
        # would miss.
        if result.status == Status.POOR_QUADRATURE:
            return self._size > SMALL_DIM
        return result.status in (Status.NO_MASS, Status.NOT_SEPARABLE)


def _until_fine_enough(posterior: Posterior) -> Iterator[Posterior]:
    """Yield a posterior once, and again after each run that made it refine its quadrature."""
    yield posterior
    while posterior.refined:
        yield posterior


def _rank(result: Result) -> tuple[bool, bool]:
    """Return a sort key that puts successful runs first, and among those the undoubted ones."""
    return bool(result.status != Status.OK), bool(result.doubtful)
