"""Pliable rejection sampling (Algorithms 1 and 2 of the paper).

With a budget of n evaluations, in coordinates where the inner box is the unit cube:

1. Evaluate f at N = n^((2s + d) / (3s + d)) points.
2. Estimate f with Gaussian kernels of width h = (log(N / delta) / N)^(1 / (2s + d)).
3. Add the slack r = H (log(N d / delta) / N)^(s / (2s + d)).
4. Reject with the constant (1 + r) / (1 - 5r): the envelope is (estimate + r) / (1 - 5r).

The estimate's error grows with f, so it is the multiple in step 4 that covers the peaks, and the
slack the tails. Unless H is given, both are the least that cover each point when it is left out.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import random_words, uniform
from jaxrs.core.method import Method, Sampler
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_count, check_number, power_of_ten
from jaxrs.methods.prs.estimate import MIN_SLACK, Estimate
from jaxrs.methods.prs.proposal import Gaussian, Pliable
from jaxrs.proposals.uniform import Uniform
from jaxrs.runtime.phases import phase
from jaxrs.search.design import Design
from jaxrs.search.findings import Findings, search, usual_config
from jaxrs.search.modes import LIGHT

_FACTORS = 2 ** (-0.5 * np.arange(20))  # multiples of the paper's bandwidth that are tried
_MAX_SLACK = 1 / 8  # Theorem 2 assumes no more, and at 1/5 the constant has a pole
_LOCAL_WIDTHS = 5.0  # how far the localised box reaches past each peak
_INNER_SCALES = 3.3  # EPRS's inner box, in standard deviations of g


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Pliable(Method):
    smoothness: float = 2.0
    delta: float = 0.01
    slack_constant: float | None = None
    bandwidth_factor: float | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        check_number("smoothness", self.smoothness, 0, 2)
        check_number("delta", self.delta, 0, 1)
        check_number("slack_constant", self.slack_constant, 0)
        check_number("bandwidth_factor", self.bandwidth_factor, 0, 100)
        check_count("budget", self.budget, 1000, 10**8)

    @property
    def takes_any_block(self) -> bool:
        return True

    def planned_draws(self, n: int | None) -> int:
        return self.budget or power_of_ten(n, 10**4, 10**7)

    def _design_size(self, budget: int, dim: int) -> int:
        return round(budget ** ((2 * self.smoothness + dim) / (3 * self.smoothness + dim)))

    def _rejection_rule(self, r: Array) -> tuple[Array, Array]:
        """The multiple of the estimate, and the slack, for an error that is known to be under r."""
        return jnp.ones_like(r), r

    def _envelope(
        self,
        target: Target,
        inner: Uniform,
        design: Design,
        weights: Array,
        size: Array | int,
        log_mass: Array,
        outer: Gaussian,
        log_outer_bound: Array,
    ) -> Sampler:
        """Steps 2 to 4. The design's first points are kernels, with `weights` summing to 1."""
        dim, dtype, s = target.dim, target.dtype, self.smoothness
        size = jnp.maximum(jnp.asarray(size, dtype), 2)
        unit = inner.to_unit(design.points)
        within = ((unit >= 0) & (unit <= 1)).all(0)
        estimate = Estimate(
            points=unit,
            values=jnp.where(within, jnp.exp(design.log_f - log_mass + inner.log_volume), 0.0),
            weights=jnp.where(within[: len(weights)], weights, 0.0),
        )

        paper_width = (jnp.log(size / self.delta) / size) ** (1 / (2 * s + dim))
        factors = _FACTORS if self.bandwidth_factor is None else [self.bandwidth_factor]
        widths = paper_width * jnp.asarray(factors, dtype)
        if self.slack_constant is None:
            bandwidth, multiple, slack = estimate.tightest_cover(widths)
        else:
            rate = (jnp.log(size * dim / self.delta) / size) ** (s / (2 * s + dim))
            multiple, slack = self._rejection_rule(self.slack_constant * rate)
            bandwidth = estimate.safest_width(widths, multiple)
        proposal, log_total = Pliable.of(
            inner,
            Uniform.over(target),
            estimate.centres,
            multiple * estimate.weights,
            bandwidth,
            slack,
            outer,
            log_outer_bound - log_mass,
        )
        return self.new_sampler(target, proposal, log_mass + log_total)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PRS(_Pliable):
    """Pliable rejection sampling, for a smooth, bounded density on a bounded box.

    Each proposal costs a sum over all N kernels, so it suits costly densities.

    Args:
        smoothness: s, in (0, 2].
        delta: the chance allowed for the estimate to be worse than its bound.
        slack_constant: H_C, for the normalised density on the unit cube. With it the guarantee
            is "assumed", and a breach is an error. Without it, the slack and the rejection
            constant are cross-validated.
        bandwidth_factor: a multiple of the paper's h. Without it, it is cross-validated.
        budget: the n that sets N; by default the number of draws, to the nearest power of ten.
        localise: find the mass by optimisation first, and spend the design there (Section 3.6).

    Reference: Erraqabi, Valko, Carpentier and Maillard, "Pliable Rejection Sampling", 2016.
    """

    localise: bool = False

    @property
    def guarantee(self) -> str:
        return "empirical" if self.slack_constant is None or self.localise else "assumed"

    @property
    def needs_finite_box(self) -> bool:
        return True

    def _rejection_rule(self, r: Array) -> tuple[Array, Array]:
        covered = jnp.minimum(r, _MAX_SLACK)
        multiple = 1 / (1 - 5 * covered)
        return multiple, multiple * covered + (r - covered)

    def least_evals(self, target: Target, planned: int) -> int:
        return self._design_size(planned, target.dim) + self.localise * usual_config(target).scan

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        found = search(seed, target, usual_config(target)) if self.localise else None
        size = self._design_size(planned, target.dim)
        inner, points = _uniform_design(seed, target, found, size)
        return self._build(target, found, inner, Design.at(target, points), size)

    @phase
    def _build(
        self, target: Target, found: Findings | None, inner: Uniform, design: Design, size: int
    ) -> Sampler:
        domain = Uniform.over(target)
        flat = Gaussian(
            centre=domain.lower / 2 + domain.upper / 2, scale=domain.upper - domain.lower
        )
        log_outer_bound = jnp.asarray(-jnp.inf, target.dtype)
        log_sum = jax.nn.logsumexp(design.log_f[:size])
        log_mass = log_sum - math.log(size) + inner.log_volume
        if found is not None:
            # The level gamma that f stays under outside: twice the most seen there or at the rim.
            seen = _seen(design, found)
            unit = inner.to_unit(seen.points)
            open_below, open_above = inner.lower > domain.lower, inner.upper < domain.upper
            rim = (open_below[:, None] & (unit < 0.02)) | (open_above[:, None] & (unit > 0.98))
            log_ratio = seen.log_f - flat.log_density(seen.points)
            highest = jnp.where(rim.any(0), log_ratio, -jnp.inf).max() + math.log(2)
            log_outer_bound = jnp.maximum(highest, log_mass + math.log(MIN_SLACK))

        weights = jnp.exp(design.log_f[:size] - log_sum)
        sampler = self._envelope(
            target, inner, design, weights, size, log_mass, flat, log_outer_bound
        )
        sampler = design.charge(sampler if found is None else found.charge(sampler))
        return sampler.fail(log_sum == -jnp.inf, Status.NO_MASS)

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return "The constant at fault is `slack_constant` (H_C)."
        if status in (Status.MAX_EVALS, Status.NO_MASS) and not self.localise:
            return "If the mass fills little of the box, try PRS(localise=True)."
        return ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EPRS(_Pliable):
    """Extended pliable rejection sampling (Appendix B), for a smooth density with light tails.

    A first stage draws from f by rejection from a Gaussian g, and those draws are the kernels.
    The estimate and slack cover a box of 3.3 standard deviations of g, and M g covers the rest.
    Algorithm 2 does not multiply the estimate, so step 4 applies only when cross-validating.

    Args:
        centre, scale: the mean and standard deviation of g, each a number or one for each
            coordinate. By default they come from the search that ERS uses.
        log_bound: log M, where f <= M g. By default it is twice the largest ratio seen.
        slack_constant: H_E. With this and `log_bound` the guarantee is "assumed".
        smoothness, delta, bandwidth_factor, budget: as in `PRS`.
    """

    centre: float | tuple[float, ...] | None = None
    scale: float | tuple[float, ...] | None = None
    log_bound: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("log_bound", self.log_bound)
        for name, above in (("centre", -math.inf), ("scale", 0)):
            if getattr(self, name) is not None:
                values = tuple(np.ravel(getattr(self, name)).tolist())
                for value in values:
                    check_number(name, value, above)
                object.__setattr__(self, name, values)
        if self.log_bound is not None and (self.centre is None or self.scale is None):
            raise ValueError("log_bound needs `centre` and `scale`, which say what g it is for.")

    @property
    def guarantee(self) -> str:
        return "empirical" if self.slack_constant is None or self.log_bound is None else "assumed"

    def check(self, target: Target) -> None:
        for name in ("centre", "scale"):
            if np.size(getattr(self, name)) not in (1, target.dim):
                raise ValueError(f"{name} must be one number or {target.dim}, one a coordinate.")

    def least_evals(self, target: Target, planned: int) -> int:
        return self._design_size(planned, target.dim) + usual_config(target).scan

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        found = search(seed, target, usual_config(target))
        points, words = self._first_stage(seed, found, self._design_size(planned, target.dim))
        return self._build(found, Design.at(found.target, points), words)

    @phase
    def _first_stage(self, seed: Array, found: Findings, size: int) -> tuple[Array, Array]:
        """Draws from g, `(dim, size)`, and a word for the accept test of each."""
        g, domain = self._initial_proposal(found)[0], Uniform.over(found.target)
        words = random_words(seed, 0, (found.target.dim + 1, size))
        z = jax.tree.map(lambda row: row[:, None], g.on(domain.lower, domain.upper)).draw(
            words[:-1]
        )
        return g.centre[:, None] + g.scale[:, None] * z, words[-1]

    @phase
    def _build(self, found: Findings, design: Design, words: Array) -> Sampler:
        target, size, domain = found.target, len(words), Uniform.over(found.target)
        g, massive = self._initial_proposal(found)
        normals = g.on(domain.lower, domain.upper)
        seen = _seen(design, found)
        log_ratio = seen.log_f - g.log_density(seen.points)
        counted = jnp.concatenate([jnp.ones_like(design.log_f, bool), massive])
        log_ratio = jnp.where(counted & (seen.log_f > -jnp.inf), log_ratio, -jnp.inf)
        highest = log_ratio.max()
        log_bound = highest if self.log_bound is None else jnp.asarray(self.log_bound, target.dtype)
        accepted = uniform(words, target.dtype) <= jnp.exp(log_ratio[:size] - log_bound)
        count = accepted.sum(dtype=target.dtype)
        log_mass = jax.nn.logsumexp(log_ratio[:size]) - math.log(size) + normals.log_mass.sum()

        inner = Uniform(
            lower=jnp.maximum(g.centre - _INNER_SCALES * g.scale, domain.lower),
            upper=jnp.minimum(g.centre + _INNER_SCALES * g.scale, domain.upper),
        )
        weights = accepted.astype(target.dtype) / jnp.maximum(count, 1)
        margin = math.log(2) if self.log_bound is None else 0.0
        sampler = self._envelope(
            target, inner, seen, weights, count, log_mass, g, log_bound + margin
        )
        sampler = design.charge(found.charge(sampler))
        broken = (
            (highest > log_bound) | found.tails.heavy.any() | ~(inner.lower < inner.upper).all()
        )
        return sampler.fail(broken, Status.BOUND_VIOLATED, seen.points[:, log_ratio.argmax()])

    def _initial_proposal(self, found: Findings) -> tuple[Gaussian, Array]:
        """g, and which of the search's points lie where there is mass to cover."""
        lower, upper = _around_peaks(found, 1.5)
        centre = lower / 2 + upper / 2 if self.centre is None else jnp.zeros_like(lower)
        centre += jnp.asarray(self.centre or 0, lower.dtype)
        main, seen = found.modes[:1], _seen(None, found)
        log_reach = jnp.log1p(jnp.abs(seen.points - main.peaks.T) / main.reach.T).max(0)
        massive = seen.log_f - main.log_f + log_reach > -LIGHT
        if self.scale is not None:
            return Gaussian(centre=centre, scale=0 * centre + jnp.asarray(self.scale)), massive
        furthest = jnp.where(massive, jnp.abs(seen.points - centre[:, None]), 0).max(1)
        scale = jnp.maximum((upper - lower) / 2, furthest / 4)
        return Gaussian(centre=centre, scale=scale), massive

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return (
                "EPRS needs tails no heavier than a Gaussian's. If they are not, the constant at "
                "fault is `log_bound` (M), `scale` or `slack_constant` (H_E)."
            )
        return ""


@phase
def _uniform_design(
    seed: Array, target: Target, found: Findings | None, size: int
) -> tuple[Uniform, Array]:
    """The box that the estimate will cover, and uniform points in it, `(dim, size)`."""
    box = Uniform.over(target)
    if found is not None:
        lower, upper = _around_peaks(found, _LOCAL_WIDTHS)
        box = Uniform(lower=jnp.fmax(lower, box.lower), upper=jnp.fmin(upper, box.upper))
    return box, box.propose(random_words(seed, 0, (target.dim, size)))[0]


def _around_peaks(found: Findings, widths: float) -> tuple[Array, Array]:
    """The box that holds every peak of any weight, and so many of its widths on each side."""
    modes = found.modes
    peaks, reach = modes.peaks.T, widths * modes.reach.T
    lower = jnp.where(modes.heavy, peaks - reach, jnp.inf).min(1)
    return lower, jnp.where(modes.heavy, peaks + reach, -jnp.inf).max(1)


def _seen(design: Design | None, found: Findings) -> Design:
    """A design followed by the search's peaks, tail probes and scan."""
    tails = found.target.clean(found.tails.points, found.tails.raw)
    parts = [] if design is None else [(design.points, design.log_f)]
    parts += [(found.modes.peaks.T, found.modes.log_f), (found.tails.points, tails)]
    points, log_f = zip(*parts, (found.points, found.log_f), strict=True)
    return Design(points=jnp.concatenate(points, 1), log_f=jnp.concatenate(log_f))
