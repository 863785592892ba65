"""The settings of ERS. An effort is only a choice of these."""

import dataclasses
from typing import Any

from jaxrs.methods.ers.tuning import FlowFit, GaussianFit, Particles, Stopping, StudentFit
from jaxrs.proposals.students import CHUNK
from jaxrs.search.config import SearchConfig

GAUSSIAN_DIMS = 2  # up to here, the default proposal is the paper's mixture of Gaussians


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Sizes and limits, which are all static. The last five fields are described in `tuning`.

    Attributes:
        search: those of the mode search.
        quick: any fault is reported as `NEEDS_EFFORT`, and the budget changes no decision.
        gaussians: the first family is a mixture of Gaussians, and not of Student t distributions.
        flow: an autoregressive flow follows if the first family does poorly.
        batch: the evaluations in a round.
        batches: how many of those the cache holds.
        mode_points: how many of a batch are drawn from the modes' Laplace approximations.
        truncated: how many of a batch's largest weights are cut to the same size.
        rounds: the fewest and the most.
        components: the most that splitting may lead to.
        capacity: the most components in all, with one on every mode.
        freedom: the degrees of freedom of the Student components.
        em_steps: in each fit.
        refine_steps: of the optimiser in each fit; None leaves it to the family.
        near_bound: a coordinate is unconstrained if a bound is within this many widths of a mode.
        setback: the least and the most by which the origin of such a log is moved behind a wall,
            in distances from the main peak to its nearest bound.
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
        """The preset for an effort, with the user's limits on components and steps."""
        search = SearchConfig.of(dim, on_host, effort)
        # In more dimensions a batch can fit fewer components, and heavy tails waste more of it.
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
        )

    def sparing(self, dim: int) -> "Config":
        """For a slow density: smaller batches, and BFGS by differences, to fill a pool."""
        if self.gaussians:
            return self
        sizes: dict[str, Any] = {"batch": 768, "candidates": 16, "width": 4, "min_batches": 1}
        search = dataclasses.replace(self.search, gradient=True, differences=True, **sizes)
        return dataclasses.replace(self, search=search, batch=_small_batch(dim), em_steps=12)

    @property
    def cached(self) -> int:
        """The points of past batches that are kept."""
        return self.batch * self.batches


def _small_batch(dim: int) -> int:
    return 1024 if dim <= 6 else 2048 if dim <= 16 else 4096
