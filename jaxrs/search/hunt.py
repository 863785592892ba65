"""The one loop that finds modes.

    pool = the best of a scan, the user's starts and the peaks of a sum's terms
    repeat:
        bring a new pool near its peaks by the gradient, where that pays
        climb from its best points, and merge the peaks into the table of modes
        drop the points that the table explains
        when the pool has no more to give: stop, or sweep for a new one

A sweep is made if the scan was too coarse for what it found. The search ends when a sweep leads to
no new mass, and would have led to the known mode that is hardest to find.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.core.bits import fold
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.search import bfgs, sources, valleys
from jaxrs.search.modes import DEEPEST, NEGLIGIBLE, SPILT, Census, Modes, climbed
from jaxrs.search.pool import Pool
from jaxrs.search.scan import lifted, log_cell, log_clearance
from jaxrs.search.sources import MANY_DIMS, SLAB

# In quotes are the kinds of target on the scoreboard that do worse without a rule.
_MANY = 4  # peaks from one scan; with fewer, it has most likely seen the slopes of all
_BLURRED = math.log(100.0)  # or two, if the scan is this much coarser than one: "lattices"
_GROWTH = 4  # of a pass over the last ("smooth"), and at most of a sweep
_CLIMBS_PER_MODE = 8  # leaves e^-8 as the chance to miss one as easy to reach as the others
ENOUGH_HITS = 512  # on the hardest mode, times the number of modes: a few say little of the next
TOO_FEW_HITS = 3  # with fewer, another mode like it could well have been missed
_BARREN_SLABS = 16  # a sweep this large that leads to nothing is the last: "periods"
_THOROUGH_SLABS = 64
HIDING_DIMS = 10  # from here, too few of those fall near a mode a third as wide as the others
_MAX_SWEEPS, _MAX_PASSES = 12, 256


class Round(Pytree):
    """What has come of one pool so far."""

    slabs: Array  # in the sweep that filled it; 0 for the first
    hits: Array  # of that sweep, on the mode that is hardest to find
    width: Array  # the most climbs in its next pass: the first may explain all the rest
    climbs: Array
    in_vain: Array  # climbs since the last that found new mass
    found_mode: Array
    found_mass: Array

    @classmethod
    def after(cls, slabs: Array, hits: Array) -> "Round":
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        counts = {"width": zero + 1, "climbs": zero, "in_vain": zero}
        return cls(slabs=slabs, hits=hits, found_mode=no, found_mass=no, **counts)


class Hunt(Pytree):
    modes: Modes
    spilt: Modes  # the heaviest of those that found no room in the table
    pool: Pool
    round: Round
    sweeps: Array
    passes: Array
    crowded: Array  # there are so many separate modes that there may be more
    going: Array
    unfinished: Array  # it ended with reason to think that there are more modes
    num_evals: Array

    @property
    def census(self) -> Census:
        return Census(modes=self.modes, spilt=self.spilt)


def max_modes(dim: int) -> int:
    return 256 if dim <= 8 else 32


def find_modes(
    seed: Array, target: Target, points: Array, raw: Array, steps: Array, thorough: bool = False
) -> Hunt:
    """The arguments are a scan and the starts, as for `sources.first_pool`."""
    zero, no, scanned = jnp.zeros((), jnp.int32), jnp.zeros((), bool), steps.shape[1]

    def one_pass(hunt: Hunt) -> Hunt:
        if target.dim >= MANY_DIMS:
            hunt = on_need(hunt.round.climbs == 0, _ascend, hunt, target)
        hunt = _climb(hunt, target)
        unsure = jnp.isfinite(hunt.pool.rank).any()
        hunt = on_need(unsure, _drop_explained, hunt, target)
        weary = hunt.round.in_vain >= _enough_climbs(hunt.modes.heavy)
        dry = ~(hunt.pool.rank > jnp.where(weary, 1e30, -jnp.inf)).any()
        many = _too_many(target, hunt.modes, scanned)
        doubt = (hunt.modes.plausible.sum() >= many) | (hunt.sweeps > 0) | (target.dim >= MANY_DIMS)
        hunt = hunt.replace(going=~dry & (hunt.passes < _MAX_PASSES), unfinished=~dry)
        # A sweep is shaped by the modes that hold the mass, so it needs one that was measured.
        measured = (hunt.modes.plausible & hunt.modes.heavy).any()
        review = functools.partial(_review, _THOROUGH_SLABS * thorough)
        return on_need(dry & (doubt | thorough) & measured, review, hunt, seed, target, many)

    hunt = Hunt(
        modes=Modes.empty(max_modes(target.dim), target),
        spilt=Modes.empty(SPILT, target),
        pool=sources.first_pool(target, points, raw, steps, _lanes(target)),
        round=Round.after(zero, zero),
        sweeps=zero,
        passes=zero,
        crowded=no,
        going=~no,
        unfinished=no,
        num_evals=zero + scanned + target.num_starts,
    )

    def going(hunt: Hunt) -> Array:
        # In many dimensions, modes that overflow the table can be thousands, and climbs are dear.
        crammed = hunt.census.crammed & (target.dim >= MANY_DIMS)
        return hunt.going & ~crammed & (hunt.num_evals <= target.max_evals)

    hunt = loop(going, one_pass, hunt)
    unfinished = hunt.unfinished | hunt.census.crammed
    if thorough and target.dim >= HIDING_DIMS:
        unnamed = hunt.modes.heavy.sum() > target.num_terms
        unfinished |= (hunt.crowded & unnamed) | target.hidden_sums
    return hunt.replace(unfinished=unfinished)


def _lanes(target: Target) -> int:
    return 16 if target.dim <= 2 else 32


def _enough_climbs(modes: Array) -> Array:
    return _CLIMBS_PER_MODE * (modes.sum(dtype=jnp.int32) + 2)


def _ascend(hunt: Hunt, target: Target) -> Hunt:
    """Move the pool's points uphill. One that has no gradient stays as it is."""
    pool, shape = hunt.pool, bfgs.shape_of(target, hunt.modes[0])
    ends = bfgs.ascend(target.after(hunt.num_evals), pool.points, pool.waiting, shape)
    rose = ends.values > -jnp.inf
    top = jnp.maximum(ends.values.max(), hunt.modes.log_f[0])
    # A peak can be far lower than another and, being wider, as heavy.
    hopeless = ends.values < top - jnp.where(ends.converged, DEEPEST, NEGLIGIBLE)
    pool = Pool(
        points=jnp.where(rose, ends.points, pool.points),
        steps=jnp.where(rose & ends.converged, 0.3 * ends.widths(target), pool.steps),
        values=jnp.where(rose, ends.values, pool.values),
        rank=jnp.where(rose, ends.values, pool.rank),
    )
    return hunt.replace(
        pool=pool.without(rose.any() & hopeless & (rose | (pool.values < top - NEGLIGIBLE))),
        round=hunt.round.replace(climbs=rose.sum(dtype=jnp.int32)),
        num_evals=hunt.num_evals + ends.num_evals,
    )


def _climb(hunt: Hunt, target: Target) -> Hunt:
    """One pass: climb from the best of the pool, and merge what that finds."""
    so_far, lanes = hunt.round, _lanes(target)
    most = jnp.minimum(so_far.width, _enough_climbs(hunt.modes.heavy) - so_far.in_vain)
    pool, climbers, used = hunt.pool.take_best(lanes, most)

    def objective(points: Array, count: Array) -> Array:
        return lifted(target, points, target.raw(points, count))

    left = target.max_evals - hunt.num_evals
    found, num_evals = climbed(objective, climbers, *target.interior(), used, left)
    found = found.lowered(log_clearance(target, found.peaks.T))
    modes, new, spilt = hunt.modes.merged(found)
    new &= found.settled & (found.log_f > modes.log_f[0] - DEEPEST)
    found_mass, climbs = (new & found.heavy_beside(modes)).any(), used.sum(dtype=jnp.int32)
    so_far = so_far.replace(
        width=jnp.minimum(_GROWTH * so_far.width, lanes),
        climbs=so_far.climbs + jnp.maximum(climbs, 1),
        in_vain=jnp.where(found_mass, 0, so_far.in_vain + climbs),
        found_mode=so_far.found_mode | new.any(),
        found_mass=so_far.found_mass | found_mass,
    )
    return hunt.replace(
        modes=modes,
        spilt=hunt.spilt.extended(spilt),
        pool=pool,
        round=so_far,
        passes=hunt.passes + 1,
        num_evals=hunt.num_evals + num_evals,
    )


def _drop_explained(hunt: Hunt, target: Target) -> Hunt:
    modes, pool = hunt.modes, hunt.pool
    heights = modes.log_f + log_clearance(target, modes.peaks.T)
    return hunt.replace(pool=pool.without(pool.rank <= modes.ceilings(heights, pool.points)[0]))


def _too_many(target: Target, modes: Modes, scanned: int) -> Array:
    """How many separate peaks, found from one scan, would suggest that it has missed others."""
    cells = jax.vmap(lambda peak: log_cell(target, peak, scanned))(modes.peaks)
    blurred = (modes.heavy & (cells > modes.log_volume + _BLURRED)).any()
    return jnp.where(blurred | (target.dim >= MANY_DIMS), np.int32(2), np.int32(_MANY))


def _review(owed: int, hunt: Hunt, seed: Array, target: Target, many: Array) -> Hunt:
    """Decide whether to sweep again, and how finely. One sweep must have the slabs `owed`."""
    last, modes, first = hunt.round, hunt.modes, hunt.sweeps == 0
    several = modes.plausible.sum() >= many
    no_cost = jnp.zeros((), jnp.int32)
    operands = target, modes[: _lanes(target)], many
    crowded, cost = on_need(several, valleys.are_parted, (hunt.crowded, no_cost), *operands)

    count = modes.plausible.sum(dtype=jnp.int32)
    needed = -(-ENOUGH_HITS // count)
    # A mode that a term led to says nothing of how hard the others are to find: "terms".
    covered = (last.hits >= needed) | (count <= target.num_terms)
    # Heavy tails leave no point explained, and so give no hits: "no terms, Student".
    idle = ~last.found_mode & (last.climbs >= _enough_climbs(modes.plausible))
    covered |= idle & (hunt.sweeps > 1)
    unaided = target.num_starts <= target.num_terms * (target.num_terms > 1)
    by_luck = crowded & ~covered & unaided & (last.hits < TOO_FEW_HITS) & modes.heavy[1]
    doubts = last.found_mode.astype(jnp.int32) + by_luck
    barren = last.slabs >= _BARREN_SLABS * _GROWTH**doubts
    unsure = (crowded & (first | last.found_mass | ~(covered | barren))) | (last.slabs < owed)

    growth = jnp.clip(-(-5 * needed // (4 * last.hits + 1)), 1, _GROWTH)
    least = max(2 if target.dim >= MANY_DIMS else 1, owed)  # "no terms, 6-D to 20-D"
    slabs = jnp.maximum(jnp.where(covered, 1, growth) * last.slabs, least)
    affordable = slabs <= (target.max_evals // 2 - hunt.num_evals) // SLAB
    going = (unsure | (first & (target.dim >= MANY_DIMS))) & affordable
    going &= (hunt.sweeps < _MAX_SWEEPS) & (hunt.passes < _MAX_PASSES)
    hunt = hunt.replace(
        crowded=crowded, going=going, unfinished=unsure | by_luck, num_evals=hunt.num_evals + cost
    )
    return on_need(going, _sweep, hunt, fold(seed, hunt.sweeps), target, slabs, hot=True)


def _sweep(hunt: Hunt, seed: Array, target: Target, slabs: Array) -> Hunt:
    pool, hits = sources.swept(seed, target, hunt.modes, hunt.pool, slabs)
    return hunt.replace(
        pool=pool,
        round=Round.after(slabs, hits),
        sweeps=hunt.sweeps + 1,
        num_evals=hunt.num_evals + slabs * SLAB,
    )
