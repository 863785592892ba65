"""Easy Rejection Sampling, with a checked bound.

A survey of the domain gives the first proposal, and rounds of adaptation refine it. There are two
kinds, which share a warp, a cache and a loss:

- A mixture of Gaussians (`mixture_rounds`, `plan`) can take any shape in a few dimensions.
- A transport (`flow_rounds`, `flow_plan`) suits a few modes in many. It goes first from 3-D.

No draw is made until adaptation has stopped. If a later proposal raises the bound by much,
adaptation starts again and the call's draws are made anew.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import likely, on_need
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers import flow_plan
from jaxrs.methods.ers import plan as limits
from jaxrs.methods.ers.flow_rounds import flow_round, watch
from jaxrs.methods.ers.mixture_rounds import mixture_round
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.start import first_proposal, usable
from jaxrs.methods.ers.state import FlowState, Phase, State
from jaxrs.search.survey import survey


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a proposal refined to lower the largest f/g.

    The proposal is a mixture of Gaussians or, for a few modes in three or more dimensions, a small
    flow on each. It assumes nothing of the density and needs no gradient. Its bound is found by
    search, so it can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default room for 256 modes, or 192 from 9-D.
        refine_steps: the most optimiser steps in each refinement; by default 150 to 2,000.

    Reference: Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient Refined
    Proposals", 2023.
    """

    max_components: int | None = None
    refine_steps: int | None = None

    def __post_init__(self) -> None:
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

    def horizon(self, n: int | None) -> Any:
        return np.int32(-1 if n is None else n)

    def init(self, seed: Array, target: Target, horizon: Any) -> Sampler:
        found, plan, zero = survey(seed, target), self._plan(target), jnp.zeros((), target.dtype)
        draws, horizon = zero + horizon, zero + limits.horizon(horizon)
        proposal, cache, cost = first_proposal(found, plan, horizon <= limits.SHORT_RUN)
        flow = FlowState(
            tail=RatioTail.empty(zero + jnp.nan),
            log_volume=jnp.full(plan.witnesses, -jnp.inf, target.dtype),
            best_progress=zero - jnp.inf,
            log_bound=zero + jnp.inf,
            draws=draws,
            max_evals=zero + target.max_evals,
            eval_cost=zero + target.eval_cost,
        )
        state = State(
            phase=jnp.int32(Phase.TRYING),
            cache=cache,
            checked_bound=zero + jnp.inf,
            rounds=jnp.zeros((), jnp.int32),
            stalls=zero,
            horizon=horizon,
            brinks=found.tails.brinks,
            candidate=proposal.mixture and proposal.mixture.gaussians,
            flow=None if proposal.transport is None else flow,
        )
        sampler = self.new_sampler(target, proposal, jnp.inf, state, ready=False)
        return found.charge(sampler.spend(cost))

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        plan, proposal = self._plan(sampler.target), sampler.proposal
        if proposal.transport is None:
            return mixture_round(plan, sampler, seed)[0]
        if proposal.mixture is None:
            return _refused_if_hopeless(flow_round(plan, sampler, seed))
        sampler = likely(proposal.flowing, functools.partial(_flow_turn, plan), sampler, seed)
        return on_need(~proposal.flowing, functools.partial(_mixture_turn, plan), sampler, seed)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state = sampler.state
        thaw = sampler.log_bound > state.checked_bound + limits.THAW
        thaw &= state.rounds < limits.MAX_ROUNDS
        if state.flow is not None:
            tail, wanted = watch(sampler, trial)
            tail = select(_flowing(sampler), tail, state.flow.tail)
            state = state.replace(flow=state.flow.replace(tail=tail))
            thaw &= wanted | ~_flowing(sampler)
        return sampler.replace(ready=~thaw, state=state), thaw

    def ratio_tail(self, sampler: Sampler) -> RatioTail | None:
        if sampler.state.flow is None:
            return None
        tail = sampler.state.flow.tail
        return tail.replace(count=jnp.where(_flowing(sampler), tail.count, jnp.nan))

    def _plan(self, target: Target) -> Plan:
        return Plan.of(target.dim, self.max_components, self.refine_steps)


def _flowing(sampler: Sampler) -> Any:
    return np.True_ if sampler.proposal.flowing is None else sampler.proposal.flowing


def _flow_turn(plan: Plan, sampler: Sampler, seed: Array) -> Sampler:
    """A round for the transport. If it stops at a poor rate, the mixture gets one turn."""
    sampler = flow_round(plan, sampler, seed)
    flow = sampler.state.flow
    poor = sampler.ok & sampler.ready & flow_plan.worth_a_mixture(flow, sampler.log_bound, plan.dim)
    return _refused_if_hopeless(on_need(poor & (flow.log_bound == jnp.inf), _hand_over, sampler))


def _hand_over(sampler: Sampler) -> Sampler:
    """The mixture starts from the modes, with the transport's cache to learn from."""
    state, mixture, flow = sampler.state, sampler.proposal.mixture, sampler.state.flow
    gaussians, unknown = usable(state.candidate, *mixture.box), sampler.log_bound + jnp.inf
    state = state.replace(
        candidate=gaussians,
        checked_bound=unknown,
        rounds=jnp.maximum(
            state.rounds, limits.MAX_ROUNDS - flow_plan.mixture_rounds(sampler.target.dim)
        ),
        stalls=jnp.zeros_like(state.stalls),
        flow=flow.replace(log_bound=sampler.log_bound, log_volume=flow.log_volume - jnp.inf),
    )
    proposal = sampler.proposal.replace(
        mixture=mixture.replace(gaussians=gaussians), flowing=np.False_
    )
    return sampler.replace(proposal=proposal, state=state, log_bound=unknown, ready=np.False_)


def _mixture_turn(plan: Plan, sampler: Sampler, seed: Array) -> Sampler:
    """A round for the mixture. If it ends no better than the transport did, go back to that."""
    sampler, log_evidence = mixture_round(plan, sampler, seed)
    state, flow = sampler.state, sampler.state.flow
    log_rate = flow.tail.log_rate(flow.log_bound, flow_plan.planned(flow.draws))
    back = sampler.ready & (flow.log_bound < jnp.inf)
    back &= log_rate > flow.tail.log_evidence - sampler.log_bound
    bound = jnp.where(back, flow.log_bound, sampler.log_bound)
    state = state.replace(
        checked_bound=bound, flow=flow.replace(tail=flow.tail.about(log_evidence))
    )
    proposal = sampler.proposal.replace(flowing=back)
    return _refused_if_hopeless(sampler.replace(proposal=proposal, state=state, log_bound=bound))


def _refused_if_hopeless(sampler: Sampler) -> Sampler:
    flow, flowing = sampler.state.flow, _flowing(sampler)
    hopeless = sampler.ready & flow_plan.hopeless(flow, sampler.log_bound, flowing)
    return sampler.fail(hopeless, Status.MAX_EVALS).replace(ready=sampler.ready & ~hopeless)
