"""Densities that use a `jax.Ref`."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_follows
from tests.compiling import slow_but

KEY, N = jax.random.key(0), 20_000
BOX = {"lower": -6.0, "upper": 8.0, "method": jaxrs.SRS()}


def through_a_scratch(x, mean):
    total = jax.new_ref(jnp.zeros(()))
    total[...] -= (x - mean[0]) ** 2 / 2
    return total[...]


def in_a_loop(x, mean):
    return jax.lax.fori_loop(0, 2, lambda i, total: total - (x - mean[i]) ** 2 / 4, 0.0)


WAYS = {
    "closed over": lambda mean: jaxrs.sample(KEY, lambda x: in_a_loop(x, mean), N, **BOX),
    "in args": lambda mean: jaxrs.sample(KEY, through_a_scratch, N, args=(mean,), **BOX),
    "under jit": jax.jit(lambda mean: jaxrs.sample(KEY, lambda x: in_a_loop(x, mean), N, **BOX)),
}


@pytest.mark.parametrize("way", slow_but(["closed over", "in args"], WAYS))
def test_each_call_reads_the_present_value(way):
    mean = jax.new_ref(jnp.zeros(2))
    for value in (0.0, 2.0):
        mean[...] = jnp.full(2, value)
        assert_follows(WAYS[way](mean).samples, stats.norm(value).cdf)


def test_a_sampler_keeps_the_value_that_it_was_fitted_to():
    mean = jax.new_ref(jnp.zeros(2))
    sampler = WAYS["closed over"](mean).sampler
    mean[...] += 2
    assert_follows(jaxrs.draw(KEY, sampler, N).samples, stats.norm.cdf)


def test_a_write_is_refused():
    calls = jax.new_ref(0)

    def counted(x):
        calls[...] += 1
        return -x * x

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
        jaxrs.sample(KEY, counted, N)
