"""Decide when ERS stops fitting, switches to the flow, or restarts its draws.

The module `tuning` defines "cost" and "score".
"""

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
from jaxrs.methods.ers.batch import OUTLIER_GAP, Batch
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.state import FEWEST_DRAWS, planned
from jaxrs.runtime.phases import phase

# A rise of more than this many nats in the score or the log evidence is not put down to noise.
_SIGNIFICANT_CHANGE = math.log(2) / 2


class Step(enum.IntEnum):
    """The action that follows a round."""

    STOP = 0
    RETURN = 1  # restore the best proposal so far, for a last round
    REFIT = 2
    SWITCH = 3  # switch to the flow, and fit it


def _cost(sampler: Sampler) -> Array:
    """Predict the cost once the bound covers the known mass, and the draws have raised it."""
    draws = planned(sampler)
    if (tail := sampler.tail) is None:
        return jnp.maximum(sampler.log_bound - sampler.state.log_evidence, 0)
    return -tail.log_rate(jnp.maximum(sampler.log_bound, tail.covering_bound(draws)), draws)


def _stalls(sampler: Sampler, config: Config, weight: Any = 1) -> Array:
    """Return the number of consecutive stalled rounds, with this one counted as `weight`.

    A round has not stalled if the estimate of the evidence grew, since the fit is then still moving
    towards the mass.
    """
    state = sampler.state
    gained = state.score < state.record - jnp.minimum(config.stopping.stall * state.record, 0.5)
    gained |= (state.log_evidence > state.most_evidence + _SIGNIFICANT_CHANGE) | ~state.refitted
    return jnp.where(gained, 0, state.stalls + weight)


def _worth_a_round(sampler: Sampler, cost: Array, stalls: Array, config: Config) -> Array:
    """Whether another round is allowed, and is expected to save more evaluations than it costs."""
    state, proposal, draws = sampler.state, sampler.proposal, planned(sampler)
    evals = jnp.asarray(config.batch)
    if proposal.is_gaussian:
        evals += gaussian_fit.cost_in_evals(sampler, config)
    elif proposal.flow is not None:
        evals += jnp.where(proposal.use_flow, flow_fit.cost_in_evals(sampler, config), 0)
    # The lower the acceptance rate, the more stalled rounds are tolerated.
    patience, least = (1 + 2.5 * cost, 2) if proposal.is_gaussian else (2 * cost - 1, 1)
    going = config.stopping.saving * draws * jnp.expm1(cost) > evals
    going &= stalls < jnp.clip(patience, least, config.stopping.max_stalls)
    going &= ~state.confirming | (state.score > state.best_score + _SIGNIFICANT_CHANGE)
    if config.quick:
        # There is no flow to switch to, so fitting continues while the rate is very low.
        going |= cost > -math.log(config.stopping.hopeless_rate) - OUTLIER_GAP
    return (going | (state.rounds + 1 < config.rounds[0])) & (state.rounds + 1 < config.rounds[1])


def _should_switch(
    sampler: Sampler, cost: Array, going: Array, stalls: Array, config: Config
) -> Array:
    """Whether to switch to the flow, which happens at most once.

    It does so if the first family is still poor after enough rounds, or if the search found more
    modes than it could list.
    """
    state, draws = sampler.state, planned(sampler)
    scale, floor = config.stopping.poor_rate
    least = max(scale / sampler.target.dim**2, floor)
    poor = (cost > -math.log(least)) & (draws * jnp.exp(cost) > config.stopping.flow_evals)
    tried = ~going | (stalls >= 2) | (state.written >= config.stopping.mixture_rounds)
    overflowed = np.False_ if sampler.modes is None else sampler.modes.overflowed
    return ((poor & tried) | overflowed) & ~state.flow_tried & ~sampler.proposal.use_flow


@phase
def needs_particles(sampler: Sampler, config: Config) -> Array:
    """Whether to run the particles in this round.

    They run if fitting is about to stop, so that the bound is checked before any draw. They also
    run for a flow that is close enough to the target to learn from them, but still has room to
    improve.
    """
    cost, stalls = _cost(sampler), _stalls(sampler, config)
    going = _worth_a_round(sampler, cost, stalls, config)
    if sampler.proposal.flow is None:
        return ~going
    learning = sampler.proposal.use_flow & flow_fit.is_near(sampler.state, config)
    learning &= sampler.state.score > config.stopping.close_score
    return learning | ~(going | _should_switch(sampler, cost, going, stalls, config))


@phase
def decide(
    sampler: Sampler, seen: Batch, peaks: Any, config: Config
) -> tuple[Sampler, Array, Array]:
    """End a round: update the state, check for failure, and choose the next step.

    Returns the sampler, whether its proposal is the best so far, and the next `Step`. `peaks` is
    the round's `ascent.Peaks`, or None unless the proposal is a mixture of Gaussians.
    """
    state, draws, cost = sampler.state, planned(sampler), _cost(sampler)
    # A fit that failed only where it had no points may still improve, so it counts as a third of a
    # stall.
    stalls = _stalls(sampler, config, 1 if peaks is None else jnp.where(peaks.surprising, 0.34, 1))
    going = worthwhile = _worth_a_round(sampler, cost, stalls, config)
    if sampler.tail is not None:
        # Fitting continues while the particles are still finding new mass.
        allowed = (stalls < config.stopping.max_stalls) & (state.rounds + 1 < config.rounds[1])
        going |= sampler.tail.needs_another_walk(draws) & allowed
    # After a return to the best proposal or a restart, the earlier scores are out of date.
    reset = state.confirming | ~state.refitted
    is_best = reset | ~(state.score >= state.best_score)
    loss = state.score - state.best_score
    worse = loss > config.stopping.stall * state.best_score
    worse &= draws * jnp.exp(cost) * loss > 4 * config.batch
    back = ~going & ~is_best & worse & (state.rounds < config.rounds[1])
    step = jnp.where(going, Step.REFIT.value, jnp.where(back, Step.RETURN.value, Step.STOP.value))

    if sampler.proposal.flow is not None:
        switch = _should_switch(sampler, cost, worthwhile, stalls, config)
        step = jnp.where(switch, Step.SWITCH.value, step)
        if sampler.modes is not None:
            overflowed = sampler.modes.overflowed
            # An overflowing list of modes needs no warning if the flow covers the dropped modes, on
            # which it was never trained.
            missed = batch.missed_share(sampler, seen) > config.stopping.max_missed
            missed |= ~sampler.proposal.use_flow
            unfinished = jnp.where(overflowed, missed, sampler.search_unfinished)
            sampler = sampler.replace(search_unfinished=unfinished)
            # The score of a mixture that omits modes is too optimistic to compare with later ones.
            is_best &= ~(switch & overflowed)

    ready = step == Step.STOP.value
    state = state.replace(
        rounds=state.rounds + 1,
        refitted=~ready,
        confirming=step == Step.RETURN.value,
        checked_bound=sampler.log_bound,
        best_score=jnp.where(is_best, state.score, state.best_score),
        record=jnp.where(reset, state.score, jnp.fmin(state.record, state.score)),
        most_evidence=jnp.maximum(state.most_evidence, state.log_evidence),
        stalls=jnp.where(reset, 0, stalls).astype(state.stalls.dtype),
        near_rounds=state.near_rounds + flow_fit.is_near(state, config),
    )
    sampler = batch.check_for_failure(sampler.replace(state=state, ready=ready), seen)
    sampler = refused_if_hopeless(sampler, config)
    return sampler, is_best, jnp.where(sampler.ok, step, Step.STOP.value)


def refused_if_hopeless(sampler: Sampler, config: Config) -> Sampler:
    """Fail a ready sampler whose acceptance rate is too low to be worth drawing from.

    The quick effort fails with `NEEDS_EFFORT` below half of `hopeless_rate`. Otherwise the status
    is `MAX_EVALS`, if the rate is below `hopeless_rate` and the draws would need more than twice
    the budget. A mixture of Gaussians is never refused here.
    """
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


def is_outlier(tail: RatioTail, log_ratio: Array) -> Array:
    """Whether a log ratio is too high for the fitted tail, and so may be the edge of a new mode."""
    return log_ratio - tail.log_evidence - tail.top[8] > OUTLIER_GAP + 6 * tail.index


def worth_a_restart(sampler: Sampler, config: Config) -> Array:
    """Whether to discard a call's draws and resume adaptation, after the bound has risen.

    The bound must have more than doubled since the last round. If the sampler tracks the tail of
    the ratios, a restart must also be expected to save evaluations, or the new bound be an outlier.
    """
    state, tail = sampler.state, sampler.tail
    wanted = sampler.log_bound > state.checked_bound + math.log(2)
    wanted &= state.rounds < config.rounds[1]
    if tail is None:
        return wanted
    now, before = jnp.exp(jnp.stack([sampler.log_bound, state.checked_bound]) - tail.log_evidence)
    saving = planned(sampler) * (now - 2 * before)
    pays = saving > 2 * tail.count + 3 * config.batch
    return wanted & (pays | is_outlier(tail, sampler.log_bound))
