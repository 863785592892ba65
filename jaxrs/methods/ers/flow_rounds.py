"""One round of adaptation for the transport.

1. Explore: evaluate a batch from the transport and from a widened copy of it.
2. Bound: take the largest f/g of its own points, and of others with mass enough to change a draw.
3. Stop if another round would not pay for itself. But if that ratio stands alone, climb from it
   first, and put a map on the mode if it is a new one.
4. Otherwise fit to the cache.

There is no ascent on f/g: in many dimensions it finds huge ratios where there is no mass. The
draws themselves raise the bound, and their tail says how much mass may lie above it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import likely, on_need
from jaxrs.core.arrays import spacing
from jaxrs.core.bits import scrambled
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.pieces import SLAB
from jaxrs.core.pytree import select
from jaxrs.core.target import Target
from jaxrs.methods.ers import flow_plan as limits
from jaxrs.methods.ers.explore import Exploration, evaluate, find_fault, weigh
from jaxrs.methods.ers.flow_fit import Points, fit
from jaxrs.methods.ers.plan import MARGIN, Plan
from jaxrs.methods.ers.proposal import carry
from jaxrs.proposals.transport import Map, Transport
from jaxrs.proposals.warp import Warp
from jaxrs.search.climb import Climbers
from jaxrs.search.modes import are_same, climbed


def flow_round(plan: Plan, sampler: Sampler, seed: Array) -> Sampler:
    state, proposal = sampler.state, sampler.proposal
    transport, flow = proposal.transport, state.flow

    # 1. Explore.
    batch, own, suspect, log_evidence = _explore(seed, sampler, plan.batch)
    log_volume, effective = _volumes(batch, suspect)
    first = state.rounds % plan.batches * plan.batch
    cache = state.cache.write(first, batch.y, batch.log_f).weigh(first, batch.log_weight)
    log_volume = lax.dynamic_update_slice_in_dim(flow.log_volume, log_volume, first, 0)

    # 2. Bound. What was seen since the last fit still stands.
    log_ratio, fitted = batch.log_f - batch.log_g, flow.tail.count == 0
    tail = flow.tail.about(log_evidence)
    tail = tail.extended(jnp.where(own, log_ratio, -jnp.inf), plan.batch // 2)
    log_share = batch.log_f - batch.log_q - log_evidence - math.log(plan.batch)
    counted = own | suspect | (log_share > -jnp.log(limits.planned(flow.draws)))
    log_ratio = jnp.where(counted, log_ratio, -jnp.inf)
    bound = log_ratio.max() + MARGIN + 4 * spacing(log_evidence)
    bound = jnp.where(fitted, bound, jnp.maximum(bound, sampler.log_bound))

    # 3. Stop, unless a lone ratio leads to a new mode.
    log_rate = tail.log_rate(bound, limits.planned(flow.draws))
    progress = limits.progress(tail, effective / plan.batch)
    gained = progress > flow.best_progress * (1 - limits.STALL)
    gained |= log_evidence > flow.tail.log_evidence + limits.MORE_MASS
    stalls = jnp.where(gained | ~fitted, 0, state.stalls + 1)
    steps = limits.steps(plan, flow, effective)
    going = limits.worth_a_round(plan, flow, log_rate, stalls, steps)
    alone = limits.stands_alone(tail, log_ratio.max()) & ~(going & fitted)
    operands = sampler.target, proposal.warp, batch.y[:, log_ratio.argmax()], log_evidence
    patched, cost = on_need(alone, _patch, (transport, jnp.int32(0)), *operands)
    going = (going | (patched.count > transport.count)) & (state.rounds < limits.MAX_ROUNDS)
    bound = tail.safe_bound(bound, limits.planned(flow.draws))
    sampler = sampler.spend(plan.batch + cost).replace(log_bound=bound, ready=~going)
    maps = transport.maps
    marginals = maps.centre, jnp.diagonal(maps.factor, 0, 1, 2), transport.shares[0]
    sampler = find_fault(sampler, batch, marginals, state.brinks)

    # 4. Fit.
    points = Points(
        y=cache.y[:, : plan.witnesses],
        log_f=cache.log_f[: plan.witnesses] - log_evidence,
        log_volume=log_volume + log_evidence,
        count=jnp.minimum(state.rounds + 1, plan.batches) * plan.batch,
    )
    # A new map has no points yet to be fitted to.
    wanted = sampler.ok & going & (patched.count == transport.count)
    transport = likely(wanted, fit, patched, points, steps, tail.index > limits.FAR_OFF)
    tail = tail.replace(
        top=jnp.where(going, -jnp.inf, tail.top), count=jnp.where(going, 0, tail.count)
    )
    flow = flow.replace(
        tail=tail, log_volume=log_volume, best_progress=jnp.maximum(flow.best_progress, progress)
    )
    state = state.replace(
        cache=cache, checked_bound=bound, rounds=state.rounds + 1, stalls=stalls, flow=flow
    )
    return sampler.replace(proposal=proposal.replace(transport=transport), state=state)


def watch(sampler: Sampler, trial: Trial) -> tuple[RatioTail, Array]:
    """The tail with a block of draws in it, and whether a risen bound is worth adapting again."""
    state, flow = sampler.state, sampler.state.flow
    log_ratio = jnp.where(trial.log_ratio > -jnp.inf, trial.log_f - trial.log_g, -jnp.inf)
    tail = flow.tail.extended(log_ratio, trial.num_evals)
    return tail, limits.worth_a_thaw(tail, flow, sampler.log_bound, state.checked_bound)


def _explore(seed: Array, sampler: Sampler, count: int) -> tuple[Exploration, Array, Array, Array]:
    """A batch, its own proposals, the point that last broke the bound, and the log evidence."""
    proposal, suspect = sampler.proposal, sampler.violation_point
    # An eager call draws a whole slab, so that exploring and drawing share their compiled code.
    lanes = SLAB if sampler.target.asks_host else count
    words = scrambled(seed, 0, proposal.num_words * lanes).reshape(-1, lanes)
    widened = np.arange(lanes) % 2 == 0
    found = carry(proposal.transport, proposal.warp, words, widened, suspect)
    x, y, log_slopes, log_densities, inside = (leaf[..., :count] for leaf in vars(found).values())
    swapped = (np.arange(count) == 0) & ~jnp.isnan(suspect[0])
    drawn = inside & ~swapped
    batch, log_evidence = weigh(evaluate(sampler.target, x, y, log_slopes, drawn), *log_densities)
    return batch, drawn & ~widened[:count], swapped, log_evidence


def _volumes(batch: Exploration, suspect: Array) -> tuple[Array, Array]:
    """The log volume of each point, such that f times it sums to the batch's effective size.

    The heaviest few are cut level, or early fits would hang on a handful of points.
    """
    # A point that broke the bound is no fair draw, but is the one that a fit most needs to see.
    log_q = jnp.where(batch.drawn | suspect, batch.log_q, jnp.inf)
    log_weight = batch.log_f - log_q
    top = jnp.maximum(log_weight.max(), -1e30)
    relative = jnp.fmax(log_weight - top, -1e4).astype(jnp.float32)
    level = top + lax.top_k(relative, limits.LEVELLED)[0][-1]
    weight = jnp.exp(jnp.minimum(log_weight - level, 0))
    total, squares = jnp.maximum(jnp.stack([weight, weight**2]).sum(1), 1)
    log_volume = jnp.log(total / squares) - log_q - jnp.maximum(log_weight, level)
    return log_volume, total**2 / squares


def _patch(
    before: tuple[Transport, Array], target: Target, warp: Warp, start: Array, log_evidence: Array
) -> tuple[Transport, Array]:
    """Climb from a point, and add a map if that ends on a new mode. Gives the cost too."""
    transport, maps = before[0], before[0].maps

    def objective(y: Array, _: Any = None) -> Array:
        x, _, log_slopes = warp.settle(y)
        log_f = target.raw(x) - log_slopes.sum(0)
        return jnp.where(jnp.isfinite(log_f), log_f, -jnp.inf)

    point = start[:, None]
    climber = Climbers(
        points=point, values=objective(point), steps=1e-3 * maps.factor[0].T[..., None]
    )
    mode, cost = climbed(objective, climber, transport.lower, transport.upper, jnp.ones(1, bool))
    (same,) = are_same(mode.peaks, mode.whiten, maps.centre, maps.whiten)
    known = same & (transport.shares[0] > 0)
    log_share = jnp.minimum(mode.log_mass[0] - log_evidence, 0)
    new = ~known.any() & (transport.count < len(known))
    new &= log_share > math.log(limits.LIGHTEST_MODE)
    added = Map.on(mode.peaks[0], mode.factors[0], mode.whiten[0], log_share)
    grown = transport.with_map(transport.count, added).replace(count=transport.count + 1)
    return select(new, grown, transport), cost + 1
