"""ERS with the paper's settings (Algorithm 1), for comparison.

It draws as it adapts, under the largest ratio seen so far, with no defensive component and no
ascent on the ratio. The paper's start can drop a whole mode, so the mode search checks it.

Theorem 3.1 needs each new proposal's bound to be its largest ratio at every point seen. So the
cache is never overwritten while it is in use: once it is full, the proposal stays as it is.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.bits import fold, random_words
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, branch
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_gradient
from jaxrs.methods.ers.components import add_peaks, frame_tails, no_gaussians
from jaxrs.methods.ers.em import add_seeds, drop_idle_shear, maximise
from jaxrs.methods.ers.moments import moments, split_moments
from jaxrs.methods.ers.points import Points, worst_of_groups, written
from jaxrs.methods.ers.refine import keep_in_range, refine_diagonal
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture
from jaxrs.runtime.jit import jit
from jaxrs.runtime.phases import frequent_phase, when
from jaxrs.search.design import Design
from jaxrs.search.findings import Findings, search, usual_config
from jaxrs.search.modes import Modes

_BLOCK = 512
_CACHE_BLOCKS = 512
_PART_BLOCKS = 8  # of the cache, whose ratios are found at once
_REACH = 3.0  # a mode this many standard deviations from every first component has been missed


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The settings for fitting a new mixture.

    Attributes:
        sample: how many cached points a fit uses, for each dimension up to 4.
        worst: how many of those are the points of highest ratio. Many more would skew the loss.
        stratum: each of the other points represents this many cached neighbours.
        em_steps: the steps of EM that start the fit.
        refine_steps: the steps of AdaBelief that follow, as in the paper.
        learning_rate: that of AdaBelief, as in the paper.
    """

    sample: int = 1024
    worst: int = 16
    stratum: int = 32
    em_steps: int = 20
    refine_steps: int = 800
    learning_rate: float = 0.1


class Constants(Pytree):
    """The paper's hard-coded numbers. They are data, so that its ablation compiles once."""

    batch: Array  # a batch has this many points, times log(K + 1)
    inflation: Array  # of the lowest batch supremum, after each batch
    growth: Array  # a new mixture is fitted when the draws have grown by this share
    accepted_weight: Array  # in EM, against 1 for a rejected point
    draws_per_component: Array  # at least, for each dimension


PAPERS_CONSTANTS = {
    "batch": 500,
    "inflation": 0.05,
    "growth": 0.5,
    "accepted_weight": 10,
    "draws_per_component": 15,
}


class State(Pytree):
    constants: Constants
    cache: Points  # the paper's A and R
    blocks: Array  # in the cache
    accepted: Array
    accepted_at_fit: Array
    batch_blocks: Array  # so far in this batch
    batch_supremum: Array  # so far, as a log
    lowest_supremum: Array  # the log of the paper's C_low

    def wants_refit(self, count: Array) -> Array:
        """Line 15, for a mixture of `count` components."""
        accepted, before, count = (
            number.astype(self.cache.y.dtype)
            for number in (self.accepted, self.accepted_at_fit, count)
        )
        return (accepted > (1 + self.constants.growth) * before) | (jnp.log(accepted) > 2 * count)


class Proposal(Pytree):
    mixture: Mixture

    @property
    def num_words(self) -> int:
        return self.mixture.lower.shape[-1] + 1

    def propose(self, words: Array) -> tuple[Array, Array]:
        x = self.mixture.draw(words)
        x = jnp.fmin(jnp.fmax(x, self.mixture.lower[:, None]), self.mixture.upper[:, None])
        return x, self.mixture.log_density(x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperERS(Method):
    """What `ERS.paper()` returns. It needs a differentiable density."""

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
        from jaxrs.methods.ers.fista import first_components  # jaxopt is slow to import

        dim, box = target.dim, target.interior()
        means, scale, count, num_evals = first_components(fold(seed, 1), target)
        # FISTA's unit steps diverge on some densities. The search's modes then stand alone.
        sound = (jnp.isfinite(scale) & (scale > 0)).all()
        means, scale = jnp.where(sound, means, found.modes.peaks[0]), jnp.where(sound, scale, 1.0)
        capacity = max(32, -(-len(means) // CHUNK) * CHUNK)
        gaussians = no_gaussians(capacity, dim, 0.0, means[0])
        gaussians = gaussians.replace(
            mean=gaussians.mean.at[: len(means)].set(means),
            factor=gaussians.factor * scale[None, None],
            weights=(count * sound > np.arange(capacity)) / count.astype(target.dtype),
            count=count * sound,
        )
        gaussians = drop_idle_shear(_add_missed_modes(gaussians, found.modes), None, *box)
        gaussians = frame_tails(keep_in_range(gaussians, *box), *box)
        proposal = Proposal(mixture=Mixture.of(gaussians, *box))

        points, log_g = proposal.propose(random_words(seed, 0, (dim + 1, _BLOCK)))
        design = Design.at(found.target, points)
        log_f, zero = design.log_f[:_BLOCK], jnp.zeros((), jnp.int32)
        nothing = jnp.full(_BLOCK * _CACHE_BLOCKS, -jnp.inf, target.dtype)
        cache = Points(
            y=jnp.zeros((dim, len(nothing)), target.dtype), log_f=nothing, log_weight=nothing
        )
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
        """Lines 7 to 15: keep the block, and at the end of a batch decide whether to refine."""
        state, constants = sampler.state, sampler.state.constants
        log_f = sampler.target.clean(trial.points, trial.log_f)
        log_weight = log_f + jnp.where(accepted, jnp.log(constants.accepted_weight), 0.0)
        first = state.blocks * _BLOCK
        room = first < len(state.cache.log_f)

        count = sampler.proposal.mixture.gaussians.count
        size = constants.batch * jnp.log1p(count.astype(log_f.dtype))
        breached = (trial.log_ratio > 0).any()
        ends = breached | (state.batch_blocks + 1 >= jnp.round(size / _BLOCK).astype(jnp.int32))
        supremum = jnp.maximum(state.batch_supremum, (log_f - trial.log_g).max())
        harder = breached | (supremum > state.lowest_supremum)
        lowest = jnp.minimum(state.lowest_supremum + jnp.log1p(constants.inflation), supremum)
        state = state.replace(
            cache=written(
                state.cache, first, Points(y=trial.points, log_f=log_f, log_weight=log_weight)
            ),
            blocks=state.blocks + room.astype(jnp.int32),
            accepted=state.accepted + (accepted & room).sum(dtype=jnp.int32),
            batch_blocks=jnp.where(ends, 0, state.batch_blocks + 1),
            batch_supremum=jnp.where(ends, -jnp.inf, supremum),
            # A batch that met no mass would hold C_low at 0 for ever.
            lowest_supremum=jnp.where(ends & (supremum > -jnp.inf), lowest, state.lowest_supremum),
        )
        due = room & ends & (harder | state.wants_refit(count))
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
    """Lines 16 to 24: refine the mixture, and with `refit` a new one, and keep the lowest bound."""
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
    """At every point seen. Empty slots keep their -inf, and cost nothing."""

    def add_part(part: Array, log_ratios: Array) -> Array:
        first = part * _BLOCK * _PART_BLOCKS
        y, log_f = (
            lax.dynamic_slice_in_dim(array, first, _BLOCK * _PART_BLOCKS, array.ndim - 1)
            for array in (state.cache.y, state.cache.log_f)
        )
        return lax.dynamic_update_slice_in_dim(log_ratios, log_f - mixture.log_density(y), first, 0)

    return lax.fori_loop(np.int32(0), -(-state.blocks // _PART_BLOCKS), add_part, state.cache.log_f)


def _even_sample(state: State, size: int) -> Array:
    """Indices of cached points at even quantiles of the first coordinate, for a less noisy loss."""
    y = state.cache.y
    filled = jnp.minimum(state.blocks * _BLOCK, y.shape[1]).astype(y.dtype)
    pool = (jnp.linspace(0, 1, size * _Fit.stratum, False, dtype=y.dtype) * filled).astype(
        jnp.int32
    )
    return pool[jnp.argsort(y[0, pool])[_Fit.stratum // 2 :: _Fit.stratum]]


def _seeded(seed: Array, old: Mixture, y: Array, weights: Array, state: State) -> Gaussians:
    """The start of line 16's EM: K' narrow components, placed by k-means++."""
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
