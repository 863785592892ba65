"""Fit the transport to the cache, by the softmax loss that refines the mixture.

Here the loss weighs each point by importance, since in many dimensions the worst point of all may
stand for no mass. Its gradient is noisy even at a perfect fit, and a flow has weights enough to
learn that noise. So most of a term is added whose mean is zero and whose noise is the same: the
log of the proposal's total mass, as the same points estimate it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need, routine
from jaxrs.core.arrays import dot, invert_lower, take
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.methods.ers.adabelief import optimise
from jaxrs.proposals.mixture import LOG_NOTHING
from jaxrs.proposals.transport import LOG_LIGHTEST, Map, Transport, log_density

MINIBATCH = 256
_STRIDE = 1021  # a prime, so that a minibatch draws on every round in the cache
_FLOW_RATE = 0.02
_LADDER_RATE = 0.1  # or the flow would bend to mend what is only a matter of radius
_FULL_RATE_DIMS = 10  # in more, the noise of so many weights' steps adds up
_LONGEST = 3.0  # a longer gradient is cut to this
_TILT = 1.5  # the loss looks this many deviations above the mean log ratio
_MAX_SHARPNESS = 6.0
_FEW_POINTS = 10.0  # so few, in effect, say too little of the ratios' spread to tilt by
_HIGHEST = 5.0  # nats above the mean; a higher ratio counts for no more
_CONTROL = 0.9  # with all of the term, a flow could hide its mass where there are no points
_FAR = 1e4  # widths; a point further out would only spoil float32 gradients
_MISFRAMED = 2.5  # times too wide, too narrow or too far
_WORTH_FITTING = 3e-3  # a mode with a smaller share keeps its first shape


class Points(Pytree):
    """The first `count` are live."""

    y: Array
    log_f: Array  # of the normalised density
    log_volume: Array  # that each stands for
    count: Array


def fit(transport: Transport, points: Points, steps: Array, far_off: Array) -> Transport:
    """Fit each map to its part of the density, as in EM. If `far_off`, check its frame first."""
    nothing, several = jnp.zeros_like(points.log_f), transport.count > 1
    total = on_need(several, _log_part, nothing, transport, points.y, np.int32(0), transport.count)
    weight = jnp.exp(points.log_f + points.log_volume)

    def fit_next(carry: tuple[Array, Transport]) -> tuple[Array, Transport]:
        index, fitted = carry
        own = on_need(several, _log_part, nothing, transport, points.y, index, index + 1)
        part = points.replace(log_f=points.log_f + (own - total))
        share = jnp.nan_to_num(dot(weight, jnp.exp(own - total)) / weight.sum())
        effort = jnp.where(share > _WORTH_FITTING, steps * jnp.sqrt(share), 0).astype(jnp.int32)
        fitted = on_need(far_off & (effort > 0), _reframed, fitted, index, part)
        return index + 1, _fit_map(fitted, index, share, part, effort)

    start = jnp.zeros((), jnp.int32), transport
    return loop(lambda carry: carry[0] < transport.count, fit_next, start)[1]


@routine
def _log_part(_: Array, transport: Transport, y: Array, first: Array, last: Array) -> Array:
    return transport.log_densities(y, first, last)[0]


def _reframed(transport: Transport, index: Array, points: Points) -> Transport:
    """Start a map anew on the moments of its points, if they lie far from where it is whitened.

    The mode of a funnel, or one in a corner of the support, is no guide to the mass.
    """
    old: Map = transport[index]
    u, eye = old.whitened(points.y), np.eye(len(points.y), dtype=points.y.dtype)
    log_weight, square = points.log_f + points.log_volume, (u * u).sum(0)
    usable = (log_weight > -jnp.inf) & (square < 1e30)
    u, square = jnp.where(usable, u, 0), jnp.where(usable, square + 1e-30, 1)
    weight = jax.nn.softmax(jnp.where(usable, log_weight, LOG_NOTHING))
    # A heavy tail must not set the scale.
    weight /= 1 + square * jnp.exp(-dot(weight, jnp.log(square))) / 4
    weight /= weight.sum()
    mean = dot(u, weight)
    covariance = dot((u - mean[:, None]) * weight, (u - mean[:, None]).T)
    trust = 1 / (1 + 2 * len(u) * dot(weight, weight))
    root = jnp.linalg.cholesky(covariance * (trust + (1 - trust) * eye))
    spread = jnp.concatenate([mean**2 + jnp.diagonal(covariance), jnp.diagonal(root) ** -2])
    wanted = (spread.max() > _MISFRAMED**2) & (spread < jnp.inf).all()
    factor = dot(old.factor, root)
    new = Map.on(
        old.centre + dot(old.factor, mean), factor, invert_lower(factor[None])[0], old.log_share
    )
    return transport.with_map(index, select(wanted, new, old))


@routine
def _fit_map(
    transport: Transport, index: Array, share: Array, points: Points, steps: Array
) -> Transport:
    old: Map = transport[index]
    u, unit = old.whitened(points.y), old.log_unit
    near = (jnp.abs(u) < _FAR).all(0)
    columns = points.log_f + unit, jnp.where(near, points.log_volume - unit, -jnp.inf)
    table = jnp.concatenate([jnp.fmax(jnp.stack(columns), -1e9), jnp.where(near, u, 0)])
    table = table.astype(jnp.float32)
    in_flow = np.arange(old.weights.size + len(old.ladder)) < old.weights.size
    flow_rate = _FLOW_RATE * min(1, _FULL_RATE_DIMS / len(u))
    rates = np.where(in_flow, flow_rate, _LADDER_RATE).astype(np.float32)

    def unpacked(theta: Array) -> tuple[Array, Array]:
        weights, ladder = jnp.split(theta, [old.weights.size])
        return weights.reshape(old.weights.shape), ladder

    def look(step: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        turn = lax.rem(step * MINIBATCH + np.arange(MINIBATCH, dtype=np.int32), points.count)
        rows = take(table, (..., lax.rem(turn * _STRIDE, points.count)))
        log_g, pull_back = jax.vjp(lambda theta: log_density(*unpacked(theta), rows[2:]), theta)
        (ascent,) = pull_back(_pull(rows[0], log_g, rows[1]))
        length = jnp.sqrt(dot(ascent, ascent))
        ascent = jnp.where(length < jnp.inf, ascent / jnp.maximum(length / _LONGEST, 1), 0)
        progress = step.astype(jnp.float32) / steps.astype(jnp.float32)
        warmth = jnp.maximum(10 * progress - 0.7 * in_flow.astype(np.float32), 0)  # ladder first
        return ascent, lambda move: theta + rates * jnp.minimum(warmth, 1 - progress) * move

    theta = jnp.concatenate([old.weights.ravel(), old.ladder])
    weights, ladder = unpacked(optimise(look, theta, jnp.zeros_like(theta), steps, memory=0.99))
    log_share = jnp.maximum(jnp.log(share), LOG_LIGHTEST).astype(jnp.float32)
    new = old.replace(weights=weights, ladder=ladder, log_share=log_share)
    return transport.with_map(index, new)


def _pull(log_f: Array, log_g: Array, log_volume: Array) -> Array:
    """Minus the loss's derivative in each point's log g."""
    log_ratio = jnp.clip(log_f - log_g, -50, 50)
    weight, mass = _softmax(jnp.stack([log_f, log_g]) + log_volume)
    mean, square, crowding = dot(jnp.stack([log_ratio, log_ratio**2, weight]), weight)
    sharpness = jnp.minimum(_TILT * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6)), _MAX_SHARPNESS)
    sharpness /= 1 + _FEW_POINTS * crowding
    scaled = sharpness * jnp.minimum(log_ratio - mean, _HIGHEST)
    tilted = weight * jnp.exp(scaled)
    total, moment = dot(jnp.stack([jnp.ones_like(scaled), scaled]), tilted)
    return tilted / total * (1 + scaled - moment / total) - _CONTROL * mass


def _softmax(logs: Array) -> Array:
    terms = jnp.exp(logs - logs.max(-1, keepdims=True))
    return terms / dot(terms, np.ones(MINIBATCH, np.float32))[..., None]
