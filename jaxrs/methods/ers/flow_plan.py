"""When ERS takes a flow, and what it spends on it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.excess import RatioTail
from jaxrs.methods.ers.loss import MINIBATCH
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import Kind
from jaxrs.methods.ers.state import FlowState

# Which proposal
FEWEST_DIMS = 3  # for the transport
MOST_DIMS = 10  # for the mixture
MAPS = 32
NEAR_BOUND = 30.0  # a coordinate is unconstrained if a bound is within this many widths of a mode

# Patching
_ALONE = 1.5, 6.0  # nats, and tail indices, by which a ratio must clear the eighth largest
LIGHTEST_MODE = 1e-7

# Fitting and stopping. Costs are in numbers touched, as in `Program.work`.
LEVELLED = 64  # how many of a batch's weights are cut level
MAX_ROUNDS = 40
FAR_OFF = 0.4  # a tail of ratios with a higher index calls the frames into question
_NEAR = 0.1  # a batch with this effective share came near the target
WALKER_LOG_WEIGHTS = -3.0, 0.0  # in a fit, where an average point has 0
MAX_MISSED = 0.01  # of the mass of the spilt modes
_STALL = 0.1  # a round stalls if it gains less than this share of the best progress
_MORE_MASS = 0.3  # nats; while the evidence grows by this, the fit is on its way to the mass
_FIT_DRAWS = 1_000_000  # what `fit` plans for
_FEWEST_DRAWS = 1000  # a bound is good for this many, however few are asked
_PROPOSAL_COST, _STEP_COST = 100, 15  # for each coordinate of a point
_STEPS = 500, 2000  # for a density that costs nothing, and for the dearest
# A fit may cost this share of the draws. Evaluations matter more than time, so when a round is
# weighed, only this share of its fit counts.
_FITTING_SHARE = 0.1
_EXPECTED_SAVING = 0.5  # the share of the wasted evaluations that one more round tends to save
_THAW_EVALS = 2e4  # adapting again takes about this many
_AFFORDABLE = 0.25  # the share of the budget that may go on covering what the walkers found
_MAX_RISE = 2.5  # nats, for the same
_HOPELESS_RATE = 1 / 200  # the default budget allows for this


def planned(draws: Array) -> Array:
    return jnp.where(draws < 0, _FIT_DRAWS, jnp.maximum(draws, _FEWEST_DRAWS))


def progress(tail: RatioTail, effective_share: Array) -> Array:
    """Like a log rate, but steady from batch to batch, and moving even while the fit is far off."""
    return (jnp.log(effective_share) - jnp.maximum(tail.top[8], 0) - 4 * tail.index) / 2


def stands_alone(tail: RatioTail, log_ratio: Array) -> Array:
    """Whether a ratio is too high to belong to the tail, and so may be the edge of a new mode."""
    return log_ratio - tail.log_evidence - tail.top[8] > _ALONE[0] + _ALONE[1] * tail.index


def _step_cost(plan: Plan, flow: FlowState) -> Array:
    """What a step of fitting costs, in proposals."""
    return _STEP_COST * plan.dim * MINIBATCH / (flow.eval_cost + _PROPOSAL_COST * plan.dim)


def is_near(plan: Plan, flow: FlowState) -> Array:
    return flow.effective > _NEAR * plan.batch


def stalls(flow: FlowState, before: Array, progress: Array, log_evidence: Array) -> Array:
    """Count the fits in a row that gained little."""
    gained = progress > flow.best_progress * (1 - _STALL)
    gained |= log_evidence > flow.most_evidence + _MORE_MASS
    return jnp.where(gained | ~flow.stale, 0, before + 1)


def steps(plan: Plan, flow: FlowState, kind: Any = Kind.TRANSPORT) -> Array:
    """More for a dear density or a long run, but too few to learn a few points by heart."""
    affordable = _FITTING_SHARE * planned(flow.draws) / _step_cost(plan, flow)
    most = plan.given_steps or jnp.clip(affordable, *_STEPS)
    steps = jnp.minimum(most, 100 + flow.effective)
    # A step of the autoregressive proposal takes about twice as long, and it starts further off.
    slow = jnp.maximum(steps, jnp.minimum(most, _STEPS[0])) / 2
    return jnp.where(kind == int(Kind.AUTOREGRESSIVE), slow, steps).astype(jnp.int32)


def worth_a_round(
    plan: Plan, flow: FlowState, log_rate: Array, stalls: Array, rounds: Array
) -> Array:
    fitting = _FITTING_SHARE * steps(plan, flow) * _step_cost(plan, flow)
    saving = _EXPECTED_SAVING * planned(flow.draws) * jnp.expm1(-log_rate)
    patience = jnp.where(log_rate > -1, 1, jnp.where(log_rate > -2.5, 2, 5))
    return (saving > plan.batch + fitting) & (stalls < patience) & (rounds < MAX_ROUNDS)


def affordable(flow: FlowState, tail: RatioTail, covering: Array, log_bound: Array) -> Array:
    """Whether to raise the bound over what the walkers found. If not, a warning will tell of it."""
    budget = tail.log_evidence + jnp.log(_AFFORDABLE * flow.max_evals / planned(flow.draws))
    return covering < jnp.minimum(budget, log_bound + _MAX_RISE)


def worth_a_thaw(tail: RatioTail, flow: FlowState, log_bound: Array, checked: Array) -> Array:
    """Whether to throw a call's draws away, after its bound has risen from `checked`."""
    now, before = jnp.exp(jnp.stack([log_bound, checked]) - tail.log_evidence)  # proposals a draw
    saving = planned(flow.draws) * (now - 2 * before)
    return (saving > 2 * tail.count + _THAW_EVALS) | stands_alone(tail, log_bound)


def hopeless(flow: FlowState, log_bound: Array, flowing: Any) -> Array:
    """Whether the draws would run far past the budget, at a rate that no usual budget suits."""
    draws = jnp.where(flow.draws < 0, _FEWEST_DRAWS, jnp.maximum(flow.draws, 1))
    log_rate = flow.tail.log_evidence - log_bound
    log_rate = jnp.where(flowing, flow.tail.log_rate(log_bound, draws), log_rate)
    short = jnp.log(draws / flow.max_evals) > log_rate + math.log(2)
    return short & (log_rate < math.log(_HOPELESS_RATE))
