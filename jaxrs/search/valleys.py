"""Tell separate modes from optimisers that stopped short, as on a ridge or round a pole."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.target import Target
from jaxrs.runtime.phases import Request, phase, size
from jaxrs.search.modes import Modes, distances
from jaxrs.search.unbounded import height, moved, offset

_CROSSINGS = np.array([0.31, 0.45, 0.62])  # uneven, so that a lattice rarely has a peak on two
_VALLEY = 2.0  # nats; proposals find their own way across shallower ripples
_ONWARD = np.array([-2.0, 2.0])  # widths along a peak's long axis
_BENT = 12.0  # nats; there a normal has fallen by 2, and a quartic by 8


def are_separate(
    before: tuple[Array, Any], target: Target, modes: Modes, many: Array, count: int
) -> tuple[Array, Any]:
    """Whether valleys have parted `many` of the heaviest `count` peaks, and half of those.

    Also gives the evaluations spent. Peaks on a ridge that bends away from them, as on a shell, do
    not count: with no curvature along it, they measure far longer than a line stays on it.
    """
    modes, nearest, request = _probes(target, modes, count)
    raw = target.raw(*request)
    return _judged(before[0], target, modes, nearest, request.points, raw, many), size(request)


@phase
def _probes(target: Target, modes: Modes, count: int) -> tuple[Modes, Array, Request]:
    """Points on the way from each peak to its nearest neighbour, then along its own long axis."""
    modes, dtype = modes[:count], target.dtype
    apart = distances(modes.peaks, modes.whiten, modes.peaks, modes.whiten)
    others = modes.resolved & ~np.eye(len(apart), dtype=bool) & ~jnp.isnan(apart)
    nearest, peaks = jnp.where(others, apart, jnp.inf).argmin(1), target.confine(modes.peaks.T)
    steps = jnp.kron(_CROSSINGS[None].astype(dtype), offset(target, peaks, peaks[:, nearest]))
    between = moved(target, jnp.tile(peaks, len(_CROSSINGS)), steps)

    spreads = jnp.sqrt((modes.factors**2).sum(2))
    row = modes.factors[np.arange(len(apart)), spreads.argmax(1)] / spreads.max(1, keepdims=True)
    onward = jnp.kron(_ONWARD[None].astype(dtype), (modes.factors * row[:, None]).sum(2).T)
    points = jnp.concatenate([between, target.confine(jnp.tile(peaks, 2) + onward)], 1)
    return modes, nearest, Request(points, jnp.tile(modes.live, points.shape[1] // len(apart)))


@phase
def _judged(
    before: Array, target: Target, modes: Modes, nearest: Array, x: Array, raw: Array, many: Array
) -> Array:
    heights, resolved = modes.heights(target), modes.resolved
    between = height(target, x, raw).reshape(-1, len(heights))[: len(_CROSSINGS)]
    parted = (between < jnp.minimum(heights, heights[nearest]) - _VALLEY).sum(0) >= 2
    onward = raw.reshape(-1, len(heights))[len(_CROSSINGS) :]
    bent = (jnp.isfinite(onward) & (onward < modes.log_f - _BENT)).all(0)
    enough = jnp.maximum(many, resolved.sum() // 2)
    return (before | ((resolved & parted).sum() >= enough)) & ((resolved & bent).sum() < enough)
