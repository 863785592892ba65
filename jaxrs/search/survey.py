"""Scan, climb and probe: where a density's mass is, and whether it can be sampled at all."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, spacing, unfused
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.search.climb import Climbers, axis_steps, climb
from jaxrs.search.design import too_large
from jaxrs.search.scan import prominence, scan_points
from jaxrs.search.tails import Tails, probe_tails

_CORE_WIDTHS = 64  # +inf further than this from every peak is taken for overflow
_NEGLIGIBLE = 25.0  # a peak this many nats lighter than the heaviest is no peak
_MIN_FLOATS_PER_WIDTH = 16
_RIDGE_FLOATS = 8  # a ridge that goes on until it is this few floats wide is taken to have no end
_MAX_WIDTH_OVER_CLEARANCE = 16
_POLE_GAP = 1e-18  # +inf this near a bound is taken for overflow


class Survey(Pytree):
    """What a search found. Many lanes may have climbed the same peak."""

    target: Target  # with its core box set
    peaks: Array  # (dim, lanes)
    peak_log_f: Array  # (lanes,)
    factors: Array  # (lanes, dim, dim), lower Cholesky factors of each peak's covariance
    log_mass: Array  # (lanes,), Laplace estimates; -inf for a lane that found nothing of weight
    tails: Tails
    points: Array  # (dim, count), the scan
    log_f: Array  # (count,)
    num_evals: Array
    status: Array
    failure_point: Array

    def charge(self, sampler: Sampler) -> Sampler:
        """Enter the survey's cost and verdict on a sampler."""
        sampler = sampler.replace(target=self.target).spend(self.num_evals)
        return sampler.fail(self.status != int(Status.OK), self.status, self.failure_point)


def survey(seed: Array, target: Target) -> Survey:
    """Search the whole domain. In one dimension this takes about 1,400 evaluations."""
    dim = target.dim
    count, lanes = (1024, 16) if dim <= 2 else (4096, 32)
    least, greatest = target.interior()

    def lift(points: Array, raw: Array) -> Array:
        """Weigh by distance to each finite bound, so that a pole there becomes an inner peak."""
        return jnp.where(jnp.isfinite(raw), raw + _log_clearance(target, points), -jnp.inf)

    points, steps = unfused(scan_points(seed, target, count))
    starts = target.confine(target.starts)
    points = jnp.concatenate([points, starts], 1)
    raw = target.raw(points)
    values = lift(points, raw)

    units = jnp.where(jnp.isfinite(target.upper - target.lower), greatest - least, 1.0)
    chosen = _choose(points[:, :count], values[:count], steps, units[:, None], lanes)
    chosen = jnp.concatenate([chosen, count + np.arange(starts.shape[1])], dtype=jnp.int32)
    # Short first steps keep a lane on the peak that the user pointed at.
    steps = jnp.concatenate([steps, 1e-5 * jnp.where(starts == 0, units[:, None], abs(starts))], 1)
    steps = jnp.maximum(steps, 16 * spacing(points))
    climbers, climb_evals = climb(
        lambda points: lift(points, target.raw(points)),
        Climbers(
            points=points[:, chosen], values=values[chosen], steps=axis_steps(steps[:, chosen])
        ),
        least,
        greatest,
        drop=0.5,
        max_sweeps=20 + dim,
        conjugate=True,
        width=None if dim == 1 else len(chosen) // 8,
    )

    peaks = climbers.points
    log_f = climbers.values - _log_clearance(target, peaks)
    factors = triangular_factors(climbers.steps, spacing(peaks))
    widths = jnp.diagonal(factors, axis1=1, axis2=2)
    log_mass = log_f + jnp.log(widths).sum(1) + dim / 2 * math.log(2 * math.pi)
    log_mass = jnp.where(log_mass >= log_mass.max() - _NEGLIGIBLE, log_mass, -jnp.inf)
    main = log_mass.argmax()
    # A lane that has run up an improper pole has mass on the scale of its distance to the bound.
    clearance = jnp.minimum(peaks[:, main] - target.lower, target.upper - peaks[:, main])
    width = jnp.minimum(widths[main], _MAX_WIDTH_OVER_CLEARANCE * clearance)
    tails = probe_tails(target, peaks[:, main], log_f[main], width)

    target = _with_core(target, peaks, jnp.abs(factors).sum(2).T, log_mass, tails.heavy)
    seen = jnp.concatenate([points, tails.points], 1)
    seen_log_f = target.clean(seen, jnp.concatenate([raw, tails.raw]))
    peak, nowhere = peaks[:, main], jnp.full(dim, jnp.nan, target.dtype)
    info = jnp.finfo(target.dtype)
    runaway = (log_f[main] > 1e30) | ((abs(peak) > 1e34) & (abs(peak) > info.max * 1e-4)).any()
    # Or it was stopped on its way up by overflow.
    runaway |= (clearance < _POLE_GAP).any() & (tails.raw == jnp.inf).any()
    # On a slanted ridge with no end, a lane's steps lengthen until rounding knocks them off it.
    endless = widths[main] < _RIDGE_FLOATS * info.eps * jnp.abs(factors[main]).max(1)
    runaway |= (endless & ~tails.walled & ~jnp.isfinite(target.upper - target.lower)).any()
    too_coarse = too_large(log_f[main]) | jnp.any(
        widths[main] < _MIN_FLOATS_PER_WIDTH * spacing(peak)
    )
    found = jnp.isfinite(log_mass[main])
    verdicts = [  # the first that holds is reported
        (found & runaway, Status.NOT_INTEGRABLE, peak),
        (
            found & tails.improper.any(),
            Status.NOT_INTEGRABLE,
            tails.ends[:, tails.improper.argmax()],
        ),
        (seen_log_f.max() == jnp.inf, Status.INFINITE_DENSITY, seen[:, seen_log_f.argmax()]),
        (~found, Status.NO_MASS, nowhere),
        (too_coarse, Status.LOW_PRECISION, peak),
        (
            tails.out_of_range.any(),
            Status.LOW_PRECISION,
            tails.ends[:, tails.out_of_range.argmax()],
        ),
    ]
    status, failure_point = jnp.zeros((), jnp.int32), nowhere
    for holds, code, point in reversed(verdicts):
        status = jnp.where(holds, int(code), status)
        failure_point = jnp.where(holds, point, failure_point)
    return Survey(
        target=target,
        peaks=peaks,
        peak_log_f=log_f,
        factors=factors,
        log_mass=log_mass,
        tails=tails,
        points=points[:, :count],
        log_f=seen_log_f[:count],
        num_evals=seen.shape[1] + climb_evals,
        status=status,
        failure_point=failure_point,
    )


def triangular_factors(steps: Array, least_widths: Array) -> Array:
    """Lower-triangular factors, shape `(lanes, dim, dim)`, of the ellipses that steps span."""
    dim = len(steps)
    factors = jnp.transpose(steps, (2, 0, 1))
    if dim > 1:
        factors = jnp.linalg.qr(factors, mode="r").mT
    diagonal = jnp.diagonal(factors, axis1=1, axis2=2)[:, None]
    factors = jnp.where(diagonal < 0, -factors, factors)
    return jnp.where(
        np.eye(dim, dtype=bool), jnp.maximum(factors, least_widths.T[:, None]), factors
    )


def _choose(points: Array, values: Array, steps: Array, units: Array, lanes: int) -> Array:
    """Which points of the scan to climb from."""
    dim = len(points)
    log_steps = jnp.log(steps / units)
    # The slight tilt breaks the ties among points too close to the origin to differ in value.
    tilted = values + 0.01 / dim * fold_rows(jnp.add, log_steps)
    score = prominence(points / units, tilted, fold_rows(jnp.add, steps / units))
    # Lanes with no peak to go to start at everyday scales, from where they settle quickly. Some
    # always do where neighbours are too sparse to tell hills apart.
    everyday = fold_rows(jnp.logical_and, jnp.abs(log_steps + 2.5) < 4) & jnp.isfinite(values)
    reserved = 0 if dim == 1 else lanes // 4 if dim <= 3 else lanes // 2
    early = np.arange(len(values)) < reserved
    score = jnp.maximum(score, jnp.where(everyday, jnp.where(early, jnp.inf, 2.9), -1.0))
    return lax.top_k(score.astype(jnp.float32), lanes)[1]


def _log_clearance(target: Target, points: Array) -> Array:
    lower, upper = target.lower[:, None], target.upper[:, None]
    above = jnp.where(jnp.isfinite(lower), jnp.log(points - lower), 0.0)
    below = jnp.where(jnp.isfinite(upper), jnp.log(upper - points), 0.0)
    return fold_rows(jnp.add, above + below)


def _with_core(
    target: Target, peaks: Array, widths: Array, log_mass: Array, heavy: Array
) -> Target:
    """Mark off where +inf is an error: around the peaks, but not hard against a pole."""
    real = jnp.isfinite(log_mass)
    everywhere = heavy | ~real.any()
    lower = jnp.where(real, peaks - _CORE_WIDTHS * widths, jnp.inf).min(1)
    upper = jnp.where(real, peaks + _CORE_WIDTHS * widths, -jnp.inf).max(1)
    least, greatest = target.interior()
    bounded = jnp.isfinite(target.upper - target.lower)
    lower = jnp.where(everywhere | bounded, least, lower)
    upper = jnp.where(everywhere | bounded, greatest, upper)
    return target.replace(
        core_lower=jnp.maximum(lower, least + jnp.maximum(4 * spacing(least), _POLE_GAP)),
        core_upper=jnp.minimum(upper, greatest - jnp.maximum(4 * spacing(greatest), _POLE_GAP)),
    )
