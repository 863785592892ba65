"""Against the real NumPyro, BlackJAX and ArviZ."""

import pickle
import re

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import special, stats

import jaxrs
from jaxrs.interop import as_blackjax, numpyro_gibbs_fn, sample_numpyro
from tests.checks import assert_evidence, assert_follows

KEY = jax.random.key(0)
COUNTS = np.array([3, 0, 4, 2, 5])


def rate_model(counts, shape=2.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_a_conjugate_model_gives_its_posterior_and_evidence():
    result = sample_numpyro(KEY, rate_model, 50_000, (COUNTS,), {"shape": 3.0})
    shape, rate = 3 + COUNTS.sum(), 1 + len(COUNTS)
    assert_follows(result.samples["rate"], stats.gamma(shape, scale=1 / rate).cdf)
    np.testing.assert_allclose(result.samples["wait"] * result.samples["rate"], 1, rtol=1e-5)
    truth = special.gammaln(shape) - shape * np.log(rate) - special.gammaln([3, *COUNTS + 1]).sum()
    assert_evidence(result, truth)

    assert "rate: float32[50000]" in repr(result)
    assert jaxrs.plot(result, ["rate", "wait"]).axes[-1].get_xlabel() == "wait"
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["rate"], result.samples["rate"][None])
    assert data.posterior.attrs["log_evidence"] == result.log_evidence
    assert arviz.ess(data)["rate"] > 45_000

    data = pickle.loads(pickle.dumps(result)).to_arviz()
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    assert data.log_likelihood["counts"].dims == ("chain", "draw", "days")
    others = stats.nbinom(shape - COUNTS, (rate - 1) / rate).logpmf(COUNTS).sum()
    found = arviz.loo(data)
    assert found["elpd_loo" if arviz.__version__[0] == "0" else "elpd"] == pytest.approx(
        others, 0.005
    )


@pytest.mark.slow
def test_the_likelihood_leaves_out_masked_rows_and_sums_over_labels():
    y, seen = np.float32([0.3, np.nan, 19.0]), np.array([True, False, True])

    def model():
        with numpyro.plate("rows", 3):
            far = numpyro.sample("far", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(20 * far), obs=y, obs_mask=seen)

    data = sample_numpyro(KEY, model, 100, method=jaxrs.SRS()).to_arviz()
    truth = np.log(0.7 * stats.norm.pdf(y) + 0.3 * stats.norm(20).pdf(y))[seen]
    np.testing.assert_allclose(data.log_likelihood["y_observed"][0, -1], truth, rtol=1e-4)
    np.testing.assert_array_equal(data.observed_data["y_observed"], y[seen])
    assert data.posterior["far"].dims[-1] == "rows"


def test_a_failure_is_told_by_sites_and_constrained_values():
    def model(limit, unused):
        share = numpyro.sample("share", dist.Uniform(10, 11))
        numpyro.factor("wall", jnp.where(share > limit, np.inf, 0.0))

    with pytest.raises(jaxrs.SamplingError) as caught:
        sample_numpyro(KEY, model, 100, (10.5,), {"unused": np.array([np.nan])})
    assert re.match(r"model_kwargs\['unused'\] holds NaN.* at share = 1[01]", str(caught.value))
    assert "`lower`" not in str(caught.value)


@pytest.mark.slow
def test_a_simplex_and_starts():
    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("seen", dist.Multinomial(9, shares), obs=jnp.array([1, 3, 5]))

    result = sample_numpyro(KEY, model, 20_000, starts={"shares": [[0.2, 0.3, 0.5]]})
    assert_follows(result.samples["shares"][:, 2], stats.beta(6, 6).cdf)
    assert_evidence(result, -np.log(55))


@pytest.mark.slow
def test_gibbs_steps_inside_hmc():
    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 2.0))
        y = numpyro.sample("y", dist.Normal(0.0, 2.0))
        numpyro.sample("sum", dist.Normal(x + y, 2.0), obs=3.0)

    kernel = HMCGibbs(NUTS(model), numpyro_gibbs_fn(model, method=jaxrs.ARS()), ["x"])
    chain = MCMC(kernel, num_warmup=300, num_samples=20_000, thinning=10, progress_bar=False)
    chain.run(KEY)
    draws = chain.get_samples()
    assert_follows(draws["x"] + draws["y"], stats.norm(2, (8 / 3) ** 0.5).cdf)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda: numpyro.sample("k", dist.Multinomial(3, np.ones(2) / 2)), {}, "'k' is discrete"),
        (lambda: rate_model(COUNTS), {"lower": 0}, "model sets the domain"),
        (lambda: rate_model(COUNTS), {"starts": [1.0]}, "dict"),
        (lambda: rate_model(COUNTS), {"starts": {"rate": [-1.0]}}, r"starts\['rate'\].* -1"),
        (lambda: rate_model(COUNTS), {"method": jaxrs.SRS()}, "made unbounded, so use"),
        (lambda: numpyro.sample("u", dist.ProjectedNormal(np.ones(2))), {}, "'u'.*Reparam"),
        (lambda: numpyro.sample("z", dist.Normal(np.zeros(999))), {}, "'z' has 999"),
    ],
)
def test_models_that_cannot_work(model, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sample_numpyro(KEY, model, 10, **options)


def test_blackjax_runs_the_adapter():
    algorithm = as_blackjax(jaxrs.fit(KEY, jnp.log, lower=0, upper=1, method=jaxrs.SRS()))
    _, (states, infos) = blackjax.util.run_inference_algorithm(
        KEY, algorithm, 5000, initial_position=0.5
    )
    assert not infos.status.any()
    assert_follows(states.position, np.square)
