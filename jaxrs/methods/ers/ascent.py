"""Find the bound for a mixture of Gaussians, by local maximisation of log f/g.

Direct search starts from the cached points with the highest ratios. It works in y, the coordinates
of the proposal's bijector.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import diagonal, fold_rows, masked, spacing
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.drawing.kernel import HEADROOM
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.points import Points, worst_of_groups, written
from jaxrs.methods.ers.proposal import Transformed
from jaxrs.methods.ers.state import RATIO_PEAKS, Cache
from jaxrs.proposals.mixture import Mixture
from jaxrs.runtime.phases import phase
from jaxrs.search import direct


class Peaks(Pytree):
    """The local maxima of f/g that a round found, which guide the next fit.

    Attributes:
        ends: the maxima in y, with log f/g and the final search directions at each.
        log_f: `(count,)`, the target's log density in y at each, or -inf if its mass is negligible.
        cached_ratio: `(size,)`, log f/g at each cached point, before the maxima were added.
        surprising: whether a maximum is far higher than the ratio at every cached point.
        halved: whether this round's score is less than half of the best earlier score.
    """

    ends: direct.Starts
    log_f: Array
    cached_ratio: Array
    surprising: Any = None
    halved: Any = None


class _Ratio(Pytree):
    """log f/g, as an objective for direct search."""

    proposal: Transformed

    @property
    def box(self) -> tuple[Array, Array]:
        return self.proposal.family.box

    def points(self, y: Array) -> Array:
        return self.proposal.bijector.inverse(y)

    def values(self, y: Array, raw: Array) -> Array:
        _, y, log_jacobians = self.proposal.bijector.round_trip(y)
        # A density of +inf would stall the search, so it is ignored here. A batch or a draw that
        # lands on it reports it.
        log_f = raw - fold_rows(jnp.add, log_jacobians)
        return masked(jnp.isfinite(log_f), log_f - self.proposal.family.log_density(y))


def raise_bound(sampler: Sampler, config: Config) -> tuple[Sampler, Peaks]:
    """Maximise log f/g, raise the bound to cover the maxima, and add them to the cache."""
    peaks, best_ratio, drop, cycles = _ascent_starts(sampler, config)
    objective, every = _Ratio(proposal=sampler.proposal.first), np.ones(len(drop), bool)
    ends, _, cost = direct.maximise(sampler.target, objective, peaks.ends, every, drop, cycles, 2e9)
    return _with_peaks(sampler, peaks, ends, best_ratio, drop, cost, config)


@phase
def _ascent_starts(sampler: Sampler, config: Config) -> tuple[Peaks, Array, Array, Array]:
    """Choose as starts the point of highest ratio in each of several groups of cached points.

    Returns the starts, the largest log ratio in the cache under the best proposal so far, and the
    `drop` and `max_cycles` arguments for `direct.maximise`.
    """
    state, first = sampler.state, sampler.proposal.first
    cached, mixture = Points.of(state.cache, first.bijector), first.family
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), mixture, state.best.first.family)
    log_ratio, best_ratio = cached.log_f - jax.vmap(Mixture.log_density, (0, None))(both, cached.y)
    worst, values = worst_of_groups(log_ratio, 8 * min(sampler.target.dim, 2))
    points = cached.y[:, worst]
    component = mixture.components.log_terms(mixture.components.standardise(points)).argmax(0)
    steps = config.gaussian_fit.first_step * mixture.gaussians.factor[component].T
    starts = direct.Starts(points=points, values=values, steps=steps)
    peaks = Peaks(ends=starts, log_f=values, cached_ratio=log_ratio)
    # A close fit leaves only shallow maxima, which need short steps. On a high peak, a drop of 0.5
    # nats makes each step one standard deviation long.
    costs = values - state.log_evidence
    return peaks, best_ratio.max(), jnp.clip(costs / 4, 0.01, 0.5), jnp.where(costs.max() > 1, 8, 3)


@phase
def _with_peaks(
    sampler: Sampler,
    before: Peaks,
    ends: direct.Starts,
    best_ratio: Array,
    drop: Array,
    num_evals: Array,
    config: Config,
) -> tuple[Sampler, Peaks]:
    """Record the maxima `ends` that the search reached from the starts in `before`.

    This updates the bound, the scores and the cache. A maximum of negligible mass does not count
    towards the bound, and the ratio at its start counts instead.
    """
    state, first = sampler.state, sampler.proposal.first
    log_f = ends.values + first.family.log_density(ends.points)
    widths = jnp.abs(diagonal(ends.steps.T)) / jnp.sqrt(drop)[:, None]
    log_share = log_f + jnp.log(widths).sum(1) - state.log_evidence
    massless = log_share < math.log(config.gaussian_fit.massless)
    highest = jnp.where(massless, before.ends.values, ends.values).max()
    log_f = jnp.where(massless, -jnp.inf, log_f)
    bound = jnp.maximum(sampler.log_bound, highest + HEADROOM + 4 * spacing(state.log_evidence))

    x, _, log_jacobians = first.bijector.round_trip(ends.points)
    found = Cache(
        x=x, log_f=log_f + log_jacobians.sum(0), log_volume=jnp.full_like(log_f, -jnp.inf)
    )
    slot = config.cached + state.rounds * len(log_f) % RATIO_PEAKS
    # The best proposal's score must also reflect the points evaluated since its own round.
    best_score = jnp.maximum(state.best_score, best_ratio - state.log_evidence)
    state = state.replace(
        cache=written(state.cache, slot, found),
        score=jnp.maximum(bound - state.log_evidence, HEADROOM),
        best_score=best_score,
        record=best_score,
    )
    surprising = highest > before.ends.values.max() + config.gaussian_fit.surprise
    peaks = before.replace(
        ends=ends, log_f=log_f, surprising=surprising, halved=best_score > 2 * state.score
    )
    return sampler.spend(num_evals).replace(state=state, log_bound=bound), peaks
