"""Sample a model in one form after another, until a run neither fails nor is doubtful."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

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

# A function that samples a posterior within a budget, and returns a failed run without raising.
Run = Callable[[Posterior, np.int32], Result]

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
        latest: the posterior that was run last, or after `best` the one whose result was chosen.
    """

    @usual_settings()
    def __init__(
        self, call: Call, method: Method, starts: Any, ties: Any, key: Any, many: bool
    ) -> None:
        refuse_masked("model_args", call.args)
        refuse_masked("model_kwargs", call.kwargs)
        flaws = nan_flags("model_args", call.args) | nan_flags("model_kwargs", call.kwargs)
        with errors(flaws):
            whole, reducible = FlatModel.of(call, *ties), isinstance(method, ERS)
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
            self.first = self.latest = next(self._rest)
        self.first.on_trial &= not many
        self._size = whole.size

    def trial_budget(self, posterior: Posterior, n: int, budget: int) -> np.int32:
        """Return a run's budget, which is capped while the posterior is `on_trial`."""
        most = _TRIAL_BUDGET[0] + _TRIAL_BUDGET[1] * n
        return np.int32(min(budget, most) if posterior.on_trial else budget)

    def best(self, key: Array, first: Result, run: Run, n: int, budget: int) -> Result:
        """Finish the first run, try other forms if need be, and return the best result.

        A run whose quadrature was too coarse is repeated with a finer rule. All the runs share
        `budget`, and the result's `num_evals` is their total. A traced run is never repeated.
        """
        result = self.first.finished(key, first)
        if is_traced(result.status):
            return result
        spent, results, cut_short = 0, {}, []
        while True:
            posterior, spent = self.latest, spent + int(result.num_evals)
            left, results[posterior] = budget - spent, result
            if posterior.reduced and posterior.reduced.finer and left > 0:
                posterior.reduced.refine()
            elif self._is_final(result) or left <= 0:
                break
            else:
                if posterior.on_trial:
                    cut_short.append(posterior)
                with usual_settings():
                    self.latest = next(self._rest, None) or self._again(cut_short, n, budget)
                if self.latest is None:
                    break
            limit = self.trial_budget(self.latest, n, left)
            result = self.latest.finished(key, run(self.latest, limit))
        self.latest = min(results, key=lambda p: _rank(results[p]))
        result = results[self.latest]
        return result._with_status_of(result.sampler.spend(spent - int(result.num_evals)))

    def _again(self, cut_short: list[Posterior], n: int, budget: int) -> Any:
        """Return the first form that had only a trial budget, with that cap lifted, or None."""
        if not cut_short or self.trial_budget(cut_short[0], n, budget) == budget:
            return None
        cut_short[0].on_trial = False
        return cut_short[0]

    def _is_final(self, result: Result) -> bool:
        """Return whether to stop at this result, without trying another form."""
        if result.status == Status.OK:
            return not result.doubtful
        # Groups that quadrature cannot integrate may have modes that a search in many dimensions
        # would miss.
        if result.status == Status.POOR_QUADRATURE:
            return self._size > SMALL_DIM
        return result.status in (Status.NO_MASS, Status.NOT_SEPARABLE)


def _rank(result: Result) -> tuple[bool, bool]:
    """Return a sort key that puts successful runs first, and among those the undoubted ones."""
    return bool(result.status != Status.OK), bool(result.doubtful)
