"""The table that stands in for a one-dimensional mixture in a long run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs.drawing.table import Table
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.tabulated import tabulate
from tests.checks import assert_evidence, assert_follows
from tests.targets import Case

KEY = jax.random.key(0)
LONG = 2**19

# Means, widths, weights and the box.
MIXTURES = {
    "one": ([0], [1], [1], (-2e37, 2e37)),
    "far apart": ([-1e3, 0, 40], [1, 1e-4, 3], [0.3, 0.69, 0.01], (-2e37, 2e37)),
    "peak outside the box": ([-30, 1], [2, 1], [0.9, 0.1], (0, 2e37)),
    "nearly flat": ([0.5], [30], [1], (0, 1)),
    "light and past the tails": ([0, 1e25], [1, 1e22], [1, 1e-8], (-2e37, 2e37)),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_the_table_is_nowhere_below_the_mixture(name):
    mean, width, weights, box = (np.float32(values) for values in MIXTURES[name])
    spare = (0, 4 - len(mean))
    gaussians = Gaussians(
        mean=jnp.pad(mean, spare)[:, None],
        factor=jnp.pad(width, spare, constant_values=1)[:, None, None],
        weights=jnp.pad(weights, spare),
        count=jnp.int32(len(mean)),
        tail_share=jnp.float32(0.002),
        tail_centre=jnp.zeros(1),
        tail_scale=jnp.ones(1),
    )
    mixture = jax.jit(Mixture.of)(gaussians, box[:1], box[1:])
    cells, log_slack = jax.jit(tabulate)(mixture)
    assert 0 <= log_slack < 0.01

    lower, upper = np.asarray(cells.lower[0]), np.asarray(cells.upper[0])
    np.testing.assert_array_equal(lower[1:], upper[:-1])
    reach = np.r_[mean - 7 * width, mean + 7 * width, -1e19, 1e19].clip(*box)
    assert lower[0] <= reach.min()
    assert upper[-1] >= reach.max()
    for share in np.linspace(0, 1, 5, dtype=np.float32):
        log_g = jax.jit(Mixture.log_density)(mixture, (lower + share * (upper - lower))[None])
        assert (log_g <= cells.log_density + log_slack + 1e-4)[upper > lower].all()


CASES = {
    "edge": (Case(lambda x: -x, stats.expon.cdf, lower=0, log_evidence=0), True),
    "two modes": (
        Case(
            lambda x: jnp.logaddexp(-(x**2) / 2, -((x - 30) ** 2) / 2),
            lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x - 30)) / 2,
            log_evidence=np.log(8 * np.pi) / 2,
        ),
        True,
    ),
    "pole": (Case(lambda x: -jnp.log(x) / 2 - x, stats.gamma(0.5).cdf, lower=0), False),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_long_runs_are_right_with_a_table_and_without(name):
    case, tabulated = CASES[name]
    sampler = jaxrs.fit(KEY, case.logdensity, lower=case.lower)
    assert bool(Table.of(sampler)) == tabulated
    result = jaxrs.draw(KEY, sampler, LONG)
    case.verify(result)
    assert type(result.sampler.proposal) is type(sampler.proposal)


@pytest.mark.parametrize("shortfall", [0.3, 3.0], ids=["raised", "fitted again"])
@pytest.mark.slow
def test_a_bound_that_breaks_under_the_table_is_mended(shortfall):
    sampler = jaxrs.fit(KEY, lambda x: -(x**2) / 2)
    assert Table.of(sampler)
    low = sampler.log_bound - shortfall
    sampler = sampler.replace(log_bound=low, state=sampler.state.replace(checked_bound=low))
    result = jaxrs.draw(KEY, sampler, LONG)
    assert result.num_violations > 0
    assert result.sampler.log_bound > np.log(2 * np.pi) / 2
    assert_follows(result.samples, stats.norm.cdf)
    assert_evidence(result, np.log(2 * np.pi) / 2)
