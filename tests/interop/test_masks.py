"""Masked entries are imputed or left out, and add nothing to the evidence."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxrs
from jaxrs.interop import sample_numpyro, sample_numpyro_many
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.running import Call
from tests.checks import (
    assert_evidence,
    assert_follows,
)
from tests.interop.test_enumeration import KEY, MOVES, SUMMED, Y, coin, forward_backward

ARS = jaxrs.ARS()


def gaps(y, seen):
    mean = sample("mean", dist.Normal())
    with plate("rows", len(y)):
        sample("y", dist.Normal(mean), obs=y, obs_mask=seen)


def marginal(y, cov):
    return stats.multivariate_normal.logpdf(y, cov=cov)


@pytest.mark.slow
def test_obs_mask_imputes_any_number_of_rows_in_each_lane():
    seen = np.random.default_rng(0).random(100) < 0.1
    y, count = np.where(seen, 0.5, np.nan), seen.sum()
    lanes = sample_numpyro_many(
        KEY, gaps, 5000, (np.stack([y, y]), np.stack([seen] * 2)), method=ARS
    )
    assert_evidence(jax.tree.map(lambda x: x[1], lanes), marginal(y[seen], 1 + np.eye(count)))
    mean, filled = np.asarray(lanes.samples["mean"]), np.asarray(lanes.samples["y"])
    assert_follows(mean[0], stats.norm(count / 2 / (count + 1), (count + 1) ** -0.5).cdf)
    noise = filled[..., ~seen][..., :2] - mean[..., None]
    assert_follows(np.hstack(noise), stats.norm.cdf)  # independent between rows and between lanes
    assert (filled[..., seen] == 0.5).all()


SEEN = np.array([True, False, True, False])


def missing_answers(seen):
    with plate("rows", 4):
        sample("y", dist.Bernoulli(0.3), obs=np.array([1, 0, 0, 0]), obs_mask=seen)


def missing_covariates(seen, infer=None):
    with plate("rows", 4):
        x = sample("x", dist.Bernoulli(0.3), obs=np.array([1, 0, 0, 0]), obs_mask=seen, infer=infer)
        sample("y", dist.Bernoulli(0.2 + 0.5 * x), obs=1)


def missing_steps(seen):
    def step(last, row):
        return sample("y", dist.Normal(last), obs=row[0], obs_mask=row[1]), None

    scan(step, 0.0, (Y[:2], seen[1:3]))


def padded(seen):
    with plate("groups", 2), handlers.mask(mask=seen[:2]):
        sample("y", dist.Normal(sample("level", dist.Uniform(-6, 9))), obs=Y[:2])


def padded_chain(seen):
    def step(state, row):
        with handlers.mask(mask=row[1]):
            state = coin("state", jnp.asarray(MOVES)[state, 1])
            sample("y", dist.Normal(1.5 * state), obs=row[0])
        return state, None

    scan(step, 0, (Y, jnp.sort(seen)[::-1]))


COVARIATES = np.log(0.3 * 0.7 * 0.7 * 0.2 * (0.3 * 0.7 + 0.7 * 0.2) ** 2)


@pytest.mark.parametrize("known", [True, False], ids=["known", "traced"])
@pytest.mark.parametrize(
    ("model", "dims", "log_evidence"),
    [
        (missing_answers, (0, 0), np.log(0.3 * 0.7)),
        (missing_covariates, (2, 4), COVARIATES),
        (lambda seen: missing_covariates(seen, dict(SUMMED)), (0, 0), COVARIATES),
        (missing_steps, (1, 2), stats.norm(0, 2**0.5).logpdf(Y[1])),
        (padded, (1, 2), -np.log(15)),
        (padded_chain, (0, 0), forward_backward(Y[:2], 1.5)[0]),
    ],
)
def test_masked_entries_add_nothing_to_the_evidence(model, dims, log_evidence, known):
    def integral(seen):
        flat = FlatModel.of(Call(model, (SEEN if known else seen,), {}))
        count = flat.dim - flat.idle + sum(np.prod(k.shape) for k in flat.integers.values())
        assert count == dims[not known]
        line, step = np.linspace(-6, 6, 61, retstep=True)
        line, step = (np.arange(2), 1) if flat.integers or flat.idle else (line, step)
        points = np.array(list(itertools.product(line, repeat=count))).reshape(
            len(line) ** count, -1
        )
        points = {"discrete": {"x_unobserved": points}} if flat.integers else np.float32(points)
        return jax.nn.logsumexp(jax.vmap(flat.log_density)(points)) + count * np.log(step)

    np.testing.assert_allclose(jax.jit(integral)(SEEN), log_evidence, atol=1e-4)


@pytest.mark.slow
def test_a_masked_entry_that_is_read_has_a_flat_prior():
    def model():
        x = sample("x", dist.Normal().mask(np.array([False])))
        sample("y", dist.Normal(x), obs=3.0)

    assert_follows(sample_numpyro(KEY, model, 10_000).samples["x"], stats.norm(3).cdf)
