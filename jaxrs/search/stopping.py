"""When the mode search has seen enough, and how large its next sweep should be."""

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

HIDING_DIMS = 10  # from here, too few points fall near a mode a third as wide as the others
_BLURRED = math.log(100.0)  # two peaks are many, if the scan is this much coarser than one


class Progress(Pytree):
    """What the search was given, and what has come of its latest sweep."""

    starts_left: Array  # the user's and the terms', which come before any sweep
    num_terms: Array
    aided: Array  # the user gave starts
    sweeps: Array  # that have been made
    passes: Array
    batches: Array  # in the latest sweep; once it has been reviewed, in the next
    total_batches: Array
    hits: Array  # of the latest sweep, on the mode that is hardest to find
    optimised: Array  # of its candidates
    in_vain: Array  # of those, since the last that found new mass
    found_mode: Array
    found_mass: Array
    discounted: Array  # rounding has made some peak that is high enough to matter
    crowded: Array  # there are so many separate modes that there may be more
    going: Array
    unfinished: Array  # it ended with reason to think that there are more modes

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
        """With new candidates: the next of the given starts, if any are left."""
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
        """The arguments flag the peaks of one pass."""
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
        """How many more candidates may be measured without finding new mass."""
        return _enough_starts(modes.heavy, config) - self.in_vain


def _enough_starts(modes: Array, config: SearchConfig) -> Array:
    return config.starts_per_mode * (modes.sum(dtype=jnp.int32) + 2)


def must_stop(
    progress: Progress, modes: ModeList, num_evals: Array, target: Target, config: SearchConfig
) -> Array:
    """In many dimensions, modes that overflow the table can be thousands."""
    spent = (num_evals > target.max_evals) | (progress.passes >= config.max_passes)
    return spent | (modes.overflowed & (target.dim >= MANY_DIMS))


def review(
    progress: Progress, modes: ModeList, num_evals: Array, target: Target, config: SearchConfig
) -> tuple[Progress, Array]:
    """Decide whether to sweep again. Also gives the evaluations, with any that this spends."""
    many, several = _too_many(target, modes.kept, config)
    crowded: tuple[Any, Any] = several, np.int32(0)
    if config.direct:
        operands = target, modes.kept, many, config.width
        crowded = when(several, valleys.are_separate, (progress.crowded, np.int32(0)), *operands)
    return _decided(progress, modes, num_evals, target, *crowded, config)


@phase
def _too_many(target: Target, modes: Modes, config: SearchConfig) -> tuple[Array, Array]:
    """How many peaks from a scan suggest that it missed others, and whether there are so many."""
    many: Any = np.int32(2)
    if config.hilltops:
        cells = jax.vmap(lambda peak: log_cell(target, peak, config.scan))(modes.peaks)
        many = jnp.where(
            (modes.heavy & (cells > modes.log_volume + _BLURRED)).any(), many, config.many_peaks
        )
    return many, modes.plausible.sum() >= many


@phase
def _decided(
    last: Progress,
    found: ModeList,
    num_evals: Array,
    target: Target,
    crowded: Array,
    cost: Array,
    config: SearchConfig,
) -> tuple[Progress, Array]:
    modes, num_evals, scans = found.kept, num_evals + cost, 1 + config.hilltops
    count, swept = modes.plausible.sum(dtype=jnp.int32), last.sweeps > scans
    needed = -(-config.enough_hits // jnp.maximum(count, 1))
    # A mode that a term led to says nothing of how hard the others are to find.
    covered = (last.hits >= needed) | (count <= last.num_terms)
    # Heavy tails leave no point explained, and so give no hits.
    idle = ~last.found_mode & (last.optimised >= _enough_starts(modes.plausible, config))
    covered |= idle & (last.sweeps > scans + 1)
    doubtful = crowded & swept & ~covered & ~last.aided & modes.heavy[1]
    by_luck = doubtful & (last.hits < config.few_hits)
    doubts = last.found_mode.astype(jnp.int32) + (
        doubtful & (last.hits < jnp.clip(2 * count, config.few_hits, 16))
    )
    enough = last.batches >= config.last_sweep * config.growth**doubts
    unsure = crowded & (~swept | last.found_mass | ~(covered | enough))

    growth = jnp.clip(-(-5 * needed // (4 * last.hits + 1)), 1, config.growth)
    batches = jnp.maximum(jnp.where(covered | ~swept, 1, growth) * last.batches, config.min_batches)
    batches = jnp.where(last.sweeps < scans, 1, batches)
    allowed = last.total_batches + batches <= config.max_batches
    left = (target.max_evals // 2 - num_evals) // config.batch
    affordable = (batches <= left) | (not config.budgeted)
    # A sweep is shaped by the modes that hold the mass, so it needs one that was measured.
    going = (unsure | (last.sweeps < config.min_sweeps)) & (modes.plausible & modes.heavy).any()
    going &= (allowed & affordable & (last.sweeps < config.max_sweeps)) | (last.sweeps < scans)
    stopped = must_stop(last, found, num_evals, target, config)
    unfinished = by_luck | stopped | found.overflowed | (unsure & (allowed | last.found_mass))
    if config.thorough and target.dim >= HIDING_DIMS:
        unfinished |= crowded & (modes.heavy.sum() > last.num_terms)
    going = (going | (last.sweeps == 0)) & ~stopped
    progress = last.replace(batches=batches, crowded=crowded, going=going, unfinished=unfinished)
    return progress, num_evals
