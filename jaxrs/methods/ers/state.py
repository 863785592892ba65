"""What ERS carries from round to round."""

import enum
from typing import Any

from jax import Array

from jaxrs.core.excess import RatioTail
from jaxrs.core.pytree import Pytree
from jaxrs.methods.ers.cache import Cache


class Phase(enum.IntEnum):
    """What the mixture's next round is for. Between rounds, a sampler that is `ready` draws."""

    TRYING = 0  # the candidate is a new fit, to be set against the best mixture
    CONFIRMING = 1  # the candidate is the best mixture, up for a last look at its bound


class FlowState(Pytree):
    """The transport's own."""

    tail: RatioTail  # of its proposals since it was last fitted
    log_volume: Array  # what each point of the cache's batches stands for in a fit
    best_progress: Array  # as `flow_plan.progress` measures it
    log_bound: Array  # its bound, while the mixture has a turn; inf if that has not come
    draws: Array  # how many the call wants; negative in `fit`
    max_evals: Array
    eval_cost: Array


class State(Pytree):
    phase: Array
    cache: Cache
    checked_bound: Array  # the log bound after the last round
    rounds: Array
    stalls: Array  # rounds in a row that gained little
    horizon: Array
    brinks: Array  # as in `Tails`
    candidate: Any = None  # Gaussians, if there is a mixture
    flow: Any = None  # a FlowState, if there is a transport
