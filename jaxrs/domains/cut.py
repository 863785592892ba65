"""Choose where to cut each circle open.

Methods see a box. A peak across the seam of d circles would be 2^d peaks in its corners, so a few
climbs go round the circles first, and each cut is put far from where they end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.core.target import Target
from jaxrs.derivatives.rule import held
from jaxrs.domains.periodic import Cut
from jaxrs.domains.space import Chart
from jaxrs.methods.ers.flow_plan import FEWEST_DIMS
from jaxrs.search import bfgs
from jaxrs.search.scan import lifted, scan_points

_CLIMBS, _POINTS_EACH = 16, 32
_TURNS = np.linspace(-0.5, 0.5, 64, endpoint=False)  # the places to choose from, about the seam
_SHARPNESS = 8.0  # of the bump that each peak is taken to be
_FAR_SIDE = np.linspace(-1, 1, 5) / 6  # in turns from the cut
_LOW = 2.0  # nats under the peak


def opened(chart: Chart, target: Target) -> Chart:
    """The chart with its cuts chosen. The target's density must go on round the circles."""
    on_host = target.code.program.on_host
    found = _far_from_peaks(held(target), chart.wraps, on_host, apart=True)
    return chart.replace(cut=found if is_traced(found) else jax.device_get(found))


@Piece
def _far_from_peaks(target: Target, wraps: Array, on_host: bool) -> Cut:
    points = scan_points(jnp.zeros(2, jnp.uint32), target, _CLIMBS * _POINTS_EACH)[0]
    heights = lifted(target, points, target.raw(points)).reshape(-1, _CLIMBS)
    best = heights.argmax(0) * _CLIMBS + np.arange(_CLIMBS)
    starts = jnp.concatenate([points[:, best], target.starts[:, :_CLIMBS]], 1)
    lower, upper = jnp.where(wraps, -np.inf, target.lower), jnp.where(wraps, np.inf, target.upper)
    endless = target.replace(lower=lower, upper=upper, core_lower=lower, core_upper=upper)
    wanted, starts = ~jnp.isnan(starts[0]), target.confine(starts)
    ends = bfgs.ascend(endless, starts, wanted, None, width=_CLIMBS, by_differences=on_host)

    # With no gradient to climb by, the best points of the scan stand in for the peaks.
    climbed = jnp.isfinite(ends.values).any()
    peaks = jnp.where(climbed, ends.points, starts)
    scanned = jnp.full_like(ends.values, -np.inf).at[:_CLIMBS].set(heights.max(0))
    log_weights = jnp.where(climbed, ends.values, scanned)
    period, choices = target.upper - target.lower, jnp.asarray(_TURNS, target.dtype)
    turns = (peaks - target.lower[:, None]) / period[:, None]
    bumps = log_weights + _SHARPNESS * jnp.cos(2 * np.pi * (turns - choices[:, None, None]))
    crowding = jax.nn.logsumexp(jnp.where(jnp.isfinite(bumps), bumps, -np.inf), 2)
    turn, num_evals = choices[crowding.argmin(0)], heights.size + ends.num_evals
    cut = jnp.where(wraps, target.lower + period * turn, target.lower)
    if target.dim < FEWEST_DIMS:
        return Cut(lower=cut, num_evals=num_evals)

    # From the top peak, go along each circle in turn. It is squeezed if its whole far side is low.
    top, axes = peaks[:, log_weights.argmax()], np.eye(target.dim, dtype=bool)[..., None]
    far_side = cut[:, None, None] + period[:, None, None] * _FAR_SIDE.astype(target.dtype)
    probes = jnp.where(axes & wraps[:, None, None], far_side, top[:, None, None])
    log_f = target.log_density(jnp.c_[top, probes.reshape(target.dim, -1)])
    low = log_f[1:].reshape(target.dim, -1).max(1) < log_f[0] - _LOW
    alone = crowding.min(0) < log_weights.max() - _SHARPNESS / 2
    return Cut(lower=cut, squeezed=wraps & low & alone, num_evals=num_evals + len(log_f))
