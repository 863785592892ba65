"""ERS with the paper's settings (Algorithm 1), for comparison.

It draws as it adapts, under the largest ratio seen so far, with no defensive component and no
ascent on the ratio. The paper's start can drop a whole mode, so a survey of the domain checks it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import fold, random_words
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_gradient
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import add_seeds, drop_idle_shear
from jaxrs.methods.ers.modes import add_peaks, frame_tails, no_gaussians
from jaxrs.methods.ers.refine import Schedule, fit, keep_in_range
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture
from jaxrs.search.design import Design
from jaxrs.search.modes import Modes
from jaxrs.search.survey import survey

_BATCH = 512
_CACHE_BATCHES = 8  # the first half of the cache is kept for good
_GROWTH = 1.5  # the mixture is fitted again when the draws have grown by this factor
_ACCEPTED_WEIGHT = 10.0
_EM_STEPS = 20
_MAX_ROUNDS = 64
_REACH = 3.0  # a mode this many standard deviations from every first component has been missed
_SCHEDULE = Schedule(
    steps=800,
    sharpness=(1.0, 1.0),
    learning_rate=(0.1, 0.1),
    min_tail_share=0.0,
    shear=False,
    group=1,
    memory=0.999,
)


class State(Pytree):
    cache: Cache
    batches: Array
    accepted: Array
    accepted_at_fit: Array
    rounds: Array


class Proposal(Pytree):
    mixture: Mixture

    @property
    def num_words(self) -> int:
        return self.mixture.lower.shape[-1] + 1

    def propose(self, words: Array) -> tuple[Array, Array]:
        x, _ = self.mixture.draw(words)
        x = jnp.fmin(jnp.fmax(x, self.mixture.lower[:, None]), self.mixture.upper[:, None])
        return x, self.mixture.log_density(x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperERS(Method):
    """What `ERS.paper()` returns. It needs a differentiable density."""

    @property
    def reads_code(self) -> bool:
        return True

    @property
    def guarantee(self) -> str:
        return "empirical"

    def check(self, target: Target) -> None:
        check_gradient(self, target)

    def horizon(self, n: int | None) -> int:
        return 0

    @property
    def training_draws(self) -> int:
        return 100_000

    def block_size(self, n: int) -> int:
        return _BATCH

    def init(self, seed: Array, target: Target, horizon: int) -> Sampler:
        from jaxrs.methods.ers.fista import first_components  # jaxopt is slow to import

        found = survey(fold(seed, 2), target)
        dim, box = target.dim, target.interior()
        means, scale, count, num_evals = first_components(fold(seed, 1), target)
        # FISTA's unit steps diverge on some densities. The survey's modes then stand alone.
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

        points, log_g = proposal.propose(random_words(seed, 0, (dim + 1, _BATCH)))
        design = Design.at(found.target, points)
        log_f, zero = design.log_f[:_BATCH], jnp.zeros((), jnp.int32)
        cache = Cache.empty(dim, _BATCH * _CACHE_BATCHES, target.dtype)
        cache = cache.write(0, points, log_f).weigh(0, log_f)
        state = State(
            cache=cache, batches=zero + 1, accepted=zero, accepted_at_fit=zero, rounds=zero
        )
        sampler = self.new_sampler(target, proposal, (log_f - log_g).max(), state)
        return design.charge(found.charge(sampler.spend(num_evals)))

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, bool]:
        state, half = sampler.state, _CACHE_BATCHES // 2
        log_f = sampler.target.clean(trial.points, trial.log_f)
        log_weight = log_f + jnp.where(accepted, np.log(_ACCEPTED_WEIGHT).item(), 0.0)
        slot = jnp.where(state.batches < half, state.batches, half + state.batches % half)
        first = slot * _BATCH
        state = state.replace(
            cache=state.cache.write(first, trial.points, log_f).weigh(first, log_weight),
            batches=state.batches + 1,
            accepted=jnp.minimum(state.accepted + accepted.sum(dtype=jnp.int32), 2**30),
        )
        due = (_grown(state) | (trial.log_ratio > 0).any()) & (state.rounds < _MAX_ROUNDS)
        return sampler.replace(state=state, ready=~due), False

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        state, old = sampler.state, sampler.proposal.mixture
        cache, refit = state.cache, _grown(state)
        accepted = jnp.maximum(state.accepted, 2).astype(cache.y.dtype)
        count = jnp.minimum(jnp.log2(accepted), accepted / (15 * len(cache.y))).astype(jnp.int32)
        weights = jnp.exp(cache.log_weight - cache.log_weight.max())
        weights /= weights.sum()
        grown = add_seeds(seed, old.gaussians, cache.y, weights, jnp.where(refit, count, 0))
        em_steps = jnp.where(refit, _EM_STEPS, 0)
        gaussians, bound = fit(grown, old.lower, old.upper, cache, weights, em_steps, _SCHEDULE)
        better = bound <= sampler.log_bound
        mixture = select(better, Mixture.of(gaussians, old.lower, old.upper), old)
        return sampler.replace(
            proposal=Proposal(mixture=mixture),
            log_bound=jnp.where(better, bound, sampler.log_bound),
            ready=jnp.asarray(True),
            state=state.replace(
                accepted_at_fit=jnp.where(refit, state.accepted, state.accepted_at_fit),
                rounds=state.rounds + 1,
            ),
        )


def _add_missed_modes(gaussians: Gaussians, modes: Modes) -> Gaussians:
    distance = jnp.abs(modes.peaks.T - gaussians.mean[..., None]) / gaussians.widths[..., None]
    reached = ((distance < _REACH).all(1) & gaussians.live[:, None]).any(0)
    log_share = jnp.where(reached, -jnp.inf, modes.log_mass - modes.log_mass[0])
    slots = len(gaussians.mean)
    return add_peaks(gaussians, modes.peaks.T, modes.factors, log_share, slots // 2, slots)[0]


def _grown(state: State) -> Array:
    return state.accepted.astype(float) > _GROWTH * state.accepted_at_fit.astype(float)
