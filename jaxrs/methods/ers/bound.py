"""Find the bound: ascend log f/g from the worst cached points."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.target import Target
from jaxrs.methods.ers.cache import worst_of_groups
from jaxrs.methods.ers.proposal import WarpedMixture
from jaxrs.search.climb import Climbers, climb

_FIRST_STEP = 0.3  # in widths of the component that a lane starts in


def ascend(
    target: Target,
    proposal: WarpedMixture,
    y: Array,
    log_ratio: Array,
    lanes: int,
    log_evidence: Array,
    max_sweeps: ArrayLike,
) -> tuple[Climbers, Array, Array]:
    """Climb from the worst point of each of `lanes` interleaved parts of the cache.

    Returns the climbers, log f where they stand, and the number of evaluations.
    """
    mixture = proposal.mixture
    worst, values = worst_of_groups(log_ratio, lanes)
    points = y[:, worst]
    owner = mixture.components.log_terms(mixture.components.standardise(points)).argmax(0)
    steps = _FIRST_STEP * mixture.gaussians.factor[owner].T

    def objective(y: Array) -> Array:
        x, y, log_slope = proposal.warp.settle(y)
        # +inf is for the blocks to report: it would stall a lane here.
        log_f = target.raw(x)
        return jnp.where(jnp.isfinite(log_f), log_f - log_slope - mixture.log_density(y), -jnp.inf)

    # Ripples on a good fit are climbed finely. A true peak is measured by its width.
    drop = jnp.clip(0.25 * (values - log_evidence), 0.01, 0.5)
    climbers, num_evals = climb(
        objective,
        Climbers(points=points, values=values, steps=steps),
        mixture.lower,
        mixture.upper,
        drop=drop,
        max_sweeps=max_sweeps,
        conjugate=False,
    )
    return climbers, climbers.values + mixture.log_density(climbers.points), num_evals
