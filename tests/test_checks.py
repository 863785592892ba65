"""The statistical checks pass on right draws and fail on spoiled samplers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_evidence, assert_follows, assert_sampler_follows, assert_uniform

KEY = jax.random.key(0)
UNIT = {"lower": 0, "upper": 1}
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


@pytest.mark.parametrize("n", [2000, 20_000, 100_000])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_tenth_of_repeats_fails_even_when_shuffled(n, dim):
    u = np.r_[U[: n - n // 10, :dim], U[: n // 10, :dim]].astype(np.float32)
    with pytest.raises(AssertionError, match="repeats"):
        assert_uniform(np.random.default_rng(0).permutation(u))


@pytest.mark.parametrize(
    "distribution",
    [stats.norm(1000, 0.5), stats.norm(4, 5e-4), stats.expon(1, 1e-3), stats.beta(1, 0.5)],
    ids=["far", "narrow, across a power of two", "edge", "pole"],
)
@pytest.mark.parametrize("n", [1000, 100_000])
def test_floats_may_repeat_by_chance(distribution, n):
    u = distribution.cdf(distribution.ppf(U[:n, 0]).astype(np.float32).astype(float))
    assert n == 1000 or len(np.unique(u)) < n - 100
    assert_uniform(u)


def test_a_sampler_that_reuses_a_seed_fails():
    sampler = jaxrs.fit(KEY, jnp.log, **UNIT, method=jaxrs.SRS())
    blocks = [jaxrs.draw(jax.random.key(i % 9), sampler, 2000).samples for i in range(10)]
    assert_follows(np.concatenate(blocks[:9]), np.square)
    with pytest.raises(AssertionError, match="repeats"):
        assert_follows(np.concatenate(blocks), np.square)


@pytest.mark.slow
def test_a_sampler_that_clips_its_ratio_fails():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Clipping(jaxrs.SRS):
        def judge(self, *evaluated):
            trial = super().judge(*evaluated)
            return trial.replace(log_ratio=jnp.minimum(trial.log_ratio + 0.1, 0))

    sampler = jaxrs.fit(KEY, jnp.log, **UNIT, method=Clipping())
    with pytest.raises(AssertionError, match="uniform"):
        assert_sampler_follows(KEY, sampler, np.square, 20_000)


@pytest.mark.parametrize(
    "spoiled",
    [
        {"log_evidence": np.log(0.55)},
        {"log_evidence": np.nan},
        {"log_evidence_se": np.inf},
        {"log_evidence_se": 1.0},
        {"log_evidence_bounds": np.array([-0.6, 0])},
        {"guarantee": "certified"},
        {"guarantee": "certified", "log_evidence_bounds": np.array([-np.inf, 0])},
    ],
    ids=str,
)
def test_spoiled_evidence_fails(spoiled):
    result = jaxrs.sample(KEY, jnp.log, 2000, **UNIT, method=jaxrs.SRS())
    assert_evidence(result, np.log(0.5))
    with pytest.raises(AssertionError, match="evidence"):
        assert_evidence(result.replace(**spoiled), np.log(0.5))
