"""One round of adaptation for a flow: the transport, or the autoregressive proposal.

1. Fit it to the cache, if the last round asked for that.
2. Explore: evaluate a batch from it and from a widened copy.
3. Bound: take the largest f/g of its own points, and of others with mass enough to change a draw.
4. Walk up from the highest ratios, to find the mass that lies above them.
5. Stop if another round would not pay for itself.

There is no ascent on f/g: in many dimensions it finds huge ratios where there is no mass.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.compiler.marks import likely, on_need
from jaxrs.core.arrays import dot, spacing
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.pytree import select
from jaxrs.methods.ers import autoregressive_fit, transport_fit
from jaxrs.methods.ers import flow_plan as limits
from jaxrs.methods.ers.explore import Marginals, find_fault
from jaxrs.methods.ers.flow_explore import Seen, evaluated, explore
from jaxrs.methods.ers.loss import Points, levelled
from jaxrs.methods.ers.plan import MARGIN, Plan
from jaxrs.methods.ers.proposal import Kind, Warped
from jaxrs.methods.ers.state import State, Worst
from jaxrs.methods.ers.walkers import Trail, walk


def flow_round(plan: Plan, sampler: Sampler, seed: Array) -> Sampler:
    target, state, flow = sampler.target, sampler.state, sampler.state.flow
    draws = limits.planned(flow.draws)

    # 1. Fit. If the proposal is as it was, so is what has been seen of it.
    proposal = _fitted(plan, sampler.proposal, state)
    tail = select(flow.stale, flow.tail.cleared(), flow.tail)

    # 2. Explore.
    seen = explore(seed, sampler.replace(proposal=proposal), plan.batch)
    log_volume, effective = levelled(seen.batch.log_f, seen.batch.log_q, limits.LEVELLED)
    tail = tail.about(seen.log_evidence).extended(seen.own_ratio, seen.own_count)

    # 3. Bound.
    counted = jnp.where(seen.log_share > -jnp.log(draws), seen.log_ratio, seen.own_ratio)
    bound = counted.max() + MARGIN + 4 * spacing(seen.log_evidence)
    bound = jnp.where(flow.stale, bound, jnp.maximum(bound, sampler.log_bound))

    # 4. Walk: before any draw is made, and for a fit that can use what it finds.
    progress = limits.progress(tail, effective / plan.batch)
    stalls = limits.stalls(flow, state.stalls, progress, seen.log_evidence)
    flow = flow.replace(effective=effective, polished=flow.polished + limits.is_near(plan, flow))
    going = limits.worth_a_round(plan, flow, tail.log_rate(bound, draws), stalls, state.rounds)
    learning = (proposal.kind == int(Kind.AUTOREGRESSIVE)) & limits.is_near(plan, flow)
    operands: Any = seed, target, proposal.replace(mixture=None), seen, draws
    unwalked = Trail.empty(target), jnp.int32(0)
    trail, steps = likely(~going | learning, partial(walk, evaluated), unwalked, *operands)
    tail = tail.with_walk(trail.log_ratio, trail.log_mass, bound, draws)

    # 5. Stop, unless a lone ratio leads the transport to a new mode.
    covering = jnp.maximum(bound, tail.covering_bound(draws))
    going = limits.worth_a_round(plan, flow, tail.log_rate(covering, draws), stalls, state.rounds)
    alone = limits.stands_alone(tail, counted.max()) & ~(going & flow.stale)
    alone &= (proposal.kind == int(Kind.TRANSPORT)) & (state.rounds < limits.MAX_ROUNDS)
    operands = target, proposal.warp, seen.batch.y[:, counted.argmax()], seen.log_evidence
    unpatched: Any = proposal.transport, jnp.int32(0)
    transport, climbed = on_need(alone, transport_fit.patch, unpatched, *operands)
    patched = transport.count > unpatched[0].count
    going |= patched
    bound = jnp.where(limits.affordable(flow, tail, covering, bound), covering, bound)

    flow = flow.replace(
        tail=tail.judged(seen.batch.log_weight, counted.max()),
        stale=going,
        effective=jnp.where(patched, 0, effective),  # a new map has no points yet to be fitted to
        best_progress=jnp.maximum(flow.best_progress, progress),
        most_evidence=jnp.maximum(flow.most_evidence, seen.log_evidence),
        worst=_worst(seen, counted, log_volume, trail),
    )
    state = _remembered(plan, state.replace(flow=flow), seen, log_volume, trail)
    sampler = sampler.spend(plan.batch + steps + climbed).replace(
        proposal=proposal.replace(transport=transport),
        state=state.replace(checked_bound=bound, rounds=state.rounds + 1, stalls=stalls),
        log_bound=bound,
        ready=~going,
        search_unfinished=_unfinished(sampler, seen.held_out - bound),
    )
    return find_fault(sampler, seen.batch, _marginals(proposal), state.brinks)


def watch(sampler: Sampler, trial: Trial) -> tuple[RatioTail, Array]:
    """The tail with a block of draws in it, and whether a risen bound is worth adapting again."""
    state, flow = sampler.state, sampler.state.flow
    tail = flow.tail.extended(trial.log_f_over_g, trial.num_evals)
    return tail, limits.worth_a_thaw(tail, flow, sampler.log_bound, state.checked_bound)


def _fitted(plan: Plan, proposal: Warped, state: State) -> Warped:
    flow, log_evidence = state.flow, state.flow.tail.log_evidence
    points = Points(
        y=state.cache.y[:, : plan.witnesses],
        log_f=state.cache.log_f[: plan.witnesses] - log_evidence,
        log_volume=flow.log_volume + log_evidence,
        count=jnp.minimum(state.rounds, plan.batches) * plan.batch,
    )
    wanted, steps = flow.stale & (flow.effective > 0), limits.steps(plan, flow, proposal.kind)
    mine = wanted & (proposal.kind == int(Kind.TRANSPORT))
    far_off = flow.tail.index > limits.FAR_OFF
    transport = likely(mine, transport_fit.fit, proposal.transport, points, steps, far_off)
    if (other := proposal.autoregressive) is not None:
        # What it inherited has flattened weights, which only the likelihood can use.
        near = limits.is_near(plan, flow) & (state.rounds > plan.batches)
        stage = state.rounds == 1, near, flow.polished
        other = on_need(wanted & ~mine, autoregressive_fit.fit, other, points, steps, *stage)
    return proposal.replace(transport=transport, autoregressive=other)


def _remembered(plan: Plan, state: State, seen: Seen, log_volume: Array, trail: Trail) -> State:
    """Write the batch over the oldest. Where walkers stopped takes the place of its last points."""
    batch, flow, walked = seen.batch, state.flow, trail.log_mass > -jnp.inf
    log_weight = trail.log_mass + jnp.log(flow.effective)
    log_weight = jnp.clip(log_weight, *limits.WALKER_LOG_WEIGHTS)

    def merged(own: Array, theirs: Any) -> Array:
        last = jnp.where(walked, theirs, own[..., -len(walked) :])
        return jnp.concatenate([own[..., : -len(walked)], last], -1)

    first = state.rounds % plan.batches * plan.batch
    cache = state.cache.write(first, merged(batch.y, trail.y), merged(batch.log_f, trail.log_f))
    log_volume = merged(log_volume, log_weight - trail.log_f)
    log_volume = lax.dynamic_update_slice_in_dim(flow.log_volume, log_volume, first, 0)
    cache = cache.weigh(first, merged(batch.log_weight, -jnp.inf))
    return state.replace(cache=cache, flow=flow.replace(log_volume=log_volume))


def _worst(seen: Seen, log_ratio: Array, log_volume: Array, trail: Trail) -> Worst:
    batch, at = seen.batch, jnp.concatenate([log_ratio, trail.log_ratio]).argmax()
    # By levelled weights, or the worst point would itself set what is usual.
    shares = jax.nn.softmax(jnp.fmax(batch.log_f + log_volume, -1e30))
    usual = dot(shares, jnp.fmax(batch.log_f - seen.log_evidence, -1e9))
    rise = jnp.concatenate([batch.log_f, trail.log_f])[at] - seen.log_evidence - usual
    return Worst(y=jnp.concatenate([batch.y, trail.y], 1)[:, at], rise=rise)


def _unfinished(sampler: Sampler, log_excess: Array) -> Array:
    """Modes too many to list are no worry, if the envelope covers some that it was never shown."""
    if sampler.proposal.autoregressive is None:
        return sampler.search_unfinished
    census = sampler.census
    missed = jax.nn.softmax(census.spilt.log_mass) * -jnp.expm1(-jnp.fmax(log_excess, 0))
    judged = census.crammed & (sampler.proposal.kind == int(Kind.AUTOREGRESSIVE))
    return jnp.where(judged, missed.sum() > limits.MAX_MISSED, sampler.search_unfinished)


def _marginals(proposal: Warped) -> Marginals:
    assert proposal.transport is not None
    maps, other = proposal.transport.maps, proposal.autoregressive
    frames = maps.centre, jnp.diagonal(maps.factor, 0, 1, 2)
    if other is not None:
        in_use = proposal.kind == int(Kind.AUTOREGRESSIVE)
        frames = select(in_use, (other.centre, jnp.diagonal(other.factor)), frames)
    return *frames, proposal.transport.shares[0]
