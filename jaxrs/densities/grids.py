"""Densities on a rectangular grid: constant in each cell, or linear between the nodes."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import masked
from jaxrs.core.bits import uniform
from jaxrs.densities.base import Density, as_data, as_finite, as_weights


class _OnGrid(Density):
    """A density on a rectangular grid."""

    axes: tuple[Array, ...]  # the increasing grid coordinates along each axis
    log_values: Array  # the normalised log density in each cell, or at each node

    def _cell(self, x: Array) -> tuple[list[Array], Array]:
        """Return the index on each axis of the cell nearest x, and whether x is inside the grid."""
        index = [
            jnp.clip(jnp.searchsorted(axis, at, side="right") - 1, 0, len(axis) - 2)
            for axis, at in zip(self.axes, x, strict=True)
        ]
        return index, ((x >= self.lower.ravel()) & (x <= self.upper.ravel())).all()


class Histogram(_OnGrid):
    """A mixture of uniform densities, one on each cell."""

    def _log_density(self, x: Array) -> Array:
        index, inside = self._cell(x)
        return masked(inside, self.log_values[tuple(index)])

    def _draw(self, component: Array, words: Array) -> Array:
        index, rows = jnp.unravel_index(component, self.log_values.shape), []
        for axis, i, word in zip(self.axes, index, words[0], strict=True):
            low, high = axis[i], axis[i + 1]
            # The upper edge belongs to the next cell, which may be empty.
            last = jnp.nextafter(high, low)
            rows.append(jnp.minimum(low + (high - low) * uniform(word, axis.dtype), last))
        return jnp.stack(rows)


class Tabulated(_OnGrid):
    """A multilinear interpolant, which is a mixture of tent functions, one on each node."""

    def _log_density(self, x: Array) -> Array:
        index, inside = self._cell(x)
        sides = []  # for each axis, the indices of the two nodes beside x, with their weights
        for axis, at, i in zip(self.axes, x, index, strict=True):
            share = jnp.clip((at - axis[i]) / (axis[i + 1] - axis[i]), 0, 1)
            sides.append([(i, 1 - share), (i + 1, share)])
        top, total = self.log_values.max(), jnp.zeros((), x.dtype)
        for corner in itertools.product(*sides):
            node, weights = zip(*corner, strict=True)
            total += math.prod(weights, start=jnp.exp(self.log_values[node] - top))
        return masked(inside, top + jnp.log(total))

    def _draw(self, component: Array, words: Array) -> Array:
        index, rows = jnp.unravel_index(component, self.log_values.shape), []
        for axis, i, side, word in zip(self.axes, index, *words, strict=True):
            node = axis[i]
            left, right = axis[jnp.maximum(i - 1, 0)], axis[jnp.minimum(i + 1, len(axis) - 1)]
            leftwards = (uniform(side, axis.dtype) * (right - left) < node - left) | (right == node)
            foot = jnp.where(leftwards, left, right)
            x = foot + (node - foot) * jnp.sqrt(uniform(word, axis.dtype))
            rows.append(jnp.clip(x, left, right))
        return jnp.stack(rows)


def histogram(data: Any, bins: Any = None, *, weights: Any = None) -> Density:
    """The density that is constant on each bin of a histogram.

    Args:
        data: shape `(count,)` for a scalar x, or `(count, dim)`.
        bins: the number of bins on each axis, an array of edges for a scalar x, or one of either
            for each coordinate. By default each axis has about 2 count^(1 / (dim + 2)).
        weights: a weight for each data point.

    >>> import jax, jaxrs
    >>> density = jaxrs.densities.histogram([0.5, 1.5, 1.6, 1.7], bins=[0, 1, 2])
    >>> print(f"{(density.sample(jax.random.key(0), 100_000) > 1).mean():.2f}")
    0.75
    """
    data, point_shape = as_data(data)
    count, dim = data.shape
    bins = round(2 * count ** (1 / (dim + 2))) if bins is None else bins
    weights = as_weights("weights", weights, (count,))
    mass, edges = np.histogramdd(data, bins if point_shape else [bins], weights=weights)
    if not mass.any():
        raise ValueError("No data fall inside the bins. Widen `bins`.")
    axes = _as_axes("bins", edges)
    return _on_grid(Histogram, axes, mass, _outer(map(np.diff, axes)), point_shape)


def tabulated(grid: Any, values: Any) -> Density:
    """The density that is linear, along each axis, between values on a grid, and zero off it.

    Args:
        grid: increasing nodes for a scalar x, or one array of them for each coordinate.
        values: the density, not its log, at each node. It need not be normalised.

    >>> import jax, jaxrs
    >>> density = jaxrs.densities.tabulated([0, 1, 4], [0, 5, 0])
    >>> print(f"{(density.sample(jax.random.key(0), 100_000) > 1).mean():.2f}")
    0.75
    """
    scalar = not np.iterable(grid) or not any(np.ndim(axis) for axis in grid)
    axes = _as_axes("grid", [grid] if scalar else grid)
    values = as_weights("values", values, tuple(map(len, axes)))
    padded = [np.pad(axis, 1, mode="edge") for axis in axes]
    volume = _outer([(axis[2:] - axis[:-2]) / 2 for axis in padded])
    return _on_grid(Tabulated, axes, values * volume, volume, () if scalar else (len(axes),))


def _as_axes(name: str, axes: Sequence[Any]) -> list[np.ndarray]:
    """Validate the axes and round them to the default float type, returning them in float64.

    The masses are then computed for the cells as they will be stored.
    """
    dtype = jnp.result_type(float)
    rounded = [as_finite(name, axis).astype(dtype).astype(np.float64) for axis in axes]
    if any(axis.ndim != 1 or len(axis) < 2 or (np.diff(axis) <= 0).any() for axis in rounded):
        raise ValueError(
            f"{name} must give two or more rising numbers on each axis, distinct in {dtype}. Sort "
            "them, centre x, or turn on x64."
        )
    return rounded


def _outer(lengths: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, lengths)


def _on_grid(
    kind: type[_OnGrid],
    axes: list[np.ndarray],
    mass: np.ndarray,
    volume: np.ndarray,
    point_shape: tuple[int, ...],
) -> Density:
    """Build a density from the unnormalised mass and the volume of each component."""
    with np.errstate(divide="ignore"):
        log_values = np.log(mass / mass.sum() / volume)
    box = np.transpose([axis[[0, -1]] for axis in axes])
    return kind.of(mass, box, point_shape, axes=tuple(axes), log_values=log_values)
