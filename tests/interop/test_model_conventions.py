"""Less usual sites, and what a model's result offers: more draws, ArviZ and plots."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import jaxrs
from jaxrs.interop import sample_numpyro
from tests.checks import assert_evidence, assert_follows

KEY, N = jax.random.key(0), 2000
Y, TRIES, KEPT = np.float32([0.4, -0.3, 1.2]), np.array([0, 0, 5]), np.array([True, True, False])


def unusual():
    weight = numpyro.param("weight", lambda key: 1 + 0 * jax.random.uniform(key))
    noise = sample("noise", dist.Delta(2.0))
    with numpyro.handlers.scope(prefix="inner"):
        mean = sample("mean", dist.Normal())
    numpyro.deterministic("draw", 2 * mean)
    law = dist.Normal(weight * mean, noise).expand([3]).to_event(1)
    sample("y", law, obs=Y, infer={"event_dims": ["city"]})
    with numpyro.plate("rows", 3), numpyro.handlers.mask(mask=KEPT):
        sample("none", dist.Binomial(TRIES, 0.5), obs=np.zeros(3, int))


@pytest.fixture(scope="module")
def result():
    return sample_numpyro(KEY, unusual, N)


def test_fixed_values_are_held_and_more_draws_are_laid_out_alike(result):
    assert_evidence(result, stats.multivariate_normal(cov=1 + 4 * np.eye(3)).logpdf(Y))
    under_jit = jax.jit(lambda key: result.draw(key, N))(jax.random.key(1))
    for found in (result, result.draw(jax.random.key(2), N), under_jit):
        assert set(found.samples) == {"noise", "inner/mean", "draw"}
        assert (found.samples["noise"] == 2).all()
        assert_follows(found.samples["inner/mean"], stats.norm(Y.sum() / 7, (4 / 7) ** 0.5).cdf)
    with pytest.warns(UserWarning, match=r"unconstrained.*result\.draw"):
        assert jaxrs.draw(KEY, result.sampler, N).samples.shape == (N, 1)


@pytest.mark.slow
def test_arviz_gets_every_site_and_every_datum(result):
    data = result.to_arviz(coords={"city": list("abc")})
    assert set(data.posterior.data_vars) == {"noise", "inner.mean", "draw_"}
    assert data.observed_data["y"].sel(city="c") == Y[2]
    assert data.log_likelihood["none"].shape == (1, N, 2)
    assert result.to_arviz(dims={"y": ["town"]}).observed_data["y"].dims == ("town",)
    with pytest.raises(ValueError, match="dims names"):
        result.to_arviz(dims={"z": ["town"]})


@pytest.mark.slow
def test_a_plot_shows_the_chosen_variables(result):
    def labels(*variables):
        return {axes.get_xlabel() for axes in jaxrs.plot(result, *variables).axes} - {""}

    assert labels() == {"noise", "inner/mean"} and labels("draw") == {"draw"}
    with pytest.raises(ValueError, match="must be some of"):
        labels("mean")


@pytest.mark.slow
def test_a_model_with_no_latent_site_has_its_likelihood_as_its_evidence():
    found = sample_numpyro(KEY, lambda: sample("y", dist.Normal(1, 2), obs=Y), 10)
    np.testing.assert_allclose(found.log_evidence, stats.norm(1, 2).logpdf(Y).sum(), rtol=1e-6)
    assert found.samples == {} and "log evidence" in repr(found)


@pytest.mark.slow
def test_an_improper_prior_is_named_beside_the_evidence(result):
    def model():
        sample("y", dist.Normal(sample("level", dist.Normal().mask(False))), obs=Y)

    found = sample_numpyro(KEY, model, N)
    assert "Bayes factor: 'level' has an improper prior" in repr(found)
    assert "improper" in repr(found.draw(KEY, N)) and "improper" not in repr(result)


@pytest.mark.slow
def test_a_model_with_no_data_is_said_to_be_the_prior(result):
    def model(y=None):
        sample("y", dist.Normal(sample("level", dist.Normal())), obs=y)

    assert "no site has data" in repr(sample_numpyro(KEY, model, N))
    assert "no site has data" not in repr(result)


def test_a_forgotten_observation_is_named():
    def model(y=None):
        rate = sample("rate", dist.Exponential().expand([50]))
        sample("counts", dist.Poisson(rate), obs=y)

    with pytest.raises(ValueError, match=r"(?s)'counts' has no data.*obs=y"):
        sample_numpyro(KEY, model, 10)


def test_a_transformed_simplex_is_refused_by_name():
    law = dist.TransformedDistribution(
        dist.Dirichlet(jnp.ones(3)), dist.transforms.AffineTransform(0, 2)
    )
    with pytest.raises(ValueError, match=r"'w' lies on a surface.*deterministic"):
        sample_numpyro(KEY, lambda: sample("w", law), 10)
