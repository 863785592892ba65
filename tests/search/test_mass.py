"""A peak is judged by its mass, and no way of calling loses one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln, gammaln
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrs
from bench.scoreboard import searched
from tests.checks import assert_evidence, assert_within

KEY, N = jax.random.key(0), 4000


def log_mass(found):
    assert found.verdict.status == jaxrs.Status.OK and not found.unfinished
    return special.logsumexp(found.modes.log_mass)


@pytest.mark.parametrize("centre", [-3e4, 0.0, 500.0])
def test_two_equal_modes_are_found_wherever_they_lie(centre):
    def ranged(x, centre):
        return norm.logpdf(abs(x - centre), 15, 0.5)

    for seed in range(5):
        assert log_mass(searched(ranged, seed, args=(centre,))) == pytest.approx(np.log(2), abs=0.1)


def hill_and_needle(x):
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, jnp.array([-1.1, 0.4]), 2e-3).sum())


def printing(x):
    jax.debug.callback(lambda x: None, x)
    return hill_and_needle(x)


@pytest.mark.parametrize(
    ("logdensity", "starts"),
    [(hill_and_needle, np.random.default_rng(1).normal(size=(1024, 2))), (printing, None)],
    ids=["the most starts", "a debug callback"],
)
def test_the_terms_of_a_sum_are_searched_beside(logdensity, starts):
    found = searched(logdensity, dim=2, starts=starts)
    assert log_mass(found) == pytest.approx(np.log(2), abs=0.1)


@pytest.mark.slow
def test_an_interior_pole_is_seen_with_every_key():
    for seed, place in itertools.product(range(60), (0.7, 1.0)):
        found = searched(lambda x, a: -jnp.log(abs(x - a)) / 2, seed, lower=0, upper=3, args=place)
        assert found.has_poles and found.verdict.status == jaxrs.Status.OK


@pytest.mark.slow
def test_a_pole_at_the_origin_is_seen_although_its_radius_underflows():
    def logdensity(x):
        radius = jnp.linalg.norm(x) / 3
        return -1.4 * jnp.log(radius) - radius

    for seed in range(12):
        found = searched(logdensity, seed, dim=3)
        assert found.has_poles and found.verdict.status == jaxrs.Status.OK


@pytest.mark.slow
def test_modes_that_walls_cut_are_not_found_again_and_again():
    def egg_box(x):
        return (2 + jnp.cos(x / 2).prod()) ** 5

    for seed in range(30):
        found = searched(egg_box, seed, lower=0, upper=10 * np.pi, dim=2)
        assert found.modes.heavy.sum() >= 18 and found.num_evals < 150_000


@pytest.mark.slow
def test_each_data_set_keeps_every_labelling_of_a_mixture():
    def mixture(means, y):
        terms = jax.nn.logsumexp(-((y[:, None] - means) ** 2) / 2, 1)
        return terms.sum() + norm.logpdf(means, y.mean(), 100).sum()

    y = np.repeat([60, 72, 81], 8) + np.random.default_rng(0).normal(size=(8, 24))
    result = jaxrs.sample_many(KEY, mixture, 1000, dim=3, args=(y,))
    orders = np.argsort(result.samples, -1)
    for order in itertools.permutations(range(3)):
        assert_within((orders == order).all(-1).mean(1), 1 / 6, np.sqrt(5 / 36 / 1000))


COUNTS = stats.nbinom(3, 0.3).rvs(50, random_state=1)
SUCCESSES = stats.betabinom(20, 3, 5).rvs(40, random_state=2)
MAXIMA = stats.genextreme(0.2, 10, 2).rvs(40, random_state=4)


def negative_binomial(x):
    mean, size = jnp.exp(x[0]), jnp.exp(-2 * x[1])
    ways = gammaln(COUNTS + size) - gammaln(size)
    pmf = ways + size * jnp.log(size / (size + mean)) + COUNTS * jnp.log(mean / (size + mean))
    return pmf.sum() + norm.logpdf(x[0], 2, 2) + x[1] - jnp.exp(2 * x[1]) / 2


def beta_binomial(x):
    a, b = jax.nn.sigmoid(x[0] * np.array([1, -1])) * jnp.exp(-x[1])
    pmf = betaln(SUCCESSES + a, 20 - SUCCESSES + b) - betaln(a, b)
    return pmf.sum() + norm.logpdf(x[0], 0, 2) + x[1] - jnp.exp(x[1])


def extreme_values(x):
    t = 1 + x[2] * (MAXIMA - x[0]) * jnp.exp(-x[1])
    pdf = -x[1] - (1 + 1 / x[2]) * jnp.log(t) - t ** (-1 / x[2])
    prior = norm.logpdf(x[0], 10, 20) + x[1] - jnp.exp(2 * x[1]) / 200 + norm.logpdf(x[2], 0, 0.3)
    return jnp.where((t > 0).all(), pdf.sum() + prior, -jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "box"),
    [
        (negative_binomial, [(1.3, 2.7), (-2, 0.5)]),
        (beta_binomial, [(-1.5, 0.5), (-5, 0)]),
        (extreme_values, [(7.5, 12.5), (-0.1, 1.7), (-1.1, 0.7)]),
    ],
)
def test_a_false_peak_that_rounding_makes_far_from_the_mass_is_set_aside(logdensity, box):
    axes = [np.linspace(*ends, 64) for ends in box]
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(box))
    with jax.enable_x64(True):
        log_f = np.asarray(jax.jit(jax.vmap(logdensity))(grid))
    truth = special.logsumexp(log_f) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    for key in jax.random.split(KEY, 10):
        result = jaxrs.sample(key, logdensity, N, dim=len(box))
        assert_evidence(result, truth)
        assert result.num_evals < 500_000 and not result.doubtful


@pytest.mark.slow
@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_false_mass_that_the_search_did_not_see_is_refused(effort):
    def logdensity(x, big):
        noise = (x[0] + big) - big - x[0]  # 0, but for rounding
        return -(x**2).sum() / 2 + jnp.where(x.min() > 2, 8 + 3 * noise, 0)

    method, hide = jaxrs.ERS(effort=effort), {"dim": 2, "args": (np.float32(0),)}
    sampler = jaxrs.fit(KEY, logdensity, **hide, method=method)
    density = sampler.target.density.replace(arguments=[jnp.float32(2**24)])
    noisy = sampler.replace(target=sampler.target.replace(density=density), ready=jnp.array(False))
    with pytest.raises(jaxrs.SamplingError, match=r"LOW_PRECISION|NEEDS_EFFORT"):
        jaxrs.draw(KEY, noisy, N)
