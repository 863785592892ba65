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
from jaxrs.methods.ers.adabelief import optimise
from jaxrs.methods.ers.tuning import FlowFit

T = TypeVar("T")

MINIBATCH = 256
_STRIDE = 1021  # a prime, so that a minibatch draws on every round in the cache


def train(
    log_density: Callable[[T, Array], Array],
    weights: T,
    table: Array,
    count: Array,
    steps: Array,
    rates: Callable[[Array], Array],
    tilted: Any,
    tuning: FlowFit,
) -> T:
    """Take `steps` steps on minibatches of the first `count` columns.

    Args:
        table: for each point, the normalised log density, the log volume that the point stands
            for, and the rows that `log_density` reads.
        rates: given the share of the steps that is done, one for each weight, in ravelled order.
        tilted: if not, the loss is the plain likelihood, which is steadier far from the target.
    """
    theta, unravel = ravel_pytree(weights)

    def look(step: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        turn = lax.rem(step * MINIBATCH + np.arange(MINIBATCH, dtype=np.int32), count)
        rows = take(table, (..., lax.rem(turn * _STRIDE, count)))
        log_g, pull_back = jax.vjp(lambda each: log_density(each, rows[2:]), unravel(theta))
        ascent = ravel_pytree(pull_back(_pull(rows[0], log_g, rows[1], tilted, tuning)))[0]
        length = jnp.sqrt(dot(ascent, ascent))
        ascent = jnp.where(
            length < jnp.inf, ascent / jnp.maximum(length / tuning.max_gradient, 1), 0
        )
        done = step.astype(jnp.float32) / steps.astype(jnp.float32)
        return (
            ascent,
            lambda move: theta + rates(done) * jnp.clip(move, -tuning.max_move, tuning.max_move),
        )

    return unravel(optimise(look, theta, jnp.zeros_like(theta), steps, memory=0.99))


def _pull(log_f: Array, log_g: Array, log_volume: Array, tilted: Any, tuning: FlowFit) -> Array:
    """Minus the loss's derivative in each point's log g."""
    log_ratio = jnp.clip(log_f - log_g, -50, 50)
    weight, mass = _softmax(jnp.stack([log_f, log_g]) + log_volume)
    mean, square, crowding = dot(jnp.stack([log_ratio, log_ratio**2, weight]), weight)
    sharpness = jnp.minimum(
        tuning.tilt * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6)), tuning.max_sharpness
    )
    sharpness /= 1 + tuning.few_points * crowding
    scaled = sharpness * jnp.minimum(log_ratio - mean, tuning.max_lead)
    leaning = weight * jnp.exp(scaled)
    total, moment = dot(jnp.stack([jnp.ones_like(scaled), scaled]), leaning)
    pull = leaning / total * (1 + scaled - moment / total) - tuning.control * mass
    return jnp.where(tilted, pull, weight)


def _softmax(logs: Array) -> Array:
    terms = jnp.exp(logs - logs.max(-1, keepdims=True))
    return terms / dot(terms, np.ones(MINIBATCH, np.float32))[..., None]
