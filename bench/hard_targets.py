"""Targets that no Gaussian on each mode can cover, with their evidence and exact distributions.

Rosenbrock's ridge and the shells are benchmarks of nested samplers (Feroz, Hobson and Bridges 2009;
Lange 2023), and the many-well is one of flows (Midgley et al. 2023).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

_CELLS = 2000


@dataclasses.dataclass(frozen=True)
class Path:
    """Each coordinate has a term of its own, and one that it shares with the next.

    So sums over a grid, taken from the last coordinate back, give every conditional.
    """

    own: Callable[[Any, Any], Any]  # takes x and an array module, and gives a term for each
    box: tuple[np.ndarray, np.ndarray]  # that holds the mass
    link: Callable[[Any, Any], Any] = lambda a, b: 0 * (a + b)
    walled: bool = True  # whether the box is the domain too

    @property
    def problem(self) -> dict[str, Any]:
        lower, upper = self.box
        return {"lower": lower, "upper": upper} if self.walled else {"dim": len(lower)}

    def logdensity(self, x: Any) -> Any:
        return self.own(x, jnp).sum() + self.link(x[:-1], x[1:]).sum()

    @functools.cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells' middles and widths, and the mass that lies in and after each cell."""
        width = (self.box[1] - self.box[0]) / _CELLS
        middles = self.box[0] + width * (np.arange(_CELLS)[:, None] + 0.5)
        onward, middles = (np.exp(self.own(middles, np)) * width).T, middles.T
        for i in reversed(range(len(width) - 1)):
            onward[i] *= np.exp(self.link(middles[i][:, None], middles[i + 1])) @ onward[i + 1]
        return middles, width, onward

    @property
    def log_evidence(self) -> float:
        return float(np.log(self._grid[2][0].sum()))

    def _cdfs(self, i: int, before: np.ndarray) -> np.ndarray:
        """Of coordinate i at the cells' edges, for each value of the one before it."""
        middles, _, onward = self._grid
        mass = onward[i] * np.exp(self.link(before[:, None], middles[i]) * (i > 0)) + 1e-300
        return np.pad(mass.cumsum(1), ((0, 0), (1, 0))) / mass.sum(1, keepdims=True)

    def to_uniform(self, x: np.ndarray) -> np.ndarray:
        place = np.clip((x - self.box[0]) / self._grid[1], 0, _CELLS - 1e-9)
        cell, u = place.astype(int), np.empty_like(x)
        for rows in np.array_split(np.arange(len(x)), len(x) // 1000 + 1):
            for i in range(x.shape[1]):
                ends = np.take_along_axis(
                    self._cdfs(i, x[rows, i - 1]), cell[rows, i, None] + [0, 1], 1
                )
                u[rows, i] = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * (place[rows, i] % 1)
        return u

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Exact, to within a cell."""
        (middles, width, _), cells = self._grid, [np.zeros(n, int)]
        for i in range(len(width)):
            stacked = self._cdfs(i, middles[i - 1])[:, 1:] + np.arange(_CELLS)[:, None]
            cells.append(np.searchsorted(stacked.ravel(), cells[-1] + rng.random(n)) % _CELLS)
        return self.box[0] + width * (np.stack(cells[1:], 1) + rng.random((n, len(width))))


def _cube(dim: int, reach: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.full(dim, -1.0) * reach, np.full(dim, 1.0) * reach


def rosenbrock(dim: int) -> Path:
    return Path(
        lambda x, xp: -((1 - x) ** 2) * (np.arange(dim) < dim - 1),
        _cube(dim, 5),
        lambda a, b: -100 * (b - a**2) ** 2,
    )


def many_well(dim: int) -> Path:
    """Every other coordinate has two wells, and the rest are normal."""
    wells = np.arange(dim) % 2 == 0

    def own(x: Any, xp: Any) -> Any:
        return xp.where(wells, -(x**4) + 6 * x**2 + x / 2, -(x**2) / 2)

    return Path(own, _cube(dim, np.where(wells, 3, 6)), walled=False)


def tilted_wells(dim: int, coupling: float = 0.0) -> Path:
    """With a coupling, neighbours tend to the same well."""

    def own(x: Any, xp: Any) -> Any:
        return x * (1 - coupling) - 30 * (x**2 - 1) ** 2

    return Path(own, _cube(dim, 2), lambda a, b: coupling * a * b, walled=False)


def seams(dim: int) -> Path:
    """Four angles whose peaks are cut by the ends of [0, 2 pi], and normals."""
    angle, peaks = np.arange(dim) < 4, np.resize([0.1, 6.2, 0.0, 0.2], dim)

    def own(x: Any, xp: Any) -> Any:
        return xp.where(angle, 20 * (xp.cos(x - peaks) - 1), -(x**2) / 2)

    return Path(own, (np.where(angle, 0, -10.0), np.where(angle, 2 * np.pi, 10)))


@dataclasses.dataclass(frozen=True)
class Shells:
    """Two of radius 2 and width 0.1, whose centres are 7 apart."""

    dim: int

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return _cube(self.dim, 6)

    @property
    def problem(self) -> dict[str, Any]:
        return {"lower": -6.0, "upper": 6.0, "dim": self.dim}

    def logdensity(self, x: Any) -> Any:
        radii = jnp.sqrt((x[0] + jnp.array([-3.5, 3.5])) ** 2 + (x[1:] ** 2).sum())
        return jnp.logaddexp(*(-50 * (radii - 2) ** 2))

    @functools.cached_property
    def _radial(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii, and the mass of one shell within each."""
        edges = np.linspace(1, 3.2, 10 * _CELLS + 1)
        r, log_area = edges[1:] / 2 + edges[:-1] / 2, self.dim / 2 * np.log(np.pi) + np.log(2)
        logs = log_area - special.gammaln(self.dim / 2) + (self.dim - 1) * np.log(r)
        return edges, np.r_[0, np.cumsum(np.exp(logs - 50 * (r - 2) ** 2) * np.diff(edges))]

    @property
    def log_evidence(self) -> float:
        return float(np.log(2 * self._radial[1][-1]))

    def to_uniform(self, x: np.ndarray) -> np.ndarray:
        """The side with the radius, and then each coordinate's share of what is left of that."""
        (edges, mass), right = self._radial, x[:, 0] > 0
        y = x - np.outer(7 * right - 3.5, np.eye(self.dim)[0])
        left = np.sqrt((y**2)[:, ::-1].cumsum(1)[:, ::-1])
        half = np.arange(self.dim - 1, 0, -1) / 2
        shares = special.betainc(half, half, (1 + y / left)[:, :-1] / 2)
        return np.c_[(right + np.interp(left[:, 0], edges, mass / mass[-1])) / 2, shares]


@dataclasses.dataclass(frozen=True)
class Horseshoe:
    """Normal means under a horseshoe prior, non-centred: x is the scales and then the z's."""

    data: tuple[float, ...] = (0.2, -0.6, 1.1, 2.0, -3.0, 4.5)

    @property
    def problem(self) -> dict[str, Any]:
        return {"lower": np.repeat([0, -np.inf], len(self.data))}

    def logdensity(self, x: Any) -> Any:
        scale, z = jnp.split(x, 2)
        return -(jnp.log1p(scale**2) + z**2 / 2 + (np.array(self.data) - scale * z) ** 2 / 2).sum()

    @functools.cached_property
    def _marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """Arctangents of a scale, in which its prior is flat, and each scale's mass up to them."""
        edges = np.linspace(0, np.pi / 2, 10 * _CELLS + 1)
        spread = 1 / np.cos(edges[1:] / 2 + edges[:-1] / 2)
        mass = 2 * np.pi * stats.norm.pdf(np.array(self.data)[:, None], 0, spread) * edges[1]
        return edges, np.pad(mass.cumsum(1), ((0, 0), (1, 0)))

    @property
    def log_evidence(self) -> float:
        return float(np.log(self._marginals[1][:, -1]).sum())

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        edges, masses = self._marginals
        scale = np.tan([np.interp(rng.random(n) * mass[-1], mass, edges) for mass in masses]).T
        precision = 1 + scale**2
        return np.c_[scale, rng.normal(scale * self.data / precision, precision**-0.5)]


HARD: dict[str, Any] = {
    "tilted wells, 12-D": tilted_wells(12),
    "shells, 10-D": Shells(10),
    "seams, 16-D": seams(16),
    "many-well, 16-D": many_well(16),
    "Rosenbrock, 10-D": rosenbrock(10),
}
