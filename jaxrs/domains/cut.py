"""Choose where to cut each circle open.

Methods see a box. A peak across the seam of d circles would be 2^d peaks in its corners, so a few
local optimisers go round the circles first, and each cut is put far from where they end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.target import Target
from jaxrs.domains.periodic import Cut
from jaxrs.domains.space import Chart
from jaxrs.methods.ers.config import GAUSSIAN_DIMS
from jaxrs.runtime.jit import jit
from jaxrs.search import gradient
from jaxrs.search.scan import scan_points
from jaxrs.search.unbounded import height

_STARTS, _POINTS_EACH = 16, 32
_TURNS = np.linspace(-0.5, 0.5, 64, endpoint=False)  # the places to choose from, about the seam
_SHARPNESS = 8.0  # of the bump that each peak is taken to be
_FAR_SIDE = np.linspace(-1, 1, 5) / 6  # in turns from the cut
_LOW = 2.0  # nats under the peak


def opened(chart: Chart, target: Target) -> Chart:
    """The chart with its cuts chosen. The target's density must go on round the circles."""
    on_host = target.code.program.on_host
    found = _far_from_peaks(without_gradient(target), chart.wraps, on_host)
    return chart.replace(cut=found if is_traced(found) else jax.device_get(found))


@jit
def _far_from_peaks(target: Target, wraps: Array, on_host: bool) -> Cut:
    points = scan_points(jnp.zeros(2, jnp.uint32), target, _STARTS * _POINTS_EACH)[0]
    heights = height(target, points, target.raw(points)).reshape(-1, _STARTS)
    best = heights.argmax(0) * _STARTS + np.arange(_STARTS)
    starts = jnp.concatenate([points[:, best], target.starts[:, :_STARTS]], 1)
    lower, upper = jnp.where(wraps, -np.inf, target.lower), jnp.where(wraps, np.inf, target.upper)
    endless = target.replace(lower=lower, upper=upper, core_lower=lower, core_upper=upper)
    wanted, starts = np.ones(starts.shape[1], bool), target.confine(starts)
    ends, cost = gradient.ascend(endless, starts, wanted, target.max_evals, on_host)

    # With no gradient to follow, the best points of the scan stand in for the peaks.
    ascended = jnp.isfinite(ends.values).any()
    peaks = jnp.where(ascended, ends.points, starts)
    scanned = jnp.full_like(ends.values, -np.inf).at[:_STARTS].set(heights.max(0))
    log_weights = jnp.where(ascended, ends.values, scanned)
    period, choices = target.upper - target.lower, jnp.asarray(_TURNS, target.dtype)
    turns = (peaks - target.lower[:, None]) / period[:, None]
    bumps = log_weights + _SHARPNESS * jnp.cos(2 * np.pi * (turns - choices[:, None, None]))
    crowding = jax.nn.logsumexp(jnp.where(jnp.isfinite(bumps), bumps, -np.inf), 2)
    turn, num_evals = choices[crowding.argmin(0)], heights.size + cost
    cut = jnp.where(wraps, target.lower + period * turn, target.lower)
    if target.dim <= GAUSSIAN_DIMS:
        return Cut(lower=cut, num_evals=num_evals)

    # From the top peak, go along each circle in turn. It is squeezed if its whole far side is low.
    top, axes = peaks[:, log_weights.argmax()], np.eye(target.dim, dtype=bool)[..., None]
    far_side = cut[:, None, None] + period[:, None, None] * _FAR_SIDE.astype(target.dtype)
    probes = jnp.where(axes & wraps[:, None, None], far_side, top[:, None, None])
    log_f = target.log_density(jnp.c_[top, probes.reshape(target.dim, -1)])
    low = log_f[1:].reshape(target.dim, -1).max(1) < log_f[0] - _LOW
    alone = crowding.min(0) < log_weights.max() - _SHARPNESS / 2
    return Cut(lower=cut, squeezed=wraps & low & alone, num_evals=num_evals + len(log_f))
