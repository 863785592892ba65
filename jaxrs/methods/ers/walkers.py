"""Measure how much mass has a higher f/g than the proposals so far have shown.

Walkers start on a batch's highest ratios, whose mass the batch gives. They take Metropolis steps
that keep f, but never to a ratio under the present level. Then the lower half stop, the upper half
split in two, and the level rises: half of the mass is left. This is subset simulation (Au and Beck,
2001). It goes on down a neck or along a ridge, until what is left would not change a draw.

They step among the random words that the proposal turns into points, where the target is f/g
itself. So the steps have the shape that the proposal has learnt, whatever its kind.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, locate
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.excess import WALKED
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.target import Target
from jaxrs.methods.ers.explore import Exploration
from jaxrs.methods.ers.flow_explore import Seen
from jaxrs.proposals.truncated_normal import normal_of

# A proposal's points for some words, of its widened copy where asked, with their densities.
Evaluated = Callable[[Target, Any, Array, Array], Exploration]

WALKERS = 64
_HALF = WALKERS // 2
_COMB = (np.arange(WALKERS) + 0.5) / WALKERS
_LEVELS = WALKED // _HALF - 1
_LEFT = 0.1  # draws that what lies above the last level may change
_STEPS = 1.5, 5, 16  # on a level: the least, more for each nat that the highest leads by, the most
_FIRST_STRIDE, _ACCEPTED = 0.3, 0.35
_VARIETY, _GAIN = 0.7, 0.7  # of a walker's log stride, from step to step


class Trail(Pytree):
    """Places in warped coordinates, with the share of the mass that each stands for."""

    y: Array
    log_f: Array
    log_ratio: Array
    log_mass: Array

    @classmethod
    def empty(cls, target: Target) -> "Trail":
        nothing = jnp.full(WALKED, -jnp.inf, target.dtype)
        y = jnp.zeros((target.dim, WALKED), target.dtype)
        return cls(y=y, log_f=nothing, log_ratio=nothing, log_mass=nothing)


class _Walkers(Pytree):
    """Each has a column."""

    scores: Array  # standard normal under the proposal, one for each of its words
    widened: Array  # whether they are words for its widened copy
    log_stride: Array
    log_weight: Array  # the density of the scores under the target, over that normal
    log_mass: Array
    places: Array  # (2 + dim, WALKERS): the log ratio, log f and y

    def __getitem__(self, index: object) -> "_Walkers":
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class _Walk(Pytree):
    walkers: _Walkers
    trail: Array  # log masses over the places where walkers stopped, level after level
    level: Array
    levels: Array  # so far
    step: Array
    waited: Array  # steps on this level
    going: Array


def walk(
    evaluated: Evaluated,
    _: tuple[Trail, Array],
    seed: Array,
    target: Target,
    proposal: Any,
    seen: Seen,
    draws: Array,
) -> tuple[Trail, Array]:
    """Where the walkers stopped, and the evaluations spent."""
    measure = functools.partial(evaluated, target, proposal)

    def one_step(walk: _Walk) -> _Walk:
        return _split(walk.replace(walkers=_moved(walk, seed, measure)), draws)

    end = loop(lambda walk: walk.going, one_step, _start(seen))
    log_mass, log_ratio, log_f = end.trail[:3]
    found = Trail(y=end.trail[3:], log_f=log_f, log_ratio=log_ratio, log_mass=log_mass)
    return found, WALKERS * end.step


def _start(seen: Seen) -> _Walk:
    """Draw walkers by weight from the points above the first level."""
    batch, relative = seen.batch, (seen.own_ratio - seen.log_evidence).astype(jnp.float32)
    level = seen.own_ratio[lax.top_k(relative, WALKERS)[1][-1]]
    above = batch.drawn & (seen.log_ratio >= level)
    ends = jnp.cumsum(jnp.where(above, jnp.exp(seen.log_share), 0))
    chosen = locate(jnp.pad(ends[:-1], (1, 0)), ends[-1] * _COMB.astype(ends.dtype))
    walkers = _Walkers(
        scores=normal_of(seen.words[:, chosen], jnp.float32),
        widened=seen.widened[chosen],
        log_stride=jnp.full(WALKERS, math.log(_FIRST_STRIDE), jnp.float32),
        log_weight=(batch.log_f - batch.log_q)[chosen],
        log_mass=jnp.log(ends[-1] / WALKERS).repeat(WALKERS),
        places=jnp.concatenate([jnp.stack([seen.log_ratio, batch.log_f]), batch.y])[:, chosen],
    )
    trail = jnp.full((1 + len(walkers.places), WALKED), -jnp.inf, ends.dtype)
    counts = dict.fromkeys(("levels", "step", "waited"), jnp.int32(0))
    return _Walk(walkers=walkers, trail=trail, level=level, going=ends[-1] > 0, **counts)


def _moved(walk: _Walk, seed: Array, measure: Callable[..., Exploration]) -> _Walkers:
    """A Crank-Nicolson step, which keeps the scores standard normal."""
    old = walk.walkers
    words = scrambled(seed, 1 + walk.step, (len(old.scores) + 2) * WALKERS).reshape(-1, WALKERS)
    variety, noise = jnp.split(normal_of(words[1:], jnp.float32), [1])
    stride = jnp.minimum(jnp.exp(old.log_stride + _VARIETY * variety), 1)
    scores = jnp.sqrt(1 - stride**2) * old.scores + stride * noise
    batch = measure(_words_of(scores), old.widened)
    log_weight = batch.log_f - batch.log_q
    places = jnp.concatenate([jnp.stack([batch.log_f - batch.log_g, batch.log_f]), batch.y])
    taken = log_weight > old.log_weight + jnp.log(uniform(words[0], log_weight.dtype))
    taken &= batch.drawn & (places[0] > walk.level) & (places[0] < jnp.inf)
    new = select(taken, old.replace(scores=scores, log_weight=log_weight, places=places), old)
    log_stride = old.log_stride + _GAIN * (taken.astype(jnp.float32) - _ACCEPTED)
    return new.replace(log_stride=jnp.minimum(log_stride, 0))


def _split(walk: _Walk, draws: Array) -> _Walk:
    """In time the lower half stop and the upper half split. After the last level, all stop."""
    walkers = walk.walkers[jnp.argsort(walk.walkers.places[0])]
    middle, log_mass = walkers.places[0, _HALF - 1], walkers.log_mass
    # Where the ratio is steep, there is far to go and much to find.
    leads = jnp.clip(walkers.places[0] - middle, 0, 1e3)
    due = walk.waited + 1 >= jnp.minimum(_STEPS[0] + _STEPS[1] * leads[-1], _STEPS[2])
    last = (draws * dot(jnp.exp(log_mass), leads) < _LEFT) | (walk.levels == _LEVELS - 1)
    # The upper half are written too. If they go on, the next level writes over them.
    stopped = jnp.concatenate([log_mass[None], walkers.places])
    split = walkers[np.arange(_HALF, WALKERS).repeat(2)]
    return _Walk(
        walkers=select(due, split.replace(log_mass=split.log_mass - math.log(2)), walkers),
        trail=lax.dynamic_update_slice_in_dim(walk.trail, stopped, walk.levels * _HALF, 1),
        level=jnp.where(due, middle, walk.level),
        levels=walk.levels + due,
        step=walk.step + 1,
        waited=jnp.where(due, 0, walk.waited + 1),
        going=~(due & last),
    )


def _words_of(scores: Array) -> Array:
    """The inverse of `normal_of`."""
    size = jnp.minimum(lax.erfc(jnp.abs(scores) * 0.5**0.5) * 2.0**31, 2.0**31 - 128)
    return jnp.where(scores < 0, size.astype(jnp.uint32), ~size.astype(jnp.uint32))
