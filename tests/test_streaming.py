"""Long jobs."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from tests.checks import assert_uniform

KEY = jax.random.key(0)
BLOCK = 10_000


@pytest.fixture(scope="module")
def sampler():
    return jaxrs.fit(KEY, jnp.log, lower=0, upper=1, method=jaxrs.SRS())


def test_blocks_are_right_and_independent(sampler):
    blocks = list(itertools.islice(jaxrs.stream(KEY, sampler, BLOCK), 4))
    assert_uniform(np.stack(blocks, 1).astype(float) ** 2)


def test_counters_and_keys_go_on_past_32_bits(sampler):
    first = next(jaxrs.stream(KEY, sampler, BLOCK))
    late = jaxrs.stream(KEY, sampler, BLOCK)
    late.num_draws, late.num_evals = 2**32 * BLOCK, 2**31 - 1
    assert_uniform(np.c_[first, next(late)].astype(float) ** 2)
    assert late.num_draws == (2**32 + 1) * BLOCK
    assert 1.9 * BLOCK < late.num_evals - 2**31 < 2.1 * BLOCK


def test_a_raised_bound_is_kept(sampler):
    blocks = jaxrs.stream(KEY, sampler.replace(log_bound=sampler.log_bound - 1), BLOCK)
    assert_uniform(np.asarray(next(blocks), float) ** 2)
    assert blocks.num_violations > 0 and blocks.sampler.log_bound > -1e-3


def test_ctrl_c_stops_a_run_that_would_take_minutes(sampler, monkeypatch):
    """Python handles Ctrl-C only between device calls, which is also when the bar is updated."""
    hopeless = sampler.replace(log_bound=sampler.log_bound + 30)
    spent = []

    def interrupt_at_third_update(bar, text, refresh):
        spent.append(int(re.sub(r"\D", "", text)))
        if len(spent) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.auto.tqdm.set_postfix_str", interrupt_at_third_update)
    with pytest.raises(KeyboardInterrupt):
        jaxrs.draw(KEY, hopeless, BLOCK, max_evals=2e9, progress=True)
    assert 0 < spent[-1] < 1e8


def test_a_hopeless_run_stops_at_its_budget(sampler):
    hopeless = sampler.replace(log_bound=sampler.log_bound + 30)
    with pytest.raises(jaxrs.SamplingError, match="MAX_EVALS"):
        jaxrs.draw(KEY, hopeless, BLOCK, max_evals=1e4)
