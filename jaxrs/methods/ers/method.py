"""The `ERS` method: Easy Rejection Sampling, with a bound that is checked before any draw.

A mode search gives the first proposal (`start`), and rounds of adaptation refine it (`round`). No
draw is made until adaptation has stopped. If a later point raises the bound by much, adaptation
resumes and the call's draws are made again.

Terms used throughout the package:

- f is the target's density and g the proposal's. A "ratio" is f/g.
- x is a point of the domain, and y is its image under the proposal's bijector.
- A "family" is a kind of proposal: Gaussians, Student t distributions or the flow.
- The "cache" holds recently evaluated points, to which the proposal is fitted.
- "Cost" and "score" measure how poor a proposal is. The module `tuning` defines them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.excess import MAX_CHANGED
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers import causes, stopping
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.round import one_round
from jaxrs.methods.ers.start import first_sampler
from jaxrs.methods.ers.state import planned
from jaxrs.runtime.phases import phase
from jaxrs.search.findings import search
from jaxrs.search.stopping import HIDING_DIMS

_EFFORTS = "quick", "normal", "thorough"
# The work assumed for a density that runs outside JAX, in numbers processed per evaluation.
_HOST_COST = 10**4
_MAY_HIDE = (
    f"In {HIDING_DIMS} or more dimensions no search can rule them out, if the density has separate "
    "modes or a sum inside a loop. If it is a mixture, write the sum outside any loop, so that "
    "each of its terms is searched."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling, the default method, which fits its own proposal and bound.

    ERS searches for the modes of your density f, and builds a proposal density g on them. It then
    refits g to lower the largest ratio f/g, and so raise the acceptance rate, until more fitting
    would cost more than it saves. The density need not be normalised, log-concave or
    differentiable.

    In one or two dimensions the proposal is a mixture of Gaussians, and the bound on f/g is found
    by numerical maximisation. In three or more it is a mixture of Student t distributions, which an
    autoregressive normalising flow replaces if the acceptance rate stays low. The bound is then
    based on the largest ratio observed, and `result.mass_above_bound` estimates the probability
    mass that it leaves out.

    The draws are independent, and are exact if the bound holds. The bound is empirical and not
    proved, so ERS can miss a narrow mode that none of its points comes near. If you know where such
    a mode may be, pass that point in `starts`.

    Args:
        max_components: the maximum number of mixture components, apart from one with heavy tails
            that is always present. The default leaves room for 256 modes in up to 8 dimensions, 32
            modes in up to 32 dimensions, and 8 modes above that.
        refine_steps: the maximum number of gradient steps in each fit of the Gaussian mixture or
            the flow. The default is 400 for the mixture, and 400 to 1,000 for the flow. The Student
            t mixture is fitted by EM alone, and ignores this.
        effort: how much work goes into the search and the fit. The default is "normal". "quick"
            searches from fewer points and, in any dimension, fits only a few Student t components,
            so it compiles much faster under `jit`. It fails with `NEEDS_EFFORT` if that is not
            enough, and takes neither of the other arguments. "thorough" searches longer for modes,
            and warns if one could still be hidden.

    Reference: Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient Refined
    Proposals", 2023.
    """

    max_components: int | None = None
    refine_steps: int | None = None
    effort: Literal["quick", "normal", "thorough"] = "normal"

    def __post_init__(self) -> None:
        if self.effort not in _EFFORTS:
            raise ValueError(f"effort must be one of {_EFFORTS}, not {self.effort!r}.")
        if self.effort == "quick" and (self.max_components or self.refine_steps):
            raise ValueError('effort="quick" takes neither max_components nor refine_steps.')
        for name in ("max_components", "refine_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise ValueError(f"{name} must be a positive integer or None, not {value!r}.")

    @staticmethod
    def paper() -> Method:
        """Return ERS as it was published, for comparison only.

        It uses the paper's initial proposal and settings, and its bound is the largest ratio seen
        so far. It needs a differentiable density. The paper's initialisation can miss a whole mode,
        so the mode search of `ERS()` also runs, and adds components for missed modes.
        """
        from jaxrs.methods.ers.paper import PaperERS

        return PaperERS()

    @property
    def guarantee(self) -> str:
        return "empirical"

    @property
    def takes_any_block(self) -> bool:
        return True

    def config(self, target: Target, on_host: bool = False) -> Config:
        """Return the settings for a target. Only the search's settings depend on `on_host`."""
        config = Config.of(target.dim, on_host, self.effort, self.max_components, self.refine_steps)
        return (
            config.for_slow_density(target.dim)
            if target.slow and self.effort == "normal"
            else config
        )

    def planned_draws(self, n: int | None) -> Any:
        return np.int32(-1 if n is None else n)

    def least_evals(self, target: Target, planned: Any) -> int:
        config = self.config(target, target.code.program.on_host)
        return config.search.scan + config.batch * config.rounds[0]

    def block_size(self, n: int, wanted: int = 0) -> int:
        return max(super().block_size(n, wanted), 512 * (self.effort == "quick"))

    def init(self, seed: Array, target: Target, planned: Any) -> Sampler:
        config = self.config(target, target.code.program.on_host)
        found = search(seed, target, config.search)
        return first_sampler(self, found, planned, eval_cost(target), config)

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        return one_round(seed, sampler, self.config(sampler.target))

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, Array]:
        if sampler.tail is not None:
            sampler = sampler.replace(
                tail=sampler.tail.extended(trial.log_f_over_g, trial.num_evals)
            )
        config = self.config(sampler.target)
        restart = stopping.worth_a_restart(sampler, config)
        sampler = sampler.replace(ready=~restart)
        # The quick effort fails at once if its bound has risen too far and it will not restart.
        # Drawing on would use up the budget that a retry at the normal effort needs.
        return stopping.refused_if_hopeless(sampler, config) if config.quick else sampler, restart

    def replan(self, sampler: Sampler, n: Array, max_evals: Array) -> Sampler:
        return sampler if sampler.tail is None else _replanned(sampler, n, max_evals)

    def cause(self, sampler: Sampler, place: Callable[[Any], str]) -> str:
        return causes.cause(sampler, place)

    def hint(self, status: Status) -> str:
        if self.effort == "quick":
            return "The default effort searches more widely." * (status == Status.NO_MASS)
        return _MAY_HIDE * (status == Status.OK and self.effort == "thorough")


def eval_cost(target: Target) -> np.float32:
    """Estimate the work in one evaluation of the density, as a count of numbers processed."""
    return np.float32(target.code.program.work + target.code.program.on_host * _HOST_COST)


@phase
def _replanned(sampler: Any, n: Array, max_evals: Array) -> Sampler:
    """Resume adaptation if `n` exceeds the planned draws and the bound is too low for that many."""
    state, tail, growth = sampler.state, sampler.tail, n / planned(sampler)
    too_low = (growth > 1) & (n * tail.mass_above(sampler.log_bound) > MAX_CHANGED)
    draws = jnp.where(too_low, n, state.draws).astype(state.draws.dtype)
    return sampler.replace(
        state=state.replace(draws=draws, max_evals=max_evals.astype(draws.dtype)),
        tail=tail.replace(allowance=tail.allowance / jnp.where(too_low, growth, 1)),
        ready=sampler.ready & ~too_low,
    )
