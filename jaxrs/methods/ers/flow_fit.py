"""Fit the transport to the cache, by the softmax loss that refines the mixture.

Here the loss weighs each point by importance, since in many dimensions the worst point of all may
stand for no mass. Its gradient is noisy even at a perfect fit, and a flow has weights enough to
learn that noise. So most of a term is added whose mean is zero and whose noise is the same: the
log of the proposal's total mass, as the same points estimate it.
"""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrs.compiler.stages import on_need, routine
from jaxrs.core.arrays import take
from jaxrs.core.pytree import Pytree, loop
from jaxrs.proposals import flow
from jaxrs.proposals.mixture import LOG_NOTHING
from jaxrs.proposals.transport import CARRIED, Map, Transport, log_density, rung_shares

E = lambda k, v: type(v)(os.environ.get(k, v))
MINIBATCH = E("MB", 256)
_STRIDE = 1021  # a prime, so that a minibatch draws on every round in the cache
_LEARNING_RATE = E("LR", 0.02)
_TILT = E("TILT", 1.5)  # the loss looks this many deviations above the mean log ratio
_MAX_SHARPNESS = E("MAXB", 6.0)
_CONTROL = E(
    "CTL", 0.9
)  # with all of the term, a flow could hide its mass where there are no points
_FAR = 1e3
_WORTH_FITTING = 3e-3  # a mode with a smaller share keeps its first shape


class Points(Pytree):
    """The first `count` are live."""

    y: Array
    log_f: Array  # of the normalised density
    log_volume: Array  # that each stands for
    count: Array


def fit(transport: Transport, points: Points, steps: Array) -> Transport:
    """Fit each map in turn, with the others as they were."""
    nothing = jnp.full_like(points.log_f, LOG_NOTHING)
    several, shares = transport.count > 1, transport.shares[0]
    total = on_need(several, _log_total, nothing, transport, points.y, hot=True)

    def fit_next(carry: tuple[Array, Transport]) -> tuple[Array, Transport]:
        index, fitted = carry
        rest = on_need(several, _log_rest, nothing, transport, points.y, total, index, hot=True)
        effort = jnp.where(shares[index] > _WORTH_FITTING, jnp.sqrt(shares[index]), 0)
        own_steps = (steps * effort).astype(jnp.int32)
        return index + 1, _fit_map(fitted, index, shares[index], points, rest, own_steps)

    start = jnp.zeros((), jnp.int32), transport
    return loop(lambda carry: carry[0] < transport.count, fit_next, start)[1]


def _log_total(_: Array, transport: Transport, y: Array) -> Array:
    return transport.log_densities(y)[0]


def _log_rest(_: Array, transport: Transport, y: Array, total: Array, index: Array) -> Array:
    """The log density of all the maps but one."""
    alone = transport.replace(maps=transport[index[None]], count=np.int32(1))
    own = alone.log_densities(y)[0] + jnp.log(transport.shares[0, index])
    return total + jnp.log(jnp.fmax(-jnp.expm1(own - total), 1e-6))


@routine
def _fit_map(
    transport: Transport, index: Array, share: Array, points: Points, rest: Array, steps: Array
) -> Transport:
    old: Map = transport[index]
    u, unit = old.whitened(points.y), old.log_unit
    near = (jnp.abs(u) < _FAR).all(0)
    columns = points.log_f + unit, jnp.where(near, points.log_volume - unit, -jnp.inf), rest + unit
    table = jnp.concatenate([jnp.fmax(jnp.stack(columns), -1e9), jnp.where(near, u, 0)])
    table = table.astype(jnp.float32)
    optimiser, sizes = optax.scale_by_belief(b1=0.9, b2=0.99), [old.weights.size, len(old.ladder)]

    def unpacked(theta: Array) -> tuple[Array, Array, Array]:
        weights, ladder, log_share = jnp.split(theta, np.cumsum(sizes))
        return weights.reshape(old.weights.shape), ladder, log_share[0]

    decay = np.r_[(flow.identity(len(u)) == 0).ravel(), np.zeros(len(old.ladder) + 1)].astype(
        np.float32
    )

    def one_step(step: Array, carry: tuple) -> tuple:
        theta, belief = carry
        turn = (step * MINIBATCH + np.arange(MINIBATCH, dtype=np.int32)) % points.count
        rows = take(table, (..., turn * _STRIDE % points.count))
        log_f, log_volume, log_rest = rows[:3]

        def log_g(theta: Array) -> Array:
            weights, ladder, log_share = unpacked(theta)
            own = log_density(weights, rung_shares(ladder)[:1, :CARRIED], rows[3:])[0] + log_share
            return jnp.logaddexp(own, log_rest) - jnp.log(jnp.exp(log_share) + 1 - share)

        value, pull_back = jax.vjp(log_g, theta)
        (ascent,) = pull_back(_pull(log_f, value, log_volume))
        length = jnp.sqrt((ascent**2).sum())
        ascent = jnp.where(length < jnp.inf, ascent / jnp.maximum(length * E("CLIP", 0.3), 1), 0)
        move, belief = optimiser.update(ascent, belief)
        progress = step.astype(jnp.float32) / steps.astype(jnp.float32)
        move -= E("WD", 0.0) * decay * theta
        return theta + move * (
            _LEARNING_RATE * jnp.minimum(10 * progress + 0.05, 1 - progress)
        ), belief

    theta = jnp.concatenate([old.weights.ravel(), old.ladder, jnp.log(share)[None]])
    theta = lax.fori_loop(np.int32(0), steps, one_step, (theta, optimiser.init(theta)))[0]
    weights, ladder, log_share = unpacked(theta)
    maps = transport.maps
    maps = maps.replace(
        weights=maps.weights.at[index].set(weights),
        ladder=maps.ladder.at[index].set(ladder),
        log_share=maps.log_share.at[index].set(jnp.maximum(log_share, math.log(1e-3))),
    )
    return transport.replace(maps=maps)


def _pull(log_f: Array, log_g: Array, log_volume: Array) -> Array:
    """Minus the loss's derivative in each point's log g."""
    log_ratio = jnp.clip(log_f - log_g, -50, 50)
    weight, mass = jax.nn.softmax(jnp.stack([log_f, log_g]) + log_volume)
    mean, square, crowding = (weight * jnp.stack([log_ratio, log_ratio**2, weight])).sum(1)
    sharpness = jnp.minimum(_TILT * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6)), _MAX_SHARPNESS)
    # A few heavy points say too little of the ratios' spread to tilt by.
    scaled = sharpness / (1 + E("CR", 10.0) * crowding) * jnp.minimum(log_ratio - mean, E("HI", 5.0))
    tilted = jax.nn.softmax(log_f + log_volume + scaled)
    return tilted * (1 + scaled - (tilted * scaled).sum()) - _CONTROL * mass
