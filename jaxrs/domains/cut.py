"""Choose where to cut each periodic coordinate, to open its circle into an interval.

Methods see a box, in which a peak across the ends of d periodic coordinates would become 2^d peaks
in the corners. So a few local optimisations first look for peaks on the circles, and each cut is
placed far from those that they find.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.target import Target
from jaxrs.domains.periodic import Cut
from jaxrs.domains.space import Chart
from jaxrs.methods.ers.config import GAUSSIAN_DIMS
from jaxrs.runtime.jit import jit
from jaxrs.search import gradient
from jaxrs.search.scan import scan_points
from jaxrs.search.unbounded import height

# The number of local optimisations, and the number of scanned points from which each takes the best
# as its start.
_STARTS, _POINTS_EACH = 16, 32
_TURNS = np.linspace(-0.5, 0.5, 64, endpoint=False)  # candidate cuts, in periods from `lower`
_SHARPNESS = 8.0  # the concentration of the von Mises kernel that is placed on each peak
_FAR_SIDE = np.linspace(-1, 1, 5) / 6  # test points around the cut, in periods from it
_LOW = 2.0  # a circle is squeezed only if those points are this many nats below the peak


def opened(chart: Chart, target: Target) -> Chart:
    """Return the chart with its cuts chosen.

    The target's density must wrap its periodic coordinates, since the search leaves the box.
    """
    found = _far_from_peaks(without_gradient(target), chart.wraps)
    return chart.replace(cut=found if is_traced(found) else jax.device_get(found))


@jit
def _far_from_peaks(target: Target, wraps: Array) -> Cut:
    """Search for peaks, and cut each circle where a kernel estimate of their density is least."""
    points = scan_points(jnp.zeros(2, jnp.uint32), target, _STARTS * _POINTS_EACH)[0]
    heights = height(target, points, target.raw(points)).reshape(-1, _STARTS)
    best = heights.argmax(0) * _STARTS + np.arange(_STARTS)
    starts = jnp.concatenate([points[:, best], target.starts[:, :_STARTS]], 1)
    lower, upper = jnp.where(wraps, -np.inf, target.lower), jnp.where(wraps, np.inf, target.upper)
    unbounded = target.replace(lower=lower, upper=upper, core_lower=lower, core_upper=upper)
    wanted, starts = np.ones(starts.shape[1], bool), target.confine(starts)
    on_host = target.code.program.on_host
    ends, cost = gradient.ascend(unbounded, starts, wanted, target.max_evals, on_host)

    # If no optimisation gave a finite value, as without a gradient, the best points of the scan are
    # used as the peaks.
    ascended = jnp.isfinite(ends.values).any()
    peaks = jnp.where(ascended, ends.points, starts)
    scanned = jnp.full_like(ends.values, -np.inf).at[:_STARTS].set(heights.max(0))
    log_weights = jnp.where(ascended, ends.values, scanned)
    period, choices = target.upper - target.lower, jnp.asarray(_TURNS, target.dtype)
    turns = (peaks - target.lower[:, None]) / period[:, None]
    bumps = log_weights + _SHARPNESS * jnp.cos(2 * np.pi * (turns - choices[:, None, None]))
    crowding = jax.nn.logsumexp(masked(jnp.isfinite(bumps), bumps), 2)
    turn, num_evals = choices[crowding.argmin(0)], heights.size + cost
    cut = jnp.where(wraps, target.lower + period * turn, target.lower)
    if target.dim <= GAUSSIAN_DIMS:
        return Cut(lower=cut, num_evals=num_evals)

    # Test the far side of each circle, with the other coordinates at the highest peak. A circle is
    # squeezed if the density is low across that side and no other peak is near it.
    top, axes = peaks[:, log_weights.argmax()], np.eye(target.dim, dtype=bool)[..., None]
    far_side = cut[:, None, None] + period[:, None, None] * _FAR_SIDE.astype(target.dtype)
    probes = jnp.where(axes & wraps[:, None, None], far_side, top[:, None, None])
    log_f = target.log_density(jnp.c_[top, probes.reshape(target.dim, -1)])
    low = log_f[1:].reshape(target.dim, -1).max(1) < log_f[0] - _LOW
    alone = crowding.min(0) < log_weights.max() - _SHARPNESS / 2
    return Cut(lower=cut, squeezed=wraps & low & alone, num_evals=num_evals + len(log_f))
