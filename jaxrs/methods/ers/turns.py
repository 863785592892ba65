"""Which kind of proposal has the turn.

The search picks the first. If that does poorly, or the modes were too many to list, the
autoregressive proposal takes over. If it does no better, or cannot make the draws, the first comes
back for good.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need
from jaxrs.core.method import Sampler
from jaxrs.methods.ers.autoregressive_fit import framed
from jaxrs.methods.ers.flow_plan import LEVELLED, hopeless, planned
from jaxrs.methods.ers.loss import levelled
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import Kind
from jaxrs.methods.ers.state import Phase

_POOR_RATE = 3.8, 0.1  # over the dimension squared, and at least
_TURN_EVALS = 3e5  # a run shorter than this would not repay another turn
_TRIAL = np.array([3, 5], np.int32)  # rounds in which a mixture or a transport must stop being poor
_FAR_OFF = -6.0  # a mixture with this log rate is spared a refit, which is slow from 3-D
_PATIENCE = 2  # stalls
_SEED_POWER = 0.2  # of the inherited weights
_NEGLIGIBLE = -30.0  # a lower log weight would be lost in the rounding of log f
_SEED_LOG_WEIGHT = -4.0  # so that the new proposal's own first batch outweighs what it inherits


def next_turn(plan: Plan, sampler: Sampler) -> Sampler:
    sampler = on_need(is_leaving(sampler), functools.partial(_hand_over, plan), sampler)
    flow, turns, rate = sampler.state.flow, sampler.state.turns, _log_rate(sampler)
    worse = ~(rate > turns.log_rate) | hopeless(flow, sampler.log_bound, np.True_)
    # A mixture can mend a very low rate in one round, so its trial says little of it.
    worse |= (turns.first == int(Kind.MIXTURE)) & _is_poor(sampler)
    back = sampler.ok & sampler.ready & (sampler.proposal.kind == int(Kind.AUTOREGRESSIVE)) & worse
    return on_need(back, functools.partial(_hand_back, plan), sampler)


def is_leaving(sampler: Sampler) -> Any:
    """Whether the first kind has had its turn."""
    state, flowing = sampler.state, sampler.proposal.flowing
    if state.turns is None:
        return np.False_
    tried = sampler.ready | (state.stalls >= _PATIENCE)
    tried |= state.rounds >= jnp.where(flowing, _TRIAL[1], _TRIAL[0])
    tried |= ~flowing & (_log_rate(sampler) < _FAR_OFF)
    first = sampler.ok & (state.turns.log_rate == jnp.inf)
    return first & ((_is_poor(sampler) & tried) | sampler.census.crammed)


def _log_rate(sampler: Sampler) -> Array:
    """At which the kind in use would make the draws, with no mass left out."""
    tail, draws = sampler.state.flow.tail, planned(sampler.state.flow.draws)
    rising = tail.log_rate(jnp.maximum(sampler.log_bound, tail.covering_bound(draws)), draws)
    return jnp.where(sampler.proposal.flowing, rising, tail.log_evidence - sampler.log_bound)


def _is_poor(sampler: Sampler) -> Array:
    flow, log_rate, dim = sampler.state.flow, _log_rate(sampler), sampler.target.dim
    evals = planned(flow.draws) * jnp.exp(-log_rate)
    return (log_rate < math.log(max(_POOR_RATE[0] / dim**2, _POOR_RATE[1]))) & (evals > _TURN_EVALS)


def _hand_over(plan: Plan, sampler: Sampler) -> Sampler:
    """Start on the last batch, with its weights so flattened that every mode in it counts."""
    state, old, new = sampler.state, sampler.proposal.warp, sampler.state.turns.warp
    last = (state.rounds - 1) % plan.batches * plan.batch
    y, log_f, log_weight = (
        lax.dynamic_slice_in_dim(leaf, last, plan.batch, -1) for leaf in vars(state.cache).values()
    )
    x, _, old_slopes = old.settle(y)
    y, new_slopes = new.forward(x)
    log_f += (old_slopes - new_slopes).sum(0)
    flattened = _SEED_POWER * (log_weight - log_weight.max())
    log_q = jnp.where(flattened > _NEGLIGIBLE, log_f - flattened, jnp.inf)
    log_volume = levelled(log_f, log_q, LEVELLED)[0] + _SEED_LOG_WEIGHT
    flow = framed(y, log_f + log_volume, new.box(), sampler.proposal.autoregressive.whole)

    # An incomplete list of modes promises no rate.
    log_rate = jnp.where(sampler.census.crammed, -jnp.inf, jnp.fmax(_log_rate(sampler), -jnp.inf))
    turns = state.turns.replace(first=sampler.proposal.kind, log_rate=log_rate)
    sampler = _begin(plan, sampler.replace(state=state.replace(turns=turns)), Kind.AUTOREGRESSIVE)
    state, own = sampler.state, sampler.state.flow
    own = own.replace(
        log_volume=own.log_volume.at[: plan.batch].set(log_volume), effective=own.effective + 1
    )
    state = state.replace(cache=state.cache.write(0, y, log_f), flow=own, rounds=state.rounds + 1)
    return sampler.replace(proposal=sampler.proposal.replace(autoregressive=flow), state=state)


def _hand_back(plan: Plan, sampler: Sampler) -> Sampler:
    unfinished = sampler.search_unfinished | sampler.census.crammed
    return _begin(plan, sampler.replace(search_unfinished=unfinished), sampler.state.turns.first)


def _begin(plan: Plan, sampler: Sampler, kind: Kind | Array) -> Sampler:
    """Change to the other warp, and forget the batches, which are points in this one."""
    state, flow = sampler.state, sampler.state.flow
    nothing = jnp.full_like(flow.log_volume, -jnp.inf)
    unknown = jnp.full_like(sampler.log_bound, jnp.inf)
    flow = flow.replace(
        tail=flow.tail.cleared(),
        log_volume=nothing,
        best_progress=-unknown,
        most_evidence=-unknown,
        stale=np.True_,
        effective=jnp.zeros_like(flow.effective),
        polished=np.int32(0),
    )
    state = state.replace(
        phase=np.int32(Phase.TRYING),
        cache=state.cache.write(0, state.cache.y[:, : plan.witnesses], nothing).weigh(0, nothing),
        checked_bound=unknown,
        rounds=np.int32(0),
        stalls=jnp.zeros_like(state.stalls),
        flow=flow,
        turns=state.turns.replace(warp=sampler.proposal.warp),
    )
    proposal = sampler.proposal.replace(warp=sampler.state.turns.warp, kind=jnp.int32(kind))
    return sampler.replace(proposal=proposal, state=state, log_bound=unknown, ready=np.False_)
