"""Simple rejection sampling: one fixed proposal and one bound."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, masked, spacing
from jaxrs.core.bits import random_words
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.kernel import HEADROOM
from jaxrs.methods.constants import check_function, check_number
from jaxrs.proposals.uniform import Uniform
from jaxrs.runtime.phases import phase, value
from jaxrs.search import direct
from jaxrs.search.design import Design

_STARTS = 8  # the number of starting points for the maximisation of f/g


class Keys(Pytree):
    """A placeholder for the user's proposal, which takes one two-word random key per point."""

    num_words = 2


class _Ratio(Pytree):
    """log f/g, as an objective for direct search."""

    sampler: Any

    @property
    def box(self) -> tuple[Array, Array]:
        return self.sampler.target.interior()

    def points(self, y: Array) -> Array:
        return y

    def values(self, y: Array, raw: Array) -> Array:
        log_ratio = raw - self.sampler.method._log_g(y, self.sampler)
        return masked(jnp.isfinite(log_ratio), log_ratio)


@phase
def _bounded(sampler: Sampler, log_ratios: Array, num_evals: Array) -> Sampler:
    """Set the bound a little above the largest log ratio found, and count the evaluations."""
    top = log_ratios.max()
    return sampler.spend(num_evals).replace(log_bound=top + HEADROOM + 4 * spacing(top))


@dataclasses.dataclass(frozen=True, kw_only=True)
class SRS(Method):
    """Simple rejection sampling, with your own proposal g or a uniform one on a bounded box.

    A draw x from g is accepted with probability f(x) / (M g(x)), where f is the target density.
    Give both of the proposal's functions, or neither for the uniform proposal.

    Args:
        proposal_sample_fn: maps a random key, and the density's `args`, to one draw from g.
        proposal_logdensity_fn: maps a point, and `args`, to log g. The estimate of the evidence is
            correct only if g is normalised.
        log_bound: log M, where f <= M g everywhere. If it is given, the guarantee is "assumed", and
            a ratio f/g above M is an error. Otherwise M is found by maximising f/g numerically, and
            the guarantee is "empirical".

    >>> import jax, jaxrs
    >>> method = jaxrs.SRS(
    ...     proposal_sample_fn=jax.random.laplace,
    ...     proposal_logdensity_fn=jax.scipy.stats.laplace.logpdf,
    ...     log_bound=1.2,
    ... )
    >>> result = jaxrs.sample(jax.random.key(0), lambda x: -x**2 / 2, 100_000, method=method)
    >>> print(result.guarantee, f"{result.acceptance_rate:.2f}")
    assumed 0.75
    """

    proposal_sample_fn: Callable[..., Any] | None = None
    proposal_logdensity_fn: Callable[..., Any] | None = None
    log_bound: float | None = None

    def __post_init__(self) -> None:
        check_function("proposal_sample_fn", self.proposal_sample_fn)
        check_function("proposal_logdensity_fn", self.proposal_logdensity_fn)
        check_number("log_bound", self.log_bound)
        if (self.proposal_sample_fn is None) != (self.proposal_logdensity_fn is None):
            raise ValueError("Give both proposal_sample_fn and proposal_logdensity_fn, or neither.")

    @property
    def takes_any_block(self) -> bool:
        return not self.reads_code

    @property
    def reads_code(self) -> bool:
        return self.proposal_sample_fn is not None  # the user's proposal takes the density's `args`

    @property
    def guarantee(self) -> str:
        return "empirical" if self.log_bound is None else "assumed"

    @property
    def needs_finite_box(self) -> bool:
        return self.proposal_sample_fn is None

    def least_evals(self, target: Target, planned: int) -> int:
        return 1024 if self.log_bound is None else 256

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        sampler, points = self._unchecked(seed, target)
        design = Design.at(target, points)
        sampler, starts = self._checked(sampler, design)
        if starts is None:
            return sampler
        left = value(target.max_evals) - value(sampler.num_evals)
        operands = starts, np.ones(_STARTS, bool), np.float32(0.01), np.int32(12), left
        ends, _, num_evals = direct.maximise(target, _Ratio(sampler=sampler), *operands)
        return _bounded(sampler, ends.values, num_evals)

    @phase
    def _unchecked(self, seed: Array, target: Target) -> tuple[Sampler, Array]:
        """Return a new sampler, and draws from its proposal on which to check the density."""
        proposal = Uniform.over(target) if self.needs_finite_box else Keys()
        sampler = self.new_sampler(target, proposal, self.log_bound or 0.0)
        words = random_words(seed, 0, (proposal.num_words, self.least_evals(target, 0)))
        return sampler, self.propose(words, sampler)[0]

    @phase
    def _checked(self, sampler: Sampler, design: Design) -> tuple[Sampler, direct.Starts | None]:
        """Record the cost and any failure of the first evaluations, `design`.

        Returns the sampler, and starting points for maximising f/g, or None if the bound was given.
        """
        checked = design.charge(sampler)
        if self.log_bound is not None:  # with a given bound, it is no failure to see no mass yet
            unseen = checked.status == int(Status.NO_MASS)
            return checked.replace(status=jnp.where(unseen, sampler.status, checked.status)), None
        values = _Ratio(sampler=sampler).values(design.points, design.log_f)
        worst, lengths = lax.top_k(values, _STARTS)[1], 0.02 * design.points.std(1)[:, None]
        lengths = lengths.repeat(_STARTS, 1)
        return checked, direct.Starts.along_axes(design.points[:, worst], values[worst], lengths)

    def propose(self, words: Array, sampler: Sampler) -> tuple[Array, Array]:
        if self.proposal_sample_fn is None:
            return sampler.proposal.propose(words)
        target, draw = sampler.target, self.proposal_sample_fn
        keys = jax.random.wrap_key_data(words.T, impl="threefry2x32")
        drawn = jax.vmap(lambda key: draw(key, *target.code.args))(keys)
        if drawn.size != len(keys) * target.dim:
            raise ValueError(
                f"proposal_sample_fn must return one point, of shape {target.point_shape}, "
                f"not {drawn.shape[1:]}."
            )
        drawn = drawn.reshape(len(keys), -1).T.astype(target.dtype)
        inside = (drawn >= target.lower[:, None]) & (drawn <= target.upper[:, None])
        points = target.confine(drawn)
        log_g = self._log_g(points, sampler)
        return points, jnp.where(fold_rows(jnp.logical_and, inside), log_g, jnp.inf)

    def _log_g(self, points: Array, sampler: Sampler) -> Array:
        if self.proposal_logdensity_fn is None:
            return -sampler.proposal.log_volume
        target, log_g = sampler.target, self.proposal_logdensity_fn
        values = jax.vmap(lambda x: log_g(x, *target.code.args))(target.to_user(points))
        if values.size != points.shape[1]:
            raise ValueError("proposal_logdensity_fn must return one number. Sum the terms.")
        return values.ravel().astype(target.dtype)

    def planned_draws(self, n: int | None) -> int:
        return 0

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return "The constant at fault is `log_bound`."
        if status == Status.MAX_EVALS:
            return "With SRS, f/g may be unbounded: the proposal needs tails as heavy as f's."
        return ""
