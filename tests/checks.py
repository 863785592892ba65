"""Statistical checks shared by the tests."""

import itertools

import jax
import numpy as np
from scipy import integrate, ndimage, stats

import jaxrs

# The chance that `assert_uniform` fails on right draws, over all the tests it runs.
FALSE_ALARM = 1e-5


def p_values(u):
    """P-values that the rows of `u` are i.i.d. uniform on the unit cube."""
    u = np.asarray(u, np.float64).reshape(len(u), -1)
    n, tail = len(u), max(20 / len(u), 1e-3)
    found = {}
    for j, column in enumerate(u.T):
        counts = np.histogram(column, min(n // 50, 100), (0, 1))[0]
        found[f"shape {j}"] = stats.kstest(np.sort(column), "uniform").pvalue
        found[f"head {j}"] = stats.kstest(column[: n // 20], "uniform").pvalue
        found[f"bins {j}"] = stats.chisquare(counts).pvalue
        found[f"left tail {j}"] = stats.binomtest(int((column < tail).sum()), n, tail).pvalue
        found[f"right tail {j}"] = stats.binomtest(int((column > 1 - tail).sum()), n, tail).pvalue
        found[f"neighbours {j}"] = stats.pearsonr(column[1:], column[:-1]).pvalue
        found[f"order {j}"] = stats.pearsonr(column, np.arange(n)).pvalue
    for i, j in itertools.combinations(range(u.shape[1]), 2):
        counts = np.histogram2d(u[:, i], u[:, j], 6, [(0, 1), (0, 1)])[0]
        found[f"pair {i} {j}"] = stats.chisquare(counts.ravel()).pvalue
    repeats = n - len(np.unique(u, axis=0))
    found["repeats"] = stats.poisson.sf(repeats - 1, max(map(chance_repeats, u.T)))
    return found


def chance_repeats(column, window=64):
    """More than the mean number of repeats that rounding to floats explains.

    A float that holds a share m of the mass is m from its neighbours on this scale, so the least
    gap nearby is at least m. Once drawn, it repeats less than a Poisson count of mean n m.
    """
    gaps = np.pad(np.diff(np.unique(column)), window, constant_values=np.inf)
    least = ndimage.minimum_filter1d(gaps, window, origin=-(window // 2))[: 1 - window]
    least = np.where(np.isfinite(least), least, 0)
    # Floats thin out to one side, or to both around a peak. The last one may hold a pole's mass.
    shares = np.maximum(least[:-window], least[window:])
    return len(column) * (1.5 * shares.sum() + 2e-3)


def assert_uniform(u):
    """Fail unless the rows of `u` look i.i.d. uniform. Takes 1,000 rows or more."""
    assert np.isfinite(u).all(), "some draws are not finite"
    found = p_values(u)
    low = {name: p for name, p in found.items() if not p >= FALSE_ALARM / len(found)}
    assert not low, f"not i.i.d. uniform: {low}"


def assert_follows(samples, to_uniform):
    """Fail unless `to_uniform`, a CDF or a Rosenblatt transform, makes the draws uniform."""
    assert_uniform(to_uniform(np.asarray(samples, np.float64)))


def assert_sampler_follows(key, sampler, to_uniform, n, total=500_000):
    """The same for `total` draws, made `n` at a time so that code compiled for `n` serves.

    Ratios clipped by 0.1 nat move 1% of the mass, which 20,000 draws cannot show at this rate of
    false alarms.
    """
    keys = jax.random.split(key, total // n)
    assert_follows(np.concatenate([jaxrs.draw(k, sampler, n).samples for k in keys]), to_uniform)


def assert_evidence(result, truth):
    """Fail unless the log evidence is right, and its error bar and any bracket say something."""
    # Plain rejection has a standard error of under 1 / sqrt(n).
    assert result.log_evidence_se < 10 / np.sqrt(result.num_draws), "the evidence is vague"
    # Four standard errors: a false alarm about once in 16,000.
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_se, "the evidence is off"
    low, high = result.log_evidence_bounds
    assert low <= truth <= high, "the evidence is outside its bracket"
    assert result.guarantee != "certified" or high - low < 10, "the evidence's bracket is vague"


def assert_within(estimate, truth, standard_error):
    """Five standard errors: a false alarm under once in a million."""
    assert (np.abs(estimate - truth) < 5 * standard_error).all(), f"{estimate} is not {truth}"


def jittered(counts, cdf):
    """Uniforms, if the integers follow this CDF: each is put at random within its own step."""
    counts = np.asarray(counts, np.int64)
    below = cdf(counts - 1)
    return below + (cdf(counts) - below) * np.random.default_rng(0).random(counts.shape)


def grid_cdf(logpdf, grid):
    """The CDF of an unnormalised 1-D log density, by the trapezoid rule in float64."""
    log_p = logpdf(grid)
    cdf = integrate.cumulative_trapezoid(np.exp(log_p - log_p.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, cdf / cdf[-1])
