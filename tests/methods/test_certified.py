"""OS* and A*."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs import Status
from tests.targets import FAILING, HARD, LINE, LOG_CONCAVE, PLANE, Case, N, log_normal, mixture

KEY = jax.random.key(0)
BOTH = pytest.mark.parametrize(
    "method", [jaxrs.OSStar(), pytest.param(jaxrs.AStar(), marks=pytest.mark.slow)], ids=repr
)


def verify(case, result):
    case.verify(result)
    assert result.guarantee == "certified" and result.num_bound_evals > 0
    if case.log_evidence is not None:
        low, high = result.log_evidence_bounds
        assert low <= case.log_evidence <= high


@pytest.mark.parametrize("name", LOG_CONCAVE | HARD)
@BOTH
def test_one_dimension(name, method):
    verify(LINE.cases[name], LINE.sample(name, 20_000, method=method))


@pytest.mark.parametrize("name", FAILING)
def test_failures_are_loud(name):
    with pytest.raises(jaxrs.SamplingError) as caught:
        LINE.sample(name, 20_000, method=jaxrs.OSStar())
    # Bounds see overflow wherever it is, and cannot tell it from a true +inf.
    expected = Status.INFINITE_DENSITY if "overflows" in name else FAILING[name].answer
    assert caught.value.result.status == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sine", "correlated", "ring", "triangle"])
@BOTH
def test_two_dimensions(name, method):
    case = PLANE.cases[name]
    box = {"lower": case.lower, "upper": case.upper, "dim": 2}
    verify(case, jaxrs.sample(KEY, case.logdensity, 20_000, **box, method=method))


@BOTH
def test_a_needle_cannot_hide(method, x64):
    def logdensity(x):
        return jnp.logaddexp(log_normal(x, 0, 1, 0.7), log_normal(x, -123.4, 1e-5, 0.3))

    cdf = mixture((0.7, stats.norm()), (0.3, stats.norm(-123.4, 1e-5)))
    verify(Case(logdensity, cdf, log_evidence=0), jaxrs.sample(KEY, logdensity, N, method=method))


def test_a_diffraction_pattern_on_the_whole_line():
    def logdensity(x):
        return jnp.log(jnp.sinc(x) ** 2)

    def cdf(x):
        return 0.5 + special.sici(2 * np.pi * x)[0] / np.pi - x * np.sinc(x) ** 2

    result = jaxrs.sample(KEY, logdensity, N, method=jaxrs.OSStar())
    verify(Case(logdensity, cdf, log_evidence=0), result)


def test_the_squeeze_spares_most_evaluations_and_the_bracket_is_tight():
    result = LINE.sample("normal", 20_000, method=jaxrs.OSStar())
    assert result.num_evals < 2000
    assert np.ptp(result.log_evidence_bounds) < 0.02
    assert "proved bracket" in repr(result)


@BOTH
def test_a_users_bounds_are_checked(method):
    def bound_fn(lower, upper, rate):
        return -upper, -rate * lower

    def run(rate):
        own = type(method)(bound_fn=bound_fn)
        return jaxrs.sample(KEY, lambda x, _: -x, 20_000, lower=0, args=(rate,), method=own)

    assert run(1.0).guarantee == "assumed"
    Case(None, stats.expon.cdf, log_evidence=0).verify(run(1.0))
    with pytest.raises(jaxrs.SamplingError, match="bound_fn"):
        run(1.5)


@pytest.mark.slow
def test_bounds_that_stay_loose_suggest_a_way_out():
    def logdensity(x):
        return 1e4 * (jnp.sin(1e3 * x) ** 2 + jnp.cos(1e3 * x) ** 2 - 1) - x**2

    with pytest.raises(jaxrs.SamplingError, match="ERS"):
        jaxrs.sample(KEY, logdensity, 10_000, method=jaxrs.OSStar())


def test_a_density_that_cannot_be_read_is_refused():
    with pytest.raises(TypeError, match="bound_fn"):
        jaxrs.sample(KEY, jaxrs.from_numpy(stats.norm.logpdf), 10, method=jaxrs.OSStar())
