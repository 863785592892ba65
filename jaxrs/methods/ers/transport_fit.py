"""Fit the transport's maps to the cache, and add one where a new mode turns up."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need, routine
from jaxrs.core.arrays import dot, invert_lower
from jaxrs.core.pytree import loop, select
from jaxrs.core.target import Target
from jaxrs.methods.ers.flow_plan import LIGHTEST_MODE
from jaxrs.methods.ers.loss import Points, train
from jaxrs.proposals.mixture import LOG_NOTHING
from jaxrs.proposals.transport import LOG_LIGHTEST, Map, Transport, log_density
from jaxrs.proposals.warp import Warp
from jaxrs.search.climb import Climbers
from jaxrs.search.modes import are_same, climbed

_FLOW_RATE = 0.02
_LADDER_RATE = 0.1  # or the flow would bend to mend what is only a matter of radius
_FULL_RATE_DIMS = 10  # in more, the noise of so many weights' steps adds up
_MISFRAMED = 2.5  # times too wide, too narrow or too far
_WORTH_FITTING = 3e-3  # a mode with a smaller share keeps its first shape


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
    u = old.whitened(points.y)
    in_flow = np.arange(old.weights.size + len(old.ladder)) < old.weights.size
    flow_rate = _FLOW_RATE * min(1, _FULL_RATE_DIMS / len(u))
    rates = np.where(in_flow, flow_rate, _LADDER_RATE).astype(np.float32)

    def schedule(done: Array) -> Array:
        warmth = jnp.maximum(10 * done - 0.7 * in_flow.astype(np.float32), 0)  # ladder first
        return jnp.minimum(warmth, 1 - done) * rates

    table, both = points.table(u, old.log_unit, u), (old.weights, old.ladder)
    weights, ladder = train(
        lambda both, u: log_density(*both, u), both, table, points.count, steps, schedule
    )
    log_share = jnp.maximum(jnp.log(share), LOG_LIGHTEST).astype(jnp.float32)
    new = old.replace(weights=weights, ladder=ladder, log_share=log_share)
    return transport.with_map(index, new)


def patch(
    before: tuple[Transport, Array], target: Target, warp: Warp, start: Array, log_evidence: Array
) -> tuple[Transport, Array]:
    """Climb from a point, and add a map if that ends on a new mode. Gives the cost too."""
    transport, maps = before[0], before[0].maps

    def objective(y: Array, _: Any = None) -> Array:
        x, _, log_slopes = warp.settle(y)
        log_f = target.raw(x) - log_slopes.sum(0)
        return jnp.where(jnp.isfinite(log_f), log_f, -jnp.inf)

    point = start[:, None]
    climber = Climbers(
        points=point, values=objective(point), steps=1e-3 * maps.factor[0].T[..., None]
    )
    mode, cost = climbed(objective, climber, transport.lower, transport.upper, jnp.ones(1, bool))
    (same,) = are_same(mode.peaks, mode.whiten, maps.centre, maps.whiten)
    known = same & (transport.shares[0] > 0)
    log_share = jnp.minimum(mode.log_mass[0] - log_evidence, 0)
    new = mode.settled[0] & ~known.any() & (transport.count < len(known))
    new &= log_share > math.log(LIGHTEST_MODE)
    added = Map.on(mode.peaks[0], mode.factors[0], mode.whiten[0], log_share)
    grown = transport.with_map(transport.count, added).replace(count=transport.count + 1)
    return select(new, grown, transport), cost + 1
