"""Tell separate modes from climbs that stopped short, as on a ridge or round a pole."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import dot
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes, distances
from jaxrs.search.scan import lifted, log_clearance
from jaxrs.search.unbounded import moved, offset

_CROSSINGS = np.array([0.31, 0.45, 0.62])  # uneven, so that a lattice seldom has a peak on two
_VALLEY = 3.0  # nats; proposals find their own way across shallower ripples: "poles"
_WAY = np.linspace(0, 1, 16) ** 2  # dense at first, where a narrow peak falls away
_DIP = 0.1  # nats
_ONWARD = 2.0  # widths along a peak's long axis, where a normal has fallen by 2 nats
_SIDEWAYS = np.linspace(-7, 7, 15)  # widths across it
_LEVEL = 0.4  # nats


def are_parted(_: tuple, target: Target, modes: Modes, many: Array) -> tuple[Array, Array]:
    """Whether deep valleys part `many` peaks, and half of all, from their neighbours; the cost."""
    others = modes.real & ~np.eye(len(modes.log_f), dtype=bool)
    apart = jnp.where(
        others, distances(modes.peaks, modes.whiten, modes.peaks, modes.whiten), np.inf
    )
    nearest = jnp.nan_to_num(apart, nan=jnp.inf).argmin(1)
    peaks, count = target.confine(modes.peaks.T), modes.live.sum(dtype=jnp.int32)
    values = _along(target, peaks, peaks[:, nearest], _CROSSINGS, count)
    heights = modes.log_f + log_clearance(target, peaks)
    parted = jnp.sort(values, 1)[:, 1] < jnp.minimum(heights, heights[nearest]) - _VALLEY
    parted &= ~_on_a_crest(target, modes, count)
    enough = jnp.maximum(many, modes.real.sum() // 2)
    return (modes.real & parted).sum() >= enough, count * (len(_CROSSINGS) + len(_SIDEWAYS))


def _on_a_crest(target: Target, modes: Modes, count: Array) -> Array:
    """Which peaks go on at their height round a bend. On a shell, every climb finds a new one."""

    def longest_row(matrices: Array) -> Array:
        lengths = jnp.abs(matrices).max(2)
        return matrices[np.arange(len(matrices)), lengths.argmax(1)] / lengths.max(1)[:, None]

    def unit(rows: Array) -> Array:
        return rows / jnp.sqrt((rows**2).sum(1, keepdims=True) + 1e-12)

    # Both are in each peak's whitened coordinates.
    along = unit(longest_row(modes.factors))
    across = unit(longest_row(modes.whiten.mT))
    across = unit(across - along * (along * across).sum(1, keepdims=True))
    z = _ONWARD * along[..., None] + across[..., None] * _SIDEWAYS.astype(target.dtype)
    points = modes.peaks[..., None] + dot(modes.factors, z)
    points = points.swapaxes(0, 1).reshape(target.dim, -1)
    inside = target.confine(points)
    raw = target.raw(inside, count * len(_SIDEWAYS))
    raw = jnp.where((points == inside).all(0), raw, -jnp.inf).reshape(len(z), -1)
    return (raw > modes.log_f[:, None] - _LEVEL).any(1)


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
