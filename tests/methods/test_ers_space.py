"""The default method in two dimensions and more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs import Status, densities
from tests.compiling import slow_but
from tests.targets import LOG_SQRT_2PI, PLANE, Case, N, sine_cdf


def student_to_uniform(x, freedom=5):
    """Given those before it, each coordinate is a Student t with one more degree of freedom."""
    degrees = freedom + np.arange(x.shape[1])
    before = np.cumsum(x**2, 1) - x**2
    return stats.t.cdf(x / np.sqrt((freedom + before) / degrees), degrees)


QUICK = "long ridge", "unlike scales"


@pytest.mark.parametrize("name", slow_but(QUICK, PLANE.cases))
def test_two_dimensions(name):
    case = PLANE.cases[name]
    if isinstance(case.answer, Status):
        with pytest.raises(jaxrs.SamplingError, match="improper") as caught:
            PLANE.sample(name)
        assert caught.value.result.status == case.answer
        assert np.isnan(caught.value.result.samples).all()
    else:
        result = PLANE.sample(name)
        case.verify(result)
        assert result.acceptance_rate >= case.rate


@pytest.mark.slow
def test_mass_past_the_last_float_off_the_axes_needs_x64():
    def student(x):  # 0.125 degrees of freedom: 0.3% of it lies where x * x overflows
        return -1.0625 * jnp.log1p(8 * (x**2).sum())

    with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION"):
        jaxrs.sample(jax.random.key(0), student, N, dim=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "case"),
    [
        (4, Case(densities.sine, sine_cdf, 0, 1, 0.5, 0)),
        (6, Case(lambda x: -5.5 * jnp.log1p((x**2).sum() / 5), student_to_uniform, rate=0.25)),
        (
            10,
            Case(
                lambda x: -(x**2).sum() / 2, special.ndtr, rate=0.4, log_evidence=10 * LOG_SQRT_2PI
            ),
        ),
    ],
)
def test_more_dimensions(dim, case):
    box = {"lower": case.lower, "upper": case.upper, "dim": dim}
    result = jaxrs.sample(jax.random.key(0), case.logdensity, N, **box)
    case.verify(result)
    assert result.acceptance_rate >= case.rate


@pytest.mark.slow
def test_starts_point_to_mass_that_no_search_would_find():
    def logdensity(x):
        return jnp.where(abs(x - 700.3) < 0.3, 0.0, -jnp.inf)

    result = jaxrs.sample(jax.random.key(0), logdensity, N, starts=[700.2])
    Case(logdensity, stats.uniform(700, 0.6).cdf).verify(result)


@pytest.mark.slow
def test_x64_cures_low_precision(x64):
    result = jaxrs.sample(jax.random.key(0), lambda x: -1e8 - x**2 / 2, N)
    assert result.samples.dtype == np.float64
    Case(None, special.ndtr, log_evidence=LOG_SQRT_2PI - 1e8).verify(result)
