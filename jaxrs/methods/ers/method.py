"""Easy Rejection Sampling, with a checked bound.

A survey of the domain gives the first candidate mixture. Each round then does this:

1. Explore: evaluate a batch from the candidate and from a widened copy of it.
2. Bound: take the largest f/g on the cache, and climb from there.
3. Keep the candidate only if its bound is the lowest so far.
4. Stop if another round would not pay for itself. Otherwise
5. Refit: add components where they are needed, run EM, and refine.

No draw is made until adaptation has stopped. If a later proposal raises the bound by much,
adaptation starts again and the call's draws are made anew. `plan.py` holds the thresholds.
"""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.stages import on_need
from jaxrs.core.arrays import spacing
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, branch
from jaxrs.core.target import Target
from jaxrs.methods.ers import plan as limits
from jaxrs.methods.ers.bound import Peaks, ascend
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import add_seeds, em_weights
from jaxrs.methods.ers.explore import Exploration, explore, find_fault, weigh, widened
from jaxrs.methods.ers.modes import frame_tails, patch
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import WarpedMixture
from jaxrs.methods.ers.refine import fit
from jaxrs.methods.ers.start import first_proposal, tidied
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.search.survey import survey


class Phase(enum.IntEnum):
    """What the next round is for. Between rounds, a sampler that is `ready` draws."""

    TRYING = 0  # the candidate is a new fit, to be set against the best mixture
    CONFIRMING = 1  # the candidate is the best mixture, up for a last look at its bound


class State(Pytree):
    """What adaptation carries from round to round."""

    phase: Array
    candidate: Gaussians
    cache: Cache
    checked_bound: Array  # the log bound after the last round
    rounds: Array
    stalls: Array  # rounds in a row that gained little
    horizon: Array
    brinks: Array  # as in `Tails`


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
    horizon: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a mixture proposal refined to lower the largest f/g.

    It assumes nothing of the density and needs no gradient. Its bound is found by search, so it
    can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default room for 256 modes, or 192 from 9-D.
        refine_steps: optimiser steps in each refinement; by default 400, falling to 150 from 4-D.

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
        return np.int32(limits.horizon(n))

    def init(self, seed: Array, target: Target, horizon: Any) -> Sampler:
        found = survey(seed, target)
        proposal, cache = first_proposal(found, self._plan(target), horizon <= limits.SHORT_RUN)
        zero = jnp.zeros((), target.dtype)
        state = State(
            phase=jnp.int32(Phase.TRYING),
            candidate=proposal.mixture.gaussians,
            cache=cache,
            checked_bound=zero + jnp.inf,
            rounds=jnp.zeros((), jnp.int32),
            stalls=zero,
            horizon=zero + horizon,
            brinks=found.tails.brinks,
        )
        return found.charge(self.new_sampler(target, proposal, jnp.inf, state, ready=False))

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        state, plan = sampler.state, self._plan(sampler.target)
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
        worth_it = plan.worth_a_round(
            log_rate, stalls, best.gaussians.count, num_evals, state.horizon
        )
        stopping = ~worth_it | (state.rounds >= limits.MAX_ROUNDS)
        sampler = sampler.replace(
            proposal=sampler.proposal.replace(mixture=best), log_bound=bound, ready=stopping & kept
        )
        sampler = find_fault(sampler.spend(num_evals), check.batch, state.candidate, state.brinks)

        candidate = branch(stopping, best.gaussians, state.candidate)
        progress = Progress(log_rate=log_rate, gain=gain, horizon=state.horizon)
        refit = functools.partial(_refit, plan)
        state = state.replace(
            phase=jnp.where(stopping, np.int32(Phase.CONFIRMING), np.int32(Phase.TRYING)),
            candidate=on_need(sampler.ok & ~stopping, refit, candidate, ~seed, check, progress),
            cache=check.cache,
            checked_bound=bound,
            rounds=state.rounds + 1,
            stalls=stalls,
        )
        return sampler.replace(state=state)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state = sampler.state
        thaw = sampler.log_bound > state.checked_bound + limits.THAW
        thaw &= state.rounds < limits.MAX_ROUNDS
        return sampler.replace(ready=~thaw), thaw

    def _plan(self, target: Target) -> Plan:
        return Plan.of(target.dim, self.max_components, self.refine_steps)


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
    batch, log_evidence = weigh(batch, *lax.dynamic_slice_in_dim(log_g[:2], first, plan.batch, 1))
    log_ratio, _, rival_ratio = cache.log_f - log_g

    # 2. Bound.
    proposal = WarpedMixture(warp=warp, mixture=own)
    peaks = ascend(target, proposal, cache, log_ratio, plan.lanes, log_evidence)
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
    shortfall = jnp.where(surprised | (added > 0), 0.0, mismatch)
    count = plan.next_count(patched.count, progress.log_rate, progress.gain, shortfall)
    rough = (count > patched.count) | ((mismatch > limits.EM_MISMATCH) & plan.can_fit(count))
    new = add_seeds(seed, frame_tails(patched, *check.mixture.box), check.cache.y, weights, count)
    # Left large, the defensive component would keep the points that EM should learn from.
    new = new.replace(tail_share=jnp.minimum(new.tail_share, jnp.where(rough, 0.05, 1.0)))

    def train(_: Gaussians, new: Gaussians, box: Any, *data: Any) -> Gaussians:
        return fit(new, *box, *data[:-1], plan.schedule(data[-1]))[0]  # type: ignore[call-arg]

    data = check.cache, weights, jnp.where(rough, limits.EM_STEPS, 0), progress.horizon
    settled = patched.count - old.count < limits.MANY_PATCHES
    return on_need(settled, train, patched, new, check.mixture.box, *data, hot=True)
