"""Easy Rejection Sampling, with a checked bound.

A survey of the domain gives the first proposal, and rounds of adaptation refine it. There are three
kinds, which share a cache and a loss:

- A mixture of Gaussians (`mixture_rounds`, `plan`) for one or two dimensions, or for many modes.
- A transport (`flow_rounds`, `flow_plan`) for a few modes in three or more.
- An autoregressive proposal, in the same rounds, for shapes that those cannot take (`turns`).

No draw is made until adaptation has stopped. If a later proposal raises the bound by much,
adaptation starts again and the call's draws are made anew.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxrs.core.excess import MAX_CHANGED, RatioTail
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers import causes, flow_plan
from jaxrs.methods.ers import plan as limits
from jaxrs.methods.ers.flow_rounds import flow_round, watch
from jaxrs.methods.ers.mixture_rounds import mixture_round
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import FLOWS, Kind
from jaxrs.methods.ers.quick import QuickERS
from jaxrs.methods.ers.start import first_state
from jaxrs.methods.ers.turns import next_turn
from jaxrs.search.hunt import HIDING_DIMS
from jaxrs.search.survey import scan_size, survey

_EFFORTS = "quick", "normal", "thorough"
_MAY_HIDE = (
    f"From {HIDING_DIMS} dimensions no search can rule them out, if there are separate modes or "
    "sums inside a loop. Write a mixture outside any loop, and each of its terms is climbed."
)
# A round explores, bounds and fits, and says by `ready` whether it was the last.
_ROUNDS: dict[tuple[Kind, ...], Callable[[Plan, Sampler, Array], Sampler]] = {
    FLOWS: flow_round,
    (Kind.MIXTURE,): mixture_round,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a proposal refined to lower the largest f/g.

    The proposal is a mixture of Gaussians or, for a few modes in three or more dimensions, a small
    flow on each. Where those do poorly, each coordinate becomes a mixture given the ones before it.
    ERS assumes nothing of the density and needs no gradient. Its bound is found by search, so it
    can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default room for 256 modes, or 192 from 9-D.
        refine_steps: the most optimiser steps in each refinement; by default 150 to 2,000.
        effort: "quick" climbs from fewer points and fits a few Student t's, which compiles and runs
            in far less time. It fails with `NEEDS_EFFORT` where that will not do. "thorough"
            searches on for modes, and warns if one could still be hidden.

    Reference: Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient Refined
    Proposals", 2023.
    """

    max_components: int | None = None
    refine_steps: int | None = None
    effort: Literal["quick", "normal", "thorough"] = "normal"

    def __post_init__(self) -> None:
        if self.effort not in _EFFORTS:
            raise ValueError(f"effort must be one of {_EFFORTS}, not {self.effort!r}.")
        if self.effort == "quick" and (self.max_components or self.refine_steps):
            raise ValueError('effort="quick" takes neither max_components nor refine_steps.')
        for name in ("max_components", "refine_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise ValueError(f"{name} must be a positive integer or None, not {value!r}.")

    @staticmethod
    def paper() -> Method:
        """ERS with the paper's start, settings and running maximum, for comparison only.

        The paper's start can drop a whole mode, so the search that `ERS()` makes checks it.
        """
        from jaxrs.methods.ers.paper import PaperERS

        return PaperERS()

    @property
    def guarantee(self) -> str:
        return "empirical"

    def in_effect(self) -> Method:
        return QuickERS() if self.effort == "quick" else self

    def horizon(self, n: int | None) -> Any:
        return np.int32(-1 if n is None else n)

    def least_evals(self, target: Target, horizon: Any) -> int:
        return scan_size(target.dim) + self._plan(target).batch

    def init(self, seed: Array, target: Target, horizon: Any) -> Sampler:
        found = survey(seed, target, thorough=self.effort == "thorough")
        proposal, state, cost = first_state(found, self._plan(target), horizon)
        sampler = self.new_sampler(target, proposal, np.inf, state, ready=False)
        return found.charge(sampler.spend(cost))

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        plan = self._plan(sampler.target)
        rounds = {kinds: functools.partial(one, plan) for kinds, one in _ROUNDS.items()}
        sampler = sampler.proposal.switch(rounds, sampler, seed)
        if sampler.state.turns is not None:
            sampler = next_turn(plan, sampler)
        return sampler if sampler.state.flow is None else _refused_if_hopeless(sampler)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state = sampler.state
        thaw = sampler.log_bound > state.checked_bound + limits.THAW
        thaw &= state.rounds < limits.MAX_ROUNDS
        if state.flow is not None:
            tail, wanted = watch(sampler, trial)
            tail = select(sampler.proposal.flowing, tail, state.flow.tail)
            state = state.replace(flow=state.flow.replace(tail=tail))
            thaw &= wanted | ~sampler.proposal.flowing
        return sampler.replace(ready=~thaw, state=state), thaw

    def ratio_tail(self, sampler: Sampler) -> RatioTail | None:
        return sampler.state.flow and sampler.state.flow.tail

    def replan(self, sampler: Sampler, n: Array, max_evals: Array) -> Sampler:
        if (flow := sampler.state.flow) is None:
            return sampler
        tail, growth = flow.tail, n / flow_plan.planned(flow.draws)
        short = (growth > 1) & (n * tail.mass_above(sampler.log_bound) > MAX_CHANGED)
        longer = flow.replace(
            draws=n.astype(growth.dtype), tail=tail.replace(allowance=tail.allowance / growth)
        )
        flow = select(short, longer, flow).replace(max_evals=max_evals.astype(growth.dtype))
        return sampler.replace(state=sampler.state.replace(flow=flow), ready=sampler.ready & ~short)

    def cause(self, sampler: Sampler, place: Callable[[Any], str]) -> str:
        return causes.cause(sampler, place)

    def hint(self, status: Status) -> str:
        return _MAY_HIDE * (status == Status.OK and self.effort == "thorough")

    def _plan(self, target: Target) -> Plan:
        return Plan.of(target.dim, self.max_components, self.refine_steps)


def _refused_if_hopeless(sampler: Sampler) -> Sampler:
    flow, flowing = sampler.state.flow, sampler.proposal.flowing
    hopeless = sampler.ready & flow_plan.hopeless(flow, sampler.log_bound, flowing)
    return sampler.fail(hopeless, Status.MAX_EVALS).replace(ready=sampler.ready & ~hopeless)
