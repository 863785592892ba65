"""The default method on random problems, whose terms it cannot read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_follows
from tests.targets import unread

N = 100_000


@unread
def logdensity(x, weights, means, widths, shift):
    terms = jnp.log(weights / widths) - ((x - means) / widths) ** 2 / 2
    return jax.nn.logsumexp(terms) + shift


def random_problem(rng):
    scale = 10 ** rng.uniform(-9, 11)
    centre = scale * rng.choice([0, 1, -1]) * 10 ** rng.uniform(0, 1.5)
    weights = rng.dirichlet(np.ones(4)) * (np.arange(4) <= rng.integers(4))
    means, widths = centre + scale * rng.normal(0, 4, 4), scale * 10 ** rng.uniform(-1, 0.3, 4)
    lower = rng.choice([-np.inf, means[0] - widths[0] * rng.uniform(0, 9)])
    upper = rng.choice([np.inf, means[0] + widths[0] * rng.uniform(0.5, 9)])
    return np.float32([weights, means, widths]), np.float32([lower, upper])


def run(parts, ends, shift=0.0, seed=0):
    key, args = jax.random.key(seed), (*parts, shift)
    result = jaxrs.sample(key, logdensity, N, lower=ends[0], upper=ends[1], args=args)
    weights, means, widths = parts.astype(float)

    def mass_below(x):
        return stats.norm.cdf(x[:, None], means, widths) @ weights

    low, high = mass_below(ends.astype(float))
    assert_follows(result.samples, lambda x: (mass_below(x) - low) / (high - low))
    return float(result.acceptance_rate)


@pytest.mark.slow
def test_each_run_is_right_or_refused_and_nearly_all_are_right():
    rng, refused = np.random.default_rng(0), 0
    for seed in range(40):
        try:
            run(*random_problem(rng), shift=rng.normal(0, 100), seed=seed)
        except jaxrs.SamplingError:
            refused += 1
    assert refused <= 2


@pytest.mark.slow
def test_the_rate_does_not_depend_on_units():
    parts = np.float32([[0.5, 0.3, 0.2, 0], [-3, 1, 2, 0], [1, 0.3, 2, 1]])
    ends = np.float32([-4, np.inf])
    rates = [run(parts, ends, shift) for shift in (0.0, -2000.0, 2000.0)]
    for scale in np.float32([1e-9, 1e-3, 1e5, 1e12]):
        rates.append(run(parts * np.float32([[1], [scale], [scale]]), ends * scale))
    assert np.ptp(rates) < 0.03
