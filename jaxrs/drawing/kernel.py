"""The one accept/reject kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import on_cpu
from jaxrs.core.bits import uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status

# Added to a log bound. One that is just the largest ratio seen would soon be broken.
HEADROOM = 1e-3
# A NaN borders the mass if the proposal there is within e^2 of its height at some live point.
_NAN_REACH = 2.0


class Outcome(Pytree):
    """What became of one block."""

    points: Array  # (dim, count)
    accepted: Array
    log_ratio: Array  # under the bound that the accept test used
    surviving: Array  # the share of the call's earlier draws that still stand
    evidence: Evidence


def words_shape(sampler: Sampler, block: int) -> tuple[int, int]:
    """The random words one block takes: the proposal's, then one row for the accept test."""
    return sampler.proposal.num_words + 1, block


def accept_reject(
    words: Array, trial: Trial, sampler: Sampler, learn: bool, used: Array | None = None
) -> tuple[Sampler, Outcome]:
    """Test the block that these words gave. With `learn`, the method may change the envelope.

    With `used`, only so many leading proposals count.
    """
    method, dtype = sampler.method, sampler.target.dtype

    # One pass tells whether the block holds anything odd; nearly always it does not.
    # An accelerator always inspects it, since a conditional would make the host wait.
    odd = jnp.any(~(trial.log_ratio <= 0) | jnp.isnan(trial.log_f)) | (trial.status != 0)
    nowhere = jnp.full_like(sampler.nan_point, jnp.nan)
    usual = jnp.zeros((), dtype), nowhere, nowhere
    excess, worst_point, nan_point = lax.cond(odd | ~on_cpu(), _inspect, lambda _: usual, trial)

    old_bound = sampler.log_bound
    sampler = sampler.spend(trial.num_evals).fail(trial.status != 0, trial.status, worst_point)
    sampler = sampler.replace(num_bound_evals=sampler.num_bound_evals + trial.num_bound_evals)
    sampler = _meet_violation(sampler, excess, worst_point)
    sampler = sampler.replace(
        nan_point=jnp.where(jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point)
    )
    rise = sampler.log_bound - old_bound
    surviving = jnp.exp(-rise)
    ratio = jnp.exp(trial.log_ratio - rise)
    accepted = uniform(words[-1], dtype) <= ratio

    if trial.log_weight is None:
        evidence = Evidence.of(ratio, sampler.log_bound, used)
    else:
        log_unit = jnp.nan_to_num(trial.log_weight.max())
        evidence = Evidence.of(jnp.exp(trial.log_weight - log_unit), log_unit)

    restart = jnp.asarray(False)
    if learn:
        sampler, flag = method.observe(sampler, trial, accepted)
        restart = jnp.asarray(flag)
    void = restart | ~sampler.ok
    return sampler, Outcome(
        points=trial.points,
        accepted=accepted & ~void,
        log_ratio=trial.log_ratio - rise,
        surviving=jnp.where(void, 0.0, surviving),
        evidence=evidence,
    )


def nan_beside_mass(points: Array, log_f: Array, log_g: Array) -> Array:
    """A point where the density is NaN and the proposal is as dense as over real mass, or NaN."""
    log_weight = jnp.where(jnp.isfinite(log_f - log_g), log_f - log_g, -jnp.inf)
    live = log_weight > log_weight.max() - 3
    both = jnp.concatenate([points, -points, log_g[None]])
    lowest = jnp.where(live, both, jnp.inf).min(1, keepdims=True)
    # A bijector can make the proposal dense hard by a bound, however far off the other coordinates.
    low, high = lowest[: len(points)], -lowest[len(points) : -1]
    near = (jnp.abs(points - (low / 2 + high / 2)) <= high - low).all(0)
    height = jnp.where(jnp.isnan(log_f) & jnp.isfinite(log_g) & near, log_g, -jnp.inf)
    nearest = height.argmax()
    return jnp.where(height[nearest] > lowest[-1] - _NAN_REACH, points[:, nearest], jnp.nan)


def _inspect(trial: Trial) -> tuple[Array, Array, Array]:
    """How far the block rises above the bound, where, and where it is NaN next to mass."""
    log_ratio = jnp.where(jnp.isnan(trial.log_ratio), jnp.inf, trial.log_ratio)
    worst = log_ratio.argmax()
    nan_point = nan_beside_mass(trial.points, trial.log_f, trial.log_g)
    return jnp.maximum(log_ratio[worst], 0.0), trial.points[:, worst], nan_point


def _meet_violation(sampler: Sampler, excess: Array, point: Array) -> Sampler:
    """Never clip a ratio above the bound: raise the bound, or fail."""
    violated = excess > 0
    sampler = sampler.replace(num_violations=sampler.num_violations + violated)
    sampler = sampler.fail(excess == jnp.inf, Status.INFINITE_DENSITY, point)
    if not sampler.method.raises_bound:
        return sampler.fail(violated, sampler.method.violation_status, point)
    rounding = 2 * jnp.finfo(excess.dtype).eps * jnp.abs(sampler.log_bound)
    rise = jnp.where(violated & sampler.ok, excess + HEADROOM + rounding, 0.0)
    return sampler.replace(
        log_bound=sampler.log_bound + rise,
        violation_point=jnp.where(violated, point, sampler.violation_point),
    )
