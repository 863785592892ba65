"""Find the bound: ascend log f/g from the worst cached points."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.methods.ers.cache import Cache, worst_of_groups
from jaxrs.methods.ers.plan import FIRST_STEP, MASSLESS
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.warp import Warp
from jaxrs.search.climb import Climbers, climb


class Peaks(Pytree):
    """Local maxima of f/g, one for each lane."""

    climbers: Climbers
    log_f: Array  # -inf at a peak with no mass to speak of
    log_ratio: Array  # for such a peak, that of the point which the lane started from
    num_evals: Array


def ascend(
    target: Target,
    warp: Warp,
    mixture: Mixture,
    cache: Cache,
    log_ratio: Array,
    lanes: int,
    log_evidence: Array,
) -> Peaks:
    """Climb from the worst point of each of `lanes` interleaved parts of the cache."""
    worst, values = worst_of_groups(log_ratio, lanes)
    points = cache.y[:, worst]
    owner = mixture.components.log_terms(mixture.components.standardise(points)).argmax(0)
    steps = FIRST_STEP * mixture.gaussians.factor[owner].T

    def objective(y: Array, _: int) -> Array:
        x, y, log_slopes = warp.settle(y)
        # +inf is for the blocks to report: it would stall a lane here.
        log_f = target.raw(x) - fold_rows(jnp.add, log_slopes)
        return jnp.where(jnp.isfinite(log_f), log_f - mixture.log_density(y), -jnp.inf)

    # Ripples on a good fit are climbed finely. A true peak is measured by its width.
    drop = jnp.clip(0.25 * (values - log_evidence), 0.01, 0.5)
    climbers, _, num_evals = climb(
        objective,
        Climbers(points=points, values=values, steps=steps),
        mixture.lower,
        mixture.upper,
        drop=drop,
        max_sweeps=jnp.where(values.max() - log_evidence > 1, 8, 3),
    )
    log_f = climbers.values + mixture.log_density(climbers.points)
    widths = jnp.abs(jnp.diagonal(climbers.steps)) / jnp.sqrt(drop)[:, None]
    massless = log_f + jnp.log(widths).sum(1) < log_evidence + math.log(MASSLESS)
    return Peaks(
        climbers=climbers,
        log_f=jnp.where(massless, -jnp.inf, log_f),
        log_ratio=jnp.where(massless, values, climbers.values),
        num_evals=num_evals,
    )
