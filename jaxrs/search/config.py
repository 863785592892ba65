"""The settings of the mode search."""

import dataclasses
from typing import Any

MANY_DIMS = 5  # from here no scan resolves a mode
_WIDE_DIMS = 32  # above this, a matrix for each candidate takes much memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchConfig:
    """Sizes and limits, which are all static.

    Attributes:
        batch: the points in each batch of a sweep.
        candidates: how many of a sweep's points are kept as starts for local optimisation.
        width: the most peaks that are measured at once.
        slots: the most modes that are listed.
        term_starts: the fewest on a term: one may begin too far out, or end on a lesser peak.
        hilltops: the first two sweeps are small, and keep the points that look like local maxima.
        prominence: so many points must lie nearer to such a point than any higher one does.
        gradient: move the candidates by BFGS, and measure smooth peaks by their gradients.
        differences: take those gradients by finite differences.
        direct: use direct search on the other peaks, and examine poles and valleys.
        depth: a converged candidate this many nats under the main peak is not measured.
        max_width: of a peak, in the log of a bounded coordinate.
        min_sweeps: the fewest sweeps, the first scan included.
        min_batches: the fewest batches in each sweep after the scan.
        max_batches: the most batches in all of those sweeps together.
        budgeted: make no sweep that would take it past half of `max_evals`.
        thorough: report an unfinished search wherever a mode could still be hidden.
        many_peaks: so many from one small scan suggest that it has missed others.
        starts_per_mode: a sweep ends after so many fruitless candidates for each known mode. With
            8, the chance to miss one that is as easy to reach as the others is e^-8.
        enough_hits: on the mode that is hardest to find, times the number of modes, for a sweep
            to have covered the domain. A few modes say little about the next.
        few_hits: with fewer, another mode like it could well have been missed.
        last_sweep: a sweep of this many batches that leads to nothing is the last, barring doubts.
        growth: the most from one sweep to the next, and from one pass to the next.
        max_sweeps: a cap on the outer loop.
        max_passes: a cap on the inner loop, over all sweeps.
        max_ascents: for a candidate on which BFGS keeps stopping short.
        max_cycles: of a direct search.
    """

    batch: int = 4096
    candidates: int = 256
    width: int
    slots: int
    term_starts: int = 4
    hilltops: bool = False
    prominence: int = 3
    gradient: bool = True
    differences: bool = False
    direct: bool = True
    depth: float = 1e3
    max_width: float = 16
    min_sweeps: int = 2
    min_batches: int = 1
    max_batches: int = 4096
    budgeted: bool = True
    thorough: bool = False
    many_peaks: int = 4
    starts_per_mode: int = 8
    enough_hits: int = 512
    few_hits: int = 3
    last_sweep: int = 16
    growth: int = 4
    max_sweeps: int = 16
    max_passes: int = 512
    max_ascents: int = 3
    max_cycles: int = 24

    @classmethod
    def of(cls, dim: int, on_host: bool, effort: str = "normal") -> "SearchConfig":
        """The preset for an effort. A density that is computed `on_host` has no gradient."""
        if effort == "quick":
            quick = cls(
                candidates=64, width=1, slots=32, direct=False, budgeted=False, depth=25.0 + 5 * dim
            )
            if on_host:
                sizes: dict[str, Any] = {"batch": 512, "candidates": 16, "max_batches": 16}
                return dataclasses.replace(quick, differences=True, **sizes)
            return dataclasses.replace(quick, min_sweeps=3, max_batches=48)
        thorough, wide = effort == "thorough", dim > _WIDE_DIMS
        return cls(
            candidates=64 if wide else 256,
            width=16 if dim <= 2 else 4 if wide else 32,
            slots=256 if dim <= 8 else 8 if wide else 32,
            hilltops=dim <= 2,
            gradient=dim > 2 and not on_host,
            min_sweeps=2 + (thorough and dim <= 2),
            min_batches=64 if thorough else 3 if dim >= MANY_DIMS else 1,
            thorough=thorough,
        )

    @property
    def scan(self) -> int:
        """The points in the first sweep."""
        return self.batch // 4 if self.hilltops else self.batch
