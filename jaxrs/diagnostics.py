"""Goodness-of-fit tests of draws against a density or other draws. They run on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special, stats
from scipy.spatial import distance

from jaxrs.api import arguments
from jaxrs.core.target import Target
from jaxrs.methods.ers import ERS

__all__ = ["Verdict", "cramer_test", "ks_test", "quadrature_test"]

_NODES = {1: 4096, 2: 256}  # by dimension, the most grid edges in each section of an axis
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the two-point Gauss nodes on [0, 1]


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The result of a test. A small `pvalue` is evidence that the distributions differ."""

    statistic: float
    pvalue: float


def quadrature_test(
    samples: Any,
    logdensity_fn: Callable[..., Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    args: Any = (),
) -> Verdict:
    """Test draws in one or two dimensions against the density's own CDF, found by quadrature.

    The grid is finest among the draws and runs out to the bounds, so it detects a missed mode, but
    not a spike that is narrower than its cells. The statistic is the Kolmogorov-Smirnov distance.
    In 2-D it is the larger of those for x_0 and for x_1 given x_0, and the p-value also includes a
    chi-squared test of their independence.

    >>> import jax, jaxrs
    >>> draws = jax.random.normal(jax.random.key(0), (10_000,))
    >>> print(jaxrs.diagnostics.quadrature_test(draws, lambda x: -x**2 / 2).pvalue > 1e-4)
    True
    >>> print(jaxrs.diagnostics.quadrature_test(draws, lambda x: -abs(x)).pvalue > 1e-4)
    False
    """
    x = _as_rows("samples", samples)
    dim = x.shape[1]
    if dim > 2:
        raise ValueError(f"Quadrature takes one or two dimensions, not {dim}. Use cramer_test.")
    user_dim = None if np.ndim(samples) == 1 else dim
    target = arguments.as_target(logdensity_fn, lower, upper, user_dim, args, None, ERS())
    if ((x < target.lower) | (x > target.upper)).any():
        return Verdict(1.0, 0.0)
    least, greatest = np.asarray(target.interior(), np.float64)
    axes = [_axis(*each, _NODES[dim]) for each in zip(x.T, least, greatest, strict=True)]
    u = _to_uniform(x, axes, _cell_masses(target, axes))
    tests = stats.kstest(u, "uniform", axis=0)
    pvalues = list(tests.pvalue)
    if dim == 2:
        bins = int(np.clip(np.sqrt(len(u) / 20), 2, 12))
        pvalues.append(stats.chisquare(np.histogramdd(u, bins, [(0, 1)] * 2)[0].ravel()).pvalue)
    return Verdict(float(tests.statistic.max()), bonferroni(pvalues))


def ks_test(first: Any, second: Any) -> Verdict:
    """The two-sample Kolmogorov-Smirnov test, on each coordinate, with Bonferroni's correction."""
    tests = stats.ks_2samp(*_as_pair(first, second), axis=0)
    return Verdict(float(tests.statistic.max()), bonferroni(tests.pvalue))


def cramer_test(
    key: Array, first: Any, second: Any, *, max_points: int = 1000, permutations: int = 999
) -> Verdict:
    """The two-sample Cramér test of Baringhaus and Franz, which compares joint distributions.

    Its cost is quadratic, so it uses at most `max_points` of each sample, chosen at random. The
    p-value comes from permutations, so it is never under 1 / (permutations + 1).
    """
    max_points = arguments.as_count("max_points", max_points, 2, 10_000)
    permutations = arguments.as_count("permutations", permutations, 1, 100_000)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(arguments.as_key(key))))
    first, second = (rng.permutation(x)[:max_points] for x in _as_pair(first, second))
    m, n, pooled = len(first), len(second), np.concatenate([first, second])
    signs = np.tile(np.repeat([1 / m, -1 / n], [m, n]), (permutations + 1, 1))
    signs[1:] = rng.permuted(signs[1:], axis=1)
    values = -m * n / (m + n) / 2 * (signs @ distance.cdist(pooled, pooled) * signs).sum(1)
    return Verdict(float(values[0]), float((values >= values[0] - 1e-9 * abs(values[0])).mean()))


def bonferroni(pvalues: Any) -> float:
    """Combine p-values by Bonferroni's correction."""
    return float(min(np.min(pvalues) * len(pvalues), 1))


def _as_rows(name: str, samples: Any) -> np.ndarray:
    if hasattr(samples, "samples"):
        raise TypeError(f"{name} must be an array of draws. Pass `result.samples`.")
    x = np.asarray(samples, np.float64)
    if x.ndim not in (1, 2) or len(x) < 2 or not np.isfinite(x).all():
        raise ValueError(
            f"{name} must be two or more finite draws, of shape (n,) or (n, dim). It has shape "
            f"{x.shape} and {(~np.isfinite(x)).sum()} entries that are not finite."
        )
    return x.reshape(len(x), -1)


def _as_pair(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = _as_rows("first", first), _as_rows("second", second)
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"The samples differ in dimension: {first.shape} and {second.shape}.")
    return first, second


def _axis(x: np.ndarray, least: float, greatest: float, count: int) -> np.ndarray:
    """Return the grid edges of one axis: dense among the draws `x`, and geometric beyond them.

    They also become finer towards the bounds, `least` and `greatest`.
    """
    low, high = x.min(), x.max()
    levels = np.r_[np.linspace(0, 1, count), special.expit(np.linspace(-14, 14, count // 2))]
    near, far = np.geomspace(1e-3, 1e3, count // 2), np.geomspace(1e3, 1e30, count // 4)
    steps, closing = (high - low) * np.r_[near, far], np.geomspace(1e-30, 1, count // 4)
    parts = [np.quantile(x, levels), np.linspace(low, high, count), low - steps, high + steps]
    parts += [least + (low - least) * closing, greatest - (greatest - high) * closing]
    return np.unique(np.clip(np.concatenate(parts), least, greatest))


def _cell_masses(target: Target, axes: list[np.ndarray]) -> np.ndarray:
    """Integrate the density over each grid cell by two-point Gauss rules, up to a common factor."""
    nodes = [(axis[:-1, None] + np.diff(axis)[:, None] * _GAUSS).ravel() for axis in axes]
    grid = np.array(np.meshgrid(*nodes, indexing="ij"), target.dtype)
    log_f = target.raw(grid.reshape(len(axes), -1)).reshape(grid.shape[1:])
    log_widths = np.ix_(*(np.log(np.diff(axis)).repeat(2) for axis in axes))
    log_mass = np.where(np.isfinite(log_f), log_f, -np.inf) + sum(log_widths)
    if log_mass.max() == -np.inf:
        raise ValueError("The density is zero on the whole grid. Check `args` and the bounds.")
    pairs = [size for axis in axes for size in (len(axis) - 1, 2)]
    return np.exp(log_mass - log_mass.max()).reshape(pairs).sum(tuple(range(1, len(pairs), 2)))


def _to_uniform(x: np.ndarray, axes: list[np.ndarray], mass: np.ndarray) -> np.ndarray:
    """Apply the Rosenblatt transform of the piecewise-constant density to `x`, shape `(n, dim)`.

    If the draws follow that density, the result is uniform on the unit cube.
    """
    rows, row, columns = mass.reshape(len(mass), -1).sum(1)[None], np.zeros(len(x), int), []
    for axis, column in zip(axes, x.T, strict=True):
        cell = np.clip(np.searchsorted(axis, column) - 1, 0, len(axis) - 2)
        past = np.clip((axis[cell + 1] - column) / np.diff(axis)[cell], 0, 1)
        running = rows.cumsum(1)
        below = running[row, cell] - past * rows[row, cell]
        columns.append(np.clip(below / np.maximum(running[row, -1], 1e-300), 0, 1))
        rows, row = mass, cell
    return np.stack(columns, 1)
