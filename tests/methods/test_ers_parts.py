"""EM, the hand-written gradient, and what ERS does about a late breach."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs.drawing import fill
from jaxrs.methods.ers import refine
from jaxrs.methods.ers.components import no_gaussians
from jaxrs.methods.ers.moments import moments, split_moments
from jaxrs.methods.ers.points import Points
from jaxrs.proposals.mixture import Mixture
from jaxrs.runtime import jit
from tests.checks import assert_follows

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
BOX = np.float32([-2, -30]), np.float32([30, 30])


def two_gaussians(means, factors, weights):
    empty = no_gaussians(4, 2, 0.01, jnp.zeros(2))
    return empty.replace(
        mean=empty.mean.at[:2].set(np.float32(means)),
        factor=empty.factor.at[:2].set(np.float32(factors)),
        weights=empty.weights.at[:2].set(np.float32(weights)),
        count=jnp.int32(2),
        tail_scale=jnp.full(2, 10.0),
    )


def steady_schedule(**sizes):
    return refine.Schedule(
        sharpness=(1, 1), learning_rate=(0.1, 0.1), min_tail_share=0, memory=0.999, **sizes
    )


def test_em_recovers_a_mixture():
    means, factors = np.array([[4, 0], [12, 5]]), np.array([[[1, 0], [1.5, 1]], [[0.5, 0], [0, 2]]])
    which = (RNG.random(8192) < 0.3).astype(int)
    y = (means[which] + (factors[which] @ RNG.normal(size=(8192, 2, 1)))[..., 0]).T
    cache = Points(y=jnp.float32(y), log_f=jnp.zeros(8192), log_weight=jnp.zeros(8192))
    start = two_gaussians([[5, 1], [10, 3]], [2 * np.eye(2)] * 2, [0.5, 0.5])
    schedule = steady_schedule(steps=1, group=8)
    weights = jnp.full(8192, 1 / 8192)
    found, _ = jax.jit(lambda g: refine.fit(g, *BOX, cache, weights, 30, schedule))(start)
    np.testing.assert_allclose(found.weights[:2], [0.7, 0.3], atol=0.03)
    np.testing.assert_allclose(found.mean[:2], means, atol=0.15)
    np.testing.assert_allclose(found.factor[:2], factors, atol=0.15)


def test_the_written_gradient_is_that_of_the_loss(x64):
    # The first component is cut by the box, and the second is sheared.
    start = two_gaussians([[-1, 0], [3, 1]], [np.diag([1.5, 1]), [[1, 0], [0.7, 2]]], [0.6, 0.4])
    start = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, start)
    box, y = np.float64(BOX), np.abs(RNG.normal(0, 3, (2, 200))) - 2
    log_f = -(y**2).sum(0) / 9

    @jax.jit
    def loss(move):
        moved = refine._apply_update(start, move, 0.0)
        ratio = log_f - Mixture.of(moved.weighted(moved.weights), *box).log_density(y)
        return jax.nn.softmax(2 * ratio) @ ratio

    @jax.jit
    def written():
        mixture = Mixture.of(start, *box)
        log_g = mixture.log_density(y)
        pull = refine._loss_gradient(log_f - log_g - (log_f - log_g).max(), 2.0)
        return refine._ascent(mixture, split_moments(moments(mixture, y, log_g, pull))[0])

    ascent, free = np.asarray(written()), 0
    for index in zip(*np.nonzero(ascent[:-1]), strict=True):
        move = np.zeros_like(ascent)
        move[index] = 1e-3
        slope = (loss(move) - loss(-move)) / 2e-3 / (2 if index[1:] == (0, 0) else 1)
        assert ascent[index] == pytest.approx(-float(slope), rel=1e-3, abs=1e-5), index
        free += 1
    assert free == 11


@pytest.mark.slow
def test_diagonal_refinement_takes_the_same_steps_as_the_general_one(x64):
    start = two_gaussians([[-1, 0], [3, 1]], [np.diag([1.5, 1]), np.diag([1, 2])], [0.6, 0.4])
    start = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, start)
    box, y = np.float64(BOX), np.abs(np.random.default_rng(1).normal(0, 3, (2, 200))) - 2
    cache = Points(y=y, log_f=-(y**2).sum(0) / 9, log_weight=np.zeros(200))
    schedule = steady_schedule(steps=30, group=1)
    general, _ = jax.jit(lambda g, c: refine.fit(g, *box, c, c.log_f, 0, schedule))(start, cache)
    diagonal = jax.jit(lambda g, c: refine.refine_diagonal(g, *box, c, 30, 0.1))(start, cache)
    assert not np.allclose(diagonal.mean, start.mean)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), diagonal, general)


def with_bump(x, height):
    """A uniform density, with a step on it that no scan, probe or early batch lands on."""
    return jnp.where(abs(x - 0.61834) < 1e-5, height, 0.0)


@pytest.mark.parametrize(("height", "restarts"), [(0.55, False), (7.0, True)])
@pytest.mark.slow
def test_a_late_breach_thins_the_draws_or_starts_them_again(height, restarts):
    sampler = jaxrs.fit(KEY, with_bump, lower=0, upper=1, args=(height,))
    result = jaxrs.draw(KEY, sampler, 400_000)
    assert sampler.log_bound < 0.2 and result.num_violations > 0
    assert (result.sampler.state.rounds > sampler.state.rounds) == restarts
    extra = 2e-5 * np.expm1(height)
    bump = stats.uniform(0.61833, 2e-5)
    assert_follows(result.samples[::8], lambda x: (x + extra * bump.cdf(x)) / (1 + extra))
    hits, share = (abs(result.samples - 0.61834) < 1e-5).sum(), (2e-5 + extra) / (1 + extra)
    assert stats.binomtest(int(hits), 400_000, share).pvalue > 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Small(jaxrs.SRS):
    def block_size(self, n, wanted=0):
        return 16


@pytest.mark.parametrize("thinning", [True, False])
@pytest.mark.slow
def test_short_runs_under_a_low_bound_need_the_thinning(thinning, monkeypatch):
    """Given that a run met the breach, its earlier draws must count for no more than its later."""
    if not thinning:
        monkeypatch.setattr(fill, "thin", lambda count, surviving, word: count)
    jit.density_code.clear()

    def step(x):
        return jnp.where(x < 0.01, jnp.log(3.0), 0.0)

    sampler = jaxrs.fit(KEY, step, lower=0, upper=1, method=Small())
    low = sampler.replace(log_bound=jnp.zeros_like(sampler.log_bound))
    draws = jax.vmap(lambda key: jaxrs.draw(key, low, 1000).samples)(jax.random.split(KEY, 2000))
    jit.density_code.clear()
    pvalue = stats.binomtest(int((draws < 0.01).sum()), draws.size, 0.03 / 1.02).pvalue
    assert (pvalue > 1e-5) == thinning
