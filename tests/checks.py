"""Statistical checks shared by the tests."""

import itertools

import numpy as np
from scipy import integrate, stats

# The chance that `assert_uniform` fails on right draws, over all the tests it runs.
FALSE_ALARM = 1e-5


def p_values(u):
    """P-values that the rows of `u` are i.i.d. uniform on the unit cube."""
    u = np.asarray(u, np.float64).reshape(len(u), -1)
    n, tail = len(u), max(20 / len(u), 1e-3)
    found = {}
    for j, column in enumerate(u.T):
        counts = np.histogram(column, min(n // 50, 100), (0, 1))[0]
        found[f"shape {j}"] = stats.kstest(column, "uniform").pvalue
        found[f"head {j}"] = stats.kstest(column[: n // 20], "uniform").pvalue
        found[f"bins {j}"] = stats.chisquare(counts).pvalue
        found[f"left tail {j}"] = stats.binomtest(int(sum(column < tail)), n, tail).pvalue
        found[f"right tail {j}"] = stats.binomtest(int(sum(column > 1 - tail)), n, tail).pvalue
        found[f"neighbours {j}"] = stats.pearsonr(column[1:], column[:-1]).pvalue
        found[f"order {j}"] = stats.pearsonr(column, np.arange(n)).pvalue
    for i, j in itertools.combinations(range(u.shape[1]), 2):
        counts = np.histogram2d(u[:, i], u[:, j], 6, [(0, 1), (0, 1)])[0]
        found[f"pair {i} {j}"] = stats.chisquare(counts.ravel()).pvalue
    return found


def assert_uniform(u):
    """Fail unless the rows of `u` look i.i.d. uniform. Takes 1,000 rows or more."""
    assert np.isfinite(u).all(), "some draws are not finite"
    found = p_values(u)
    low = {name: p for name, p in found.items() if not p >= FALSE_ALARM / len(found)}
    assert not low, f"not i.i.d. uniform: {low}"


def assert_follows(samples, to_uniform):
    """Fail unless `to_uniform`, a CDF or a Rosenblatt transform, makes the draws uniform."""
    assert_uniform(to_uniform(np.asarray(samples, np.float64)))


def grid_cdf(logpdf, grid):
    """The CDF of an unnormalised 1-D log density, by the trapezoid rule in float64."""
    log_p = logpdf(grid)
    cdf = integrate.cumulative_trapezoid(np.exp(log_p - log_p.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, cdf / cdf[-1])
