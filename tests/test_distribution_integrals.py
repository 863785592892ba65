"""A `Distribution`'s tails and moments, and its sums over the integers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import factorial, gammaln
from scipy import special, stats

import jaxrs
from jaxrs import Distribution
from jaxrs.domains import Integer

COUNTS = Integer(lower=0)
slow = pytest.mark.slow


def student(x, df):
    return -(df + 1) / 2 * jnp.log1p(x * x / df)


def gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def poisson(k, rate):
    return k * jnp.log(rate) - gammaln(k + 1)


@slow
def test_tails_are_accurate_however_far_out():
    law, truth = Distribution(gamma, lower=0, args=(4.0,)), stats.gamma(4)
    x = np.array([-1, 1e-8, 1e-3, 2, 25, 40, 300, np.inf])
    np.testing.assert_allclose(law.log_sf(x), truth.logsf(x), rtol=1e-3, atol=1e-30)
    np.testing.assert_allclose(law.log_cdf(x[:5]), truth.logcdf(x[:5]), rtol=1e-3)
    np.testing.assert_allclose(law.sf(x), truth.sf(x), rtol=1e-3, atol=1e-37)


@slow
def test_the_tails_of_counts():
    law, k = Distribution(poisson, domain=COUNTS, args=(40.0,)), np.array([-1, 0, 3, 40, 70, 200])
    np.testing.assert_allclose(law.log_sf(k), stats.poisson(40).logsf(k), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose([law.mean, law.variance], 40, rtol=1e-4)


@slow
def test_a_censored_likelihood_has_its_gradient():
    def log_sf(rate, x):
        return Distribution(lambda x: -rate * x, lower=0).log_sf(x).sum()

    x = np.float32([0.2, 3, 50])
    by_rate, by_x = jax.jit(jax.grad(log_sf, (0, 1)))(2.0, x)
    np.testing.assert_allclose([by_rate, *by_x], [-x.sum(), -2, -2, -2], rtol=1e-3)


@slow
def test_moments_of_a_batch_are_right_or_show_that_they_diverge():
    laws = jax.vmap(lambda df: Distribution(student, args=(df,)))(jnp.array([5.0, 1.5, 0.9]))
    np.testing.assert_allclose(laws.mean, [0, 0, np.nan], atol=1e-3)
    np.testing.assert_allclose(laws.variance[:2], [5 / 3, np.inf], rtol=1e-3)


@slow
def test_expect_takes_pytrees_and_jumps_and_has_a_gradient():
    def means(shape):
        law = Distribution(gamma, lower=0, args=(shape,))
        return law.expect(
            lambda x: {"a": jnp.stack([x, jnp.log(x)]), "b": x > 2, "c": jnp.sqrt(1 - x)}
        )

    found, change = jax.jit(lambda shape: jax.jvp(means, (shape,), (1.0,)))(3.0)
    np.testing.assert_allclose(found["a"], [3, special.digamma(3)], rtol=1e-4)
    np.testing.assert_allclose(found["b"], stats.gamma(3).sf(2), rtol=1e-4)
    np.testing.assert_allclose(change["a"], [1, special.polygamma(1, 3)], rtol=1e-3)
    assert np.isnan(found["c"])


@slow
def test_the_variance_has_a_first_derivative_and_no_second():
    def variance(rate):
        return Distribution(lambda x: -rate * x, lower=0).variance

    first, second = jax.jit(lambda rate: jax.jvp(jax.grad(variance), (rate,), (1.0,)))(2.0)
    assert abs(first + 0.25) < 1e-4 and np.isnan(second)


def heaped(k, rate, value, every):
    """A geometric count, with extra mass on one value and on some multiples."""
    usual = -k * rate + jnp.where(k % every == 0, 1.5, 0)
    return jnp.logaddexp(usual, jnp.where(k == value, 3.0, -jnp.inf))


@slow
@pytest.mark.parametrize("args", [(1 / 300, 365, 10), (0.5, 20_000, 7), (1 / 900, 1, 1000)])
def test_extra_mass_on_single_integers_is_counted(args):
    k = np.arange(50_000)
    truth = np.cumsum(special.softmax(np.float64(heaped(k, *args))))
    at = np.array([0, 9, 10, args[1] - 1, args[1], 999, 1000])
    law = Distribution(heaped, domain=COUNTS, args=args)
    np.testing.assert_allclose(law.cdf(at), truth[at], atol=2e-5)


@slow
def test_counts_that_cannot_be_summed_are_refused():
    with pytest.raises(jaxrs.SamplingError):
        Distribution(heaped, domain=COUNTS, args=(1e-6, 1, 1000)).cdf(5)
    with pytest.raises(jaxrs.SamplingError, match="log space"):
        Distribution(lambda k: jnp.log(25.0**k / factorial(k)), domain=COUNTS).cdf(5)


@slow
def test_count_regression_is_right_whether_or_not_a_short_sum_will_do():
    def log_prob(rate, spike, y):
        def count(k):
            return jnp.where(k == 900, jnp.logaddexp(spike, poisson(k, rate)), poisson(k, rate))

        plain = Distribution(poisson, domain=COUNTS, args=(rate,)).log_prob(y)
        return plain, Distribution(count, domain=COUNTS).log_prob(y)

    rate, y = np.float32([0.01, 3, 400, 6000]), np.array([1, 0, 380, 6100])
    first = jax.grad(lambda *x: log_prob(*x)[0])
    run = jax.jit(jax.vmap(lambda *x: (*log_prob(*x), first(*x), jax.grad(first)(*x))))
    plain, spiked, gradient, second = run(rate, rate, y)
    truth = stats.poisson(rate).logpmf(y)
    np.testing.assert_allclose([plain, spiked], [truth, truth - np.log(2)], atol=0.01)
    np.testing.assert_allclose(gradient, y / rate - 1, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(second[:3], -y[:3] / rate[:3] ** 2, rtol=0.01, atol=1e-4)


def test_a_tabulated_curve_is_a_distribution():
    grid = np.linspace(0, 12, 700)
    law = Distribution(jaxrs.densities.tabulated(grid, grid * np.exp(-grid)), lower=0, upper=12)
    assert abs(law.cdf(2.0) - stats.gamma(2).cdf(2)) < 1e-3


@pytest.mark.parametrize(
    ("args", "status"),
    [
        ((1e25, 0.0), "LOW_PRECISION"),
        ((1e-25, 0.0), "LOW_PRECISION"),
        ((1.0, 1e-3), "NOT_INTEGRABLE"),
        ((np.inf, 0.0), "NOT_INTEGRABLE"),
    ],
)
def test_extreme_units_and_improper_densities_are_told_apart(args, status):
    def logdensity(x, scale, cubic):
        return -x / scale + cubic * x * x * x

    with pytest.raises(jaxrs.SamplingError, match=status):
        Distribution(logdensity, lower=0, args=args).log_prob(1.0)


def test_array_args_are_shown_how_to_make_a_batch():
    with pytest.raises(ValueError, match=r"jax\.vmap\(lambda a"):
        Distribution(gamma, lower=0, args=(np.ones(3),))
