"""A conjugate regression of 12 parameters, whose posterior and evidence are known exactly."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jaxrs.interop import sample_numpyro
from jaxrs.result import verdicts
from tests.checks import assert_evidence, assert_follows

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
ROWS, COLUMNS, SHAPE, RATE = 40, 11, 3.0, 2.0


def regression(design, seen):
    variance = numpyro.sample("variance", dist.InverseGamma(SHAPE, RATE))
    slopes = numpyro.sample("slopes", dist.Normal(0, variance**0.5).expand([COLUMNS]))
    numpyro.sample("seen", dist.Normal(design @ slopes, variance**0.5), obs=seen)


def simulated(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1))
    return design, design @ rng.normal(size=COLUMNS) + rng.normal(size=ROWS)


def assert_exact(result, design, seen):
    precision = np.eye(COLUMNS) + design.T @ design
    centre = np.linalg.solve(precision, design.T @ seen)
    rate = RATE + (seen @ seen - centre @ precision @ centre) / 2

    def to_uniform(draws):
        variance, slopes = draws[:, :1], draws[:, 1:]
        white = (slopes - centre) @ np.linalg.cholesky(precision) / variance**0.5
        return np.c_[
            stats.invgamma(SHAPE + ROWS / 2, scale=rate).cdf(variance), special.ndtr(white)
        ]

    assert_follows(np.c_[result.samples["variance"], result.samples["slopes"]], to_uniform)
    scatter = RATE / SHAPE * (np.eye(ROWS) + design @ design.T)
    assert_evidence(result, stats.multivariate_t(shape=scatter, df=2 * SHAPE).logpdf(seen))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_draws_and_evidence_are_right_and_new_data_compile_nothing(caplog):
    first, second, another_key = simulated(0), simulated(1), jax.random.key(1)
    assert_exact(sample_numpyro(KEY, regression, 20_000, first), *first)
    with jax.log_compiles():
        result = sample_numpyro(another_key, regression, 20_000, second)
    assert "Compiling" not in caplog.text
    assert_exact(result, *second)


def test_the_mass_above_the_bound_is_passed_on_with_one_warning(monkeypatch):
    monkeypatch.setattr(verdicts, "MAX_CHANGED", 0)
    with pytest.warns(RuntimeWarning, match="above the bound") as caught:
        result = sample_numpyro(KEY, regression, 20_000, simulated(0))
    assert [warning.filename for warning in caught] == [__file__]
    assert f"About {float(result.mass_above_bound):.1g} of the mass" in str(caught[0].message)
