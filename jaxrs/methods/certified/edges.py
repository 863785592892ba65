"""Tell an edge of the mass that underflow or overflow made from one that was meant.

Bounds are proved for the density as it is computed, so they hold for a tail that arithmetic has cut
off too. Only a second opinion on what lies past the edge can show that the draws would be wrong.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import spacing
from jaxrs.core.bits import spread_words, uniform
from jaxrs.core.flags import Flags
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.runtime.phases import when
from jaxrs.search.rounding import second_opinion

_PROBES = 128
# With this share of the mass within so many nats of its edge, a tail has lost over 1e-4 past it.
_MAX_SHARE, _NATS = 1e-3, 2.0
_MARGIN = 1e-3  # of the spread. Right on an edge that was meant, rounding could go either way.


def refuse_cut_tails(sampler: Sampler, log_f: Array, share: Array, spread: Array) -> Sampler:
    """Fail if arithmetic ends the density where it still has mass.

    Args:
        log_f, share: each box's log density, and its share of the mass.
        spread: the width of the mass along each coordinate.
    """
    if sampler.target.code.program.on_host:
        return sampler
    boxes = sampler.state.boxes
    on_edge = (boxes.low == -jnp.inf) & (boxes.high > -jnp.inf)
    highest = jnp.where(on_edge, boxes.high, -jnp.inf).max()
    suspect = sampler.ok & _matters(highest, log_f, share)
    return when(suspect, _probe, sampler, on_edge, log_f, share, spread)


def _matters(log_edge: Array, log_f: Array, share: Array) -> Array:
    return jnp.where(log_f < log_edge + _NATS, share, 0).sum() > _MAX_SHARE


def _probe(sampler: Sampler, on_edge: Array, log_f: Array, share: Array, spread: Array) -> Sampler:
    """Look just beyond corners of the boxes in which the density may vanish."""
    target, edges = sampler.target, Flags.of(on_edge)
    words = spread_words(jnp.zeros(2, jnp.uint32), target.dim + 1, _PROBES)
    rank = (uniform(words[0], target.dtype) * edges.total).astype(jnp.int32)
    boxes = sampler.state.boxes[edges.find(jnp.minimum(rank, edges.total - 1))]
    side = uniform(words[1:], target.dtype) - 0.5
    corners = jnp.where(side < 0, boxes.lower, boxes.upper)
    margin = _MARGIN * spread[:, None] + 16 * spacing(corners)
    beyond = corners + margin * (jnp.sign(side) + side)
    points = target.confine(beyond)

    vanished = (points == beyond).all(0) & ~(target.raw(points) > -jnp.inf)
    meant = jnp.minimum(target.raw(points, quantity=second_opinion), boxes.high)
    # Two probes must agree, since one may land on a slanting edge by chance.
    heights, worst = lax.top_k(jnp.where(vanished & (meant > -jnp.inf), meant, -jnp.inf), 2)
    cut = _matters(heights[1], log_f, share)
    return sampler.spend(2 * _PROBES).fail(cut, Status.LOW_PRECISION, points[:, worst[0]])
