"""OS* and A*."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from scipy import integrate, special, stats

import jaxrs
from jaxrs import Status
from tests.checks import grid_cdf
from tests.targets import FAILING, HARD, LINE, LOG_CONCAVE, PLANE, Case, N, log_normal, mixture

KEY = jax.random.key(0)
BOTH = pytest.mark.parametrize(
    "method", [jaxrs.OSStar(), pytest.param(jaxrs.AStar(), marks=pytest.mark.slow)], ids=repr
)


def verify(case, result):
    case.verify(result)
    assert result.guarantee == "certified" and result.num_bound_evals > 0


@pytest.mark.parametrize("name", LOG_CONCAVE | HARD)
@BOTH
@pytest.mark.slow
def test_one_dimension(name, method):
    verify(LINE.cases[name], LINE.sample(name, 20_000, method=method))


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.slow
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
@pytest.mark.slow
def test_a_needle_cannot_hide(method, x64):
    def logdensity(x):
        return jnp.logaddexp(log_normal(x, 0, 1, 0.7), log_normal(x, -123.4, 1e-5, 0.3))

    cdf = mixture((0.7, stats.norm()), (0.3, stats.norm(-123.4, 1e-5)))
    verify(Case(logdensity, cdf, log_evidence=0), jaxrs.sample(KEY, logdensity, N, method=method))


@pytest.mark.slow
def test_a_diffraction_pattern_on_the_whole_line():
    def logdensity(x):
        return jnp.log(jnp.sinc(x) ** 2)

    def cdf(x):
        return 0.5 + special.sici(2 * np.pi * x)[0] / np.pi - x * np.sinc(x) ** 2

    result = jaxrs.sample(KEY, logdensity, N, method=jaxrs.OSStar())
    verify(Case(logdensity, cdf, log_evidence=0), result)


@pytest.mark.slow
def test_a_period_among_thousands_of_aliases():
    """The peak's standard deviation is 900 floats."""
    times = 1000 * np.random.default_rng(0).random(30)

    def misfit(period, xp=jnp):
        waves = xp.sin(2 * np.pi * times / period[..., None]) - np.sin(2 * np.pi * times / 2.77)
        return -2 * (waves**2).sum(-1)

    cdf = grid_cdf(lambda period: misfit(period, np), np.linspace(2.768, 2.772, 20_001))
    result = jaxrs.sample(KEY, misfit, 20_000, lower=1, upper=100, method=jaxrs.OSStar())
    verify(Case(misfit, cdf), result)


@pytest.mark.slow
def test_a_tail_where_the_density_underflows_as_written():
    """Some versions of XLA cancel the log against the exp. Under the others, it ends at 13.15."""

    def logdensity(x):
        return jnp.log(jax.scipy.stats.norm.pdf(x))

    def run():
        return jaxrs.sample(KEY, logdensity, 20_000, lower=13, upper=20, method=jaxrs.OSStar())

    if jax.jit(logdensity)(15.0) > -jnp.inf:
        Case(logdensity, stats.truncnorm(13, 20).cdf).verify(run())
    else:
        with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION"):
            run()


def two_bells(x):
    return jnp.log(jnp.exp(-(x**2) / 2) + jnp.exp(-((x + 1) ** 2) / 2)).sum()


@pytest.mark.parametrize(
    ("logdensity", "lower", "method"),
    [
        (two_bells, 12.8, jaxrs.OSStar()),
        (two_bells, 12.8, jaxrs.AStar()),
        (two_bells, np.array([12.8, -3]), jaxrs.OSStar()),
        (lambda x: -jnp.log(1 + jnp.exp(x)), 85.0, jaxrs.OSStar()),
    ],
    ids=["underflow", "AStar", "2-D", "overflow"],
)
@pytest.mark.slow
def test_a_tail_that_arithmetic_cuts_off_is_refused(logdensity, lower, method):
    with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION"):
        jaxrs.sample(KEY, logdensity, 20_000, lower=lower, method=method)


@pytest.mark.slow
def test_an_edge_that_was_meant_is_not_blamed_on_underflow_further_out():
    def logdensity(x):
        return jnp.where(2 * x > 1, jnp.log(2 * jnp.exp(-x)), -jnp.inf)

    result = jaxrs.sample(KEY, logdensity, 20_000, method=jaxrs.OSStar())
    Case(logdensity, stats.expon(0.5).cdf).verify(result)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "nested"])
@pytest.mark.slow
def test_a_long_inner_product(wrap):
    data = np.random.default_rng(0).normal(size=20_000).astype(np.float32)

    @wrap
    def logdensity(mean):
        residuals = data - mean
        return -(residuals @ residuals) / 2

    method = jaxrs.OSStar(max_boxes=256)
    result = jaxrs.sample(KEY, logdensity, 2000, lower=-1, upper=1, method=method)
    Case(logdensity, stats.norm(data.mean(), len(data) ** -0.5).cdf).verify(result)
    assert result.acceptance_rate > 0.3


@pytest.mark.slow
def test_lower_bounds_that_hold_only_far_from_the_mass():
    def bound_fn(lower, upper):
        return jnp.where(lower > 90, -upper, -jnp.inf), -lower

    method = jaxrs.OSStar(bound_fn=bound_fn)
    result = jaxrs.sample(KEY, lambda x: -x, 20_000, lower=0, upper=200, method=method)
    Case(None, stats.expon.cdf, log_evidence=0).verify(result)


@pytest.mark.slow
def test_hopeless_bounds_are_refused_before_the_budget_is_spent():
    method = jaxrs.OSStar(bound_fn=lambda lower, upper: (-jnp.inf, 30 - lower))
    with pytest.raises(jaxrs.SamplingError, match="LOOSE_BOUNDS") as caught:
        jaxrs.sample(KEY, lambda x: -x, 20_000, lower=0, upper=200, method=method)
    assert caught.value.result.num_evals < 10_000


@pytest.mark.slow
def test_an_interpolated_image():
    rows, columns = np.random.default_rng(0).uniform(0.1, 1, (2, 256)).astype(np.float32)
    image, grid = np.outer(rows, columns), np.linspace(0, 255, 25_501)

    def logdensity(x):
        return jnp.log(map_coordinates(image, list(x), order=1))

    def to_uniform(x):
        return np.transpose(
            [
                grid_cdf(lambda t, side=side: np.log(np.interp(t, np.arange(256), side)), grid)(at)
                for side, at in zip((rows, columns), x.T, strict=True)
            ]
        )

    result = jaxrs.sample(KEY, logdensity, 20_000, lower=0, upper=255, dim=2, method=jaxrs.OSStar())
    mass = integrate.trapezoid(rows) * integrate.trapezoid(columns)
    Case(logdensity, to_uniform).verify(result)
    assert abs(result.log_evidence - np.log(mass)) < 0.03  # over 4 standard errors


@pytest.mark.slow
def test_the_squeeze_spares_most_evaluations_and_the_bracket_is_tight():
    result = LINE.sample("normal", 20_000, method=jaxrs.OSStar())
    assert result.num_evals < 2000
    assert np.ptp(result.log_evidence_bounds) < 0.02
    assert "proved bracket" in repr(result)


@BOTH
@pytest.mark.slow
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
