"""Tell modes from climbs that stopped short, as they do on a long ridge."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import on_need
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes
from jaxrs.search.scan import log_clearance
from jaxrs.search.unbounded import moved, offset

_WAY = np.linspace(0, 1, 16) ** 2  # dense at first, where a narrow peak falls away
_DIP = 0.1  # nats


def on_main_slope(target: Target, modes: Modes) -> tuple[Array, Array]:
    """Which peaks reach the first by a line that never dips, and the cost of finding out."""
    several, nobody = modes.live[1], jnp.zeros_like(modes.live)
    cost = several * modes.live.sum(dtype=jnp.int32) * len(_WAY)
    return on_need(several, _walk, nobody, target, modes, cost), cost


def _walk(_: Array, target: Target, modes: Modes, count: Array) -> Array:
    peaks = target.confine(modes.peaks.T)
    steps = offset(target, peaks, peaks[:, :1])[..., None] * _WAY.astype(target.dtype)
    points = moved(target, peaks.repeat(len(_WAY), 1), steps.reshape(target.dim, -1))
    values = (target.raw(points, count) + log_clearance(target, points)).reshape(-1, len(_WAY))
    rising = (jnp.diff(values) > -_DIP).all(1) & (values[:, -1] > values[:, 0] - _DIP)
    return rising & (np.arange(len(rising)) > 0)
