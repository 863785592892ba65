"""Long jobs."""

import itertools
import signal
import threading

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


def test_ctrl_c_stops_a_run_that_would_take_minutes(sampler):
    hopeless = sampler.replace(log_bound=sampler.log_bound + 30)
    with pytest.raises(jaxrs.SamplingError, match="MAX_EVALS"):
        jaxrs.draw(KEY, hopeless, BLOCK, max_evals=1e4)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            timer.start()
            jaxrs.draw(KEY, hopeless, BLOCK, max_evals=2e9)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    (loop,) = (entry for entry in caught.traceback if entry.name == "filling")
    assert loop.locals["sampler"].num_evals < 1e9
