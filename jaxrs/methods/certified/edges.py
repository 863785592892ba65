"""Detect a tail of the density that underflow or overflow has cut off.

Bounds are proved for the density as it is computed, so they also hold for such a truncated density.
An edge is a place where the computed density drops to zero. To tell an accidental edge from an
intended boundary of the support, points just beyond it are evaluated again by `second_opinion`,
which clamps overflow and underflow to the range of the dtype.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import masked, spacing
from jaxrs.core.bits import low_discrepancy_words, uniform
from jaxrs.core.flags import Flags
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.runtime.phases import when
from jaxrs.search.rounding import second_opinion

_PROBES = 128  # the number of test points beyond the edges
# If more than this share of the mass has a log density under that at the edge plus this many nats,
# the tail has lost over 1e-4 of the mass beyond the edge.
_MAX_SHARE, _NATS = 1e-3, 2.0
# The distance of the test points beyond the edge, as a fraction of the spread of the mass. Exactly
# on an intended boundary, rounding could go either way.
_MARGIN = 1e-3


def refuse_cut_tails(sampler: Sampler, log_f: Array, share: Array, spread: Array) -> Sampler:
    """Fail with `LOW_PRECISION` if underflow or overflow cuts off a significant tail.

    Args:
        log_f, share: each box's log density and its share of the mass, shape `(count,)`.
        spread: the width of the mass along each coordinate, shape `(dim,)`.
    """
    if sampler.target.code.program.on_host:
        return sampler
    boxes = sampler.state.boxes
    on_edge = (boxes.low == -jnp.inf) & (boxes.high > -jnp.inf)
    highest = masked(on_edge, boxes.high).max()
    suspect = sampler.ok & _matters(highest, log_f, share)
    return when(suspect, _probe, sampler, on_edge, log_f, share, spread)


def _matters(log_edge: Array, log_f: Array, share: Array) -> Array:
    """Whether a tail that is cut off at the log density `log_edge` loses significant mass."""
    return share.sum(where=log_f < log_edge + _NATS) > _MAX_SHARE


def _probe(sampler: Sampler, on_edge: Array, log_f: Array, share: Array, spread: Array) -> Sampler:
    """Test points just beyond the corners of the boxes in which the density may drop to zero."""
    target, edges = sampler.target, Flags.of(on_edge)
    words = low_discrepancy_words(jnp.zeros(2, jnp.uint32), target.dim + 1, _PROBES)
    rank = (uniform(words[0], target.dtype) * edges.total).astype(jnp.int32)
    boxes = sampler.state.boxes[edges.find(jnp.minimum(rank, edges.total - 1))]
    side = uniform(words[1:], target.dtype) - 0.5
    corners = jnp.where(side < 0, boxes.lower, boxes.upper)
    margin = _MARGIN * spread[:, None] + 16 * spacing(corners)
    beyond = corners + margin * (jnp.sign(side) + side)
    points = target.confine(beyond)

    vanished = (points == beyond).all(0) & ~(target.raw(points) > -jnp.inf)
    meant = jnp.minimum(target.raw(points, quantity=second_opinion), boxes.high)
    # Use the second highest value, because one point may land on an oblique boundary by chance.
    heights, worst = lax.top_k(masked(vanished & (meant > -jnp.inf), meant), 2)
    cut = _matters(heights[1], log_f, share)
    return sampler.spend(2 * _PROBES).fail(cut, Status.LOW_PRECISION, points[:, worst[0]])
