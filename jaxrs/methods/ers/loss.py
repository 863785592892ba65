"""Fit a flow to the cache, by the softmax loss that refines the mixture.

Here the loss weighs each point by importance, since in many dimensions the worst point of all may
stand for no mass. Its gradient is noisy even at a perfect fit, and a flow has weights enough to
learn that noise. So most of a term is added whose mean is zero and whose noise is the same: the
log of the proposal's total mass, as the same points estimate it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrs.core.arrays import dot, take
from jaxrs.core.pytree import Pytree
from jaxrs.methods.ers.adabelief import optimise

T = TypeVar("T")

MINIBATCH = 256
_STRIDE = 1021  # a prime, so that a minibatch draws on every round in the cache
_LONGEST = 3.0  # a longer gradient is cut to this
_FURTHEST = 1.0  # times its rate; AdaBelief would hurl a weight whose gradient is small but steady
_TILT = 1.5  # the loss looks this many deviations above the mean log ratio
_MAX_SHARPNESS = 6.0
_FEW_POINTS = 10.0  # so few, in effect, say too little of the ratios' spread to tilt by
_HIGHEST = 5.0  # nats above the mean; a higher ratio counts for no more
_CONTROL = 0.9  # with all of the term, a flow could hide its mass where there are no points
_FAR = 1e4  # widths; a point further out would only spoil float32 gradients


class Points(Pytree):
    """The first `count` are live."""

    y: Array
    log_f: Array  # of the normalised density
    log_volume: Array  # that each stands for
    count: Array

    def table(self, u: Array, log_unit: Array, rows: Array) -> Array:
        """For `train`, given the points whitened, and the rows that a flow reads of each."""
        near = (jnp.abs(u) < _FAR).all(0)
        columns = self.log_f + log_unit, jnp.where(near, self.log_volume - log_unit, -jnp.inf)
        table = jnp.concatenate([jnp.fmax(jnp.stack(columns), -1e9), jnp.where(near, rows, 0)])
        return table.astype(jnp.float32)


def train(
    log_density: Callable[[T, Array], Array],
    weights: T,
    table: Array,
    count: Array,
    steps: Array,
    rates: Callable[[Array], Array],
    tilted: Any = True,
) -> T:
    """Take `steps` steps on minibatches of the first `count` columns.

    Args:
        rates: given the share of the steps that is done, one for each weight, in ravelled order.
        tilted: if not, the loss is the plain likelihood, which is steadier far from the target.
    """
    theta, unravel = ravel_pytree(weights)

    def look(step: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        turn = lax.rem(step * MINIBATCH + np.arange(MINIBATCH, dtype=np.int32), count)
        rows = take(table, (..., lax.rem(turn * _STRIDE, count)))
        log_g, pull_back = jax.vjp(lambda each: log_density(each, rows[2:]), unravel(theta))
        ascent = ravel_pytree(pull_back(_pull(rows[0], log_g, rows[1], tilted)))[0]
        length = jnp.sqrt(dot(ascent, ascent))
        ascent = jnp.where(length < jnp.inf, ascent / jnp.maximum(length / _LONGEST, 1), 0)
        done = step.astype(jnp.float32) / steps.astype(jnp.float32)
        return ascent, lambda move: theta + rates(done) * jnp.clip(move, -_FURTHEST, _FURTHEST)

    return unravel(optimise(look, theta, jnp.zeros_like(theta), steps, memory=0.99))


def _pull(log_f: Array, log_g: Array, log_volume: Array, tilted: Any) -> Array:
    """Minus the loss's derivative in each point's log g."""
    log_ratio = jnp.clip(log_f - log_g, -50, 50)
    weight, mass = _softmax(jnp.stack([log_f, log_g]) + log_volume)
    mean, square, crowding = dot(jnp.stack([log_ratio, log_ratio**2, weight]), weight)
    sharpness = jnp.minimum(_TILT * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6)), _MAX_SHARPNESS)
    sharpness /= 1 + _FEW_POINTS * crowding
    scaled = sharpness * jnp.minimum(log_ratio - mean, _HIGHEST)
    leaning = weight * jnp.exp(scaled)
    total, moment = dot(jnp.stack([jnp.ones_like(scaled), scaled]), leaning)
    pull = leaning / total * (1 + scaled - moment / total) - _CONTROL * mass
    return jnp.where(tilted, pull, weight)


def _softmax(logs: Array) -> Array:
    terms = jnp.exp(logs - logs.max(-1, keepdims=True))
    return terms / dot(terms, np.ones(MINIBATCH, np.float32))[..., None]


def levelled(log_f: Array, log_q: Array, count: int) -> tuple[Array, Array]:
    """The log volume of points from q, such that f times it sums to their effective size; and that.

    The heaviest `count` are cut level, or early fits would hang on a handful of points.
    """
    log_weight = log_f - log_q
    top = jnp.maximum(log_weight.max(), -1e30)
    relative = jnp.fmax(log_weight - top, -1e4).astype(jnp.float32)
    level = top + lax.top_k(relative, count)[0][-1]
    weight = jnp.exp(jnp.minimum(log_weight - level, 0))
    total, squares = jnp.maximum(jnp.stack([weight, weight**2]).sum(1), 1)
    log_volume = jnp.log(total / squares) - log_q - jnp.maximum(log_weight, level)
    return log_volume, total**2 / squares
