"""Easy Rejection Sampling, with a checked bound.

After a survey of the domain, each round of adaptation does this:

1. Explore: evaluate a batch from the candidate mixture and from a widened copy of it.
2. Bound: take the largest f/g on the cache, and climb from there.
3. Keep the candidate only if its bound is the lowest so far.
4. Stop if another round would not pay for itself. Otherwise
5. Refit: add components where they are needed, run EM, and refine.

No draw is made until adaptation has stopped. If a later proposal raises the bound by much,
adaptation starts again and the call's draws are made anew.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.bits import random_words, spread_words
from jaxrs.core.kernel import nan_beside_mass
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target, fold_rows
from jaxrs.methods.ers.bound import ascend
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import add_seeds, drop_idle_shear
from jaxrs.methods.ers.modes import add_peaks, no_gaussians
from jaxrs.methods.ers.proposal import WarpedMixture
from jaxrs.methods.ers.refine import Schedule, fit, keep_in_range
from jaxrs.proposals.mixture import CHUNK, Gaussians, Mixture, diagonal
from jaxrs.proposals.tails import HeavyTails
from jaxrs.proposals.warp import Warp
from jaxrs.search.climb import Climbers
from jaxrs.search.survey import spacing, survey, triangular_factors

_MAX_ROUNDS = 48
_WITNESS_ROUNDS = 16  # how many rounds' worst points stay in the cache
_EM_STEPS = 15
_MARGIN = 1e-3  # added to the log bound
_THAW = math.log(2)  # a rise of the log bound past this sends the sampler back to adapt
_MAX_CELL_MASS = 3.3e-4  # the mass on one float, as a root mean square
DEBUG = False


@dataclasses.dataclass(frozen=True)
class Sizes:
    capacity: int  # components
    batch: int  # evaluations in a round
    batches: int  # rounds that the cache holds
    lanes: int  # climbers
    steps: int  # of refinement

    @property
    def witnesses(self) -> int:
        """Where the climbers' points start in the cache."""
        return self.batch * self.batches


_SIZES = {
    1: Sizes(32, 512, 4, 8, 400),
    2: Sizes(64, 1024, 4, 16, 400),
    3: Sizes(64, 2048, 4, 32, 250),
    4: Sizes(64, 4096, 3, 32, 150),
    5: Sizes(128, 8192, 2, 64, 100),
}


class State(Pytree):
    candidate: Mixture
    cache: Cache
    rounds: Array
    stalls: Array  # rounds in a row that gained little
    log_rate: Array  # the estimated acceptance rate of the best mixture
    checked_bound: Array  # the log bound when adaptation last stopped
    horizon: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a mixture proposal refined to lower the largest f/g.

    It assumes nothing of the density and needs no gradient. Its bound is found by search, so it
    can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default 32 in 1-D, rising to 128 from 5-D.
        refine_steps: optimiser steps in each refinement; by default 400, falling to 100 from 5-D.

    Reference: Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient Refined
    Proposals", 2023.
    """

    max_components: int | None = None
    refine_steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_components", "refine_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise ValueError(f"{name} must be a positive integer or None, not {value!r}.")

    @staticmethod
    def paper() -> "ERS":
        """ERS with the paper's start, settings and running maximum, for comparison."""
        from jaxrs.methods.ers.paper import PaperERS

        return PaperERS()

    @property
    def guarantee(self) -> str:
        return "empirical"

    def horizon(self, n: int | None) -> int:
        return 1_000_000 if n is None or n > 300_000 else 100_000

    def init(self, seed: Array, target: Target, horizon: int) -> Sampler:
        dim, sizes = target.dim, self._sizes(target.dim)
        found = survey(seed, target)
        main = found.log_mass.argmax()
        warp = Warp.for_target(
            target,
            found.tails.pole,
            found.tails.heavy,
            centre=found.peaks[:, main],
            scale=2 * jnp.abs(found.factors[main]).max(1),
        )
        lower, upper = warp.box()
        peaks, log_slope = warp.forward(found.peaks)
        gaussians = add_peaks(
            no_gaussians(sizes.capacity, dim, _min_tail_share(dim), peaks[:, main]),
            peaks,
            found.factors * jnp.exp(log_slope).T[..., None],
            found.log_mass - found.log_mass[main],
            most=max(self._most_components(dim) // 2, 1),
        )
        gaussians = keep_in_range(drop_idle_shear(gaussians, 1e3, lower, upper), lower, upper)
        mixture = Mixture.of(gaussians, _tails_around(gaussians, lower, upper), lower, upper)

        # The scan waits in the slots that the last batches will take.
        cache = Cache.empty(dim, sizes.witnesses + _WITNESS_ROUNDS * sizes.lanes, target.dtype)
        y, log_slope = warp.forward(found.points)
        log_f = found.log_f - fold_rows(jnp.add, log_slope)
        zero = jnp.zeros((), jnp.int32)
        state = State(
            candidate=mixture,
            cache=cache.write(sizes.witnesses - len(log_f), y, log_f),
            rounds=zero,
            stalls=zero,
            log_rate=jnp.asarray(-jnp.inf, target.dtype),
            checked_bound=jnp.asarray(jnp.inf, target.dtype),
            horizon=jnp.asarray(horizon, target.dtype),
        )
        proposal = WarpedMixture(warp=warp, mixture=mixture)
        return found.charge(self.new_sampler(target, proposal, jnp.inf, state, ready=False))

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        target, state, warp = sampler.target, sampler.state, sampler.proposal.warp
        dim, sizes, candidate = target.dim, self._sizes(target.dim), state.candidate
        words = random_words(seed, 0, (dim + 1 + sizes.capacity,))
        spent = sampler.num_evals

        # 1. Explore.
        pair = jax.tree.map(lambda *both: jnp.stack(both), candidate, _widened(candidate))
        halves = spread_words(words[: dim + 1], sizes.batch).reshape(dim + 1, 2, -1)
        y, inside = jax.vmap(Mixture.draw, (0, 1), (1, 0))(pair, halves)
        x, y, log_slope = warp.settle(y.reshape(dim, -1))
        raw = target.raw(x)
        log_f = target.clean(x, raw) - log_slope
        sampler = sampler.fail(log_f.max() == jnp.inf, Status.INFINITE_DENSITY, x[:, log_f.argmax()])
        first = state.rounds % sizes.batches * sizes.batch
        cache = state.cache.write(first, y, log_f)

        trio = jax.tree.map(
            lambda two, best: jnp.concatenate([two, best[None]]), pair, sampler.proposal.mixture
        )
        log_g = lax.map(lambda mixture: mixture.log_density(cache.y), trio)
        own, wide = lax.dynamic_slice_in_dim(log_g[:2], first, sizes.batch, 1)
        log_q = jnp.where(inside.ravel(), jnp.logaddexp(own, wide) - math.log(2), jnp.inf)
        log_evidence, effective = _weigh(log_f - log_q)
        cache = cache.write(first, y, log_f, log_f - log_q + jnp.log(effective))
        nan_point = nan_beside_mass(x, raw - log_slope, jnp.where(inside.ravel(), own, jnp.inf))

        # 2. Bound. The survey's own mixture is only a start, and is not worth the climb.
        fitted = state.rounds > 0
        log_ratio = cache.log_f - log_g[0]
        gap = log_ratio.max() - log_evidence
        climbers, climb_evals = ascend(
            target,
            WarpedMixture(warp=warp, mixture=candidate),
            cache.y,
            log_ratio,
            sizes.lanes,
            log_evidence,
            max_sweeps=jnp.where(gap > 1, 8, jnp.where(fitted, 3, 0)),
        )
        peaks_log_g = lax.map(lambda mixture: mixture.log_density(climbers.points), trio)
        peaks_log_f = climbers.values + peaks_log_g[0]
        slot = sizes.witnesses + state.rounds % _WITNESS_ROUNDS * sizes.lanes
        cache = cache.write(slot, climbers.points, peaks_log_f)

        # 3. Keep the better of the two, each held to every point seen.
        rounding = 4 * spacing(log_evidence)
        bound = jnp.where(fitted, climbers.values.max() + _MARGIN + rounding, jnp.inf)
        old_bound = jnp.maximum((cache.log_f - log_g[2])[: sizes.witnesses].max(), (peaks_log_f - peaks_log_g[2]).max())
        old_bound = jnp.maximum(old_bound + _MARGIN + rounding, sampler.log_bound)
        best, bound = select(
            bound < old_bound, (candidate, bound), (sampler.proposal.mixture, old_bound)
        )

        # 4. Stop?
        sampler = sampler.spend(sizes.batch + climb_evals)
        log_rate = jnp.minimum(log_evidence - bound, 0.0)
        gained = log_rate - state.log_rate > 0.15 * -log_rate
        stalls = jnp.where(gained | ~fitted, 0, state.stalls + 1)
        waste = state.horizon * jnp.expm1(-log_rate)
        patience = jnp.where(log_rate > -0.7, 2, jnp.where(log_rate > -3, 3, 8))
        done = (0.25 * waste < sampler.num_evals - spent) | (stalls >= patience)
        done = fitted & (done | (state.rounds >= _MAX_ROUNDS))
        if DEBUG:
            jax.debug.print("r{} K={} Z={:.3f} ess={:.2f} pre={:.3f} cand={:.3f} best={:.3f} tail={:.3f} climb={}", state.rounds, candidate.gaussians.count, log_evidence, effective / sizes.batch, -gap, log_evidence - climbers.values.max(), log_rate, candidate.gaussians.tail_share, climb_evals)

        # 5. Refit.
        def refit() -> Mixture:
            count = candidate.gaussians.count
            mismatch = _mismatch(log_f - own, log_f - log_q)
            halved = log_rate > 0.5 * state.log_rate
            grow = fitted & ~(halved & (state.rounds > 1)) & (mismatch > 0.02)
            wanted = jnp.where(grow | (dim <= 2) & ~fitted, jnp.maximum(2 * count, 8 if dim <= 2 else 4), count)
            wanted = jnp.minimum(wanted, self._most_components(dim))
            weights = _em_weights(cache.log_weight, dim)
            gaussians = add_seeds(words[dim + 1 :], candidate, cache.y, weights, wanted)
            gaussians = _patched(gaussians, climbers, peaks_log_f, log_evidence)
            em_steps = jnp.where((wanted > count) | (mismatch > 0.1) | ~fitted, _EM_STEPS, 0)
            lower, upper = candidate.lower, candidate.upper
            start = candidate.replace(tails=_tails_around(candidate.gaussians, lower, upper))
            gaussians = keep_in_range(gaussians, lower, upper)
            return fit(start, gaussians, cache, weights, em_steps, self._schedule(dim))[0]

        coarse, where = _too_coarse(best.gaussians, warp)
        sampler = sampler.fail(done & coarse, Status.LOW_PRECISION, where)
        state = state.replace(
            candidate=lax.cond(done | ~sampler.ok, lambda: best, refit),
            cache=cache,
            rounds=state.rounds + 1,
            stalls=stalls,
            log_rate=log_rate,
            checked_bound=bound,
        )
        return sampler.replace(
            proposal=WarpedMixture(warp=warp, mixture=best),
            log_bound=bound,
            state=state,
            ready=done,
            nan_point=jnp.where(done & jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point),
        )

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state, target = sampler.state, sampler.target
        thaw = (sampler.log_bound > state.checked_bound + _THAW) & (state.rounds < 2 * _MAX_ROUNDS)
        return sampler.replace(ready=~thaw), thaw

    def _most_components(self, dim: int) -> int:
        return self.max_components or _SIZES[min(dim, 5)].capacity

    def _sizes(self, dim: int) -> Sizes:
        capacity = -(-self._most_components(dim) // CHUNK) * CHUNK
        return dataclasses.replace(_SIZES[min(dim, 5)], capacity=capacity)

    def _schedule(self, dim: int) -> Schedule:
        return Schedule(
            steps=self.refine_steps or self._sizes(dim).steps,
            sharpness=(5.0 / dim**0.5, 400.0 / dim**1.5),
            learning_rate=(0.03, 0.002),
            min_tail_share=_min_tail_share(dim),
            shear=True,
        )


def _min_tail_share(dim: int) -> float:
    return 0.002 * dim


def _tails_around(gaussians: Gaussians, lower: Array, upper: Array) -> HeavyTails:
    """A defensive component about the heaviest Gaussian, wide enough to reach the others."""
    weights = gaussians.weights
    centre = jnp.clip(gaussians.mean[weights.argmax()], lower, upper)
    reach = jnp.abs(gaussians.mean - centre) + jnp.abs(gaussians.factor).max(2)
    scale = jnp.where(gaussians.live[:, None], weights[:, None] * reach, 0.0).sum(0)
    return HeavyTails.on(centre, 4 * scale, lower, upper)


def _widened(mixture: Mixture) -> Mixture:
    gaussians = mixture.gaussians
    gaussians = gaussians.replace(
        factor=gaussians.factor * (1 + 1.2 / len(mixture.lower) ** 0.5),
        log_weight=0.3 * gaussians.log_weight,
        tail_share=jnp.maximum(gaussians.tail_share, 0.15),
    )
    return mixture.refitted(gaussians)


def _weigh(log_weight: Array) -> tuple[Array, Array]:
    top = jnp.maximum(log_weight.max(), -1e30)
    weight = jnp.exp(log_weight - top)
    total = jnp.maximum(weight.sum(), 1.0)
    return top + jnp.log(total / len(weight)), total**2 / jnp.maximum((weight**2).sum(), 1.0)


def _mismatch(log_ratio: Array, log_weight: Array) -> Array:
    weight = jnp.exp(log_weight - log_weight.max())
    log_ratio = jnp.where(weight > 0, log_ratio - log_weight.max(), 0.0)
    return (weight * log_ratio).sum() / weight.sum() - jnp.log(weight.mean())


def _em_weights(log_weight: Array, dim: int) -> Array:
    relative = jnp.maximum(log_weight - log_weight.max(), -1e30)
    cap = lax.top_k(relative.astype(jnp.float32), 8 * (dim + 1))[0][-1].astype(relative.dtype)
    weights = jnp.where(log_weight > -jnp.inf, jnp.exp(jnp.minimum(relative - cap, 0.0)), 0.0)
    return weights / jnp.maximum(weights.sum(), 1e-30)


def _patched(gaussians: Gaussians, climbers: Climbers, log_f: Array, log_evidence: Array) -> Gaussians:
    factors = triangular_factors(climbers.steps, spacing(climbers.points))
    dim = len(climbers.points)
    log_share = log_f + jnp.log(diagonal(factors)).sum(1) + dim * 0.92 - log_evidence
    log_share = jnp.where(climbers.values - log_evidence > 2 + dim / 2, jnp.minimum(log_share, 0.0), -jnp.inf)
    return add_peaks(gaussians, climbers.points, factors, log_share, most=4)


def _too_coarse(gaussians: Gaussians, warp: Warp) -> tuple[Array, Array]:
    y, widths, weights = gaussians.mean.T, gaussians.widths.T, gaussians.weights
    x = warp.inverse(y)
    y, log_slope = warp.forward(x)
    cell = jnp.maximum(spacing(y), spacing(x) * jnp.exp(log_slope))
    z = (y[:, :, None] - gaussians.mean.T[:, None]) / widths[:, None]
    height = (weights / widths[:, None] * jnp.exp(-(z**2) / 2)).sum(2) / math.sqrt(2 * math.pi)
    squares = jnp.where(gaussians.live, weights * jnp.minimum(cell * height, 1.0) ** 2, 0.0)
    return squares.sum(1).max() > _MAX_CELL_MASS**2, x[:, squares.max(0).argmax()]
