import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrs import densities
from jaxrs.diagnostics import cramer_test, ks_test, quadrature_test
from tests.checks import FALSE_ALARM

KEY = jax.random.key(0)
Z = np.random.default_rng(0).normal(size=(100_000, 2))


@pytest.mark.parametrize(
    ("distribution", "logdensity"),
    [
        (stats.cauchy(), lambda x: -jnp.log1p(x**2)),
        (stats.gamma(0.3), lambda x: -0.7 * jnp.log(x) - x),
        (stats.norm(1e6, 1e4), lambda x: -((x / 1e4 - 100) ** 2) / 2),
    ],
)
def test_quadrature_matches_the_exact_test(distribution, logdensity):
    x = distribution.rvs(50_000, random_state=0)
    found = quadrature_test(x, logdensity, lower=distribution.support()[0])
    assert found.statistic == pytest.approx(stats.kstest(x, distribution.cdf).statistic, abs=1e-4)
    assert found.pvalue > FALSE_ALARM


def test_quadrature_sees_a_missed_mode():
    def two_modes(x):
        return jnp.logaddexp(-(x**2) / 2, -((x - 60) ** 2) / 2 - 3)

    assert quadrature_test(Z[:, 0], two_modes).pvalue < 1e-20


def test_quadrature_sees_dependence_that_the_margins_hide():
    banana = np.c_[Z[:, 0], Z[:, 1] / 2 + Z[:, 0] ** 2 / 2]
    assert quadrature_test(banana, densities.banana).pvalue > FALSE_ALARM
    banana[:5000, 0] = banana[:5000, 0][::-1].copy()
    assert quadrature_test(banana, densities.banana).pvalue < 1e-6


def test_ks():
    first, second = np.split(Z, 2)
    assert ks_test(first, second).pvalue > FALSE_ALARM
    assert ks_test(first, second + np.array([0, 0.1])).pvalue < 1e-10


def test_cramer_sees_the_joint_distribution():
    first, second = np.split(Z, 2)
    assert cramer_test(KEY, first, second).pvalue > 0.001  # a false alarm once in 1,000
    assert cramer_test(KEY, first, second @ [[1, 0.8], [0, 0.6]]).pvalue == 0.001


def test_cramer_statistic_by_hand():
    # The mean distances are 3 between the samples, and 1/2 and 3/2 within them.
    assert cramer_test(KEY, [0, 1], [2, 5]).statistic == pytest.approx(3 - 0.25 - 0.75)


def test_bad_input():
    with pytest.raises(ValueError, match="cramer_test"):
        quadrature_test(np.ones((9, 3)), jnp.sum)
    with pytest.raises(ValueError, match="not finite"):
        ks_test([1, np.nan], [1, 2])
    with pytest.raises(ValueError, match="dimension"):
        ks_test(Z, Z[:, 0])
