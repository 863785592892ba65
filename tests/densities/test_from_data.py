import jax
import numpy as np
import pytest
from scipy import interpolate, stats

import jaxrs
from jaxrs import densities, diagnostics
from tests.checks import FALSE_ALARM, assert_evidence, assert_follows, grid_cdf

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
DATA = RNG.gamma(3, size=(300, 2))
GRID = [np.float32([0, 1, 1.5, 4, 9]), np.float32([-1, 0, 3])]
VALUES = RNG.random((5, 3)) * (RNG.random((5, 3)) < 0.8)

LINE = {
    "histogram": (
        densities.histogram(DATA[:, 0], GRID[0]),
        stats.rv_histogram(np.histogram(DATA[:, 0], GRID[0]), density=False).pdf,
    ),
    "kde": (densities.kde(DATA[:, 0]), stats.gaussian_kde(DATA[:, 0])),
    "tabulated": (
        densities.tabulated(GRID[0], VALUES[:, 0]),
        lambda x: np.interp(x, GRID[0], VALUES[:, 0]) / np.trapezoid(VALUES[:, 0], GRID[0]),
    ),
}
PLANE = {
    "histogram": densities.histogram(DATA, (4, 3), weights=DATA[:, 0]),
    "kde": densities.kde(DATA[:20], (0.3, 1.0), weights=DATA[:20, 0]),
    "tabulated": densities.tabulated(GRID, VALUES),
}


def cdf_of(name):
    density, pdf = LINE[name]
    grid = np.linspace(float(density.lower), float(density.upper), 20_001)
    return grid_cdf(lambda x: np.log(pdf(x) + 1e-300), grid)


@pytest.mark.parametrize("name", LINE)
def test_values_and_direct_draws_agree_with_scipy(name):
    density, pdf = LINE[name]
    x = np.linspace(0.01, 8.9, 50)
    np.testing.assert_allclose(np.exp(jax.jit(jax.vmap(density))(x)), pdf(x), 1e-4, 1e-7)
    assert_follows(density.sample(KEY, 100_000), cdf_of(name))


def test_a_table_is_bilinear():
    x = np.random.default_rng(1).uniform([0, -1], [9, 3], (50, 2))
    total = np.trapezoid(np.trapezoid(VALUES, GRID[1]), GRID[0])
    truth = interpolate.RegularGridInterpolator(GRID, VALUES / total)(x)
    np.testing.assert_allclose(np.exp(jax.jit(jax.vmap(PLANE["tabulated"]))(x)), truth, 1e-4, 1e-7)


@pytest.mark.parametrize("name", PLANE)
def test_direct_draws_follow_the_density_in_two_dimensions(name):
    density = PLANE[name]
    box = {"lower": density.lower, "upper": density.upper}
    assert (
        diagnostics.quadrature_test(density.sample(KEY, 50_000), density, **box).pvalue
        > FALSE_ALARM
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxrs.SRS(), jaxrs.OSStar()], ids=repr)
@pytest.mark.parametrize("name", LINE)
def test_each_works_with_a_method(name, method):
    density = LINE[name][0]
    box = {"lower": density.lower, "upper": density.upper}
    result = jaxrs.sample(KEY, density, 20_000, **box, method=method)
    assert_follows(result.samples, cdf_of(name))
    assert_evidence(result, 0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: densities.histogram([1, np.nan]), "finite"),
        (lambda: densities.histogram([1, 2], [5, 6]), "No data"),
        (lambda: densities.kde([]), "empty"),
        (lambda: densities.kde([0.1, 0.1, 0.1]), "bandwidth"),
        (lambda: densities.kde(np.ones((2, 500))), "one row for each point"),
        (lambda: densities.tabulated([0, 2, 1], [1, 1, 1]), "rising"),
        (lambda: densities.tabulated([0, 1], [-1, -2]), "logs"),
        (lambda: densities.tabulated(GRID, VALUES.T), "shape"),
        (lambda: PLANE["kde"](1.0), "one point"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ValueError, match=words):
        make()
