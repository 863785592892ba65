"""The derivative of the mass with respect to a bound, in several dimensions.

It is the marginal density on the bound, which is estimated with a linear boundary kernel. The draws
nearest the bound are projected onto it, and weighted by the ratio of the density after the
projection to that before.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import without_gradient
from jaxrs.core.status import MAX_LOST_MASS
from jaxrs.derivatives.rule import first_order, nan_derivative_where, variation
from jaxrs.domains.base import Boundary
from jaxrs.domains.space import Space
from jaxrs.search.tails import EDGE_RATIO, FLAT_POWER

_MIN_DRAWS = 100  # with fewer draws, the derivative with respect to a bound is NaN


class Gain(NamedTuple):
    """Points on a bound, and the share of the mass that each gains as the bound moves."""

    points: Any  # values in the domain's structure, with a leading axis of length `count`
    shares: Array  # (count,); the value is zero, and only the derivative matters


def gains(space: Space, moving: Space, x: Any) -> list[Gain]:
    """Return a `Gain` for each bound that is being differentiated, given the draws `x`."""
    pairs = enumerate(zip(space.chart.parts, moving.chart.parts, strict=True))
    return [
        _gain(space, index, boundary, x)
        for index, (part, flags) in pairs
        for boundary in part.walls()
        if getattr(flags, boundary.bound)
    ]


def _gain(space: Space, index: int, boundary: Boundary, x: Any) -> Gain:
    """Estimate the gain at one bound of the part of the domain that has this index."""
    frozen, leaves = without_gradient(space), jax.tree.leaves(x)
    n, own = len(leaves[0]), leaves[index].reshape(len(leaves[0]), -1)
    # Using about n^(4/5) draws balances the variance of a linear kernel against its bias.
    rank = min(int(2 * n**0.8), n // 2)
    count = max(rank, 1)

    def on_bound(entry: Array, bound: Array) -> tuple[Any, Array, Array]:
        """Return the projected draws, their weights, and whether the estimate is reliable."""
        finite = jnp.isfinite(bound)
        closeness, nearest = lax.top_k(-jnp.abs(own[:, entry] - bound), rank + 1)
        width, rows = -closeness[-1], [leaf[nearest[:count]] for leaf in leaves]
        gap = jnp.maximum(spacing(bound), 1e-17 * width)

        def at(distance: Array) -> Any:
            flat = rows[index].reshape(count, -1)
            place = jnp.where(finite, bound + boundary.inward * distance, flat[:, entry])
            moved = flat.at[:, entry].set(place).reshape(rows[index].shape)
            return space.chart.join([*rows[:index], moved, *rows[index + 1 :]])

        kernel = (4 + 6 * closeness[:count] / width) / (n * width)
        log_unit = frozen.over(space.chart.join(rows))
        near, far = (
            jnp.where(finite, jnp.exp(jnp.fmax(frozen.over(at(d)) - log_unit, -np.inf)) * kernel, 0)
            for d in (gap, EDGE_RATIO * gap)
        )
        size, further = jnp.abs(near).sum(), jnp.abs(far).sum()
        is_flat = jnp.abs(jnp.log(size / further)) < FLAT_POWER * np.log(EDGE_RATIO).item()
        # The density need not be flat if next to no mass lies within a bandwidth of the bound.
        known = (is_flat | (size * width < MAX_LOST_MASS)) & (n >= _MIN_DRAWS)
        return at(gap), jnp.where(known, near, 1), known

    bounds = getattr(space.chart.parts[index], boundary.bound).ravel()
    entries = boundary.entries, without_gradient(bounds)
    points, heights, known = lax.map(lambda pair: on_bound(*pair), entries)
    shares = -boundary.inward * variation(nan_derivative_where(bounds, ~known))[:, None] * heights
    return Gain(jax.tree.map(jnp.concatenate, points), first_order(shares.ravel(), space))
