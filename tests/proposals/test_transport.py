"""The flow, and the proposal that is built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.core.bits import random_words
from jaxrs.proposals import flow
from jaxrs.proposals.transport import Transport
from tests.checks import assert_within


def bent(dim, seed=0, size=0.15):
    weights = flow.identity(dim)
    return weights + size * np.random.default_rng(seed).normal(size=weights.shape).astype("float32")


@pytest.mark.parametrize("dim", [3, 24])
def test_the_flow_is_inverted_and_knows_its_jacobian(dim):
    weights, u = bent(dim), np.random.default_rng(1).normal(size=(dim, 50)).astype("float32")

    @jax.jit
    def both_ways(u):
        z, log_slope = flow.to_base(weights, u)
        jacobian = jax.jacfwd(lambda x: flow.to_base(weights, x[:, None], True)[0][:, 0])
        return z, log_slope, flow.from_base(weights, z), jax.vmap(jacobian, 1)(u)

    z, log_slope, back, jacobians = both_ways(u)
    assert abs(z - u).mean() > 0.1
    np.testing.assert_allclose(back, u, atol=2e-4)
    np.testing.assert_allclose(log_slope, np.linalg.slogdet(jacobians)[1], atol=2e-4)


@pytest.mark.slow
def test_points_have_the_density_that_is_claimed_for_them():
    """Then the mean of h / g over them is 1, for any density h with lighter tails."""
    centres = jnp.array([[0.0, 0, 0], [3, 1, 0], [9, 9, 9]])
    factors = jnp.array([np.tril(np.ones((3, 3))), np.eye(3) / 2, np.eye(3)])
    box = jnp.full(3, -jnp.inf), jnp.full(3, jnp.inf)
    log_shares = jnp.array([0, -1.5, -jnp.inf])
    transport = Transport.of(centres, factors, jnp.linalg.inv(factors), log_shares, box)
    maps = transport.maps.replace(weights=jnp.stack([bent(3, seed) for seed in range(3)]))
    transport, count = transport.replace(maps=maps), 800_000
    widened = np.arange(count) % 2

    @jax.jit
    def drawn(seed):
        y = transport.draw(random_words(seed, 0, (5, count)), widened > 0)
        return y, transport.log_densities(y)

    y, log_g = (np.asarray(part, np.float64) for part in drawn(np.array([1, 2], np.uint32)))
    for row in (0, 1):
        for centre, scale in [(0, 0.7), (centres[1][:, None], 0.4), (0, 5), (0, 100)]:
            square = (((y - np.asarray(centre)) / scale) ** 2).sum(0)
            log_h = -square / 2 - 3 * np.log(scale * np.sqrt(2 * np.pi))
            ratio = np.nan_to_num(np.exp(log_h - log_g[row]))[widened == row]
            error = ratio.std() / np.sqrt(len(ratio))
            assert error < 0.12
            assert_within(ratio.mean(), 1, error)
