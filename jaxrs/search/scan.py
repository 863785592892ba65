"""Place points over the whole domain at every scale, and score how much each looks like a peak."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows
from jaxrs.core.bits import low_discrepancy_words, uniform
from jaxrs.core.target import Target

# The CDF of the distance from a point's anchor, which is the origin or a bound: each share of the
# points lies within 10^decade of it. Most points are at moderate scales.
_SHARES = (0.0, 0.02, 0.08, 0.18, 0.78, 0.90, 0.98, 1.0)
_DECADES = (-37.0, -13.0, -6.0, -1.5, 3.0, 7.0, 14.0, 37.0)


def scan_points(seed: Array, target: Target, count: int, groups: int = 1) -> tuple[Array, Array]:
    """Return low-discrepancy points and an initial step length at each, both `(dim, count)`.

    Points lie at log-spaced distances from the origin and from each finite bound. A coordinate with
    two finite bounds spreads three quarters of them evenly instead. Point j is in group j %
    `groups`, and each group has its own range of distances, so that points on the flank of a
    distant mode need not compete with points on a nearby peak.
    """
    dim, dtype = target.dim, target.dtype
    least, greatest = (end[:, None] for end in target.interior())
    lower, upper = target.lower[:, None], target.upper[:, None]
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    index, num_even = np.arange(count), 3 * count // 4
    unit = uniform(low_discrepancy_words(seed, dim, count), dtype)

    # Most points use one scale for all coordinates, but every fifth has a scale for each.
    signed = 2 * unit - 1
    radius = jnp.maximum(fold_rows(jnp.maximum, jnp.abs(signed)), 1e-6)
    shared = index % 5 > 0
    share = jnp.where(shared, ((index % groups).astype(dtype) + radius**dim) / groups, abs(signed))
    ends, slopes = np.array(_SHARES, dtype)[:, None, None], np.diff(_DECADES) / np.diff(_SHARES)
    spans = jnp.clip(share, ends[:-1], ends[1:]) - ends[:-1]
    decade = _DECADES[0] + (slopes.astype(dtype)[:, None, None] * spans).sum(0)
    offset = jnp.where(shared, signed / radius, jnp.sign(signed)) * jnp.exp(decade * math.log(10))

    anchor = jnp.clip(0.0, least, greatest)
    anchor = jnp.where((index % 7 == 0) & jnp.isfinite(lower), least, anchor)
    anchor = jnp.where((index % 7 == 1) & jnp.isfinite(upper), greatest, anchor)
    fits = (anchor + offset >= least) & (anchor + offset <= greatest)
    scaled = jnp.where(fits, anchor + offset, anchor - offset)

    # A regular grid in the first coordinate minimises the largest gap between points.
    grid = jnp.asarray((index + 0.5) / num_even, dtype)
    regular = (np.arange(dim)[:, None] == 0) & (index < num_even) & (groups == 1)
    unit = jnp.where(regular, grid, unit)
    even = bounded & ((index < num_even) | (scaled < least) | (scaled > greatest))
    points = jnp.where(even, least + (greatest - least) * unit, scaled)
    step = jnp.where(even, (greatest - least) * (0.25 * count ** (-1 / dim)), 0.02 * abs(offset))
    return jnp.clip(points, least, greatest), step


def log_cell(target: Target, point: Array, count: int) -> Array:
    """Estimate the log volume per point of a scan of `count` points, near `point`."""
    size = target.upper - target.lower
    distance = jnp.abs(point - jnp.clip(0.0, target.lower, target.upper)).max()
    sides = jnp.log(jnp.where(jnp.isfinite(size), size, 2 * distance)).sum()
    return (
        sides + jnp.where(jnp.isfinite(size).all(), 0, math.log(20 * target.dim)) - math.log(count)
    )


def prominence(points: Array, values: Array, scales: Array, used: Array) -> Array:
    """Score how much each of `(dim, count)` points looks like a local maximum.

    The score is the number of `used` points that lie nearer to it than any higher point does, which
    does not depend on the local spacing. It is -1 where the value is not finite.

    Distance is in units of the smaller of the two points' `scales`. Otherwise every point on the
    flank of a peak would count all the points at smaller scales as its neighbours.
    """
    size = len(values)

    def distance_to(other: Array) -> Array:
        distance = fold_rows(jnp.add, jnp.abs(points - points[:, other, None]))
        return distance / jnp.minimum(scales, scales[other])

    def note_higher(other: Array, gap: Array) -> Array:
        higher = (values[other] > values) | ((values[other] == values) & (other < np.arange(size)))
        return jnp.where(higher, jnp.minimum(gap, distance_to(other)), gap)

    gap = lax.fori_loop(0, size, note_higher, jnp.full_like(values, jnp.inf))
    nearer = lax.fori_loop(
        0,
        size,
        lambda other, total: total + (used[other] & (distance_to(other) < gap)),
        jnp.zeros_like(values),
    )
    return jnp.where(jnp.isfinite(values), nearer, -1.0)
