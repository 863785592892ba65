"""A first look at the whole domain, at every scale, and the best places to climb from."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import fold_rows
from jaxrs.core.bits import spread_words, uniform
from jaxrs.core.target import Target

# The share of points within 10^decade of an anchor. Everyday scales get most of them.
_SHARES = (0.0, 0.02, 0.08, 0.18, 0.78, 0.90, 0.98, 1.0)
_DECADES = (-37.0, -13.0, -6.0, -1.5, 3.0, 7.0, 14.0, 37.0)


def scan_points(
    seed: Array, target: Target, count: int, regular: bool = True
) -> tuple[Array, Array]:
    """Low-discrepancy points, shape `(dim, count)`, and a first step length at each.

    Points lie at log-spaced distances from the origin and from each finite bound. A bounded
    coordinate spreads three quarters of them evenly instead.
    """
    dim, dtype = target.dim, target.dtype
    least, greatest = (end[:, None] for end in target.interior())
    lower, upper = target.lower[:, None], target.upper[:, None]
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    index, num_even = np.arange(count), 3 * count // 4
    unit = uniform(spread_words(seed, dim, count), dtype)

    # Most points have one scale for all coordinates; every fifth has one for each.
    signed = 2 * unit - 1
    radius = jnp.maximum(fold_rows(jnp.maximum, jnp.abs(signed)), 1e-6)
    shared = index % 5 > 0
    share = jnp.where(shared, radius**dim, jnp.abs(signed))
    decade = _DECADES[0] + sum(
        slope * (jnp.clip(share, low, high) - low)
        for slope, low, high in zip(
            (np.diff(_DECADES) / np.diff(_SHARES)).tolist(), _SHARES, _SHARES[1:], strict=False
        )
    )
    offset = jnp.where(shared, signed / radius, jnp.sign(signed)) * jnp.exp(decade * math.log(10))

    anchor = jnp.clip(0.0, least, greatest)
    anchor = jnp.where((index % 7 == 0) & jnp.isfinite(lower), least, anchor)
    anchor = jnp.where((index % 7 == 1) & jnp.isfinite(upper), greatest, anchor)
    fits = (anchor + offset >= least) & (anchor + offset <= greatest)
    scaled = jnp.where(fits, anchor + offset, anchor - offset)

    # A regular grid in the first coordinate leaves the smallest largest gap.
    grid = jnp.asarray((index + 0.5) / num_even, dtype)
    unit = jnp.where((np.arange(dim)[:, None] == 0) & (index < num_even) & regular, grid, unit)
    even = bounded & ((index < num_even) | (scaled < least) | (scaled > greatest))
    points = jnp.where(even, least + (greatest - least) * unit, scaled)
    step = jnp.where(even, (greatest - least) * (0.25 * count ** (-1 / dim)), 0.02 * abs(offset))
    return jnp.clip(points, least, greatest), step


def log_cell(target: Target, point: Array, count: int) -> Array:
    """Roughly the log volume that one of a scan's `count` points stands for, near this one."""
    size = target.upper - target.lower
    distance = jnp.abs(point - jnp.clip(0.0, target.lower, target.upper)).max()
    sides = jnp.log(jnp.where(jnp.isfinite(size), size, 2 * distance)).sum()
    return (
        sides + jnp.where(jnp.isfinite(size).all(), 0, math.log(20 * target.dim)) - math.log(count)
    )


def log_clearance(target: Target, points: Array) -> Array:
    """The log of the product of the distances to the finite bounds."""
    lower, upper = target.lower[:, None], target.upper[:, None]
    above = jnp.where(jnp.isfinite(lower), jnp.log(points - lower), 0.0)
    below = jnp.where(jnp.isfinite(upper), jnp.log(upper - points), 0.0)
    return fold_rows(jnp.add, above + below)


def lifted(target: Target, points: Array, raw: Array) -> Array:
    """What the search climbs: weighed by clearance, a pole at a bound becomes an inner peak."""
    return jnp.where(jnp.isfinite(raw), raw + log_clearance(target, points), -jnp.inf)


def prominence(points: Array, values: Array, scales: Array) -> Array:
    """How much each point looks like the top of a hill of its own.

    This counts the points that lie nearer to it than any higher one does, which does not depend
    on the local spacing. The count is capped, so that among clear peaks the higher come first.
    Distance is in units of the smaller of two points' `scales`, or else every point on a slope
    would count all those at smaller scales as its neighbours.
    """
    dim, size = points.shape

    def distance_to(other: Array) -> Array:
        distance = fold_rows(jnp.add, jnp.abs(points - points[:, other, None]))
        return distance / jnp.minimum(scales, scales[other])

    def note_higher(other: Array, gap: Array) -> Array:
        higher = (values[other] > values) | ((values[other] == values) & (other < np.arange(size)))
        return jnp.where(higher, jnp.minimum(gap, distance_to(other)), gap)

    gap = lax.fori_loop(0, size, note_higher, jnp.full_like(values, jnp.inf))
    nearer = lax.fori_loop(
        0, size, lambda other, total: total + (distance_to(other) < gap), jnp.zeros_like(values)
    )
    height = 1 / (2 + jnp.log1p(values.max() - values))  # in (0, 1/2], so it only breaks ties
    return jnp.where(jnp.isfinite(values), jnp.minimum(nearer, 4 + 4 * dim) + height, -1.0)
