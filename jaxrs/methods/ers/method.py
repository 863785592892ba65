"""Easy Rejection Sampling, with a checked bound.

A survey of the domain gives the first candidate mixture. Each round then does this:

1. Explore: evaluate a batch from the candidate and from a widened copy of it.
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

from jaxrs.core.arrays import fold_rows, spacing
from jaxrs.core.kernel import nan_beside_mass
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree, branch, update_if
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers.bound import ascend
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import add_seeds, drop_idle_shear, em_weights
from jaxrs.methods.ers.explore import explore, on_the_brink, too_coarse, weigh, widened
from jaxrs.methods.ers.modes import add_peaks, frame_tails, missed, no_gaussians, patch
from jaxrs.methods.ers.plan import MAX_ROUNDS, SHORT_RUN, WITNESS_ROUNDS, Plan
from jaxrs.methods.ers.proposal import WarpedMixture
from jaxrs.methods.ers.refine import fit, keep_in_range
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.warp import Warp
from jaxrs.search.climb import Climbers
from jaxrs.search.survey import Survey, survey

_EM_STEPS = 15
_EM_MISMATCH = 0.1  # nats of KL divergence under which EM would only undo the last refinement
_MARGIN = 1e-3  # added to the log bound
_STALL = 0.15  # a round stalls if it gains less than this share of the log rate
_SURPRISE = 0.4  # nats between two bounds that count as a real difference
_MANY_PATCHES = 12
_MAX_BRINK_MASS = 1e-3
_ENDLESS_BRINK_MASS = 0.04  # mass that is the same in every e-fold of radius has more than this
_THAW = math.log(2)  # a rise of the log bound past this sends the sampler back to adapt


class State(Pytree):
    """What adaptation carries from round to round."""

    candidate: Gaussians
    rechecking: Array  # the candidate is the best mixture again, up for a last check
    cache: Cache
    log_ratio: Array  # log f/g on the cache, for the candidate last checked
    climbers: Climbers  # the peaks of that ratio
    missed_height: Array  # the normalised log density at each that needs a component, else -inf
    surprised: Array  # climbing found much that the cache did not show
    log_evidence: Array
    checked_bound: Array  # the log bound after the last round
    gain: Array  # how far that round lowered it
    rounds: Array
    stalls: Array  # rounds in a row that gained little
    horizon: Array
    brinks: Array | None = None  # as in `Tails`; None in a file saved without them

    @property
    def log_rate(self) -> Array:
        """The estimated log acceptance rate of the best mixture."""
        return jnp.minimum(self.log_evidence - self.checked_bound, 0.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a mixture proposal refined to lower the largest f/g.

    It assumes nothing of the density and needs no gradient. Its bound is found by search, so it
    can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default 32 in 1-D, rising to 192 from 6-D.
        refine_steps: optimiser steps in each refinement; by default 400, falling to 150 from 4-D.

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
    def paper() -> Method:
        """ERS with the paper's start, settings and running maximum, for comparison only.

        The paper's start can drop a whole mode, so the search that `ERS()` makes checks it.
        """
        from jaxrs.methods.ers.paper import PaperERS

        return PaperERS()

    @property
    def guarantee(self) -> str:
        return "empirical"

    def horizon(self, n: int | None) -> int:
        if n is None or n > 300_000:
            return 1_000_000
        return 100_000 if n > 100 else SHORT_RUN

    def init(self, seed: Array, target: Target, horizon: int) -> Sampler:
        dim, dtype, plan = target.dim, target.dtype, self._plan(target)
        found = survey(seed, target)
        main = found.log_mass.argmax()
        scale = 2 * jnp.abs(found.factors[main]).max(1)
        # A few more components cover exponential tails in one or two dimensions, but not in many.
        heavy = found.tails.heavy | (found.tails.slow & (dim > 2))
        joint = found.tails.joint & (found.tails.joint & heavy).any()
        warp = Warp.for_target(target, found.tails.pole, heavy, joint, found.peaks[:, main], scale)
        lower, upper = warp.box()
        peaks, log_slopes, cache = _cache_survey(found, warp, plan)
        gaussians = add_peaks(
            no_gaussians(plan.capacity, dim, plan.min_tail_share, peaks[:, main]),
            peaks,
            found.factors * jnp.exp(log_slopes).T[..., None],
            found.log_mass - found.log_mass[main],
            most=max(plan.components * 3 // 4, 1),
            slots=plan.components,
        )
        if horizon == SHORT_RUN:
            # Too wide a proposal is seldom so bad that a few draws would repay a fit.
            gaussians = widened(gaussians).replace(weights=gaussians.weights)
        gaussians = keep_in_range(drop_idle_shear(gaussians, 1e3, lower, upper), lower, upper)
        gaussians = frame_tails(gaussians, lower, upper)

        zero, lanes = jnp.zeros((), dtype), jnp.zeros(plan.lanes, dtype)
        state = State(
            candidate=gaussians,
            rechecking=jnp.zeros((), bool),
            cache=cache,
            log_ratio=jnp.zeros_like(cache.log_f),
            climbers=Climbers(
                points=jnp.zeros((dim, plan.lanes), dtype),
                values=lanes,
                steps=jnp.zeros((dim, dim, plan.lanes), dtype),
            ),
            missed_height=lanes,
            surprised=jnp.zeros((), bool),
            log_evidence=zero,
            checked_bound=zero + jnp.inf,
            gain=zero,
            rounds=jnp.zeros((), jnp.int32),
            stalls=zero,
            horizon=zero + horizon,
            brinks=found.tails.brinks,
        )
        # The first round fills in the tables.
        tables = jax.eval_shape(Mixture.of, gaussians, lower, upper)
        mixture = jax.tree.map(jnp.zeros_like, tables)
        mixture = mixture.replace(gaussians=gaussians, lower=lower, upper=upper)
        proposal = WarpedMixture(warp=warp, mixture=mixture)
        return found.charge(self.new_sampler(target, proposal, jnp.inf, state, ready=False))

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        target, state, plan = sampler.target, sampler.state, self._plan(sampler.target)
        warp, best = sampler.proposal.warp, sampler.proposal.mixture
        trio = jax.vmap(Mixture.of, (0, None, None))(
            _stack(state.candidate, widened(state.candidate), best.gaussians),
            best.lower,
            best.upper,
        )

        # 1. Explore.
        pair = _take(trio, slice(2))
        batch = explore(seed, target, warp, pair, plan.batch, sampler.violation_point)
        first = state.rounds % plan.batches * plan.batch
        cache = state.cache.write(first, batch.y, batch.log_f)
        log_g = jax.vmap(Mixture.log_density, (0, None))(trio, cache.y)
        log_own, log_wide = lax.dynamic_slice_in_dim(log_g[:2], first, plan.batch, 1)
        log_evidence, log_weight = weigh(batch, log_own, log_wide)
        log_ratios = cache.log_f - log_g
        cached_bound, _, cached_best_bound = log_ratios.max(1)

        # 2. Bound.
        candidate = WarpedMixture(warp=warp, mixture=_take(trio, 0))
        sweeps = jnp.where(cached_bound - log_evidence > 1, 8, 3)
        climbers, peak_log_f, climb_evals = ascend(
            target, candidate, cache.y, log_ratios[0], plan.lanes, log_evidence, sweeps
        )
        needy = missed(candidate.mixture, climbers, peak_log_f, log_evidence)
        slot = plan.witnesses + state.rounds % WITNESS_ROUNDS * plan.lanes
        cache = cache.weigh(first, log_weight).write(slot, climbers.points, peak_log_f)

        # 3. Keep the better of the two, each held to every point seen.
        margin = _MARGIN + 4 * spacing(log_evidence)
        bound = climbers.values.max() + margin
        old_bound = jnp.maximum(cached_best_bound + margin, sampler.log_bound)
        kept = state.rechecking | (bound < old_bound)
        bound = jnp.where(
            state.rechecking, jnp.maximum(bound, old_bound), jnp.minimum(bound, old_bound)
        )
        best = branch(kept, candidate.mixture, best)

        # 4. Stop, but only on a mixture that has just been climbed.
        log_rate, gain = jnp.minimum(log_evidence - bound, 0.0), old_bound - bound
        moved = (gain > -_STALL * log_rate) | (bound > state.checked_bound + _THAW / 2)
        promising = cached_bound < bound - _SURPRISE
        stalls = jnp.where(moved, 0, state.stalls + jnp.where(promising, 0.34, 1))
        evals = plan.batch + climb_evals
        worth_it = plan.worth_a_round(log_rate, stalls, best.gaussians.count, evals, state.horizon)
        enough = ~worth_it | (state.rounds >= MAX_ROUNDS)
        ready = enough & kept

        highest = batch.log_f.argmax()
        infinite = batch.log_f[highest] == jnp.inf
        sampler = sampler.spend(evals).fail(infinite, Status.INFINITE_DENSITY, batch.x[:, highest])
        if state.brinks is not None:
            share, where = on_the_brink(batch, log_weight, state.brinks)
            sampler = sampler.fail(share > _ENDLESS_BRINK_MASS, Status.NOT_INTEGRABLE, where)
            sampler = sampler.fail(ready & (share > _MAX_BRINK_MASS), Status.LOW_PRECISION, where)
        coarse, where = too_coarse(batch, state.candidate)
        sampler = sampler.fail(ready & coarse, Status.LOW_PRECISION, where)
        nan_point = nan_beside_mass(batch.x, batch.raw, jnp.where(batch.drawn, log_own, jnp.inf))
        return sampler.replace(
            proposal=WarpedMixture(warp=warp, mixture=best),
            log_bound=bound,
            ready=ready,
            nan_point=jnp.where(ready & jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point),
            state=state.replace(
                candidate=branch(enough, best.gaussians, state.candidate),
                rechecking=enough,
                cache=cache,
                log_ratio=log_ratios[0],
                climbers=climbers,
                missed_height=jnp.where(needy, peak_log_f - log_evidence, -jnp.inf),
                surprised=climbers.values.max() > cached_bound + _SURPRISE,
                log_evidence=log_evidence,
                checked_bound=bound,
                gain=gain,
                rounds=state.rounds + 1,
                stalls=stalls,
            ),
        )

    def revise(self, seed: Array, sampler: Sampler) -> Sampler:
        """5. Refit."""
        state, cache, plan = sampler.state, sampler.state.cache, self._plan(sampler.target)
        lower, upper = sampler.proposal.mixture.lower, sampler.proposal.mixture.upper

        old = state.candidate
        patched = patch(old, state.climbers, state.missed_height, plan.components)
        added = patched.count - old.count

        def refit(start: Gaussians) -> Gaussians:
            weights = em_weights(cache.log_weight, plan.dim)
            excess = jnp.where(weights > 0, state.log_ratio - state.log_evidence, 0.0)
            mismatch = (weights * excess).sum()
            # A fit that fails only where it had seen no points needs those, not more components.
            enough = state.surprised | (added > 0)
            count = plan.next_count(
                start.count, state.log_rate, state.gain, jnp.where(enough, 0.0, mismatch)
            )
            rough = (count > start.count) | (mismatch > _EM_MISMATCH)
            new = add_seeds(seed, frame_tails(start, lower, upper), cache.y, weights, count)
            # Left large, the defensive component would keep the points that EM should learn from.
            new = new.replace(tail_share=jnp.minimum(new.tail_share, jnp.where(rough, 0.05, 1.0)))
            em_steps = jnp.where(rough, _EM_STEPS, 0)
            return fit(new, lower, upper, cache, weights, em_steps, plan.schedule(state.horizon))[0]

        # While modes are still turning up by the dozen, a fit would smear those already found.
        discovering = added >= _MANY_PATCHES
        patched = keep_in_range(drop_idle_shear(patched, 1e3, lower, upper), lower, upper)
        candidate = branch(state.rechecking | (state.missed_height.max() == -jnp.inf), old, patched)
        candidate = update_if(~state.rechecking & ~discovering, refit, candidate)
        return sampler.replace(state=state.replace(candidate=candidate))

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        state = sampler.state
        thaw = (sampler.log_bound > state.checked_bound + _THAW) & (state.rounds < MAX_ROUNDS)
        return sampler.replace(ready=~thaw), thaw

    def _plan(self, target: Target) -> Plan:
        return Plan.of(target.dim, self.max_components, self.refine_steps)


def _cache_survey(found: Survey, warp: Warp, plan: Plan) -> tuple[Array, Array, Cache]:
    """Warp the survey's points and cache them. Returns the peaks and their log slopes too."""
    x = jnp.concatenate([found.points, found.peaks, found.tails.points], 1)
    raw = jnp.concatenate([found.log_f, found.peak_log_f, found.tails.raw])
    y, log_slopes = warp.forward(x)
    log_f = jnp.where(jnp.isfinite(raw), raw - fold_rows(jnp.add, log_slopes), -jnp.inf)
    scanned = len(found.log_f)
    size = plan.landmarks + -(-(len(raw) - scanned) // 64) * 64
    # The scan waits in the slots that the last batches will take.
    cache = Cache.empty(len(x), size, x.dtype)
    cache = cache.write(plan.witnesses - scanned, y[:, :scanned], log_f[:scanned])
    cache = cache.write(plan.landmarks, y[:, scanned:], log_f[scanned:])
    peaks = slice(scanned, scanned + len(found.log_mass))
    return y[:, peaks], log_slopes[:, peaks], cache


def _stack(*gaussians: Gaussians) -> Gaussians:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *gaussians)


def _take(mixtures: Mixture, index: int | slice) -> Mixture:
    return jax.tree.map(lambda leaf: leaf[index], mixtures)
