"""One round of adaptation for the mixture.

1. Explore: evaluate a batch from the candidate and from a widened copy of it.
2. Bound: take the largest f/g on the cache, and climb from there.
3. Keep the candidate only if its bound is the lowest so far.
4. Stop if another round would not pay for itself. Otherwise
5. Refit: add components where they are needed, run EM, and refine.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import spacing
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, branch
from jaxrs.methods.ers import plan as limits
from jaxrs.methods.ers.bound import Peaks, ascend
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import add_seeds, em_weights
from jaxrs.methods.ers.explore import Exploration, explore, find_fault, weigh, widened
from jaxrs.methods.ers.modes import frame_tails, patch
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.refine import fit
from jaxrs.methods.ers.start import tidied
from jaxrs.methods.ers.state import Phase
from jaxrs.methods.ers.turns import is_leaving
from jaxrs.proposals.mixture import Gaussians, Mixture


class Check(Pytree):
    """What steps 1 and 2 find out about the candidate."""

    mixture: Mixture
    batch: Exploration
    cache: Cache  # with the batch and the peaks in it
    log_ratio: Array  # log f/g on the cache
    rival_bound: Array  # the largest of the best mixture's
    peaks: Peaks
    log_evidence: Array


class Progress(Pytree):
    """Where a round left things."""

    log_rate: Array  # the estimated log acceptance rate of the best mixture
    gain: Array  # how far the round lowered the log bound
    stalls: Array
    horizon: Array


def mixture_round(plan: Plan, sampler: Sampler, seed: Array) -> Sampler:
    state = sampler.state
    check = _check(seed, sampler, plan)
    num_evals = plan.batch + check.peaks.num_evals

    # 3. Keep the better of the two, each held to every point seen.
    confirming = state.phase == int(Phase.CONFIRMING)
    margin = limits.MARGIN + 4 * spacing(check.log_evidence)
    own = check.peaks.log_ratio.max() + margin
    rival = jnp.maximum(check.rival_bound + margin, sampler.log_bound)
    kept = confirming | (own < rival)
    bound = jnp.where(confirming, jnp.maximum(own, rival), jnp.minimum(own, rival))
    best = branch(kept, check.mixture, sampler.proposal.mixture)

    # 4. Stop, but only on a mixture that has just been climbed.
    log_rate, gain = jnp.minimum(check.log_evidence - bound, 0.0), rival - bound
    promise = bound - check.log_ratio.max()
    stalls = limits.stalls(state.stalls, log_rate, gain, bound - state.checked_bound, promise)
    worth_it = plan.worth_a_round(log_rate, stalls, best.gaussians.count, num_evals, state.horizon)
    stopping = ~worth_it | (state.rounds >= limits.MAX_ROUNDS)
    sampler = sampler.replace(
        proposal=sampler.proposal.replace(mixture=best), log_bound=bound, ready=stopping & kept
    )
    marginals = state.candidate.mean, state.candidate.widths, state.candidate.weights
    sampler = find_fault(sampler.spend(num_evals), check.batch, marginals, state.brinks)

    state = state.replace(
        phase=jnp.where(stopping, np.int32(Phase.CONFIRMING), np.int32(Phase.TRYING)),
        candidate=branch(stopping, best.gaussians, state.candidate),
        cache=check.cache,
        checked_bound=bound,
        rounds=state.rounds + 1,
        stalls=stalls,
        flow=state.flow and state.flow.replace(tail=RatioTail.empty(check.log_evidence)),
    )
    wanted = sampler.ok & ~stopping & ~is_leaving(sampler.replace(state=state))
    progress = Progress(log_rate=log_rate, gain=gain, stalls=stalls, horizon=state.horizon)
    refit = functools.partial(_refit, plan)
    candidate = on_need(wanted, refit, state.candidate, ~seed, check, progress)
    return sampler.replace(state=state.replace(candidate=candidate))


def _check(seed: Array, sampler: Sampler, plan: Plan) -> Check:
    target, state = sampler.target, sampler.state
    warp, best = sampler.proposal.warp, sampler.proposal.mixture
    three = state.candidate, widened(state.candidate), best.gaussians
    three = jax.tree.map(lambda *leaves: jnp.stack(leaves), *three)
    mixtures = jax.vmap(Mixture.of, (0, None, None))(three, best.lower, best.upper)
    own, pair = (jax.tree.map(lambda leaf, i=i: leaf[i], mixtures) for i in (0, slice(2)))

    # 1. Explore.
    batch = explore(seed, target, warp, pair, plan.batch, sampler.violation_point)
    first = state.rounds % plan.batches * plan.batch
    cache = state.cache.write(first, batch.y, batch.log_f)
    log_g = jax.vmap(Mixture.log_density, (0, None))(mixtures, cache.y)
    log_densities = lax.dynamic_slice_in_dim(log_g[:2], first, plan.batch, 1)
    batch, log_evidence = weigh(batch, log_densities, plan.batch)
    log_ratio, _, rival_ratio = cache.log_f - log_g

    # 2. Bound.
    peaks = ascend(target, warp, own, cache, log_ratio, plan.lanes, log_evidence)
    slot = plan.witnesses + state.rounds % limits.WITNESS_ROUNDS * plan.lanes
    cache = cache.weigh(first, batch.log_weight).write(slot, peaks.climbers.points, peaks.log_f)
    return Check(
        mixture=own,
        batch=batch,
        cache=cache,
        log_ratio=log_ratio,
        rival_bound=rival_ratio.max(),
        peaks=peaks,
        log_evidence=log_evidence,
    )


def _refit(plan: Plan, old: Gaussians, seed: Array, check: Check, progress: Progress) -> Gaussians:
    """Step 5."""
    patched, added = patch(check.mixture, check.peaks, check.log_evidence, plan.slots)
    patched = branch(
        (added > 0) | (patched.count > old.count), tidied(patched, *check.mixture.box), old
    )

    weights = em_weights(check.cache.log_weight, plan.dim)
    mismatch = (weights * jnp.where(weights > 0, check.log_ratio - check.log_evidence, 0)).sum()
    # A fit that fails only where it had seen no points needs those, not more components.
    surprised = check.peaks.log_ratio.max() > check.log_ratio.max() + limits.SURPRISE
    # Patches are cheaper too, for as long as they get somewhere.
    shortfall = jnp.where(surprised | ((added > 0) & (progress.stalls < 1)), 0.0, mismatch)
    count = plan.next_count(patched.count, progress.log_rate, progress.gain, shortfall)
    rough = (count > patched.count) | plan.worth_em(count, mismatch)
    new = add_seeds(seed, frame_tails(patched, *check.mixture.box), check.cache.y, weights, count)
    # Left large, the defensive component would keep the points that EM should learn from.
    new = new.replace(tail_share=jnp.minimum(new.tail_share, jnp.where(rough, 0.05, 1.0)))

    def train(_: Gaussians, new: Gaussians, box: Any, *data: Any) -> Gaussians:
        return fit(new, *box, *data[:-1], plan.schedule(data[-1]))[0]  # type: ignore[call-arg]

    data = check.cache, weights, jnp.where(rough, limits.EM_STEPS, 0), progress.horizon
    settled = patched.count - old.count < limits.MANY_PATCHES
    return on_need(settled, train, patched, new, check.mixture.box, *data, hot=True)
