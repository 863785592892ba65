"""Sample a model in one form after another, until one gives draws with no doubt."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.domains.base import refuse_masked
from jaxrs.domains.naming import holding_nan
from jaxrs.interop.models import advice, forms
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.posterior import Posterior, errors
from jaxrs.interop.models.running import Call
from jaxrs.interop.models.sites import SMALL_DIM
from jaxrs.methods.ers import ERS
from jaxrs.result import Result
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.settings import usual_settings

Run = Callable[[Posterior, np.int32], Result]  # samples it within a budget, and raises nothing

_TRIAL_BUDGET = 300_000, 50  # for a form that may hold a funnel: evaluations, and more a draw


class Attempts:
    """`first` is the posterior to begin with, and `latest` the last one that was run.

    Args:
        ties: what `FlatModel.ties` found in an earlier run.
        key: that of the run, which may be traced.
        many: it is one of many data sets, so a traced run that fails is made again eagerly.
    """

    @usual_settings()
    def __init__(
        self, call: Call, method: Method, starts: Any, ties: Any, key: Any, many: bool
    ) -> None:
        refuse_masked("model_args", call.args)
        refuse_masked("model_kwargs", call.kwargs)
        flaws = holding_nan("model_args", call.args) | holding_nan("model_kwargs", call.kwargs)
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
                # Under jit, even a new array is traced.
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
        """A form that may have a funnel gets a small budget, until the other forms have failed."""
        most = _TRIAL_BUDGET[0] + _TRIAL_BUDGET[1] * n
        return np.int32(min(budget, most) if posterior.on_trial else budget)

    def best(self, key: Array, first: Result, run: Run, n: int, budget: int) -> Result:
        """The finished result of the first run, or of any later one that did better."""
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
        return result._judged(result.sampler.spend(spent - int(result.num_evals)))

    def _again(self, cut_short: list[Posterior], n: int, budget: int) -> Any:
        """The first form that had only a trial budget, now with all that is left."""
        if not cut_short or self.trial_budget(cut_short[0], n, budget) == budget:
            return None
        cut_short[0].on_trial = False
        return cut_short[0]

    def _is_final(self, result: Result) -> bool:
        """Whether no other form should be tried."""
        if result.status == Status.OK:
            return not result.doubtful
        # Groups that defeat quadrature may have peaks that a search in many dimensions would miss.
        if result.status == Status.POOR_QUADRATURE:
            return self._size > SMALL_DIM
        return result.status in (Status.NO_MASS, Status.NOT_SEPARABLE)


def _rank(result: Result) -> tuple[bool, bool]:
    return bool(result.status != Status.OK), bool(result.doubtful)
