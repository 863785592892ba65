"""ERS at its quick effort: a few Student parts, fitted by moments.

1. Climb to the modes (`glance`), and put parts on them.
2. Explore: evaluate a batch from the parts.
3. Bound: take the largest f/g of the batch, and of guests with mass enough to change a draw.
4. If this round may be the last, walk up from the highest ratios, and cover what that finds.
5. If another round would pay for itself, refit the parts to the batch, and go to 2.

It has no cure for a pole, a heavy tail or a neck. Each shows as a low rate, and the run fails.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import likely
from jaxrs.core.arrays import spacing
from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers import flow_plan, student_fit
from jaxrs.methods.ers.explore import Exploration, too_coarse
from jaxrs.methods.ers.flow_explore import Seen
from jaxrs.methods.ers.plan import MARGIN
from jaxrs.methods.ers.quick_explore import batch_size, evaluated, explore
from jaxrs.methods.ers.quick_start import first_proposal
from jaxrs.methods.ers.walkers import Trail, walk
from jaxrs.proposals.students import Students
from jaxrs.search.design import too_large
from jaxrs.search.glance import glance, wave_size
from jaxrs.search.modes import Census, Modes
from jaxrs.search.rounding import OPINIONS, is_noisy, second_opinion
from jaxrs.search.survey import CORE_WIDTHS

# A cost is the log of the number of proposals that a draw takes.
_MOST_COST = math.log(400)
_HIGH_COST = math.log(50)  # from here a fit gets twice the patience
_ROUNDS = 2, 48
_PATIENCE, _STALL = 3, 0.1  # rounds in a row that lower the cost by less than this
_SAVING = 0.15  # the share of the wasted evaluations that one more round tends to save
_LEVELLED = 32  # how many of a batch's weights are cut level
_APART = 1.5  # nats by which a ratio must stand out, to be worth fitting to


class QuickState(Pytree):
    tail: RatioTail  # of the proposals since the last fit
    draws: Array  # that the bound is to be good for
    least_cost: Array  # that a round has shown
    stalls: Array
    rounds: Array
    checked_bound: Array  # the log bound after the last round


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuickERS(Method):
    """What `ERS(effort="quick")` runs."""

    @property
    def guarantee(self) -> str:
        return "empirical"

    @property
    def reads_code(self) -> bool:
        return True

    def least_evals(self, target: Target, horizon: Any) -> int:
        return wave_size(target) + _ROUNDS[0] * batch_size(target.dim)

    def block_size(self, n: int, wanted: int = 0) -> int:
        return max(super().block_size(n, wanted), 512)

    def init(self, seed: Array, target: Target, horizon: Any) -> Sampler:
        found = glance(seed, target)
        modes, zero = found.modes, jnp.zeros((), target.dtype)
        state = QuickState(
            tail=RatioTail.empty(zero + jnp.nan),
            draws=zero + flow_plan.planned(horizon),
            least_cost=zero + jnp.inf,
            stalls=jnp.int32(0),
            rounds=jnp.int32(0),
            checked_bound=zero + jnp.inf,
        )
        reach = jnp.where(modes.weighty[:, None], CORE_WIDTHS * modes.reach, -jnp.inf)
        core = (modes.peaks - reach).min(0), (modes.peaks + reach).max(0)
        target = target.replace(core_lower=core[0], core_upper=core[1])
        proposal, probes = first_proposal(target, modes)
        sampler = self.new_sampler(target, proposal, np.inf, state, ready=False)
        sampler = sampler.spend(found.num_evals + probes).replace(
            census=Census(modes=modes, spilt=Modes.empty(1, target)),
            search_unfinished=found.unfinished,
        )
        sampler = sampler.fail(~modes.live[0], Status.NO_MASS)
        return sampler.fail(too_large(modes.log_f[0]), Status.NEEDS_EFFORT, modes.peaks[0])

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        proposal, state = sampler.proposal, sampler.state

        # 2. Explore.
        seen, counted, endless = explore(seed, sampler, state.draws)
        tail = RatioTail.empty(seen.log_evidence).extended(seen.own_ratio, seen.own_count)

        # 3. Bound. The largest ratio is too noisy to say whether the last fit gained.
        bound = counted.max() + MARGIN + 4 * spacing(seen.log_evidence)
        highest = bound - seen.log_evidence
        cost = jnp.maximum(tail.top[8] + 4 * tail.index, highest - _APART)
        state = state.replace(
            tail=tail,
            least_cost=jnp.minimum(cost, state.least_cost),
            stalls=jnp.where(cost < state.least_cost - _STALL, 0, state.stalls + 1),
            rounds=state.rounds + 1,
        )
        sampler = sampler.spend(len(counted)).replace(state=state, log_bound=bound)
        sampler = sampler.fail(~(bound < jnp.inf), Status.NEEDS_EFFORT)

        # 4. Walk.
        last = ~_worth_a_round(sampler, cost) & sampler.ok
        sampler = likely(last, _walked, sampler, seed, seen)
        ready = last & ~_worth_a_round(sampler, sampler.log_bound - seen.log_evidence - _APART)
        hopeless = endless | ~(sampler.log_bound - seen.log_evidence < _MOST_COST)

        # 5. Refit. A ratio above the mean counts twice, since it is the largest that costs.
        log_weight = jnp.minimum(counted - seen.log_evidence, tail.top[_LEVELLED])
        log_weight -= jnp.minimum(tail.top[_LEVELLED], 0)
        weights = jnp.exp(log_weight + jnp.maximum(log_weight, 0))
        worst = counted.argmax(), highest > tail.top[8] + _APART
        students = student_fit.refitted(proposal.students, seen.batch.y, weights, *worst)
        proposal = proposal.replace(students=select(ready, proposal.students, students))
        sampler = sampler.replace(proposal=proposal, ready=ready)
        return sampler.fail(ready & hopeless, Status.NEEDS_EFFORT)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state, bound = sampler.state, sampler.log_bound
        tail = state.tail.extended(trial.log_f_over_g, trial.num_evals)
        thaw = (bound - tail.log_evidence > _HIGH_COST) | flow_plan.stands_alone(tail, bound)
        thaw &= bound > state.checked_bound + _APART
        state = state.replace(tail=tail, least_cost=jnp.where(thaw, jnp.inf, state.least_cost))
        return sampler.replace(ready=~thaw, state=state), thaw

    def ratio_tail(self, sampler: Sampler) -> RatioTail:
        return sampler.state.tail

    def hint(self, status: Status) -> str:
        return "The default effort looks further." * (status == Status.NO_MASS)


def _worth_a_round(sampler: Sampler, cost: Array) -> Array:
    state = sampler.state
    saving = _SAVING * state.draws * jnp.expm1(cost)
    patience = jnp.where(cost > _HIGH_COST - _APART, 2 * _PATIENCE, _PATIENCE)
    going = (saving > batch_size(sampler.target.dim)) & (state.stalls < patience)
    going |= (state.rounds < _ROUNDS[0]) | (cost > _MOST_COST - _APART)
    return going & (state.rounds < _ROUNDS[1])


def _walked(sampler: Sampler, seed: Array, seen: Seen) -> Sampler:
    """Raise the bound over what walkers find, and see whether floats are fine enough."""
    target, proposal, state = sampler.target, sampler.proposal, sampler.state
    unwalked = Trail.empty(target), jnp.int32(0)
    trail, steps = walk(evaluated, unwalked, seed, target, proposal, seen, state.draws)
    tail = state.tail.with_walk(trail.log_ratio, trail.log_mass, sampler.log_bound, state.draws)
    bound = jnp.maximum(sampler.log_bound, tail.covering_bound(state.draws))
    # A walker that the bound only just covers is a guest in any next round.
    nearest = jnp.where(trail.log_ratio <= bound, trail.log_ratio, -jnp.inf).argmax()
    place = proposal.warp.inverse(trail.y[:, nearest, None])[:, 0]
    sampler = sampler.spend(steps).replace(
        log_bound=bound,
        state=state.replace(tail=tail, checked_bound=bound),
        violation_point=jnp.where(bound > sampler.log_bound, place, sampler.violation_point),
    )
    drawn = jax.tree.map(lambda rows: rows[..., -OPINIONS:], seen.batch)
    coarse, at = too_coarse(drawn, _marginals(proposal.students))
    if not target.code.program.on_host:
        sampler, coarse = sampler.spend(OPINIONS), coarse | _is_noisy(target, drawn)
    return sampler.fail(coarse, Status.NEEDS_EFFORT, at)


def _marginals(students: Students) -> tuple[Array, Array, Array]:
    return students.centres, jnp.sqrt((students.factors**2).sum(2)), students.shares


def _is_noisy(target: Target, batch: Exploration) -> Array:
    """Whether rounding, overflow or underflow shows in the density where it has mass."""
    other = target.raw(batch.x, topic=second_opinion) - batch.log_slopes.sum(0)
    return is_noisy(batch.log_f, other, jnp.where(batch.drawn, batch.log_g, jnp.inf), most=10)
