"""What ERS carries from round to round."""

import enum
from typing import Any

from jax import Array

from jaxrs.core.excess import RatioTail
from jaxrs.core.pytree import Pytree
from jaxrs.methods.ers.cache import Cache
from jaxrs.proposals.warp import Warp


class Phase(enum.IntEnum):
    """What the mixture's next round is for. Between rounds, a sampler that is `ready` draws."""

    TRYING = 0  # the candidate is a new fit, to be set against the best mixture
    CONFIRMING = 1  # the candidate is the best mixture, up for a last look at its bound


class Worst(Pytree):
    """The highest ratio that the last round met."""

    y: Array
    rise: Array  # of the log density of y there, over its mean under the target


class FlowState(Pytree):
    """What the flows have of their own."""

    tail: RatioTail  # of the proposals since the last fit
    log_volume: Array  # what each point of the cache's batches stands for in a fit
    stale: Array  # the next round begins with a new proposal
    effective: Array  # the size of the last batch, in effect; 0 if no fit is to be made to it
    polished: Array  # rounds that came near the target
    best_progress: Array  # as `flow_plan.progress` measures it
    most_evidence: Array  # the highest log evidence that a batch of this turn gave
    worst: Worst
    draws: Array  # how many the call wants; negative in `fit`
    max_evals: Array
    eval_cost: Array


class Turns(Pytree):
    first: Array  # the kind that had the first turn
    log_rate: Array  # that it reached; inf while that turn lasts
    warp: Warp  # of whichever kind is waiting


class State(Pytree):
    phase: Array
    cache: Cache
    checked_bound: Array  # the log bound after the last round
    rounds: Array  # in this turn
    stalls: Array  # rounds in a row that gained little
    horizon: Array
    brinks: Array  # as in `Tails`
    candidate: Any = None  # Gaussians, if there is a mixture
    flow: Any = None  # a FlowState, if there is a flow
    turns: Any = None  # Turns, if there is an autoregressive proposal
