"""Tell separate modes from climbs that stopped short, as on a ridge or round a pole."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes, distances
from jaxrs.search.scan import lifted, log_clearance
from jaxrs.search.unbounded import moved, offset

_CROSSINGS = np.array([0.31, 0.45, 0.62])  # uneven, so that a lattice seldom has a peak on two
_VALLEY = 3.0  # nats; proposals find their own way across shallower ripples: "poles"
_WAY = np.linspace(0, 1, 16) ** 2  # dense at first, where a narrow peak falls away
_DIP = 0.1  # nats
_ONWARD = np.array([-2.0, 2.0])  # widths along a peak's long axis
_BENT = 12.0  # nats; there a normal has fallen by 2, and a quartic by 8


def are_parted(before: tuple, target: Target, modes: Modes, many: Array) -> tuple[Array, Array]:
    """Whether deep valleys have parted `many` peaks, and half of all, from the rest; the cost."""
    others = modes.real & ~np.eye(len(modes.log_f), dtype=bool)
    apart = jnp.where(
        others, distances(modes.peaks, modes.whiten, modes.peaks, modes.whiten), np.inf
    )
    nearest = jnp.nan_to_num(apart, nan=jnp.inf).argmin(1)
    peaks, count = target.confine(modes.peaks.T), modes.live.sum(dtype=jnp.int32)
    values = _along(target, peaks, peaks[:, nearest], _CROSSINGS, count)
    heights = modes.log_f + log_clearance(target, peaks)
    parted = jnp.sort(values, 1)[:, 1] < jnp.minimum(heights, heights[nearest]) - _VALLEY
    enough = jnp.maximum(many, modes.real.sum() // 2)
    crowded = before[0] | ((modes.real & parted).sum() >= enough)
    crowded &= (modes.real & _on_a_crest(target, modes, count)).sum() < enough
    return crowded, count * (len(_CROSSINGS) + len(_ONWARD))


def _on_a_crest(target: Target, modes: Modes, count: Array) -> Array:
    """Which peaks lie on a crest that bends away from them, as on a shell: every climb finds one.

    With no curvature along the crest, they measure far longer than a straight line stays on it.
    """
    spreads = jnp.sqrt((modes.factors**2).sum(2))
    row = modes.factors[np.arange(len(spreads)), spreads.argmax(1)] / spreads.max(1, keepdims=True)
    axis, peaks = (modes.factors * row[:, None]).sum(2).T, modes.peaks.T[..., None]
    points = (peaks + axis[..., None] * _ONWARD.astype(target.dtype)).reshape(target.dim, -1)
    raw = target.raw(target.confine(points), count * len(_ONWARD)).reshape(len(spreads), -1)
    return (jnp.isfinite(raw) & (raw < modes.log_f[:, None] - _BENT)).all(1)


def on_main_slope(target: Target, modes: Modes) -> tuple[Array, Array]:
    """Which peaks reach the first by a line that never dips, and the cost of finding out."""
    several, nobody = modes.live[1], jnp.zeros_like(modes.live)
    count = several * modes.live.sum(dtype=jnp.int32)
    return on_need(several, _rise_to_the_first, nobody, target, modes, count), count * len(_WAY)


def _rise_to_the_first(_: Array, target: Target, modes: Modes, count: Array) -> Array:
    peaks = target.confine(modes.peaks.T)
    values = _along(target, peaks, peaks[:, :1], _WAY, count)
    rising = (jnp.diff(values) > -_DIP).all(1) & (values[:, -1] > values[:, 0] - _DIP)
    return rising & (np.arange(len(rising)) > 0)


def _along(target: Target, starts: Array, ends: Array, shares: np.ndarray, count: Array) -> Array:
    """The values at these shares of the way along the first `count` lines, one row for each."""
    steps = offset(target, starts, ends)[..., None] * shares.astype(target.dtype)
    points = moved(target, starts.repeat(len(shares), 1), steps.reshape(target.dim, -1))
    return lifted(target, points, target.raw(points, count * len(shares))).reshape(-1, len(shares))
