"""Tell separate modes from peaks where optimisation stopped short, as on a ridge or near a pole.

Two peaks are separate if there is a valley between them: a dip in height along the line that joins
them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, phase, size
from jaxrs.search.modes import Modes, distances
from jaxrs.search.unbounded import height, moved, offset

# Where the line between two peaks is probed, as fractions of its length. They are uneven, so that a
# lattice of modes rarely has a peak at two of them.
_CROSSINGS = np.array([0.31, 0.45, 0.62])
# The least depth of a valley, in nats. Proposals cross shallower dips unaided.
_VALLEY = 2.0
# Where each peak's long axis is probed, in widths from the peak.
_AXIS_PROBES = np.array([-2.0, 2.0])
# A fall of this many nats at both of those probes marks a curved ridge. A normal falls by 2 there,
# and a quartic by 8.
_CURVED_FALL = 12.0


def are_separate(
    before: tuple[Array, Any], target: Target, modes: Modes, many: Array, count: int
) -> tuple[Array, Any]:
    """Return whether the heaviest `count` peaks are separate modes, and the evaluations spent.

    They are if at least `many` of them, and at least half of the resolved ones, have a valley
    between them and their nearest neighbour, or if `before[0]` says that this was found earlier.

    They are not if as many lie on a curved ridge, such as a shell. The density has no curvature
    along such a ridge, so a peak's measured length is far more than a straight line stays on it.
    """
    modes, nearest, request = _probes(target, modes, count)
    raw = target.raw(*request)
    return _judged(before[0], target, modes, nearest, request.points, raw, many), size(request)


@phase
def _probes(target: Target, modes: Modes, count: int) -> tuple[Modes, Array, Request]:
    """Place probes between each peak and its nearest neighbour, and along its own long axis.

    Returns the heaviest `count` modes, the index of each one's neighbour, and the request.
    """
    modes, dtype = modes[:count], target.dtype
    apart = distances(modes.peaks, modes.whiten, modes.peaks, modes.whiten)
    others = modes.resolved & ~np.eye(len(apart), dtype=bool) & ~jnp.isnan(apart)
    nearest, peaks = jnp.where(others, apart, jnp.inf).argmin(1), target.confine(modes.peaks.T)
    steps = jnp.kron(_CROSSINGS[None].astype(dtype), offset(target, peaks, peaks[:, nearest]))
    between = moved(target, jnp.tile(peaks, len(_CROSSINGS)), steps)

    spreads = jnp.sqrt((modes.factors**2).sum(2))
    row = modes.factors[np.arange(len(apart)), spreads.argmax(1)] / spreads.max(1, keepdims=True)
    onward = jnp.kron(_AXIS_PROBES[None].astype(dtype), (modes.factors * row[:, None]).sum(2).T)
    points = jnp.concatenate([between, target.confine(jnp.tile(peaks, 2) + onward)], 1)
    return modes, nearest, Request(points, jnp.tile(modes.live, points.shape[1] // len(apart)))


@phase
def _judged(
    before: Array, target: Target, modes: Modes, nearest: Array, x: Array, raw: Array, many: Array
) -> Array:
    """Apply the rule of `are_separate` to the log density `raw` at the probes `x`."""
    heights, resolved = modes.heights(target), modes.resolved
    between = height(target, x, raw).reshape(-1, len(heights))[: len(_CROSSINGS)]
    parted = (between < jnp.minimum(heights, heights[nearest]) - _VALLEY).sum(0) >= 2
    onward = raw.reshape(-1, len(heights))[len(_CROSSINGS) :]
    bent = (jnp.isfinite(onward) & (onward < modes.log_f - _CURVED_FALL)).all(0)
    enough = jnp.maximum(many, resolved.sum() // 2)
    return (before | ((resolved & parted).sum() >= enough)) & ((resolved & bent).sum() < enough)
