"""Train a flow on the cache, by minimising a softmax-weighted mean of the log ratios.

This is the loss that refines the mixture of Gaussians, with two changes.

1. Each point also has its importance weight, since in many dimensions the point of highest ratio
   may represent no mass.
2. A control variate is added: the log of the proposal's total mass, as the same points estimate it.
   The loss's gradient is noisy even at a perfect fit, and a flow has enough parameters to fit that
   noise. The control variate's gradient has about the same noise and a mean of zero.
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

MINIBATCH = 256  # points in each training step
# The distance in the cache between consecutive points of a minibatch. It is a large prime, so that
# each minibatch takes points from every cached batch.
_STRIDE = 1021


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
    """Train `weights` on minibatches of the first `count` columns of `table`, and return them.

    Args:
        log_density: maps the weights and a minibatch of `table[2:]` to log g at each point.
        table: one column for each point. Row 0 is the target's normalised log density, row 1 is the
            log volume that the point represents, and the rest are the inputs of `log_density`.
        rates: maps the fraction of the steps completed to a learning rate for each weight, in
            ravelled order.
        tilted: whether to tilt the loss towards high ratios. If False, the loss is the weighted
            negative log likelihood, which is more stable far from the target.
    """
    theta, unravel = ravel_pytree(weights)

    def evaluate(step: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        position = lax.rem(step * MINIBATCH + np.arange(MINIBATCH, dtype=np.int32), count)
        rows = take(table, (..., lax.rem(position * _STRIDE, count)))
        log_g, pull_back = jax.vjp(lambda each: log_density(each, rows[2:]), unravel(theta))
        ascent = ravel_pytree(pull_back(_log_g_ascent(rows[0], log_g, rows[1], tilted, tuning)))[0]
        length = jnp.sqrt(dot(ascent, ascent))
        ascent = jnp.where(
            length < jnp.inf, ascent / jnp.maximum(length / tuning.max_gradient, 1), 0
        )
        done = step.astype(jnp.float32) / steps.astype(jnp.float32)
        return (
            ascent,
            lambda move: theta + rates(done) * jnp.clip(move, -tuning.max_move, tuning.max_move),
        )

    return unravel(optimise(evaluate, theta, jnp.zeros_like(theta), steps, memory=0.99))


def _log_g_ascent(
    log_f: Array, log_g: Array, log_volume: Array, tilted: Any, tuning: FlowFit
) -> Array:
    """Return minus the derivative of the loss with respect to each point's log g."""
    log_ratio = jnp.clip(log_f - log_g, -50, 50)
    weight, mass = _softmax(jnp.stack([log_f, log_g]) + log_volume)
    mean, square, inverse_ess = dot(jnp.stack([log_ratio, log_ratio**2, weight]), weight)
    sharpness = jnp.minimum(
        tuning.tilt * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6)), tuning.max_sharpness
    )
    sharpness /= 1 + tuning.few_points * inverse_ess
    scaled = sharpness * jnp.minimum(log_ratio - mean, tuning.max_lead)
    tilted_weight = weight * jnp.exp(scaled)
    total, moment = dot(jnp.stack([jnp.ones_like(scaled), scaled]), tilted_weight)
    ascent = tilted_weight / total * (1 + scaled - moment / total) - tuning.control * mass
    return jnp.where(tilted, ascent, weight)


def _softmax(logs: Array) -> Array:
    terms = jnp.exp(logs - logs.max(-1, keepdims=True))
    return terms / dot(terms, np.ones(MINIBATCH, np.float32))[..., None]
