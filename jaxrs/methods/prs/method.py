"""Pliable rejection sampling (Algorithms 1 and 2 of Erraqabi et al., 2016).

The inner box is the region that the kernel estimate covers: the domain, or the part of it that
holds the mass. In coordinates where it is the unit cube, with a budget of n evaluations, in d
dimensions and for smoothness s:

1. Evaluate f at N = n^((2s + d) / (3s + d)) points, which are called the design.
2. Estimate f with Gaussian kernels of width h = (log(N / delta) / N)^(1 / (2s + d)).
3. Add the slack r = H (log(N d / delta) / N)^(s / (2s + d)).
4. Reject with the constant (1 + r) / (1 - 5r): the envelope is (estimate + r) / (1 - 5r).

The estimate's error grows with f, so the multiple in step 4 covers the peaks, and the slack covers
the tails. Unless H is given, both are chosen by leave-one-out cross-validation.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import joined, masked, midpoint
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
# The largest r used in step 4. Theorem 2 assumes that r is no larger, and the rejection constant
# has a pole at r = 1/5.
_MAX_SLACK = 1 / 8
_LOCAL_WIDTHS = 5.0  # how far the localised box extends past each mode, in the mode's widths
_INNER_SCALES = 3.3  # the half-width of EPRS's inner box, in standard deviations of g


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Pliable(Method):
    """The arguments, and the construction of the envelope, that `PRS` and `EPRS` share."""

    smoothness: float = 2.0
    delta: float = 0.01
    slack_constant: float | None = None
    bandwidth_factor: float | None = None
    budget: int | None = None

    takes_any_block = True

    def __post_init__(self) -> None:
        check_number("smoothness", self.smoothness, 0, 2)
        check_number("delta", self.delta, 0, 1)
        check_number("slack_constant", self.slack_constant, 0)
        check_number("bandwidth_factor", self.bandwidth_factor, 0, 100)
        check_count("budget", self.budget, 1000, 10**8)

    def planned_draws(self, n: int | None) -> int:
        return self.budget or power_of_ten(n, 10**4, 10**7)

    def _design_size(self, budget: int, dim: int) -> int:
        return round(budget ** ((2 * self.smoothness + dim) / (3 * self.smoothness + dim)))

    def _rejection_rule(self, r: Array) -> tuple[Any, Array]:
        """Return the multiple of the estimate and the slack, if the estimate's error is under r."""
        return 1.0, r

    def _envelope(
        self,
        target: Target,
        inner: Uniform,
        design: Design,
        weights: Array,
        size: Array | int,
        log_mass: Array,
        outer: Gaussian,
        log_outer_bound: Array | float,
    ) -> Sampler:
        """Build the sampler, by steps 2 to 4.

        Args:
            inner: the box that the estimate covers.
            design: the evaluated points. The first `len(weights)` are the centres of the kernels.
            weights: the weights of the kernels, which sum to 1.
            size: N, the sample size in the formulas for the bandwidth and the slack.
            log_mass: an estimate of the log of the integral of f.
            outer, log_outer_bound: g and log M, where M g is the envelope outside `inner`.
        """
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

    The density is first evaluated at N uniform points. The envelope is a multiple of the Gaussian
    kernel estimate from those points, plus a constant called the slack. Each proposal costs a sum
    over all N kernels, so the method suits densities that are expensive to evaluate.

    Args:
        smoothness: the density's Hölder exponent s, in (0, 2].
        delta: the probability allowed for the estimate's error to exceed its bound.
        slack_constant: the paper's H_C, which scales the slack, for the normalised density on the
            unit cube. If it is given, a density above the envelope is an error, and the guarantee
            is "assumed". Otherwise the slack and the multiple are cross-validated, and the
            guarantee is "empirical".
        bandwidth_factor: the kernels' bandwidth, as a multiple of the paper's h. By default it is
            cross-validated.
        budget: the paper's number of evaluations n, which sets N = n^((2s + d) / (3s + d)) in d
            dimensions. By default it is the number of draws, rounded to a power of ten from 10^4 to
            10^7.
        localise: whether to find the modes by optimisation first, and put the N points in a box
            around them (Section 3.6). The guarantee is then always "empirical".

    Reference: Erraqabi, Valko, Carpentier and Maillard, "Pliable Rejection Sampling", 2016.
    """

    localise: bool = False

    needs_finite_box = True

    @property
    def guarantee(self) -> str:
        return "empirical" if self.slack_constant is None or self.localise else "assumed"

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
            centre=midpoint(domain.lower, domain.upper), scale=domain.upper - domain.lower
        )
        log_outer_bound: Array | float = -jnp.inf
        log_sum = jax.nn.logsumexp(design.log_f[:size])
        log_mass = log_sum - math.log(size) + inner.log_volume
        if found is not None:
            # Choose the paper's level gamma, which bounds f outside the inner box. It is twice the
            # largest value seen outside the box or near its faces.
            seen = _seen(found, design)
            unit = inner.to_unit(seen.points)
            open_below, open_above = inner.lower > domain.lower, inner.upper < domain.upper
            rim = (open_below[:, None] & (unit < 0.02)) | (open_above[:, None] & (unit > 0.98))
            log_ratio = seen.log_f - flat.log_density(seen.points)
            highest = masked(rim.any(0), log_ratio).max() + math.log(2)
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
    """Extended pliable rejection sampling, for a smooth density with Gaussian or lighter tails.

    The domain may be unbounded. A first stage draws from the target f by rejection from a Gaussian
    g, and those draws are the centres of a kernel estimate. Within 3.3 standard deviations of g's
    mean, the envelope is that estimate plus a constant slack. Elsewhere it is M g. The estimate is
    also multiplied by a constant, as in `PRS`, unless `slack_constant` is given.

    Args:
        centre, scale: the mean and standard deviation of g. Each is a number, or has one number for
            each coordinate. By default they come from the mode search that `ERS` uses.
        log_bound: log M, where f <= M g everywhere. It needs `centre` and `scale`. By default M is
            twice the largest ratio f/g that was seen.
        slack_constant: the paper's H_E, which scales the slack. If both this and `log_bound` are
            given, the guarantee is "assumed". Otherwise it is "empirical".
        smoothness, delta, bandwidth_factor, budget: as in `PRS`.

    Reference: Erraqabi, Valko, Carpentier and Maillard, "Pliable Rejection Sampling", 2016,
    Appendix B and Algorithm 2.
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
                raise ValueError(f"{name} must be one number or {target.dim}, one per coordinate.")

    def least_evals(self, target: Target, planned: int) -> int:
        return self._design_size(planned, target.dim) + usual_config(target).scan

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        found = search(seed, target, usual_config(target))
        points, words = self._first_stage(seed, found, self._design_size(planned, target.dim))
        return self._build(found, Design.at(found.target, points), words)

    @phase
    def _first_stage(self, seed: Array, found: Findings, size: int) -> tuple[Array, Array]:
        """Draw from g within the domain, `(dim, size)`, with a random word for each accept test."""
        g, domain = self._initial_proposal(found)[0], Uniform.over(found.target)
        words = random_words(seed, 0, (found.target.dim + 1, size))
        z = jax.vmap(g.on(domain.lower, domain.upper).draw, 1, 1)(words[:-1])
        return g.at(z), words[-1]

    @phase
    def _build(self, found: Findings, design: Design, words: Array) -> Sampler:
        """Run the first stage's accept tests, and build the envelope on the accepted points."""
        target, size, domain = found.target, len(words), Uniform.over(found.target)
        g, massive = self._initial_proposal(found)
        normals = g.on(domain.lower, domain.upper)
        seen = _seen(found, design)
        log_ratio = seen.log_f - g.log_density(seen.points)
        counted = jnp.concatenate([jnp.ones_like(design.log_f, bool), massive])
        log_ratio = masked(counted & (seen.log_f > -jnp.inf), log_ratio)
        highest = log_ratio.max()
        log_bound = highest if self.log_bound is None else float(self.log_bound)
        accepted = uniform(words, target.dtype) <= jnp.exp(log_ratio[:size] - log_bound)
        count = accepted.sum(dtype=target.dtype)
        log_mass = jax.nn.logsumexp(log_ratio[:size]) - math.log(size) + normals.log_mass.sum()

        inner = Uniform(
            lower=jnp.maximum(g.centre - _INNER_SCALES * g.scale, domain.lower),
            upper=jnp.minimum(g.centre + _INNER_SCALES * g.scale, domain.upper),
        )
        weights = accepted / jnp.maximum(count, 1)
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
        """Return g, and flags for the mode search's points at which the mass is not negligible."""
        lower, upper = _around_peaks(found, 1.5)
        centre = midpoint(lower, upper)
        if self.centre is not None:
            centre = jnp.full_like(lower, np.array(self.centre))
        main, seen = found.modes[:1], _seen(found)
        # A quotient would overflow at the furthest points, if the mode is narrow.
        distance = abs(seen.points - main.peaks.T) + main.reach.T
        log_reach = (jnp.log(distance) - jnp.log(main.reach.T)).max(0)
        massive = seen.log_f - main.log_f + log_reach > -LIGHT
        if self.scale is None:
            furthest = jnp.where(massive, abs(seen.points - centre[:, None]), 0).max(1)
            scale = jnp.maximum((upper - lower) / 2, furthest / 4)
        else:
            scale = jnp.full_like(lower, np.array(self.scale))
        return Gaussian(centre=centre, scale=scale), massive

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return (
                "EPRS needs tails no heavier than a Gaussian's. If that holds, the constant at "
                "fault is `log_bound` (M), `scale` or `slack_constant` (H_E)."
            )
        return ""


@phase
def _uniform_design(
    seed: Array, target: Target, found: Findings | None, size: int
) -> tuple[Uniform, Array]:
    """Return the box that the estimate will cover, and uniform points in it, `(dim, size)`."""
    box = Uniform.over(target)
    if found is not None:
        lower, upper = _around_peaks(found, _LOCAL_WIDTHS)
        box = Uniform(lower=jnp.fmax(lower, box.lower), upper=jnp.fmin(upper, box.upper))
    return box, box.sample(seed, size)


def _around_peaks(found: Findings, widths: float) -> tuple[Array, Array]:
    """Return the corners of a box around all the modes whose mass is not negligible.

    It extends past each mode by `widths` times the width of that mode.
    """
    modes = found.modes
    peaks, reach = modes.peaks.T, widths * modes.reach.T
    lower = jnp.where(modes.heavy, peaks - reach, jnp.inf).min(1)
    return lower, masked(modes.heavy, peaks + reach).max(1)


def _seen(found: Findings, *designs: Design) -> Design:
    """Concatenate any designs with the mode search's modes, tail points and scan."""
    modes, tails = found.modes, found.tails
    return joined(
        *designs,
        Design(points=modes.peaks.T, log_f=modes.log_f),
        Design(points=tails.points, log_f=found.target.clean(tails.points, tails.raw)),
        Design(points=found.points, log_f=found.log_f),
    )
