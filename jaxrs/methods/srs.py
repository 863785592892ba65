"""Simple rejection sampling: one fixed proposal and one bound."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import fold_rows, spacing
from jaxrs.core.bits import random_words
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.constants import check_function, check_number
from jaxrs.proposals.uniform import Uniform
from jaxrs.search.climb import Climbers, axis_steps, climb
from jaxrs.search.design import Design

_LANES = 8
_MARGIN = 1e-3


class Keys(Pytree):
    """Stands for the user's proposal, which takes one key for each point."""

    num_words = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class SRS(Method):
    """Simple rejection sampling, with your proposal g or a uniform one on a bounded box.

    Args:
        proposal_sample_fn: maps a key, and the density's `args`, to one draw from g.
        proposal_logdensity_fn: maps a point, and `args`, to log g. The evidence is right only
            if g is normalised.
        log_bound: log M, where f <= M g. With it the guarantee is "assumed", and a ratio above
            it is an error. Without it the bound is found by search, and is "empirical".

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
    def reads_code(self) -> bool:
        return self.proposal_sample_fn is not None  # which is given the density's `args`

    @property
    def guarantee(self) -> str:
        return "empirical" if self.log_bound is None else "assumed"

    @property
    def needs_finite_box(self) -> bool:
        return self.proposal_sample_fn is None

    def least_evals(self, target: Target, horizon: int) -> int:
        return 1024 if self.log_bound is None else 256

    def init(self, seed: Array, target: Target, horizon: int) -> Sampler:
        proposal = Uniform.over(target) if self.needs_finite_box else Keys()
        sampler = self.new_sampler(target, proposal, self.log_bound or 0.0)
        count = self.least_evals(target, horizon)
        points, _ = self.propose(random_words(seed, 0, (proposal.num_words, count)), sampler)
        design = Design.at(target, points)
        checked = design.charge(sampler)
        if self.log_bound is None:
            return self._search(checked, design)
        # A known bound needs no sight of the mass.
        unseen = checked.status == int(Status.NO_MASS)
        return checked.replace(status=jnp.where(unseen, sampler.status, checked.status))

    def _search(self, sampler: Sampler, design: Design) -> Sampler:
        """Find the bound by ascent on f/g from the worst points of the design."""
        target = sampler.target

        def log_ratio(points: Array, log_f: Array) -> Array:
            difference = log_f - self._log_g(points, sampler)
            return jnp.where(jnp.isfinite(difference), difference, -jnp.inf)

        values = log_ratio(design.points, design.log_f)
        worst = lax.top_k(values, _LANES)[1]
        lengths = jnp.broadcast_to(0.02 * design.points.std(1)[:, None], (target.dim, _LANES))
        climbers, _, num_evals = climb(
            lambda points, _: log_ratio(points, target.raw(points)),
            Climbers(
                points=design.points[:, worst], values=values[worst], steps=axis_steps(lengths)
            ),
            *target.interior(),
            drop=0.01,
            max_sweeps=12,
            max_evals=target.max_evals - design.count,
        )
        top = climbers.values.max()
        return sampler.spend(num_evals).replace(log_bound=top + _MARGIN + 4 * spacing(top))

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

    def horizon(self, n: int | None) -> int:
        return 0

    def hint(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED:
            return "The constant at fault is `log_bound`."
        if status == Status.MAX_EVALS:
            return "With SRS, f/g may be unbounded: the proposal needs tails as heavy as f's."
        return ""
