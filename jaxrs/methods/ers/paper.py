"""ERS as it was published (the paper's Algorithm 1), for comparison.

It makes draws while it adapts, and its bound is the largest ratio seen so far. It has no defensive
component, and does not maximise the ratio. The paper's initialisation can miss a whole mode, so the
mode search runs too, and missed modes are added.

Theorem 3.1 requires the bound of each new proposal to be its largest ratio over all points seen. So
the cache is never overwritten while it is in use: once it is full, adaptation stops.

Line numbers in this module refer to Algorithm 1.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import clipped
from jaxrs.core.bits import fold, random_words
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, branch
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_gradient
from jaxrs.methods.ers.components import add_peaks, no_gaussians, place_defensive
from jaxrs.methods.ers.em import add_seeds, drop_weak_correlations, maximise
from jaxrs.methods.ers.moments import moments, split_moments
from jaxrs.methods.ers.points import Points, worst_of_groups, written
from jaxrs.methods.ers.refine import keep_in_range, refine_diagonal
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import frequent_phase, when
from jaxrs.search.design import Design
from jaxrs.search.findings import Findings, search, usual_config
from jaxrs.search.modes import Modes

_BLOCK = 512  # proposals in a block; each of the paper's batches is a whole number of blocks
_CACHE_BLOCKS = 512  # the capacity of the cache, in blocks
_PART_BLOCKS = 8  # the number of cached blocks whose ratios are computed at once
_REACH = 3.0  # a mode this many standard deviations from every first component has been missed


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The settings for fitting a new mixture.

    Attributes:
        sample: the number of cached points that a fit uses, per dimension up to 4.
        worst: how many of those are points of highest ratio. Many more would skew the loss.
        stratum: each of the other points is the median of a stratum of this many.
        em_steps: the number of EM steps that start the fit.
        refine_steps: the number of AdaBelief steps that follow, as in the paper.
        learning_rate: AdaBelief's learning rate, as in the paper.
    """

    sample: int = 1024
    worst: int = 16
    stratum: int = 32
    em_steps: int = 20
    refine_steps: int = 800
    learning_rate: float = 0.1


class Constants(Pytree):
    """The paper's fixed constants. They are arrays, so that an ablation study compiles only once.

    Attributes:
        batch: a batch has about this many points times log(K + 1), for K components.
        inflation: the fraction by which the lowest batch supremum is raised after each batch.
        growth: a new mixture is fitted when the number of draws has grown by this fraction.
        accepted_weight: the weight of an accepted point in EM, relative to a rejected one.
        draws_per_component: the minimum number of draws per component and per dimension.
    """

    batch: Array
    inflation: Array
    growth: Array
    accepted_weight: Array
    draws_per_component: Array


PAPERS_CONSTANTS = {
    "batch": 500,
    "inflation": 0.05,
    "growth": 0.5,
    "accepted_weight": 10,
    "draws_per_component": 15,
}


class State(Pytree):
    """What the paper's algorithm carries from block to block.

    Attributes:
        constants: the paper's constants.
        cache: the accepted and rejected points, which are the paper's A and R.
        blocks: the number of blocks in the cache.
        accepted: the number of accepted points in the cache.
        accepted_at_fit: that number when a new mixture was last fitted.
        batch_blocks: the number of blocks so far in the current batch.
        batch_supremum: the largest log ratio so far in the current batch.
        lowest_supremum: the log of the paper's C_low, the lowest supremum of a batch so far,
            inflated after each batch.
    """

    constants: Constants
    cache: Points
    blocks: Array
    accepted: Array
    accepted_at_fit: Array
    batch_blocks: Array
    batch_supremum: Array
    lowest_supremum: Array

    def wants_refit(self, count: Array) -> Array:
        """Whether to fit a new mixture in place of one with `count` components (line 15)."""
        accepted, before, count = (
            number.astype(self.cache.y.dtype)
            for number in (self.accepted, self.accepted_at_fit, count)
        )
        return (accepted > (1 + self.constants.growth) * before) | (jnp.log(accepted) > 2 * count)


class Proposal(Pytree):
    """A mixture of Gaussians directly in x, with no bijector."""

    mixture: Mixture

    @property
    def num_words(self) -> int:
        return self.mixture.lower.shape[-1] + 1

    def propose(self, words: Array) -> tuple[Array, Array]:
        x = clipped(self.mixture.draw(words), *self.mixture.box)
        return x, self.mixture.log_density(x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperERS(Method):
    """The method that `ERS.paper()` returns. It needs a differentiable density."""

    @property
    def guarantee(self) -> str:
        return "empirical"

    def check(self, target: Target) -> None:
        check_gradient(self, target)

    def planned_draws(self, n: int | None) -> int:
        return 0

    @property
    def training_draws(self) -> int:
        return 100_000

    def least_evals(self, target: Target, planned: int) -> int:
        return usual_config(target).scan + _BLOCK

    def block_size(self, n: int, wanted: int = 0) -> int:
        return _BLOCK

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        return self._build(seed, target, search(seed, target, usual_config(target)))

    @jit
    def _build(self, seed: Array, target: Target, found: Findings) -> Sampler:
        """Build the first mixture, and take the first bound from one block of its proposals."""
        from jaxrs.methods.ers.fista import first_components  # jaxopt is slow to import

        dim, box = target.dim, target.interior()
        means, scale, count, num_evals = first_components(fold(seed, 1), target)
        # FISTA starts with steps of size 1, and diverges on some densities. Only the modes from the
        # search are used then.
        valid = (jnp.isfinite(scale) & (scale > 0)).all()
        means, scale = jnp.where(valid, means, found.modes.peaks[0]), jnp.where(valid, scale, 1.0)
        capacity = max(32, -(-len(means) // CHUNK) * CHUNK)
        gaussians = no_gaussians(capacity, dim, 0.0, means[0])
        gaussians = gaussians.replace(
            mean=gaussians.mean.at[: len(means)].set(means),
            factor=gaussians.factor * scale[None, None],
            weights=(count * valid > np.arange(capacity)) / count.astype(target.dtype),
            count=count * valid,
        )
        gaussians = drop_weak_correlations(_add_missed_modes(gaussians, found.modes), None, *box)
        gaussians = place_defensive(keep_in_range(gaussians, *box), *box)
        proposal = Proposal(mixture=Mixture.of(gaussians, *box))

        points, log_g = proposal.propose(random_words(seed, 0, (dim + 1, _BLOCK)))
        design = Design.at(found.target, points)
        log_f, zero = design.log_f[:_BLOCK], jnp.zeros((), jnp.int32)
        empty = jnp.full(_BLOCK * _CACHE_BLOCKS, -jnp.inf, target.dtype)
        cache = Points(y=jnp.zeros((dim, len(empty)), target.dtype), log_f=empty, log_weight=empty)
        state = State(
            constants=Constants(
                **{name: jnp.asarray(x, target.dtype) for name, x in PAPERS_CONSTANTS.items()}
            ),
            cache=written(cache, 0, Points(y=points, log_f=log_f, log_weight=log_f)),
            blocks=zero + 1,
            accepted=zero,
            accepted_at_fit=zero,
            batch_blocks=zero,
            batch_supremum=jnp.asarray(-jnp.inf, target.dtype),
            lowest_supremum=jnp.asarray(jnp.inf, target.dtype),
        )
        sampler = self.new_sampler(target, proposal, (log_f - log_g).max(), state)
        return design.charge(found.charge(sampler.spend(num_evals)))

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, bool]:
        """Cache a block, and at the end of a batch decide whether to refine (lines 7 to 15)."""
        state, constants = sampler.state, sampler.state.constants
        log_f = sampler.target.clean(trial.points, trial.log_f)
        log_weight = log_f + jnp.where(accepted, jnp.log(constants.accepted_weight), 0.0)
        first = state.blocks * _BLOCK
        room = first < len(state.cache.log_f)

        count = sampler.proposal.mixture.gaussians.count
        size = constants.batch * jnp.log1p(count.astype(log_f.dtype))
        violated = (trial.log_ratio > 0).any()
        ends = violated | (state.batch_blocks + 1 >= jnp.round(size / _BLOCK).astype(jnp.int32))
        supremum = jnp.maximum(state.batch_supremum, (log_f - trial.log_g).max())
        supremum_rose = violated | (supremum > state.lowest_supremum)
        lowest = jnp.minimum(state.lowest_supremum + jnp.log1p(constants.inflation), supremum)
        state = state.replace(
            cache=written(
                state.cache, first, Points(y=trial.points, log_f=log_f, log_weight=log_weight)
            ),
            blocks=state.blocks + room.astype(jnp.int32),
            accepted=state.accepted + (accepted & room).sum(dtype=jnp.int32),
            batch_blocks=jnp.where(ends, 0, state.batch_blocks + 1),
            batch_supremum=jnp.where(ends, -jnp.inf, supremum),
            # A batch with zero density at every point is skipped, or C_low would stay at 0.
            lowest_supremum=jnp.where(ends & (supremum > -jnp.inf), lowest, state.lowest_supremum),
        )
        due = room & ends & (supremum_rose | state.wants_refit(count))
        return sampler.replace(state=state, ready=~due), False

    @frequent_phase
    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        state, current = sampler.state, (sampler.proposal.mixture, sampler.log_bound)
        refit = state.wants_refit(current[0].gaussians.count)
        mixture, bound = when(sampler.ok, _improve, current, seed, state, refit)
        at_fit = jnp.where(refit, state.accepted, state.accepted_at_fit)
        return sampler.replace(
            proposal=Proposal(mixture=mixture),
            log_bound=bound,
            ready=jnp.asarray(True),
            state=state.replace(accepted_at_fit=at_fit),
        )


def _improve(
    current: tuple[Mixture, Array], seed: Array, state: State, refit: Array
) -> tuple[Mixture, Array]:
    """Return the candidate mixture with the lowest bound, and its log bound (lines 16 to 24).

    The candidates are the current mixture, its refinement and, if `refit` is set, a new mixture
    that is fitted by EM and then refined.
    """
    old, cache = current[0], state.cache

    even = _even_sample(state, _Fit.sample * min(len(cache.y), 4) - _Fit.worst)
    index = jnp.concatenate([even, worst_of_groups(_log_ratios(state, old), _Fit.worst)[0]])
    sample = jax.tree.map(lambda array: array[..., index], cache)
    weights = jnp.pad(jax.nn.softmax(sample.log_weight[: len(even)]), (0, _Fit.worst))

    def em_step(_: Array, gaussians: Gaussians) -> Gaussians:
        gaussians = keep_in_range(gaussians.weighted(gaussians.weights), *old.box)
        mixture = Mixture.of(gaussians, *old.box)
        sums = moments(mixture, sample.y, mixture.log_density(sample.y), weights)
        return maximise(mixture, *split_moments(sums), shear=False)

    def refitted() -> Gaussians:
        return lax.fori_loop(
            0, _Fit.em_steps, em_step, _seeded(seed, old, sample.y, weights, state)
        )

    def try_candidate(which: Array, best: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        start = lax.cond(which == 0, lambda: old.gaussians, refitted)
        gaussians = refine_diagonal(start, *old.box, sample, _Fit.refine_steps, _Fit.learning_rate)
        mixture = Mixture.of(gaussians, *old.box)
        bound = _log_ratios(state, mixture).max()
        return branch(bound <= best[1], (mixture, bound), best)

    return lax.fori_loop(np.int32(0), 1 + refit.astype(jnp.int32), try_candidate, current)


def _log_ratios(state: State, mixture: Mixture) -> Array:
    """Return log f/g at every cached point, and -inf in the empty slots, which are skipped."""

    def add_part(part: Array, log_ratios: Array) -> Array:
        first = part * _BLOCK * _PART_BLOCKS
        y, log_f = (
            lax.dynamic_slice_in_dim(array, first, _BLOCK * _PART_BLOCKS, array.ndim - 1)
            for array in (state.cache.y, state.cache.log_f)
        )
        return lax.dynamic_update_slice_in_dim(log_ratios, log_f - mixture.log_density(y), first, 0)

    return lax.fori_loop(np.int32(0), -(-state.blocks // _PART_BLOCKS), add_part, state.cache.log_f)


def _even_sample(state: State, size: int) -> Array:
    """Return the indices of `size` cached points at even quantiles of the first coordinate.

    This stratification makes the loss less noisy than a random sample would.
    """
    y = state.cache.y
    filled = jnp.minimum(state.blocks * _BLOCK, y.shape[1]).astype(y.dtype)
    pool = (jnp.linspace(0, 1, size * _Fit.stratum, False, dtype=y.dtype) * filled).astype(
        jnp.int32
    )
    return pool[jnp.argsort(y[0, pool])[_Fit.stratum // 2 :: _Fit.stratum]]


def _seeded(seed: Array, old: Mixture, y: Array, weights: Array, state: State) -> Gaussians:
    """Initialise the EM of line 16 with the paper's K' narrow components, placed by k-means++."""
    dim, accepted = len(y), state.accepted.astype(y.dtype)
    count = jnp.minimum(jnp.log2(accepted), accepted / (state.constants.draws_per_component * dim))
    count = jnp.floor(jnp.maximum(count, 1))
    offsets = y - (weights * y).sum(1, keepdims=True)
    widths = jnp.sqrt((weights * offsets**2).sum(1)) / count ** (1 / dim)
    first = old.gaussians.replace(
        mean=jnp.broadcast_to(y[:, weights.argmax()], old.gaussians.mean.shape),
        factor=jnp.broadcast_to(jnp.diag(widths), old.gaussians.factor.shape),
        count=jnp.ones((), jnp.int32),
    )
    first = keep_in_range(first.weighted(jnp.ones_like(first.weights)), *old.box)
    return add_seeds(seed, first, y, weights, count.astype(jnp.int32))


def _add_missed_modes(gaussians: Gaussians, modes: Modes) -> Gaussians:
    """Add each mode that no component is both near enough and wide enough to cover."""
    widths = gaussians.widths[..., None]
    near = jnp.abs(modes.peaks.T - gaussians.mean[..., None]) < _REACH * widths
    reached = ((near & (widths >= modes.reach.T)).all(1) & gaussians.live[:, None]).any(0)
    log_share = jnp.where(reached, -jnp.inf, modes.log_mass - modes.log_mass[0])
    slots = len(gaussians.mean)
    return add_peaks(gaussians, modes.peaks.T, modes.factors, log_share, slots // 2, slots)[0]
