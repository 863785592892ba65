"""The accept/reject kernel, which every method uses.

It tests one block of proposals, handles any violation of the bound, and estimates the evidence.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import masked, on_cpu, take
from jaxrs.core.bits import uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status

# A margin, in nats, that is added to a log bound. A bound that is exactly the largest ratio seen
# would soon be exceeded.
HEADROOM = 1e-3
# A NaN counts as next to the mass if log g there is at most this many nats below its least value at
# the points that carry the mass.
_NAN_REACH = 2.0


class Outcome(Pytree):
    """The result of testing one block."""

    points: Array  # (dim, count)
    accepted: Array  # (count,), flags
    log_ratio: Array  # (count,), relative to the bound that the accept test used
    surviving: Array  # the share of the call's earlier draws to keep
    evidence: Evidence  # estimated from this block alone


def words_shape(sampler: Sampler, block: int) -> tuple[int, int]:
    """Return the shape of a block's words: the proposal's rows, then one for the accept test."""
    return sampler.proposal.num_words + 1, block


def accept_reject(
    words: Array, trial: Trial, sampler: Sampler, learn: bool, used: Array | None = None
) -> tuple[Sampler, Outcome]:
    """Test the block that these words produced, and return the updated sampler and the outcome.

    With `learn`, the method observes the block and may change the envelope. If `used` is given,
    only that many leading proposals count towards the evidence.
    """
    dtype, failed = sampler.target.dtype, trial.status != 0

    # A cheap test shows whether the block has a violation, a NaN or a failure, which is rare. An
    # accelerator always inspects the block, since a conditional would make the host wait.
    odd = jnp.any(~(trial.log_ratio <= 0) | jnp.isnan(trial.log_f)) | failed
    nowhere = jnp.full_like(sampler.nan_point, jnp.nan)
    usual = jnp.zeros((), dtype), nowhere, nowhere
    excess, worst_point, nan_point = lax.cond(odd | ~on_cpu(), _inspect, lambda _: usual, trial)

    old_bound = sampler.log_bound
    sampler = sampler.spend(trial.num_evals).fail(failed, trial.status, worst_point)
    sampler = _handle_violation(sampler, excess, worst_point).replace(
        num_bound_evals=sampler.num_bound_evals + trial.num_bound_evals,
        num_violations=sampler.num_violations + (excess > 0),
        nan_point=jnp.where(jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point),
    )
    rise = sampler.log_bound - old_bound
    log_ratio = trial.log_ratio - rise
    ratio = jnp.exp(log_ratio)
    accepted = uniform(words[-1], dtype) <= ratio

    if trial.log_weight is None:
        evidence = Evidence.of(ratio, sampler.log_bound, used)
    else:
        log_unit = jnp.nan_to_num(trial.log_weight.max())
        evidence = Evidence.of(jnp.exp(trial.log_weight - log_unit), log_unit)

    restart: Any = False
    if learn:
        sampler, restart = sampler.method.observe(sampler, trial, accepted)
    void = ~sampler.ok | restart
    return sampler, Outcome(
        points=trial.points,
        accepted=accepted & ~void,
        log_ratio=log_ratio,
        surviving=jnp.where(void, 0.0, jnp.exp(-rise)),
        evidence=evidence,
    )


def nan_beside_mass(points: Array, log_f: Array, log_g: Array) -> Array:
    """Return a point near the mass where the density is NaN, `(dim,)`, or NaNs if there is none.

    The mass is marked by the points whose f/g is within 3 nats of the largest. A point is near it
    if it lies close to their bounding box, and g is about as high there as at one of them.
    """
    log_weight = log_f - log_g
    log_weight = masked(jnp.isfinite(log_weight), log_weight)
    live = log_weight > log_weight.max() - 3
    both = jnp.concatenate([points, -points, log_g[None]])
    lowest = jnp.where(live, both, jnp.inf).min(1, keepdims=True)
    # The test of g is not enough alone. A bijector can make g high very close to a bound, however
    # far the other coordinates are from the mass.
    low, high = lowest[: len(points)], -lowest[len(points) : -1]
    near = (jnp.abs(points - (low / 2 + high / 2)) <= high - low).all(0)
    height = masked(jnp.isnan(log_f) & jnp.isfinite(log_g) & near, log_g)
    nearest = take(points, (..., height.argmax()))
    return jnp.where(height.max() > lowest[-1] - _NAN_REACH, nearest, jnp.nan)


def _inspect(trial: Trial) -> tuple[Array, Array, Array]:
    """Return the largest excess over the log bound, its point, and any NaN point near the mass."""
    log_ratio = jnp.where(jnp.isnan(trial.log_ratio), jnp.inf, trial.log_ratio)
    worst_point = take(trial.points, (..., log_ratio.argmax()))
    nan_point = nan_beside_mass(trial.points, trial.log_f, trial.log_g)
    return log_ratio.max(initial=0.0), worst_point, nan_point


def _handle_violation(sampler: Sampler, excess: Array, point: Array) -> Sampler:
    """Raise the bound or fail the run if `excess` is positive. A ratio is never clipped."""
    violated = excess > 0
    sampler = sampler.fail(excess == jnp.inf, Status.INFINITE_DENSITY, point)
    if not sampler.method.raises_bound:
        return sampler.fail(violated, Status.BOUND_VIOLATED, point)
    rounding = 2 * jnp.finfo(excess.dtype).eps * jnp.abs(sampler.log_bound)
    rise = jnp.where(violated & sampler.ok, excess + HEADROOM + rounding, 0.0)
    return sampler.replace(
        log_bound=sampler.log_bound + rise,
        violation_point=jnp.where(violated, point, sampler.violation_point),
    )
