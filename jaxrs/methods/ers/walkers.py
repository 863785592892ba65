"""Measure how much mass has a higher f/g than the proposals so far have shown.

Walkers start on a batch's highest ratios, whose mass the batch gives. They take Metropolis steps
that keep f, but never to a ratio under the present level. Then the lower half stop, the upper half
split in two, and the level rises: half of the mass is left. This is subset simulation (Au and Beck,
2001). It goes on down a neck or along a ridge, until what is left would not change a draw.

They step among the random words that the proposal turns into points, where the target is f/g
itself. So the steps have the shape that the proposal has learnt, whatever its kind.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.excess import WALKED
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.methods.ers.flow_explore import Seen, evaluated
from jaxrs.methods.ers.proposal import Warped
from jaxrs.proposals.truncated_normal import normal_of

WALKERS = 64
_HALF = WALKERS // 2
_LEVELS = WALKED // _HALF
_LEFT = 0.25  # draws' worth of mass, on the last level
_STEPS = 2, 12  # on a level: the least, and how many more for each unit of the tail's index
_FIRST_STRIDE, _ACCEPTED = 0.3, 0.35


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


class _Walk(Pytree):
    scores: Array  # (words, WALKERS), standard normal under the proposal
    places: Array  # (2 + dim, WALKERS): the log ratio, log f and y
    trail: Array  # places where walkers stopped, level after level
    level: Array
    log_stride: Array
    step: Array


def walk(
    _: tuple[Trail, Array],
    seed: Array,
    target: Target,
    proposal: Warped,
    seen: Seen,
    draws: Array,
    tail_index: Array,
) -> tuple[Trail, Array]:
    """Where the walkers stopped, and the evaluations spent."""
    relative, top = lax.top_k((seen.own_ratio - seen.log_evidence).astype(jnp.float32), WALKERS)
    log_mass = jax.nn.logsumexp(relative).astype(target.dtype) - jnp.log(seen.own_count)
    levels = jnp.clip(jnp.log2(draws / _LEFT) + log_mass / math.log(2) + 2, 2, _LEVELS)
    levels = jnp.nan_to_num(levels, nan=2).astype(jnp.int32)
    steps = (_STEPS[0] + _STEPS[1] * tail_index).astype(jnp.int32)

    def one_step(walk: _Walk) -> _Walk:
        walk = _moved(walk, seed, target, proposal)
        return _split(walk, walk.step % steps == 0, (walk.step - 1) // steps, levels)

    ends = dot(np.tri(WALKERS, dtype=np.float32), jax.nn.softmax(relative))
    chosen = top[(ends[:-1, None] < (np.arange(WALKERS) + 0.5) / WALKERS).sum(0)]
    places = jnp.concatenate([jnp.stack([seen.own_ratio, seen.batch.log_f]), seen.batch.y])
    start = _Walk(
        scores=normal_of(seen.words[:, chosen], jnp.float32),
        places=places[:, chosen],
        trail=jnp.zeros((len(places), WALKED), target.dtype),
        level=seen.own_ratio[top[-1]],
        log_stride=jnp.float32(math.log(_FIRST_STRIDE)),
        step=jnp.int32(0),
    )
    trail = loop(lambda walk: walk.step < levels * steps, one_step, start).trail
    level = np.arange(WALKED, dtype=np.int32) // _HALF
    log_mass -= math.log(WALKERS) + math.log(2) * (level - (level == levels - 1))
    log_ratio, log_f, log_mass = jnp.where(level < levels, jnp.stack([*trail[:2], log_mass]), -np.inf)
    found = Trail(y=trail[2:], log_f=log_f, log_ratio=log_ratio, log_mass=log_mass)
    return found, WALKERS * levels * steps


def _moved(walk: _Walk, seed: Array, target: Target, proposal: Warped) -> _Walk:
    """A Crank-Nicolson step, which keeps the scores standard normal."""
    words = scrambled(seed, 1 + walk.step, (len(walk.scores) + 2) * WALKERS).reshape(-1, WALKERS)
    luck, variety = uniform(words[:2], jnp.float32)
    stride = jnp.minimum(jnp.exp(walk.log_stride + 2 * variety - 1), 1)
    scores = jnp.sqrt(1 - stride**2) * walk.scores + stride * normal_of(words[2:], jnp.float32)
    y, log_f, log_g = evaluated(target, proposal, _words_of(scores))
    log_ratio = jnp.where(jnp.isfinite(log_f - log_g), log_f - log_g, -jnp.inf)
    taken = log_ratio > jnp.maximum(walk.level, walk.places[0] + jnp.log(luck))
    places = jnp.concatenate([jnp.stack([log_ratio, log_f]), y])
    return walk.replace(
        scores=jnp.where(taken, scores, walk.scores),
        places=jnp.where(taken, places, walk.places),
        log_stride=jnp.minimum(walk.log_stride + taken.mean(dtype=jnp.float32) - _ACCEPTED, 0),
        step=walk.step + 1,
    )


def _split(walk: _Walk, due: Array, row: Array, levels: Array) -> _Walk:
    """The lower half stop. On the last level, the upper half stand for all that is left."""
    order = jnp.argsort(walk.places[0]).astype(jnp.int32)
    stopped = walk.places[:, jnp.where(row < levels - 1, order[:_HALF], order[_HALF:])]
    going = jnp.where(due, order[_HALF:].repeat(2), np.arange(WALKERS, dtype=np.int32))
    return walk.replace(
        scores=walk.scores[:, going],
        places=walk.places[:, going],
        trail=lax.dynamic_update_slice_in_dim(walk.trail, stopped, row * _HALF, 1),
        level=jnp.where(due, stopped[0, -1], walk.level),
    )


def _words_of(scores: Array) -> Array:
    """The inverse of `normal_of`."""
    size = jnp.minimum(lax.erfc(jnp.abs(scores) * 0.5**0.5) * 2.0**31, 2.0**31 - 128)
    return jnp.where(scores < 0, size.astype(jnp.uint32), ~size.astype(jnp.uint32))
