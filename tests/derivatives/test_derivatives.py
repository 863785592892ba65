"""Derivatives, against closed forms and differences of float64 quadrature.

A Monte Carlo figure is held to five of its standard errors: a false alarm under once in a million.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxrs
from jaxrs.domains import Integer, Ordered, Real
from tests.checks import assert_within

KEY, N = jax.random.key(0), 100_000
ARS, SRS = jaxrs.ARS(), jaxrs.SRS()


def gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def two_modes(x, weight):
    return jnp.logaddexp(
        jnp.log(weight) - (x + 20) ** 2 / 2, jnp.log1p(-weight) - (x - 30) ** 2 / 2
    )


def two_modes_cdf(x, weight):
    return weight * special.ndtr(x + 20) + (1 - weight) * special.ndtr(x - 30)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


UNIT, WIDE = {"lower": 0, "upper": 1}, {"lower": -50, "upper": 50, "method": SRS}


@pytest.mark.parametrize(
    ("logdensity", "cdf", "at", "problem"),
    [
        slow(gamma, stats.gamma.cdf, 3.0, {"lower": 0, "method": ARS}),
        (two_modes, two_modes_cdf, 0.3, WIDE),
        slow(gamma, stats.gamma.cdf, 0.2, {"lower": 0}),
        slow(lambda x, df: jstats.t.logpdf(x, df), stats.t.cdf, 1.5, {"domain": Real()}),
        slow(lambda x, b: (b - 1) * jnp.log1p(-x), lambda x, b: 1 - (1 - x) ** b, 0.7, UNIT),
        slow(  # a jump that stays where it is
            lambda x, h: jnp.where(x < 0.3, jnp.log(h), 0.0),
            lambda x, h: (h * np.minimum(x, 0.3) + np.maximum(x - 0.3, 0)) / (0.3 * h + 0.7),
            4.0,
            UNIT,
        ),
    ],
    ids=["gamma", "two modes", "pole", "heavy tails", "pole at 1", "jump"],
)
def test_each_draw_keeps_its_quantile(logdensity, cdf, at, problem):
    def draws(value):
        return jaxrs.sample(KEY, logdensity, 2000, args=(value,), **problem).samples

    x, slope = (np.asarray(part, float) for part in jax.jvp(draws, (at,), (1.0,)))
    step = 1e-6 * np.minimum(abs(x), abs(1 - x)).clip(0, np.where(abs(x) < 99, 1, np.inf))
    density = (cdf(x + step, at) - cdf(x - step, at)) / (2 * step)
    truth = -(cdf(x, at + 1e-5) - cdf(x, at - 1e-5)) / 2e-5 / density
    np.testing.assert_allclose(slope, truth, rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_one_draw_in_each_lane_by_bounds_and_a_closed_over_value():
    def draw(lower, upper, rate):
        box = {"lower": lower, "upper": upper, "method": SRS}
        return jaxrs.sample(KEY, lambda x: -rate * x, 1, **box).samples[0]

    def quantile(lower, upper, rate, x):
        cdf = jnp.expm1(-rate * (x - lower)) / jnp.expm1(-rate * (upper - lower))
        return (
            -jnp.log1p(jax.lax.stop_gradient(cdf) * jnp.expm1(-rate * (upper - lower))) / rate
            + lower
        )

    problems = np.array([[0.0, -3.0, 1.0], [1.0, 2.0, 0.5], [2.0, -0.5, 1.0]], np.float32)
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(draw, (0, 1, 2))))(*problems)
    truth = jax.jit(jax.vmap(jax.grad(quantile, (0, 1, 2))))(*problems, x)
    assert np.isnan(x[2]) and np.isnan(np.array(slopes)[:, 2]).all()  # its bounds are swapped
    np.testing.assert_allclose(np.array(slopes)[:, :2], np.array(truth)[:, :2], rtol=1e-3)


@pytest.mark.slow
def test_the_evidence_has_the_cumulants_for_derivatives():
    def log_evidence(shape):
        return jaxrs.sample(KEY, gamma, N, lower=0, args=shape, method=ARS).log_evidence

    first, second = jax.jvp(jax.grad(log_evidence), (3.0,), (1.0,))
    variance, fourth = special.polygamma([1, 3], 3)
    assert_within(first, special.digamma(3), (variance / N) ** 0.5)
    assert_within(second, variance, ((fourth + 2 * variance**2) / N) ** 0.5)


@pytest.mark.slow
def test_a_mean_over_integers_from_a_sampler_fitted_inside_the_derivative():
    def mean(logit):
        def logdensity(k):
            return jstats.binom.logpmf(k, 8, 0.5) + logit * k

        sampler = jaxrs.fit(KEY, logdensity, domain=Integer(0, 8), method=SRS)
        return jaxrs.draw(KEY, sampler, N).expect(lambda k: {"k": k, "scaled": logit * (k > 8 / 2)})

    slopes, tail = jax.jacrev(mean)(0.0), stats.binom(8, 0.5).sf(4)
    assert_within(slopes["k"], 2, (7 / N) ** 0.5)
    assert_within(slopes["scaled"], tail, (tail / N) ** 0.5)


@pytest.mark.parametrize("ordered", [slow(False), True])
def test_moving_walls_in_two_dimensions(ordered):
    def figures(ends):
        domain = Ordered(2, *ends) if ordered else Real(*ends, shape=2)
        result = jaxrs.sample(KEY, lambda x: -x.sum(), N, domain=domain, method=SRS)
        return jnp.stack([result.log_evidence, result.expect(jnp.sum)])

    def truth(ends):
        heights = jnp.exp(-ends) * np.array([1, -1])
        return jnp.stack([2 * jnp.log(heights.sum()), 2 * (1 + heights @ ends / heights.sum())])

    # A linear kernel over 20,000 draws has a relative error of 1.4% at a wall.
    ends = jnp.array([0.5, 2.0])
    found, wanted = (jax.jit(jax.jacrev(f))(ends) for f in (figures, truth))
    assert_within(found, wanted, 0.014 * abs(jax.jacrev(truth)(ends)[0]))


def tilted(slope, **problem):
    return jaxrs.sample(KEY, lambda x: (slope * x).sum(), 200, **problem, method=SRS)


@pytest.mark.slow
def test_what_has_no_rule_is_nan_and_spoils_nothing_else():
    def figures(slope):
        result = tilted(slope, dim=2, **UNIT)
        return (
            result.log_evidence,
            result.samples[0, 0] - result.samples[0, 1],
            result.log_evidence_se,
        )

    for derivative in (jax.jacfwd, jax.jacrev):
        assert np.isnan(derivative(figures)(1.0)).tolist() == [False, True, True]
    assert np.isnan(jax.grad(jax.grad(lambda s: tilted(s, **UNIT).samples.mean()))(1.0))


@pytest.mark.slow
def test_a_pole_on_a_moving_bound_leaves_the_evidence():
    def log_evidence(lower, shape):
        return jaxrs.sample(KEY, lambda x: gamma(x - lower, shape), 1000, lower=lower).log_evidence

    slopes = jax.grad(log_evidence, (0, 1))(0.0, 0.5)
    np.testing.assert_allclose(slopes, [0, special.digamma(0.5)], atol=1e-3)


def test_integer_draws_and_numpy_densities_name_the_remedy():
    def counts(slope):
        return tilted(slope, domain=Integer(0, 3))

    with pytest.raises(TypeError, match=r"result\.expect"):
        jax.grad(lambda slope: counts(slope).samples.mean())(1.0)
    remedy = jax.grad(lambda slope: slope * jax.lax.stop_gradient(counts(slope)).samples.mean())
    assert remedy(1.0) == pytest.approx(counts(1.0).samples.mean())

    host = jaxrs.from_numpy(lambda x, slope: slope * x)
    with pytest.raises(TypeError, match="Write it in JAX"):
        jax.grad(lambda s: jaxrs.sample(KEY, host, 200, args=s, method=SRS, **UNIT).log_evidence)(
            1.0
        )


def test_a_call_that_is_not_differentiated_never_traces_a_rule(monkeypatch):
    monkeypatch.setattr("jaxrs.derivatives.results._apply", None)
    jax.make_jaxpr(lambda slope: tilted(slope, **UNIT).expect(abs))(1.0)
    with pytest.raises(TypeError, match="not callable"):
        jax.make_jaxpr(jax.grad(lambda slope: tilted(slope, **UNIT).log_evidence))(1.0)
