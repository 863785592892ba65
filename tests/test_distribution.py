"""`Distribution`, against SciPy. Densities share a function, and so one compile."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs import Distribution
from jaxrs.domains import Integer, Real, Simplex
from tests.checks import assert_follows, assert_uniform, jittered
from tests.compiling import optimised_jit
from tests.scipy_laws import LAWS
from tests.targets import FAILING, LINE

KEY = jax.random.key(0)
LEVELS = np.array([1e-6, 1e-3, 0.1, 0.37, 0.6, 0.9, 0.999])
slow = pytest.mark.slow


def gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def gamma_law(shape):
    return Distribution(gamma, lower=0, args=shape)


def any_law(x, which):
    return jax.lax.switch(which, [logdensity for logdensity, _ in LAWS.values()], x)


@slow
@pytest.mark.parametrize("name", LAWS)
def test_agrees_with_scipy_in_float64(name, x64):
    known = LAWS[name][1]
    (lower, upper), x = known.support(), known.ppf(LEVELS)
    law = Distribution(any_law, lower=lower, upper=upper, args=list(LAWS).index(name))
    np.testing.assert_allclose(law.log_prob(x), known.logpdf(x), rtol=0, atol=1e-8)
    np.testing.assert_allclose(law.cdf(x), known.cdf(x), rtol=1e-8)


@slow
@pytest.mark.parametrize("name", LINE.cases)
def test_hard_densities_are_right_or_refused_as_by_sample(name):
    problem = LINE.problem(name)
    del problem["dim"]
    law, answer = Distribution(LINE.logdensity, **problem), LINE.cases[name].answer
    if name in FAILING:
        with pytest.raises(jaxrs.SamplingError, match=answer.name):
            law.icdf(LEVELS)
    else:
        np.testing.assert_allclose(answer(np.float64(law.icdf(LEVELS))), LEVELS, atol=1e-4)


@pytest.mark.parametrize("shape", [0.3, 40.0])
def test_float32(shape):
    law, known = gamma_law(shape), stats.gamma(shape)
    x = np.r_[known.ppf(LEVELS), -1, np.inf, np.nan].astype(np.float32)
    log_p = np.r_[known.logpdf(np.float64(x[:-3])), -np.inf, -np.inf, np.nan]
    np.testing.assert_allclose(law.log_prob(x), log_p, atol=1e-4)
    np.testing.assert_allclose(law.cdf(x), known.cdf(np.float64(x)), rtol=1e-4)


@slow
def test_quantiles_and_draws():
    levels = np.r_[LEVELS, 0, 1, -0.1, np.nan]
    np.testing.assert_allclose(gamma_law(0.3).icdf(levels), stats.gamma(0.3).ppf(levels), rtol=1e-4)
    draws = gamma_law(0.3).sample(KEY, (500, 200))
    assert draws.shape == (500, 200)
    assert_follows(draws.ravel(), stats.gamma(0.3).cdf)


def any_count(k, which):
    poisson = k * np.log(7).item() - jax.lax.lgamma(k + 1.0)
    zipf, laplace = -2.5 * jnp.log(1.0 * k), -2.0 * abs(k - 5003)
    return jnp.stack([poisson, -1e-4 * k, zipf, laplace, 0 * k])[which]


COUNTS = [
    stats.poisson(7),
    stats.geom(-np.expm1(-1e-4)),
    stats.zipf(2.5),
    stats.dlaplace(2, 5003),
    stats.randint(10**9, 10**9 + 7),
]


@slow
@pytest.mark.parametrize("which", range(len(COUNTS)))
def test_integers(which):
    known = COUNTS[which]
    law = Distribution(any_count, domain=Integer(*known.support()), args=which)
    k = known.ppf(LEVELS).astype(int)
    np.testing.assert_allclose(law.log_prob(k - 1), known.logpmf(k - 1), atol=1e-5)
    np.testing.assert_allclose(law.cdf(k - 1), known.cdf(k - 1), rtol=1e-4)
    np.testing.assert_array_equal(law.icdf(LEVELS), k)
    if which == 0:
        assert_uniform(jittered(law.sample(KEY, 4000), known.cdf))


@slow
def test_integer_draws_name_the_remedy_for_a_derivative():
    def mean(rate):
        return Distribution(lambda k: -rate * k, domain=Integer(0)).sample(KEY, 3).mean()

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(mean), 1.0)


@slow
def test_derivatives_by_args_bounds_and_points():
    def figures(p):
        shape, lower, x, q = p
        law = Distribution(gamma, lower=lower, args=shape)
        return jnp.stack([law.log_prob(x), law.cdf(x), law.icdf(q)])

    def truth(p):
        whole, (lower, x, q) = stats.gamma(p[0]), p[1:]
        kept = whole.sf(lower)
        log_p = whole.logpdf(x) - np.log(kept)
        return np.array([log_p, 1 - whole.sf(x) / kept, whole.isf((1 - q) * kept)])

    p = np.array([0.7, 1.5, 2.0, 0.8])
    slopes = np.transpose([(truth(p + h) - truth(p - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(p), slopes, rtol=1e-3, atol=1e-4)


@slow
def test_two_derivatives_in_each_lane_and_nan_where_it_is_improper():
    first = jax.value_and_grad(lambda shape: gamma_law(shape).log_prob(2.0))
    shapes = np.array([0.2, 3, 200, -1], np.float32)
    (value, slope), (_, curvature) = jax.jit(jax.vmap(lambda a: jax.jvp(first, (a,), (1.0,))))(
        shapes
    )
    assert np.isnan([value[-1], slope[-1], curvature[-1]]).all()
    np.testing.assert_allclose(slope[:3], np.log(2) - special.digamma(shapes[:3]), atol=1e-4)
    np.testing.assert_allclose(curvature[:3], -special.polygamma(1, shapes[:3]), rtol=2e-3)


def test_it_is_a_pytree_with_no_table_to_go_stale():
    moved = jax.tree.map(lambda leaf: np.where(leaf == 40, 3, leaf), gamma_law(40.0))
    assert moved.log_prob(np.full(10, 2.0))[0] == pytest.approx(stats.gamma(3).logpdf(2), abs=1e-5)


@slow
def test_a_batch_broadcasts_and_names_the_one_that_failed():
    shapes, x = np.array([0.5, 2, 9], np.float32), np.array([[1.0], [4.0]])
    law = jax.vmap(gamma_law)(shapes)
    np.testing.assert_allclose(law.log_prob(x), stats.gamma(shapes).logpdf(x), atol=1e-4)
    assert jaxrs.interop.as_numpyro(law).batch_shape == (3,)
    assert jax.eval_shape(lambda: law.sample(KEY, 5)).shape == (5, 3)
    with pytest.raises(jaxrs.SamplingError, match=r"NOT_INTEGRABLE.*index 1"):
        jax.vmap(gamma_law)(shapes * np.float32([1, -1, 1])).log_prob(x)


@pytest.mark.parametrize(
    ("logdensity", "options"),
    [
        (jnp.sum, {"lower": [0, 0]}),
        (jnp.sum, {"domain": Real(shape=2)}),
        (jnp.sum, {"domain": Simplex(2)}),
        (jnp.sum, {"domain": {"a": Real()}}),
        (lambda x: -x[0] * x[1], {}),
        (lambda x: -x * np.ones(2), {}),
    ],
)
def test_more_than_one_number_is_refused(logdensity, options):
    with pytest.raises((TypeError, ValueError), match="one real or integer number"):
        Distribution(logdensity, **options)


def test_nan_in_args_is_named():
    with pytest.raises(jaxrs.SamplingError, match=r"^`args`.*holds NaN"):
        gamma_law(np.nan).log_prob(1.0)


@slow
def test_nuts_recovers_a_known_posterior():
    import numpyro
    from numpyro.infer import MCMC, NUTS

    y = np.random.default_rng(0).exponential(0.5, 30)

    def model():
        rate = numpyro.sample("rate", jaxrs.interop.as_numpyro(gamma_law(3.0)))
        law = Distribution(lambda x: -rate * x, lower=0)
        numpyro.sample("y", jaxrs.interop.as_numpyro(law), obs=y)

    @optimised_jit
    def run(key):
        chain = MCMC(NUTS(model), num_warmup=200, num_samples=6000, thinning=6, progress_bar=False)
        chain.run(key)
        return chain.get_samples()["rate"]

    assert_follows(run(KEY), stats.gamma(3 + len(y), scale=1 / (1 + y.sum())).cdf)


@pytest.mark.slow
def test_it_can_be_copied_and_says_why_it_cannot_be_pickled():
    law = jaxrs.Distribution(lambda x: -x, lower=0)
    assert copy.deepcopy(law).log_prob(2.0) == copy.copy(law).log_prob(2.0) == law.log_prob(2.0)
    with pytest.raises(TypeError, match="make it again"):
        pickle.dumps(law)
