"""The settings of the mode search."""

import dataclasses
from typing import Any

MANY_DIMS = 5  # from this dimension, no scan is dense enough to resolve a mode
_WIDE_DIMS = 32  # above this dimension, a covariance matrix for each candidate takes much memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchConfig:
    """The sizes and limits of the mode search, which are all static.

    See `loop.py` for sweeps and passes, and `stopping.py` for hits.

    Attributes:
        batch: the number of points in each batch of a sweep.
        candidates: how many of a sweep's points are kept as starts for local optimisation.
        width: the most peaks that are measured in one pass.
        slots: the most modes that the table holds.
        term_starts: the fewest starts on each term of a sum. A single start may begin too far out,
            or end on a lower peak.
        hilltops: whether the first two sweeps are small scans, which keep the points that look like
            local maxima.
        prominence: a point of the first scan looks like a local maximum if this many points lie
            nearer to it than any higher point does.
        gradient: whether to optimise candidates by BFGS, and measure smooth peaks by their
            gradients.
        differences: whether to take those gradients by finite differences.
        direct: whether to use direct search on the other peaks, and to examine poles and valleys.
        depth: a converged candidate this many nats below the main mode is not measured.
        max_width: the largest width of a peak, in the log or logit of a bounded coordinate.
        min_sweeps: the fewest sweeps, the scan included.
        min_batches: the fewest batches in each sweep after the scan.
        max_batches: the most batches in all of those sweeps together.
        budgeted: whether to skip a sweep that would take the search past half of `max_evals`.
        thorough: whether to report an unfinished search whenever a mode could still be hidden.
        many_peaks: this many peaks from a small scan suggest that it has missed others.
        starts_per_mode: a sweep ends once this many candidates for each known mode have found no
            new mass. With 8, the chance of missing a mode that is as easy to reach as the others is
            e^-8.
        enough_hits: a sweep has covered the domain if the hits on the mode that is hardest to find,
            times the number of modes, reach this. Fewer modes need more hits, because they say less
            about the next one.
        few_hits: if that mode has fewer hits, another like it could well have been missed.
        last_sweep: a sweep of this many batches that finds no new mass is the last. A new light
            mode, or a mode with few hits, multiplies this number by `growth`.
        growth: the largest factor by which a sweep or a pass may be larger than the one before.
        max_sweeps: the most iterations of the outer loop.
        max_passes: the most iterations of the inner loop, over all sweeps.
        max_ascents: the most runs of BFGS from a candidate on which it keeps stopping short.
        max_cycles: the most cycles of a direct search.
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
        """Return the preset for an effort. A density that is computed `on_host` has no gradient."""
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
        """The number of points in the first sweep."""
        return self.batch // 4 if self.hilltops else self.batch
