"""The mass that a bound takes in as it moves: its speed times the density on it.

This is for several dimensions. The draws nearest the bound are moved onto it, and weighed by how
the density changes on the way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing
from jaxrs.core.pytree import without_gradient
from jaxrs.derivatives.rule import first_order, spoiled
from jaxrs.domains.base import Wall
from jaxrs.domains.space import Space
from jaxrs.search.tails import EDGE_RATIO, FLAT_POWER

_MIN_DRAWS = 100
_NEGLIGIBLE = 1e-3


class Gain(NamedTuple):
    """Points on a wall, and the share of mass gained at each: zero, but not its derivative."""

    points: Any
    shares: Array


def gains(space: Space, moving: Space, x: Any) -> list[Gain]:
    """For each wall that moves."""
    pairs = enumerate(zip(space.chart.parts, moving.chart.parts, strict=True))
    return [
        _gain(space, index, wall, x)
        for index, (part, flags) in pairs
        for wall in part.walls()
        if getattr(flags, wall.bound)
    ]


def _gain(space: Space, index: int, wall: Wall, x: Any) -> Gain:
    still, leaves = without_gradient(space), jax.tree.leaves(x)
    n, own = len(leaves[0]), leaves[index].reshape(len(leaves[0]), -1)
    # The count that balances the noise against the bias of a linear kernel.
    rank = min(int(2 * n**0.8), n // 2)
    count = max(rank, 1)

    def on_wall(entry: Array, bound: Array) -> tuple[Any, Array, Array]:
        finite = jnp.isfinite(bound)
        closeness, nearest = lax.top_k(-jnp.abs(own[:, entry] - bound), rank + 1)
        width, rows = -closeness[-1], [leaf[nearest[:count]] for leaf in leaves]
        gap = jnp.maximum(spacing(bound), 1e-17 * width)

        def at(distance: Array) -> Any:
            flat = rows[index].reshape(count, -1)
            place = jnp.where(finite, bound + wall.inward * distance, flat[:, entry])
            moved = flat.at[:, entry].set(place).reshape(rows[index].shape)
            return space.chart.join([*rows[:index], moved, *rows[index + 1 :]])

        kernel = (4 + 6 * closeness[:count] / width) / (n * width)
        log_unit = still.over(space.chart.join(rows))
        near, far = (
            jnp.where(finite, jnp.exp(jnp.fmax(still.over(at(d)) - log_unit, -np.inf)) * kernel, 0)
            for d in (gap, EDGE_RATIO * gap)
        )
        size, further = jnp.abs(near).sum(), jnp.abs(far).sum()
        level = jnp.abs(jnp.log(size / further)) < FLAT_POWER * np.log(EDGE_RATIO).item()
        known = (level | (size * width < _NEGLIGIBLE)) & (n >= _MIN_DRAWS)
        return at(gap), jnp.where(known, near, 1), known | ~finite

    bounds = getattr(space.chart.parts[index], wall.bound).ravel()
    points, heights, known = lax.map(
        lambda a: on_wall(*a), (wall.entries, without_gradient(bounds))
    )
    finite = jnp.isfinite(without_gradient(bounds))
    places = spoiled(jnp.where(finite, bounds, 0), ~known)
    shares = -wall.inward * (places - without_gradient(places))[:, None] * heights
    points = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), points)
    return Gain(points, first_order(shares.ravel(), space))
