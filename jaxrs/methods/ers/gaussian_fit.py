"""Build and refit the mixture of Gaussians.

The first mixture has a component on each mode. A refit adds components where they are needed, runs
EM, and then refines the mixture to lower the largest ratio.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import branch, select
from jaxrs.methods.ers import refine
from jaxrs.methods.ers.components import MIN_NEW_WEIGHT, add_peaks, no_gaussians, place_defensive
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.em import add_seeds, drop_weak_correlations
from jaxrs.methods.ers.points import Points
from jaxrs.methods.ers.state import FEWEST_DRAWS, planned, planned_for_gaussians
from jaxrs.methods.ers.tuning import GaussianFit
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture
from jaxrs.runtime.phases import frequent_phase, phase
from jaxrs.search.modes import log_volume


def on_modes(
    peaks: Array, factors: Array, log_shares: Array, box: Any, draws: Array, config: Config
) -> Mixture:
    """Build the first mixture from the modes' Laplace approximations, heaviest first.

    Args:
        peaks: `(slots, dim)`, the modes in y.
        factors: `(slots, dim, dim)`, the Cholesky factors of their covariances.
        log_shares: `(slots,)`, their log masses relative to the first, or -inf in an empty slot.
        box: the lower and upper bounds of y.
        draws: the number of draws requested, which is negative in `fit`.
    """
    dim, capacity = peaks.shape[1], -(-config.capacity // CHUNK) * CHUNK

    def padded(rows: Array, empty: Array) -> Array:
        return jnp.concatenate([rows, empty[len(rows) :]])[:capacity]

    gaussians = no_gaussians(capacity, dim, config.gaussian_fit.tail_share * dim, peaks[0])
    gaussians = gaussians.replace(
        mean=padded(peaks, gaussians.mean),
        factor=padded(factors, gaussians.factor),
        count=jnp.clip((log_shares > -jnp.inf).sum(dtype=jnp.int32), 1, config.capacity),
    )
    gaussians = gaussians.weighted(
        padded(jnp.fmax(jnp.exp(log_shares), MIN_NEW_WEIGHT), gaussians.weights)
    )
    # A call for few draws starts with a widened mixture, which is rarely so poor that a fit would
    # pay for itself.
    wide = gaussians.widened().replace(weights=gaussians.weights)
    gaussians = select(planned_for_gaussians(draws) <= FEWEST_DRAWS, wide, gaussians)
    return Mixture.of(place_defensive(_regularised(gaussians, box), *box), *box)


def _regularised(gaussians: Gaussians, box: Any) -> Gaussians:
    """Drop weak correlations, and keep the components where they can be sampled accurately."""
    return refine.keep_in_range(drop_weak_correlations(gaussians, 1e3, *box), *box)


def cost_in_evals(sampler: Sampler, config: Config) -> Array:
    """Estimate the cost of a refit, in evaluations of the density."""
    tuning = config.gaussian_fit
    steps = config.refine_steps or tuning.refine_steps
    return sampler.proposal.first.family.gaussians.count * (
        config.cached * steps / tuning.components_per_eval
    )


def refit(sampler: Sampler, seed: Array, peaks: Any, config: Config) -> Sampler:
    """Refit the mixture to the cache. `peaks` is this round's `ascent.Peaks`."""
    first = sampler.proposal.first
    gaussians, points, em_steps, steps = _add_components(sampler, seed, peaks, config)
    family = _fit_mixture(gaussians, first.family.box, points, em_steps, steps, config.gaussian_fit)
    return sampler.replace(proposal=sampler.proposal.replace(first=first.replace(family=family)))


@phase
def _add_components(
    sampler: Sampler, seed: Array, peaks: Any, config: Config
) -> tuple[Gaussians, Points, Array, Array]:
    """Add components at the peaks of f/g and by k-means++, and plan the fit that follows.

    Returns the Gaussians, the training points, and the numbers of EM and refinement steps. In those
    points, `log_weight` holds normalised weights and not their logs.
    """
    state, mixture, dim = sampler.state, sampler.proposal.first.family, sampler.target.dim
    tuning = config.gaussian_fit
    covered, added = _cover_peaks(mixture, peaks, state.log_evidence, config.capacity, tuning)
    old = mixture.gaussians
    covered = branch(
        (added > 0) | (covered.count > old.count), _regularised(covered, mixture.box), old
    )

    points = Points.of(state.cache, sampler.proposal.first.bijector)
    weights = jax.nn.softmax(jnp.fmax(points.log_weight, -1e30))
    mismatch = (weights * jnp.where(weights > 0, peaks.cached_ratio - state.log_evidence, 0)).sum()
    # A fit that fails only where it had no points needs more points, not more components. Adding
    # components only at the peaks is also cheaper than doubling, as long as the score improves.
    grow = ~peaks.surprising & ~((added > 0) & (state.stalls < 1)) & (mismatch > tuning.mismatch[0])
    load = covered.count * (tuning.points_per_entry * dim**2 / config.cached)
    grow &= (state.score > tuning.cost_per_component * covered.count) & (2 * load <= 1)
    grow &= ~peaks.halved
    count = jnp.maximum(jnp.where(grow, 2 * covered.count // CHUNK * CHUNK, 0), 8)
    count = jnp.maximum(jnp.minimum(count, config.components), covered.count)
    needs_em = (count > covered.count) | (mismatch > tuning.mismatch[1] * jnp.maximum(load, 1))
    few_added = covered.count - old.count < tuning.many_peaks
    count = jnp.where(few_added, count, covered.count)
    new = add_seeds(~seed, place_defensive(covered, *mixture.box), points.y, weights, count)
    # A large defensive component would take responsibility for points that EM should learn from.
    new = new.replace(
        tail_share=jnp.minimum(new.tail_share, jnp.where(needs_em & few_added, 0.05, 1.0))
    )
    steps: Any = config.refine_steps or tuning.refine_steps
    # A close fit is wasted on a short run, and while high ratios still turn up in new places.
    steps = jnp.where(peaks.surprising, -(-steps // 4), steps)
    steps = jnp.where(planned(sampler) > FEWEST_DRAWS, steps, -(-steps // 10)) * few_added
    return new, points.replace(log_weight=weights), (needs_em & few_added) * tuning.em_steps, steps


@frequent_phase
def _fit_mixture(
    gaussians: Gaussians,
    box: tuple[Array, Array],
    points: Points,
    em_steps: Array,
    steps: Array,
    tuning: GaussianFit,
) -> Mixture:
    """Run `em_steps` of EM and then `steps` of refinement, and return the best mixture found."""
    dim = len(points.y)
    schedule = refine.Schedule(
        steps=steps,
        sharpness=(5.0 / dim**0.5, 400.0 / dim**1.5),
        learning_rate=(0.03, 0.002),
        min_tail_share=tuning.tail_share * dim,
        group=8,
        memory=0.99,
        review=1 if dim == 1 else 4,
    )
    return Mixture.of(
        refine.fit(gaussians, *box, points, points.log_weight, em_steps, schedule)[0], *box
    )


def _cover_peaks(
    mixture: Mixture, peaks: Any, log_evidence: Array, slots: int, tuning: GaussianFit
) -> tuple[Gaussians, Array]:
    """Add a component at each peak of f/g that refinement would be slow to reach.

    Those are the very high peaks, and the ones that only the defensive component covers. Returns
    the Gaussians and the number of peaks that were given a component.
    """
    points, log_ratio, gaussians = peaks.ends.points, peaks.ends.values, mixture.gaussians
    uncovered = mixture.log_tail(points) > peaks.log_f - log_ratio - 1
    needs_component = log_ratio - log_evidence > jnp.where(uncovered, 0.5, 2 + len(points) / 2)
    factors = peaks.ends.factors
    log_share = jnp.minimum(peaks.log_f - log_evidence + log_volume(factors), 0.0)
    # A large number of peaks with little mass are the tails of many modes. They are too many to
    # cover one by one, so every component gets a wider copy instead, if there is room.
    light = needs_component & (log_share < math.log(tuning.light_peak))
    tails = (light.sum() >= tuning.many_peaks) & (gaussians.count >= tuning.many_peaks)
    room = 2 * gaussians.count <= min(slots, len(gaussians.mean))
    gaussians = branch(tails & room, _with_wide_copies(gaussians), gaussians)
    log_share = masked(needs_component & ~(tails & light), log_share)
    return add_peaks(gaussians, points, factors, log_share, len(log_share), slots)


def _with_wide_copies(old: Gaussians) -> Gaussians:
    """Add a copy of every component that is three times as wide, with a fifth of its weight."""
    index = np.arange(len(old.mean))
    source = jnp.where(old.live, index, index - old.count)
    new = old.replace(
        mean=old.mean[source],
        factor=old.factor[source] * jnp.where(old.live, 1, 3.0)[:, None, None],
        count=2 * old.count,
        tail_share=jnp.maximum(old.tail_share, 0.05),
    )
    return new.weighted(old.weights[source] * jnp.where(old.live, 1, 0.2))
