"""When ERS stops fitting, changes family, or starts again. `tuning` defines cost and score."""

import enum
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.methods.ers import batch, flow_fit, gaussian_fit
from jaxrs.methods.ers.batch import APART, Batch
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.state import FEWEST_DRAWS, planned
from jaxrs.runtime.phases import phase

_SURPRISE = math.log(2) / 2  # a rise in cost that is no noise


class Step(enum.IntEnum):
    """What follows a round."""

    STOP = 0
    RETURN = 1  # to the best proposal so far, for a last round
    REFIT = 2
    SWITCH = 3  # to the flow, and fit that


def _cost(sampler: Sampler, draws: Array) -> Array:
    """To expect once these draws have raised the bound, with no mass left out."""
    if (tail := sampler.tail) is None:
        return jnp.maximum(sampler.log_bound - sampler.state.log_evidence, 0)
    return -tail.log_rate(jnp.maximum(sampler.log_bound, tail.covering_bound(draws)), draws)


def _stalls(sampler: Sampler, config: Config, weight: Any = 1) -> Array:
    """With this round counted. While the evidence grows, a fit is on its way to the mass."""
    state = sampler.state
    gained = state.score < state.record - jnp.minimum(config.stopping.stall * state.record, 0.5)
    gained |= (state.log_evidence > state.most_evidence + _SURPRISE) | ~state.refitted
    return jnp.where(gained, 0, state.stalls + weight)


def _worth_a_round(sampler: Sampler, stalls: Array, config: Config) -> Array:
    state, proposal, draws = sampler.state, sampler.proposal, planned(sampler)
    cost, evals = _cost(sampler, draws), jnp.asarray(config.batch)
    if proposal.is_gaussian:
        evals += gaussian_fit.cost_in_evals(sampler, config)
    elif proposal.flow is not None:
        evals += jnp.where(proposal.use_flow, flow_fit.cost_in_evals(sampler, config), 0)
    # The more is wasted, the longer it tries.
    patience, least = (1 + 2.5 * cost, 2) if proposal.is_gaussian else (2 * cost - 1, 1)
    going = config.stopping.saving * draws * jnp.expm1(cost) > evals
    going &= stalls < jnp.clip(patience, least, config.stopping.max_stalls)
    going &= ~state.confirming | (state.score > state.best_score + _SURPRISE)
    if config.quick:  # which has no other family to turn to
        going |= cost > -math.log(config.stopping.hopeless_rate) - APART
    return (going | (state.rounds + 1 < config.rounds[0])) & (state.rounds + 1 < config.rounds[1])


def _should_switch(sampler: Sampler, going: Array, stalls: Array, config: Config) -> Array:
    """To the flow: if the first family has had its chance and is poor, or cannot list the modes."""
    state, draws = sampler.state, planned(sampler)
    cost, (scale, floor) = _cost(sampler, draws), config.stopping.poor_rate
    least = max(scale / sampler.target.dim**2, floor)
    poor = (cost > -math.log(least)) & (draws * jnp.exp(cost) > config.stopping.flow_evals)
    tried = ~going | (stalls >= 2) | (state.written >= config.stopping.mixture_rounds)
    overflowed = np.False_ if sampler.modes is None else sampler.modes.overflowed
    return ((poor & tried) | overflowed) & ~state.flow_tried & ~sampler.proposal.use_flow


@phase
def needs_particles(sampler: Sampler, config: Config) -> Array:
    """They run before any draw is made, and for a flow that is near enough to learn from them."""
    stalls = _stalls(sampler, config)
    going = _worth_a_round(sampler, stalls, config)
    if sampler.proposal.flow is None:
        return ~going
    learning = sampler.proposal.use_flow & flow_fit.is_near(sampler.state, config)
    learning &= sampler.state.score > config.stopping.close_score
    return learning | ~(going | _should_switch(sampler, going, stalls, config))


@phase
def decide(
    sampler: Sampler, seen: Batch, peaks: Any, config: Config
) -> tuple[Sampler, Array, Array]:
    """The sampler after this round, whether its proposal is the best yet, and the next `Step`."""
    state, draws = sampler.state, planned(sampler)
    # A fit that failed only where it had seen no points is no sign that fitting is at an end.
    stalls = _stalls(sampler, config, 1 if peaks is None else jnp.where(peaks.surprising, 0.34, 1))
    worthwhile, cost = _worth_a_round(sampler, stalls, config), _cost(sampler, draws)
    going = worthwhile
    if sampler.tail is not None:  # a fit that is still finding new mass must not stop
        allowed = (stalls < config.stopping.max_stalls) & (state.rounds + 1 < config.rounds[1])
        going |= sampler.tail.needs_another_walk(draws) & allowed
    afresh = state.confirming | ~state.refitted  # what was known of earlier proposals is stale
    is_best = afresh | ~(state.score >= state.best_score)
    loss = state.score - state.best_score
    worse = loss > config.stopping.stall * state.best_score
    worse &= draws * jnp.exp(cost) * loss > 4 * config.batch
    back = ~going & ~is_best & worse & (state.rounds < config.rounds[1])
    step = jnp.where(going, Step.REFIT.value, jnp.where(back, Step.RETURN.value, Step.STOP.value))

    if sampler.proposal.flow is not None:
        switch = _should_switch(sampler, worthwhile, stalls, config)
        step = jnp.where(switch, Step.SWITCH.value, step)
        if sampler.modes is not None:
            overflowed = sampler.modes.overflowed
            # Modes too many to list are no worry, if the flow covers some that it was never shown.
            missed = batch.missed_share(sampler, seen) > config.stopping.max_missed
            missed |= ~sampler.proposal.use_flow
            unfinished = jnp.where(overflowed, missed, sampler.search_unfinished)
            sampler = sampler.replace(search_unfinished=unfinished)
            is_best &= ~(switch & overflowed)  # an incomplete list of modes promises no rate

    ready = step == Step.STOP.value
    state = state.replace(
        rounds=state.rounds + 1,
        refitted=~ready,
        confirming=step == Step.RETURN.value,
        checked_bound=sampler.log_bound,
        best_score=jnp.where(is_best, state.score, state.best_score),
        record=jnp.where(afresh, state.score, jnp.fmin(state.record, state.score)),
        most_evidence=jnp.maximum(state.most_evidence, state.log_evidence),
        stalls=jnp.where(afresh, 0, stalls).astype(state.stalls.dtype),
        near_rounds=state.near_rounds + flow_fit.is_near(state, config),
    )
    sampler = batch.find_fault(sampler.replace(state=state, ready=ready), seen)
    sampler = refused_if_hopeless(sampler, config)
    return sampler, is_best, jnp.where(sampler.ok, step, Step.STOP.value)


def refused_if_hopeless(sampler: Sampler, config: Config) -> Sampler:
    """If the draws would run far past the budget, at a rate that no usual budget suits."""
    state, tail, rate = sampler.state, sampler.tail, config.stopping.hopeless_rate
    if config.quick:
        hopeless = ~(state.log_evidence - sampler.log_bound > math.log(rate / 2))
        return sampler.fail(sampler.ready & hopeless, Status.NEEDS_EFFORT)
    if tail is None:
        return sampler
    draws = jnp.where(state.draws < 0, FEWEST_DRAWS, jnp.maximum(state.draws, 1))
    needed = jnp.minimum(jnp.log(draws / state.max_evals / 2), math.log(rate))
    hopeless = sampler.ready & (tail.log_rate(sampler.log_bound, draws) < needed)
    return sampler.fail(hopeless, Status.MAX_EVALS).replace(ready=sampler.ready & ~hopeless)


def stands_alone(tail: RatioTail, log_ratio: Array) -> Array:
    """Whether a ratio is too high to belong to the tail, and so may be the edge of a new mode."""
    return log_ratio - tail.log_evidence - tail.top[8] > APART + 6 * tail.index


def worth_a_restart(sampler: Sampler, config: Config) -> Array:
    """Whether to throw a call's draws away and adapt again, after its bound has risen."""
    state, tail = sampler.state, sampler.tail
    wanted = sampler.log_bound > state.checked_bound + math.log(2)
    wanted &= state.rounds < config.rounds[1]
    if tail is None:
        return wanted
    now, before = jnp.exp(jnp.stack([sampler.log_bound, state.checked_bound]) - tail.log_evidence)
    saving = planned(sampler) * (now - 2 * before)
    pays = saving > 2 * tail.count + 3 * config.batch
    return wanted & (pays | stands_alone(tail, sampler.log_bound))
