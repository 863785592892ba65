"""What ERS carries from round to round. None of it is part of the envelope."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.proposal import Proposal

# Slots in the cache: for the last rounds' peaks of f/g, and in all with the modes and the tails.
RATIO_PEAKS, TEST_POINTS = 256, 640
FEWEST_DRAWS = 1000  # a bound is good for this many, however few are asked
_FIT_DRAWS = 1_000_000  # what `fit` plans for


class Cache(Pytree):
    """Evaluated points, so that fitting costs no evaluations.

    It holds the latest batches. For a mixture of Gaussians, points that only test the bound follow.
    """

    x: Array  # (dim, size)
    log_f: Array  # -inf in an empty slot
    log_volume: Array  # that each stands for in a fit; -inf for a point that only tests the bound


class State(Pytree):
    """A score is like minus the log of the acceptance rate, but steadier from batch to batch."""

    cache: Cache
    written: Array  # batches that have gone into the cache since this family began
    rounds: Array
    refitted: Array  # the proposal has changed since it was last measured
    confirming: Array  # it is the best one again, up for a last look at its bound
    checked_bound: Array  # the log bound after the last round
    log_evidence: Array  # as the last batch estimated it
    effective: Array  # that batch's effective size
    score: Array  # and its score
    best: Proposal  # the one with the lowest score so far
    best_score: Array
    record: Array  # the lowest score of this family
    most_evidence: Array  # the highest log evidence that a batch of this family gave
    stalls: Array  # rounds in a row that gained little
    near_rounds: Array  # rounds of this family that came near the target
    flow_tried: Array
    worst_point: Array  # (dim,), where the last round met its highest ratio
    worst_rise: Array  # of the log density there, over its mean under the target
    overflow_at: Array  # as in `Tails`
    draws: Array  # how many the call wants; negative in `fit`
    max_evals: Array
    eval_cost: Array  # about how many numbers one evaluation touches

    @classmethod
    def at_first(cls, target: Target, proposal: Proposal, config: Config, **known: Any) -> "State":
        """With an empty cache. `known` must have the last four fields, and may have others."""
        zero, count, no = jnp.zeros((), target.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        nothing = jnp.full(config.cached + TEST_POINTS * proposal.is_gaussian, -jnp.inf, zero.dtype)
        x = target.confine(jnp.zeros((target.dim, len(nothing)), target.dtype))
        fields: dict[str, Any] = {
            "cache": Cache(x=x, log_f=nothing, log_volume=nothing),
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
    """The number of draws that the bound must be good for, and that fitting must pay back in."""
    draws = sampler.state.draws
    if sampler.proposal.is_gaussian:
        return planned_for_gaussians(draws)
    return jnp.where(draws < 0, _FIT_DRAWS, jnp.maximum(draws, FEWEST_DRAWS))


def planned_for_gaussians(draws: Array) -> Array:
    """A mixture of Gaussians is cheap to fit, so all but a call for a few draws get a close fit."""
    long, short = (draws < 0) | (draws > 0.3 * _FIT_DRAWS), draws <= 100
    draws = jnp.where(long, _FIT_DRAWS, jnp.where(short, FEWEST_DRAWS, _FIT_DRAWS / 10))
    return draws.astype(float)
