"""Adaptive rejection sampling (Gilks and Wild, 1992), a block of proposals at a time."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import joined, masked, spacing
from jaxrs.core.bits import low_discrepancy_words, uniform
from jaxrs.core.flags import Flags
from jaxrs.core.method import LARGEST_BLOCK, Method, Sampler, Trial
from jaxrs.core.pytree import is_traced
from jaxrs.core.squeeze import fill_in
from jaxrs.core.status import USE_X64, Status
from jaxrs.core.target import Target
from jaxrs.methods.ars.hull import Hull, Knots, narrowed
from jaxrs.methods.ars.start import check_tails, ends_of, find_start
from jaxrs.methods.constants import check_count, check_one_dimension
from jaxrs.search.design import too_large

# Set-up sizes, by the most draws in the run: the capacity for knots, the number of test points in
# each tail, and the number in the bulk. The bulk needs test points because the squeeze accepts
# proposals there without evaluating them, which would hide a violation of concavity.
_SIZES = {16: (8, 3, 0), 1_000: (32, 16, 256), 100_000: (64, 32, 4096)}
_MIN_CHUNK = 16  # the fewest proposals evaluated at a time, of those that fail the squeeze test
_MIN_FLOATS_ACROSS = 32  # a density whose width spans fewer floats fails with LOW_PRECISION


class SqueezedTrial(Trial):
    """A trial in which `log_f` holds the squeeze for the proposals that were not evaluated."""

    slope: Array  # (count,), of the log density; meaningful only where it was evaluated
    missed: Array  # (count,), true for the proposals that failed the squeeze test


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARS(Method):
    """Adaptive rejection sampling, for a log-concave density in one dimension.

    The envelope is made of tangents to the log density at points called knots. Chords between the
    knots form a lower bound, the squeeze, which accepts most proposals without evaluating the
    density. So `acceptance_rate`, the number of draws per evaluation, is often far above 1.
    Proposals that fail the squeeze test become new knots. Set-up is cheap enough to make a single
    draw from each of many densities under `vmap`, as in a Gibbs sampler.

    Concavity is checked at every point that is evaluated, including test points in the tails and,
    for longer runs, in the bulk. A violation fails the run with `NOT_LOG_CONCAVE`. Derivatives come
    from automatic differentiation.

    Args:
        knots: fixed points of tangency, which replace both the initial search and the adaptation.
            Each unbounded side needs a knot at which the density is decreasing towards that side.
        max_knots: the most knots to keep, at least 6. The default is from 8 for a few draws to 64
            for many.
        squeeze: whether to use the squeeze. If False, every proposal is evaluated, and so is
            checked for concavity.

    >>> import jax, jaxrs
    >>> result = jaxrs.sample(jax.random.key(0), lambda x: -abs(x), 100_000, method=jaxrs.ARS())
    >>> print(result.guarantee, result.num_evals < 10_000)
    assumed True

    Reference: Gilks and Wild, "Adaptive Rejection Sampling for Gibbs Sampling", 1992.
    """

    knots: tuple[float, ...] | None = None
    max_knots: int | None = None
    squeeze: bool = True

    guarantee = "assumed"
    reads_code = True
    raises_bound = True

    def __post_init__(self) -> None:
        check_count("max_knots", self.max_knots, 6, 4096)
        if self.knots is None:
            return
        if self.max_knots is not None:
            raise ValueError("Give knots or max_knots, not both: fixed knots are never added to.")
        knots = np.unique(np.asarray(self.knots, float))
        if not len(knots) or not np.isfinite(knots).all():
            raise ValueError(f"knots must be one or more finite numbers, not {self.knots!r}.")
        object.__setattr__(self, "knots", tuple(knots.tolist()))

    def least_evals(self, target: Target, planned: int) -> int:
        _, probes, checks = _SIZES[planned]
        return (len(self.knots) if self.knots else 2 * probes) + self.squeeze * checks

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        capacity, probes, checks = _SIZES[planned]
        if self.knots is None:
            sampler = self._from_search(target, capacity, probes)
        else:
            sampler = self._on_fixed_knots(target)
        if not (checks and self.squeeze):
            return sampler
        hull = sampler.proposal
        x, log_g, piece = hull.pieces.draw(low_discrepancy_words(seed, 2, checks))
        bent = hull.breached(target.log_density(x[None]), hull.squeeze(x, piece), log_g)
        return sampler.spend(checks).fail(bent.any(), Status.NOT_LOG_CONCAVE, x[bent.argmax()])

    def _from_search(self, target: Target, capacity: int, probes: int) -> Sampler:
        """Build the first hull from knots found around the mode, and check the density."""
        knots, span, num_evals = find_start(target)
        top = knots[0]
        lower, upper = narrowed(ends_of(target), knots, top)
        fresh = (knots.x != top.x) | (np.arange(len(knots.x)) == 0)
        hull = Hull.of(knots, fresh, lower, upper, self.max_knots or capacity)

        reach = jnp.finfo(target.dtype).max / 1e3
        endless = (top.value > 1e30) | (abs(top.x) + span > reach)
        coarse = (span < _MIN_FLOATS_ACROSS * spacing(top.x)) | too_large(top.value)
        bend, stray = hull.bend(), check_tails(target, hull, top.x, span, probes)
        # Only the first failure is recorded, so the order of these checks matters.
        return (
            self.new_sampler(target, hull, hull.log_mass, history=capacity // 2)
            .spend(num_evals + 2 * probes)
            .fail(top.value == jnp.inf, Status.INFINITE_DENSITY, top.x)
            .fail(~top.usable, Status.NO_MASS)
            .fail(endless, Status.NOT_INTEGRABLE)
            .fail(bend > -jnp.inf, Status.NOT_LOG_CONCAVE, bend)
            .fail(coarse, Status.LOW_PRECISION, top.x)
            .fail(stray > -jnp.inf, Status.NOT_LOG_CONCAVE, stray)
        )

    def _on_fixed_knots(self, target: Target) -> Sampler:
        """Build the hull on the user's knots, and check the density."""
        least, greatest = ends_of(target)
        knots = Knots.at(target, jnp.clip(jnp.asarray(self.knots, target.dtype), least, greatest))
        hull = Hull.of(knots, knots.usable, least, greatest, max(len(knots.x), 2))
        endless = jnp.isinf(target.lower[0]) & (hull.knots.slope[0] <= 0)
        endless |= jnp.isinf(target.upper[0]) & (hull.knots.slope[-1] >= 0)
        bend = hull.bend()
        return (
            self.new_sampler(target, hull, hull.log_mass)
            .spend(len(knots.x))
            .fail(hull.count == 0, Status.NO_MASS)
            .fail(bend > -jnp.inf, Status.NOT_LOG_CONCAVE, bend)
            .fail(endless, Status.NOT_INTEGRABLE)
            .fail(too_large(hull.top), Status.LOW_PRECISION)
        )

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        hull, target = sampler.proposal, sampler.target
        x, log_g, piece = hull.pieces.draw(words)
        level = jnp.log(uniform(words[2], target.dtype)) + log_g

        # 1. The squeeze test. If rounding error has raised the bound above the hull, the squeeze is
        # lowered by the same amount.
        lift = sampler.log_bound - hull.log_mass
        squeeze = hull.squeeze(x, piece)
        missed = ~(level <= squeeze - lift - sampler.log_bound)

        # 2. The rejection test, for the proposals that failed the squeeze test.
        squeezing = self.squeeze and len(x) > _MIN_CHUNK
        if squeezing:
            known, chunk = Knots(x=x, value=squeeze, slope=x), max(len(x) // 256, _MIN_CHUNK)
            seen, num_evals = fill_in(lambda x: Knots.at(target, x), x, known, missed, chunk)
        else:
            seen, num_evals = Knots.at(target, x), jnp.int32(len(x))
        log_f = masked(~jnp.isnan(seen.value), seen.value)
        log_ratio = log_f - sampler.log_bound - log_g
        if squeezing:
            verdict = masked(level <= log_f - sampler.log_bound, 0.0)
            log_ratio = jnp.where(log_ratio > 0, log_ratio, verdict)

        # 3. The check of concavity. If a violation is small enough to be rounding error, the
        # accept/reject kernel raises the bound instead.
        bent = hull.breached(log_f, squeeze, log_g)
        return SqueezedTrial(
            points=x[None],
            log_f=seen.value,
            log_g=log_g,
            log_ratio=log_ratio,
            num_evals=num_evals,
            status=jnp.where(bent.any(), int(Status.NOT_LOG_CONCAVE), 0),
            slope=seen.slope,
            missed=missed,
        )

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, bool]:
        """Update the hull: points that failed the squeeze become knots, or ends of the support."""
        if self.knots is not None:
            return sampler, False
        assert isinstance(trial, SqueezedTrial)
        old, capacity = sampler.proposal, len(sampler.proposal.knots.x)
        seen = Knots(x=trial.points[0], value=trial.log_f, slope=trial.slope)

        def updated() -> tuple[Hull, Array]:
            top = old.knots[old.knots.value.argmax()]
            lower, upper = narrowed((old.pieces.lower, old.pieces.upper), seen, top)
            fresh = Flags.of(trial.missed & seen.usable)
            batch = jnp.arange(max(capacity // 8, 2), dtype=jnp.int32)
            knots = joined(old.knots, seen[fresh.find(batch)])
            wanted = jnp.concatenate([np.arange(capacity) < old.count, batch < fresh.total])
            hull = Hull.of(knots, wanted, lower, upper, capacity)
            return hull, hull.bend()

        news = (trial.missed & ((old.count < capacity) | ~(seen.value > -jnp.inf))).any()
        no_bend = jnp.full_like(old.top, -jnp.inf)
        hull, bend = lax.cond(news & sampler.ok, updated, lambda: (old, no_bend))
        log_bound = hull.log_mass + (sampler.log_bound - old.log_mass)
        sampler = sampler.replace(proposal=hull, log_bound=log_bound).record_bound()
        return sampler.fail(bend > -jnp.inf, Status.NOT_LOG_CONCAVE, bend), False

    def check(self, target: Target) -> None:
        check_one_dimension(self, target)
        if self.knots and not is_traced((target.lower, target.upper)):
            knots = np.asarray(self.knots, target.dtype)
            if knots[0] < target.lower[0] or knots[-1] > target.upper[0]:
                raise ValueError(f"knots must lie within the bounds, but are {self.knots}.")

    def hint(self, status: Status) -> str:
        if status == Status.NOT_LOG_CONCAVE:
            return "If it is log-concave in theory, the cause is rounding: rescale x. " + USE_X64
        if self.knots and status in (Status.NOT_INTEGRABLE, Status.NO_MASS, Status.MAX_EVALS):
            return "The `knots` may be the cause: put some on each side of the mode, close to it."
        return ""

    def planned_draws(self, n: int | None) -> int:
        return next((size for size in _SIZES if n is not None and n <= size), max(_SIZES))

    @property
    def training_draws(self) -> int:
        return 0 if self.knots else 10_000

    def block_size(self, n: int, wanted: int = 0) -> int:
        """Choose larger blocks than usual, since the squeeze makes surplus proposals nearly free.

        A run still has several blocks, because the hull gains knots only between them.
        """
        if not self.squeeze and n > 64:
            return super().block_size(n, wanted)
        least = min(2 ** (n + 1).bit_length(), 64)
        return min(max(2 ** n.bit_length() // 32, least), max(LARGEST_BLOCK, wanted))
