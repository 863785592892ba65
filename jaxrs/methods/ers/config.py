"""The static settings of ERS. Each effort is a preset of them."""

import dataclasses
from typing import Any

from jaxrs.methods.ers.tuning import FlowFit, GaussianFit, Particles, Stopping, StudentFit
from jaxrs.proposals.students import CHUNK
from jaxrs.search.config import SearchConfig

GAUSSIAN_DIMS = 2  # up to here, the default proposal is the paper's mixture of Gaussians


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """The sizes and limits of a run. The module `tuning` describes the last five fields.

    Attributes:
        search: the settings of the mode search.
        quick: whether this is the quick effort. It reports most failures as `NEEDS_EFFORT`, and
            none of its decisions depends on the budget.
        gaussians: whether the first family is a mixture of Gaussians, rather than of Student t
            distributions.
        flow: whether an autoregressive flow may take over if the first family does poorly.
        batch: the number of points in each round's batch.
        batches: the number of batches that the cache holds.
        mode_points: how many points of a batch come from the modes' Laplace approximations.
        truncated: how many of a batch's largest importance weights are capped at a common value.
        rounds: the minimum and maximum number of rounds.
        components: the most components that splitting the modes may lead to.
        capacity: the maximum number of components, not counting the defensive one. By default it
            leaves room for one on every mode that the search can list, except at the quick effort.
        freedom: the degrees of freedom of the Student t components.
        em_steps: the number of EM steps in each fit of the Student t mixture.
        refine_steps: the number of optimiser steps in each fit, or None for the family's default.
        near_bound: a coordinate is mapped to its log or logit if one of its bounds is within this
            many widths of a mode.
        setback: the range of the distance by which the origin of that log is moved outside the
            domain, if the density does not vanish at the bound. The unit is the distance from the
            main mode to its nearer bound.
    """

    search: SearchConfig
    quick: bool = False
    gaussians: bool = False
    flow: bool = False
    batch: int
    batches: int = 3
    mode_points: int = 256
    truncated: int = 64
    rounds: tuple[int, int] = 1, 64
    components: int
    capacity: int
    freedom: int = 8
    em_steps: int = 6
    refine_steps: int | None = None
    near_bound: float = 30.0
    setback: tuple[float, float] = 0.1, 6.0
    stopping: Stopping = dataclasses.field(default_factory=Stopping)
    particles: Particles = dataclasses.field(default_factory=Particles)
    gaussian_fit: GaussianFit = dataclasses.field(default_factory=GaussianFit)
    student_fit: StudentFit = dataclasses.field(default_factory=StudentFit)
    flow_fit: FlowFit = dataclasses.field(default_factory=FlowFit)

    @classmethod
    def of(
        cls, dim: int, on_host: bool, effort: str, components: int | None, refine_steps: int | None
    ) -> "Config":
        """Return the preset for an effort, with the user's limits on components and steps."""
        search = SearchConfig.of(dim, on_host, effort)
        # As the dimension grows, a batch has enough points to fit fewer components, and heavy tails
        # waste more of its points.
        split = CHUNK - 1 if dim <= 16 else 3 if dim <= 32 else 1
        freedom = 8 if dim <= 4 else 12 if dim <= 16 else 16 if dim <= 32 else 32
        if effort == "quick":
            return cls(
                search=search,
                quick=True,
                batch=_small_batch(dim),
                batches=1,
                mode_points=64,
                truncated=32,
                rounds=(2, 48),
                components=split,
                capacity=2 * CHUNK - 1,
                freedom=freedom,
                em_steps=1,
            )
        if dim <= GAUSSIAN_DIMS:
            return cls(
                search=search,
                gaussians=True,
                batch=512 * dim,
                batches=4,
                mode_points=0,
                truncated=8 * (dim + 1),
                components=components or 32 * dim,
                capacity=components or search.slots,
                refine_steps=refine_steps,
            )
        return cls(
            search=search,
            flow=True,
            batch=1536 if dim == 3 else 4096 if dim == 4 else 8192,
            components=min(split, components or split),
            capacity=components or search.slots + CHUNK - 1,
            freedom=freedom,
            refine_steps=refine_steps,
            # In many dimensions the flow overfits, and each further fit is slow and makes it worse.
            stopping=Stopping() if dim <= 32 else Stopping(max_stalls=3),
        )

    def for_slow_density(self, dim: int) -> "Config":
        """Adapt the settings to a slow density, unless the proposal is a mixture of Gaussians.

        Batches are smaller, and the search uses BFGS with finite differences, whose evaluations can
        run in parallel on a pool of workers.
        """
        if self.gaussians:
            return self
        sizes: dict[str, Any] = {"batch": 768, "candidates": 16, "width": 4, "min_batches": 1}
        search = dataclasses.replace(self.search, gradient=True, differences=True, **sizes)
        return dataclasses.replace(self, search=search, batch=_small_batch(dim), em_steps=12)

    @property
    def cached(self) -> int:
        """The number of points from past batches that the cache holds."""
        return self.batch * self.batches


def _small_batch(dim: int) -> int:
    return 1024 if dim <= 6 else 2048 if dim <= 16 else 4096
