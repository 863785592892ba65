"""The statistical checks pass on right draws and fail on spoiled samplers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_follows, assert_uniform

U = np.random.default_rng(0).random((100_000, 2))
SPOILED = {
    "tilted": U**1.03,
    "tail cut": U * 0.9992,
    "sorted blocks": np.sort(U.reshape(-1, 4, 2), axis=1).reshape(-1, 2),
    "repeated": U.repeat(2, axis=0),
    "early bias": np.r_[U[:2000] ** 1.5, U[2000:]],
    "dependent": np.where(np.arange(len(U))[:, None] % 40, U, U[:, :1]),
}


def test_right_draws_pass():
    assert_uniform(U)


@pytest.mark.parametrize("name", SPOILED)
def test_spoiled_draws_fail(name):
    with pytest.raises(AssertionError, match="uniform"):
        assert_uniform(SPOILED[name])


def test_a_sampler_that_clips_its_ratio_fails():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Clipping(jaxrs.SRS):
        def trial(self, words, sampler):
            trial = super().trial(words, sampler)
            return trial.replace(log_ratio=jnp.minimum(trial.log_ratio + 0.2, 0))

    result = jaxrs.sample(jax.random.key(0), jnp.log, 100_000, lower=0, upper=1, method=Clipping())
    with pytest.raises(AssertionError, match="uniform"):
        assert_follows(result.samples, stats.beta(2, 1).cdf)
