"""Easy Rejection Sampling, with a checked bound.

A search for the modes gives the first proposal, and rounds of adaptation refine it (`round`). No
draw is made until those have stopped. If a later proposal raises the bound by much, adaptation
starts again and the call's draws are made anew.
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
_HOST_COST = 10**4  # a density that JAX cannot read is taken to touch this many numbers
_MAY_HIDE = (
    f"From {HIDING_DIMS} dimensions no search can rule them out, if there are separate modes or "
    "sums inside a loop. Write a mixture outside any loop, and each of its terms is searched."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ERS(Method):
    """Easy Rejection Sampling: a proposal refined to lower the largest f/g.

    The proposal is a mixture: of Gaussians in one or two dimensions, and of Student t's in more.
    Where those do poorly, an autoregressive flow takes over.
    ERS assumes nothing of the density and needs no gradient. Its bound is found by search, so it
    can miss a spike on which no point ever lands; `starts` can point to one.

    Args:
        max_components: the mixture's capacity; by default room for 256 modes, or 32 from 9-D.
        refine_steps: the most optimiser steps in each refinement; by default 400 to 1,000.
        effort: "quick" searches from fewer points and fits only a few Student t's, so under `jit`
            it compiles in far less time. It fails with `NEEDS_EFFORT` where that will not do.
            "thorough" searches on for modes, and warns if one could still be hidden.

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
        """ERS with the paper's start, settings and running maximum, for comparison only.

        The paper's start can drop a whole mode, so the search that `ERS()` makes checks it.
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
        """The settings for a target. Only those of the search depend on `on_host`."""
        config = Config.of(target.dim, on_host, self.effort, self.max_components, self.refine_steps)
        return config.sparing(target.dim) if target.slow and self.effort == "normal" else config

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
        # A bound that has risen with no round left would use up the budget that a retry needs.
        return stopping.refused_if_hopeless(sampler, config) if config.quick else sampler, restart

    def replan(self, sampler: Sampler, n: Array, max_evals: Array) -> Sampler:
        return sampler if sampler.tail is None else _replanned(sampler, n, max_evals)

    def cause(self, sampler: Sampler, place: Callable[[Any], str]) -> str:
        return causes.cause(sampler, place)

    def hint(self, status: Status) -> str:
        if self.effort == "quick":
            return "The default effort looks further." * (status == Status.NO_MASS)
        return _MAY_HIDE * (status == Status.OK and self.effort == "thorough")


def eval_cost(target: Target) -> np.float32:
    return np.float32(target.code.program.work + target.code.program.on_host * _HOST_COST)


@phase
def _replanned(sampler: Any, n: Array, max_evals: Array) -> Sampler:
    """Adapt again if the bound is too low for a run this much longer than the one planned."""
    state, tail, growth = sampler.state, sampler.tail, n / planned(sampler)
    short = (growth > 1) & (n * tail.mass_above(sampler.log_bound) > MAX_CHANGED)
    draws = jnp.where(short, n, state.draws).astype(state.draws.dtype)
    return sampler.replace(
        state=state.replace(draws=draws, max_evals=max_evals.astype(draws.dtype)),
        tail=tail.replace(allowance=tail.allowance / jnp.where(short, growth, 1)),
        ready=sampler.ready & ~short,
    )
