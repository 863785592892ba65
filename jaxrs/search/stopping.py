"""Decide when the mode search has seen enough, and how large its next sweep should be.

A hit on a mode is a point of a sweep that only this mode explains, and that would therefore have
led to the mode had it not been known. The mode with the fewest hits is the hardest to find. If even
that mode has many hits, the sweep is unlikely to have missed another like it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.runtime.phases import phase, value, when
from jaxrs.search import valleys
from jaxrs.search.config import MANY_DIMS, SearchConfig
from jaxrs.search.modes import ModeList, Modes
from jaxrs.search.scan import log_cell

# From this dimension, too few points fall near a mode that is a third as wide as the others.
HIDING_DIMS = 10
# The scan is too coarse for a mode if the log of its volume per point exceeds the mode's log volume
# by this much. Two peaks are then enough to suggest that it missed others.
_LOG_TOO_COARSE = math.log(100.0)


class Progress(Pytree):
    """The scalar counters and flags from which the search decides whether to go on."""

    # The starts from the user and from terms that are still to be queued, before any sweep.
    starts_left: Array
    num_terms: Array  # the number of terms in the density's sum, or 1
    aided: Array  # whether the user gave starts
    sweeps: Array  # the sweeps so far
    passes: Array  # the passes so far, over all sweeps
    batches: Array  # the batches in the latest sweep or, after `review`, in the next
    total_batches: Array  # the batches so far, not counting small scans
    hits: Array  # the latest sweep's hits on the mode that is hardest to find
    optimised: Array  # the local optimisations of the latest sweep's candidates
    in_vain: Array  # the candidates that were measured since one last found new mass
    found_mode: Array  # whether the latest sweep found a new mode
    found_mass: Array  # whether it found a new mode that is heavy
    discounted: Array  # whether rounding made some peak that is high enough to matter
    crowded: Array  # whether there are so many separate modes that there may be more
    going: Array  # whether to make another sweep
    unfinished: Array  # whether there are still signs of further modes

    @classmethod
    def at_first(cls, starts: Array, num_terms: Array, aided: Array) -> "Progress":
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        counts = dict.fromkeys("sweeps passes total_batches hits optimised in_vain".split(), zero)
        flags = dict.fromkeys("found_mode found_mass discounted crowded unfinished".split(), no)
        given = {"starts_left": starts, "num_terms": num_terms, "aided": aided}
        return cls(batches=zero + 1, going=~no, **counts, **flags, **given)

    @property
    def first(self) -> Any:
        """Whether no sweep has been made."""
        return value(self.sweeps) == 0

    def after_sweep(self, hits: Array | None, config: SearchConfig) -> "Progress":
        """Count a new set of candidates, and reset the counters that describe the latest sweep.

        While any given starts are left, the candidates are those, and do not count as a sweep.
        """
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        return self.replace(
            starts_left=jnp.maximum(self.starts_left - config.candidates, 0),
            sweeps=self.sweeps + (self.starts_left == 0),
            total_batches=self.total_batches + (0 if hits is None else self.batches),
            hits=zero if hits is None else hits,
            optimised=zero,
            in_vain=zero,
            found_mode=no,
            found_mass=no,
        )

    def after_pass(self, tried: Array, discounted: Array, new: Array, heavy: Array) -> "Progress":
        """Count one pass. Each argument has a flag for each of its peaks.

        Args:
            tried: it was measured, and not discounted for rounding.
            discounted: rounding may have made it, and it is high enough to matter.
            new: it is a new mode.
            heavy: it is a new mode with enough mass to search further.
        """
        count = tried.sum(dtype=jnp.int32)
        return self.replace(
            passes=self.passes + 1,
            discounted=self.discounted | discounted.any(),
            optimised=self.optimised + count,
            in_vain=jnp.where(heavy.any(), 0, self.in_vain + count),
            found_mode=self.found_mode | new.any(),
            found_mass=self.found_mass | heavy.any(),
        )

    def patience(self, modes: Modes, config: SearchConfig) -> Array:
        """Return how many more candidates may be measured without finding new mass."""
        return _enough_starts(modes.heavy, config) - self.in_vain


def _enough_starts(modes: Array, config: SearchConfig) -> Array:
    """Return how many unsuccessful candidates end a sweep, given a flag for each known mode."""
    return config.starts_per_mode * (modes.sum(dtype=jnp.int32) + 2)


def must_stop(
    progress: Progress, modes: ModeList, num_evals: Array, target: Target, config: SearchConfig
) -> Array:
    """Whether the search must stop now, whatever it may have missed.

    It stops when its evaluations or passes run out. In many dimensions it also stops when the table
    overflows, because there may then be thousands of modes.
    """
    spent = (num_evals > target.max_evals) | (progress.passes >= config.max_passes)
    return spent | (modes.overflowed & (target.dim >= MANY_DIMS))


def review(
    progress: Progress, modes: ModeList, num_evals: Array, target: Target, config: SearchConfig
) -> tuple[Progress, Array]:
    """Decide after a sweep whether to make another.

    Returns the updated progress, and `num_evals` plus any evaluations that the decision took.
    """
    many, several = _many_peaks(target, modes.kept, config)
    crowded: tuple[Any, Any] = several, np.int32(0)
    if config.direct:
        operands = target, modes.kept, many, config.width
        crowded = when(several, valleys.are_separate, (progress.crowded, np.int32(0)), *operands)
    return _decide(progress, modes, num_evals, target, *crowded, config)


@phase
def _many_peaks(target: Target, modes: Modes, config: SearchConfig) -> tuple[Array, Array]:
    """Return how many peaks suggest that others were missed, and whether there are that many."""
    many: Any = np.int32(2)
    if config.hilltops:
        cells = jax.vmap(lambda peak: log_cell(target, peak, config.scan))(modes.peaks)
        many = jnp.where(
            (modes.heavy & (cells > modes.log_volume + _LOG_TOO_COARSE)).any(),
            many,
            config.many_peaks,
        )
    return many, modes.plausible.sum() >= many


@phase
def _decide(
    last: Progress,
    found: ModeList,
    num_evals: Array,
    target: Target,
    crowded: Array,
    cost: Array,
    config: SearchConfig,
) -> tuple[Progress, Array]:
    """Apply the stopping rule, and choose the number of batches in the next sweep.

    The search goes on while the modes are `crowded`, until a sweep finds no new mass and has either
    covered the domain or been large enough. `cost` is the evaluations spent on finding `crowded`.
    """
    modes, num_evals, scans = found.kept, num_evals + cost, 1 + config.hilltops
    count, swept = modes.plausible.sum(dtype=jnp.int32), last.sweeps > scans
    needed = -(-config.enough_hits // jnp.maximum(count, 1))
    # A mode that was found from a term says nothing about how hard the others are to find.
    covered = (last.hits >= needed) | (count <= last.num_terms)
    # Modes with heavy tails explain few points, and so get no hits. The domain then counts as
    # covered once enough candidates have been optimised without finding a new mode.
    idle = ~last.found_mode & (last.optimised >= _enough_starts(modes.plausible, config))
    covered |= idle & (last.sweeps > scans + 1)
    doubtful = crowded & swept & ~covered & ~last.aided & modes.heavy[1]
    by_luck = doubtful & (last.hits < config.few_hits)
    doubts = last.found_mode.astype(jnp.int32) + (
        doubtful & (last.hits < jnp.clip(2 * count, config.few_hits, 16))
    )
    enough = last.batches >= config.last_sweep * config.growth**doubts
    unsure = crowded & (~swept | last.found_mass | ~(covered | enough))

    # Grow the sweep so that it can expect a quarter more hits than it needs.
    growth = jnp.clip(-(-5 * needed // (4 * last.hits + 1)), 1, config.growth)
    batches = jnp.maximum(jnp.where(covered | ~swept, 1, growth) * last.batches, config.min_batches)
    batches = jnp.where(last.sweeps < scans, 1, batches)
    allowed = last.total_batches + batches <= config.max_batches
    left = (target.max_evals // 2 - num_evals) // config.batch
    affordable = (batches <= left) | (not config.budgeted)
    # A sweep places its points by the heavy modes, so at least one must have been measured.
    going = (unsure | (last.sweeps < config.min_sweeps)) & (modes.plausible & modes.heavy).any()
    going &= (allowed & affordable & (last.sweeps < config.max_sweeps)) | (last.sweeps < scans)
    stopped = must_stop(last, found, num_evals, target, config)
    unfinished = by_luck | stopped | found.overflowed | (unsure & (allowed | last.found_mass))
    if config.thorough and target.dim >= HIDING_DIMS:
        unfinished |= crowded & (modes.heavy.sum() > last.num_terms)
    going = (going | (last.sweeps == 0)) & ~stopped
    progress = last.replace(batches=batches, crowded=crowded, going=going, unfinished=unfinished)
    return progress, num_evals
