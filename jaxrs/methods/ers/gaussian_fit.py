"""Put Gaussians on the modes, and refit them: add components where needed, run EM, and refine."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.core.pytree import branch, select
from jaxrs.methods.ers import refine
from jaxrs.methods.ers.components import LIGHTEST, add_peaks, frame_tails, no_gaussians
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.em import add_seeds, drop_idle_shear
from jaxrs.methods.ers.points import Points
from jaxrs.methods.ers.state import FEWEST_DRAWS, planned, planned_for_gaussians
from jaxrs.methods.ers.tuning import GaussianFit
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture
from jaxrs.runtime.phases import frequent_phase, phase
from jaxrs.search.modes import log_volume


def on_modes(
    peaks: Array, factors: Array, log_shares: Array, box: Any, draws: Array, config: Config
) -> Mixture:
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
        padded(jnp.fmax(jnp.exp(log_shares), LIGHTEST), gaussians.weights)
    )
    # Too wide a proposal is rarely so bad that a few draws would repay a fit.
    wide = gaussians.widened().replace(weights=gaussians.weights)
    gaussians = select(planned_for_gaussians(draws) <= FEWEST_DRAWS, wide, gaussians)
    return Mixture.of(frame_tails(_tidied(gaussians, box), *box), *box)


def _tidied(gaussians: Gaussians, box: Any) -> Gaussians:
    """Make components that were measured at peaks fit to draw from."""
    return refine.keep_in_range(drop_idle_shear(gaussians, 1e3, *box), *box)


def cost_in_evals(sampler: Sampler, config: Config) -> Array:
    tuning = config.gaussian_fit
    steps = config.refine_steps or tuning.refine_steps
    return sampler.proposal.first.family.gaussians.count * (
        config.cached * steps / tuning.components_per_eval
    )


def refit(sampler: Sampler, seed: Array, peaks: Any, config: Config) -> Sampler:
    first = sampler.proposal.first
    gaussians, points, em_steps, steps = _grown(sampler, seed, peaks, config)
    family = _trained(gaussians, first.family.box, points, em_steps, steps, config.gaussian_fit)
    return sampler.replace(proposal=sampler.proposal.replace(first=first.replace(family=family)))


@phase
def _grown(
    sampler: Sampler, seed: Array, peaks: Any, config: Config
) -> tuple[Gaussians, Points, Array, Array]:
    """With more components. Also gives the points to train on, and the steps of each kind."""
    state, mixture, dim = sampler.state, sampler.proposal.first.family, sampler.target.dim
    tuning = config.gaussian_fit
    patched, added = _patched(mixture, peaks, state.log_evidence, config.capacity, tuning)
    old = mixture.gaussians
    patched = branch((added > 0) | (patched.count > old.count), _tidied(patched, mixture.box), old)

    points = Points.of(state.cache, sampler.proposal.first.bijector)
    weights = jax.nn.softmax(jnp.fmax(points.log_weight, -1e30))
    mismatch = (weights * jnp.where(weights > 0, peaks.cached_ratio - state.log_evidence, 0)).sum()
    # A fit that fails only where it had seen no points needs those, and not more components.
    # Components on the peaks are cheaper too, for as long as they get somewhere.
    grow = ~peaks.surprising & ~((added > 0) & (state.stalls < 1)) & (mismatch > tuning.mismatch[0])
    crowding = patched.count * (tuning.points_per_entry * dim**2 / config.cached)
    grow &= (state.score > tuning.cost_per_component * patched.count) & (2 * crowding <= 1)
    grow &= ~peaks.halved
    count = jnp.maximum(jnp.where(grow, 2 * patched.count // CHUNK * CHUNK, 0), 8)
    count = jnp.maximum(jnp.minimum(count, config.components), patched.count)
    rough = (count > patched.count) | (mismatch > tuning.mismatch[1] * jnp.maximum(crowding, 1))
    settled = patched.count - old.count < tuning.many_peaks
    count = jnp.where(settled, count, patched.count)
    new = add_seeds(~seed, frame_tails(patched, *mixture.box), points.y, weights, count)
    # Left large, the defensive component would keep the points that EM should learn from.
    new = new.replace(tail_share=jnp.minimum(new.tail_share, jnp.where(rough & settled, 0.05, 1.0)))
    steps: Any = config.refine_steps or tuning.refine_steps
    # A close fit is wasted on a short run, and while high ratios still turn up in new places.
    steps = jnp.where(peaks.surprising, -(-steps // 4), steps)
    steps = jnp.where(planned(sampler) > FEWEST_DRAWS, steps, -(-steps // 10)) * settled
    return new, points.replace(log_weight=weights), (rough & settled) * tuning.em_steps, steps


@frequent_phase
def _trained(
    gaussians: Gaussians,
    box: tuple[Array, Array],
    points: Points,
    em_steps: Array,
    steps: Array,
    tuning: GaussianFit,
) -> Mixture:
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


def _patched(
    mixture: Mixture, peaks: Any, log_evidence: Array, slots: int, tuning: GaussianFit
) -> tuple[Gaussians, Array]:
    """Put a component on each peak of f/g that refinement would not reach soon: the very high,
    and those that only the defensive component covers. Also gives the number added."""
    points, log_ratio, gaussians = peaks.ends.points, peaks.ends.values, mixture.gaussians
    bare = mixture.log_tail(points) > peaks.log_f - log_ratio - 1
    needy = log_ratio - log_evidence > jnp.where(bare, 0.5, 2 + len(points) / 2)
    factors = peaks.ends.factors
    log_share = jnp.minimum(peaks.log_f - log_evidence + log_volume(factors), 0.0)
    # Light peaks by the dozen are the tails of many modes, too many to cover one by one.
    light = needy & (log_share < math.log(tuning.light_peak))
    tails = (light.sum() >= tuning.many_peaks) & (gaussians.count >= tuning.many_peaks)
    room = 2 * gaussians.count <= min(slots, len(gaussians.mean))
    gaussians = branch(tails & room, _with_wide_twins(gaussians), gaussians)
    log_share = jnp.where(needy & ~(tails & light), log_share, -jnp.inf)
    return add_peaks(gaussians, points, factors, log_share, len(log_share), slots)


def _with_wide_twins(old: Gaussians) -> Gaussians:
    """Give every component a twin that is three times as wide, with a fifth of its weight."""
    index = np.arange(len(old.mean))
    source = jnp.where(old.live, index, index - old.count)
    new = old.replace(
        mean=old.mean[source],
        factor=old.factor[source] * jnp.where(old.live, 1, 3.0)[:, None, None],
        count=2 * old.count,
        tail_share=jnp.maximum(old.tail_share, 0.05),
    )
    return new.weighted(old.weights[source] * jnp.where(old.live, 1, 0.2))
