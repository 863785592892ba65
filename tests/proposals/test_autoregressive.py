"""Cut-off mixtures of logistics, and the autoregressive proposal that is made of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrs.core.bits import random_words
from jaxrs.methods.ers.flow_fit import on_moments
from jaxrs.proposals.logistics import Logistics, log_density, log_density_and_score
from tests.checks import assert_follows, assert_within

SEED = np.array([1, 2], np.uint32)
SHARES, CENTRES, SCALES = np.array([[2, 0.5, 0.01], [-1, 2.5, 0], [0.3, 0.8, 5]])
WALLS = np.array([[-1.2], [2.0]])


def cdf(u, shares=SHARES, centres=CENTRES, log_scales=None):
    scales = SCALES if log_scales is None else np.exp(log_scales)
    low, high, own = (
        stats.logistic.cdf(np.asarray(place)[..., None], centres, scales) @ shares
        for place in (*WALLS, u)
    )
    return (own - low) / (high - low)


def mixture(count):
    fields = {"shares": SHARES, "centres": CENTRES, "log_scales": np.log(SCALES)}
    return Logistics(**{k: jnp.tile(x[:, None], count).astype(float) for k, x in fields.items()})


def test_logistics_are_drawn_between_the_walls():
    count = 100_000
    u = jax.jit(Logistics.draw)(mixture(count), WALLS, random_words(SEED, 0, (count,)))
    assert_follows(u, cdf)


@pytest.mark.parametrize("cell", [0, 0.4])
def test_the_density_and_its_score_are_those_of_the_cdf(cell):
    u, half = np.linspace(-1, 1.8, 9), max(cell / 2, 1e-4)

    def truth(fields):
        return np.log((cdf(u + half, *fields) - cdf(u - half, *fields)) / (2 * half))

    fields = np.stack([SHARES, CENTRES, np.log(SCALES)])
    steps = 1e-4 * np.eye(9).reshape(-1, 3, 3)
    slopes = [(truth(fields + step) - truth(fields - step)) / 2e-4 for step in steps]
    rest = u.astype("float32"), WALLS, np.full(1, cell, "float32"), 0.0
    value, score = log_density_and_score(mixture(9), *rest)
    gradient = jax.jit(jax.grad(lambda parts: log_density(parts, *rest).sum()))(mixture(9))
    np.testing.assert_allclose(value, truth(fields), atol=1e-4)
    for found in (score(), gradient):
        np.testing.assert_allclose(np.concatenate(jax.tree.leaves(found)), slopes, atol=2e-3)


def test_parts_pushed_out_of_the_box_gain_a_fit_nothing():
    outside = mixture(1).replace(centres=jnp.full((3, 1), 4.0), log_scales=jnp.full((3, 1), -3.0))
    assert jax.jit(log_density)(outside, jnp.array([1.9]), WALLS, jnp.zeros(1), 0.01) < 0


@pytest.mark.slow
def test_points_have_the_density_that_is_claimed_for_them():
    """Then the mean of h / g over them is 1. There are walls, an integer and a whitened row."""
    rng, count = np.random.default_rng(0), 200_000
    y = rng.normal(size=(3, 500)).astype("float32")
    y[2] = y[0] + 0.15 * y[2]
    box = jnp.array([-0.5, -2, -np.inf]), jnp.array([np.inf, 2, np.inf])
    flow = on_moments(y, jnp.zeros(500), box, np.array([False, True, False]))
    assert flow.whiten[2, 0] != 0 == flow.whiten[1, 0]
    bent = jax.tree.map(lambda w: w + 0.08 * rng.normal(size=w.shape).astype("f"), flow.network)
    flow, widened = flow.replace(network=bent), np.arange(count) % 2

    @jax.jit
    def drawn(flow):
        y = flow.sample(random_words(SEED, 0, (5, count)), widened > 0)
        return y, flow.log_prob(y, both=True)

    y, log_g = (np.asarray(part, np.float64) for part in drawn(flow))
    assert (y[0] >= -0.5).all() and (abs(y[1]) <= 2).all()
    for row in (0, 1):
        for scale, cells in [(0.3, [0.1, 0.2, 0.3, 0.4]), (1.0, [0.0, 0.9, 0.0, 0.1])]:
            h = stats.expon.pdf(y[0], -0.5, scale) * stats.norm.pdf(y[2], y[0], 0.2 * scale)
            h *= np.array(cells)[np.minimum(y[1] + 2, 3).astype(int)]
            ratio = (h / np.exp(log_g[row]))[widened == row]
            error = ratio.std() / np.sqrt(len(ratio))
            assert error < 0.03
            assert_within(ratio.mean(), 1, error)
