"""The state that ERS carries from round to round. None of it is part of the envelope."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.proposal import Proposal

# The numbers of extra cache slots for a mixture of Gaussians: those for recent peaks of f/g, and
# the total, which also includes the modes and the tail probes.
RATIO_PEAKS, TEST_POINTS = 256, 640
FEWEST_DRAWS = 1000  # the minimum planned number of draws, however few are requested
_FIT_DRAWS = 1_000_000  # the planned number of draws in `fit`


class Cache(Pytree):
    """Evaluated points, kept so that fitting needs no new evaluations.

    It holds the latest batches in a ring buffer. For a mixture of Gaussians, these are followed by
    points that only test the bound.

    Attributes:
        x: `(dim, size)`, the points.
        log_f: `(size,)`, the log density, or -inf in an empty slot.
        log_volume: `(size,)`, the log of the volume that each point represents, so that its log
            weight in a fit is `log_f + log_volume`. It is -inf if the point only tests the bound.
    """

    x: Array
    log_f: Array
    log_volume: Array


class State(Pytree):
    """The progress of adaptation. Arrays are scalars unless a shape is given.

    A score estimates minus the log of the acceptance rate, in a way that varies little from batch
    to batch. Lower is better.

    Attributes:
        cache: the evaluated points.
        written: the number of batches written to the cache since the current family took over.
        rounds: the number of rounds completed.
        refitted: whether the proposal has changed since its last batch.
        confirming: whether the best proposal has been restored, for a last check of its bound.
        checked_bound: the log bound at the end of the last round.
        log_evidence: the last batch's estimate of the log evidence.
        effective: the last batch's effective sample size.
        score: the score in the last round.
        best: the proposal with the lowest score so far.
        best_score: the score of that proposal.
        record: the lowest score of the current family.
        most_evidence: the highest log evidence estimated from a batch of the current family.
        stalls: the number of consecutive rounds that gained little. A round can count as a
            fraction.
        near_rounds: the number of rounds in which the current family was close to the target, as
            judged by `flow_fit.is_near`.
        flow_tried: whether the flow has ever taken over.
        worst_point: `(dim,)`, the point of highest ratio in the last round.
        worst_rise: log f at that point, minus the mean of log f under the target.
        overflow_at: `(2, dim, 1)`, the lower and upper overflow thresholds, as in `Tails`.
        draws: the number of draws requested, which is negative in `fit`.
        max_evals: the budget of evaluations.
        eval_cost: roughly how many numbers one evaluation of the density processes.
    """

    cache: Cache
    written: Array
    rounds: Array
    refitted: Array
    confirming: Array
    checked_bound: Array
    log_evidence: Array
    effective: Array
    score: Array
    best: Proposal
    best_score: Array
    record: Array
    most_evidence: Array
    stalls: Array
    near_rounds: Array
    flow_tried: Array
    worst_point: Array
    worst_rise: Array
    overflow_at: Array
    draws: Array
    max_evals: Array
    eval_cost: Array

    @classmethod
    def at_first(cls, target: Target, proposal: Proposal, config: Config, **known: Any) -> "State":
        """Return the initial state, with an empty cache.

        `known` must give the last four fields, and may override other numeric ones.
        """
        zero, count, no = jnp.zeros((), target.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        empty = jnp.full(config.cached + TEST_POINTS * proposal.is_gaussian, -jnp.inf, zero.dtype)
        x = target.confine(jnp.zeros((target.dim, len(empty)), target.dtype))
        fields: dict[str, Any] = {
            "cache": Cache(x=x, log_f=empty, log_volume=empty),
            "best": proposal,
            "refitted": ~no,
            "worst_point": x[:, 0],
            "most_evidence": zero - jnp.inf,
            **dict.fromkeys(["written", "rounds", "near_rounds"], count),
            **dict.fromkeys(["confirming", "flow_tried"], no),
            **dict.fromkeys(["effective", "stalls"], zero),
            **dict.fromkeys(["log_evidence", "worst_rise"], zero + jnp.nan),
            **dict.fromkeys(["checked_bound", "score", "best_score", "record"], zero + jnp.inf),
        }
        fields |= {name: jnp.asarray(x, zero.dtype) for name, x in known.items()}
        return cls(**fields)


def planned(sampler: Any) -> Array:
    """Return the planned number of draws.

    The bound must be adequate for this many, and fitting must pay for itself within them.
    """
    draws = sampler.state.draws
    if sampler.proposal.is_gaussian:
        return planned_for_gaussians(draws)
    return jnp.where(draws < 0, _FIT_DRAWS, jnp.maximum(draws, FEWEST_DRAWS))


def planned_for_gaussians(draws: Array) -> Array:
    """Round the requested number of draws to one of three planned numbers.

    A mixture of Gaussians is cheap to fit, so any call for over 100 draws gets a close fit.
    """
    long, short = (draws < 0) | (draws > 0.3 * _FIT_DRAWS), draws <= 100
    draws = jnp.where(long, _FIT_DRAWS, jnp.where(short, FEWEST_DRAWS, _FIT_DRAWS / 10))
    return draws.astype(float)
