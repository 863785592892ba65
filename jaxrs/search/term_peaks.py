"""Climb each term of a density that is written as a sum, and start the search from their peaks.

A term alone has no other to hide under, so its slope leads to it from anywhere.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.compiler.terms import MAX_TERMS
from jaxrs.core.arrays import take
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.search import bfgs
from jaxrs.search.bfgs import LANES, Lanes
from jaxrs.search.scan import scan_points

_CLIMBS = 3  # must converge at a term's greatest height: one may end on a lesser peak, or a kink
_POINTS = 1024
_GAIN = 0.1  # nats
_IDLE_TURNS = 16  # with no gain, enough to try every point on a term whose support is not yet found


class _Climbs(Pytree):
    lanes: Lanes
    terms: Array  # that each lane is on
    peaks: Array  # (dim, MAX_TERMS), the highest point of each term so far
    heights: Array
    converged: Array  # how many climbs have, at that height
    issued: Array
    turns: Array
    idle: Array  # turns since any term gained


def with_term_starts(seed: Array, target: Target) -> tuple[Target, Array]:
    """The target with a start on each term, after the user's, and the evaluations spent."""
    no_cost = jnp.zeros((), jnp.int32)
    if target.density is None:
        starts, cost = on_need(
            target.num_terms > 1, _fill_in, (target.starts, no_cost), seed, target
        )
    elif target.num_terms > 1:
        peaks, cost = _climb(seed, target)
        starts = jnp.concatenate([target.starts, peaks[:, : target.num_terms]], 1)
    else:
        return target, no_cost
    return target.replace(starts=starts), cost


def _fill_in(_: tuple[Array, Array], seed: Array, target: Target) -> tuple[Array, Array]:
    """Write the peaks over the padding of the starts."""
    peaks, cost = _climb(seed, target)
    term = np.arange(target.starts.shape[1], dtype=np.int32) - target.num_starts
    own = take(peaks, (..., jnp.clip(term, 0, MAX_TERMS - 1)))
    return jnp.where((term >= 0) & (term < target.num_terms), own, target.starts), cost


def _climb(seed: Array, target: Target) -> tuple[Array, Array]:
    """A lane that ends takes a term that needs it, from its best point or the next of a scan."""
    points, count = scan_points(seed, target, _POINTS, regular=False)[0], target.num_terms
    lane, term = np.arange(LANES, dtype=np.int32), np.arange(MAX_TERMS, dtype=np.int32)
    last_turn = 2 * bfgs.patience(target.dim) * (1 + count // LANES)

    def pending(converged: Array) -> Array:
        return (converged < _CLIMBS) & (term < count)

    def turn(old: _Climbs) -> _Climbs:
        lanes, converged, stuck = bfgs.advance(target, old.lanes, old.terms)
        own = old.terms == term[:, None]
        values = jnp.where(own, lanes.value, -jnp.inf)
        heights = jnp.maximum(values.max(1), old.heights)
        peaks = jnp.where(heights > old.heights, take(lanes.x, (..., values.argmax(1))), old.peaks)
        gained, agreed = heights > old.heights + _GAIN, values > heights[:, None] - _GAIN
        tally = jnp.where(gained, 0, old.converged) + (agreed & converged).sum(1, dtype=jnp.int32)

        ended, queue = converged | stuck, jnp.cumsum(pending(tally), dtype=jnp.int32)
        ticket = old.issued + jnp.cumsum(ended, dtype=jnp.int32) - 1
        place = ticket % jnp.maximum(queue[-1], 1)
        terms = jnp.minimum((queue[:, None] <= place).sum(0, dtype=jnp.int32), count - 1)
        resumed = (lane % 2 == 0) & (take(heights, terms) > -jnp.inf)
        x = jnp.where(resumed, take(peaks, (..., terms)), take(points, (..., ticket % _POINTS)))
        return _Climbs(
            lanes=select(ended, Lanes.at(x, ticket), lanes),
            terms=jnp.where(ended, terms, old.terms),
            peaks=peaks,
            heights=heights,
            converged=tally,
            issued=ticket[-1] + 1,
            turns=old.turns + 1,
            idle=jnp.where(gained.any(), 0, old.idle + 1),
        )

    def going(now: _Climbs) -> Array:
        # No climb converges on a kink, at a bound, or on a term with no weight.
        hopeful = (now.idle < _IDLE_TURNS + target.dim) | (now.issued < _CLIMBS * count)
        return pending(now.converged).any() & hopeful & (now.turns < last_turn)

    first = _Climbs(
        lanes=Lanes.at(points[:, :LANES], jnp.asarray(lane)),
        terms=jnp.asarray(lane % count),
        peaks=points[:, :MAX_TERMS],
        heights=jnp.full(MAX_TERMS, -jnp.inf, target.dtype),
        converged=jnp.zeros(MAX_TERMS, jnp.int32),
        issued=jnp.int32(LANES),
        turns=jnp.int32(0),
        idle=jnp.int32(0),
    )
    last = loop(going, turn, first)
    # With no gradient nothing was evaluated.
    return last.peaks, (last.heights > -jnp.inf).any() * last.turns * LANES
