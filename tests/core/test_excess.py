"""The estimate of the mass above the bound, on ratios whose law is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxrs.core.excess import WALKED, RatioTail

PROPOSALS, RUNS = 20_000, 300


def pareto(index):
    """Ratios of mean 1, as log draws and as the true mass above a bound."""
    least = 1 - index

    def mass_above(bound):
        return (least / bound) ** (1 / index) * bound * index / (1 - index)

    return lambda rng, size: np.log(least) + index * rng.exponential(size=size), mass_above


def shifted_normal(shift):
    """A normal proposal for a normal target that lies `shift` away."""

    def mass_above(bound):
        edge = np.log(bound) / shift + shift / 2
        return special.ndtr(shift - edge) - bound * special.ndtr(-edge)

    return lambda rng, size: shift * rng.normal(size=size) - shift**2 / 2, mass_above


def rescaled_normal(scale, dim):
    """A standard normal proposal for one that is `scale` times as wide."""
    slope = (1 - scale**-2) / 2

    def mass_above(bound):
        edge = (np.log(bound) + dim * np.log(scale)) / slope
        beyond = stats.chi2(dim).sf if scale > 1 else stats.chi2(dim).cdf
        return beyond(edge / scale**2) - bound * beyond(edge)

    return lambda rng, size: slope * rng.chisquare(dim, size) - dim * np.log(scale), mass_above


@jax.jit
@jax.vmap
def tails(log_ratios):
    tail = RatioTail.empty(jnp.zeros(()))
    for block in log_ratios.reshape(2, -1):
        tail = tail.extended(block, len(block))
    return tail


LAWS = {
    "light Pareto": pareto(0.1),
    "heavy Pareto": pareto(0.5),
    "log-normal": shifted_normal(1.0),
    "too narrow in 30-D": rescaled_normal(1.15, 30),
    "too wide in 30-D": rescaled_normal(0.85, 30),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_estimate_is_right_on_average_or_errs_high(name):
    draw, truth = LAWS[name]
    log_ratios = draw(np.random.default_rng(0), (RUNS, PROPOSALS))
    top = log_ratios.max(1)
    estimates = jax.vmap(RatioTail.mass_above)(tails(log_ratios), top)
    # The true mass varies by about its mean, so over 300 runs 0.7 is five standard errors under 1.
    assert 0.7 < np.mean(estimates) / truth(np.exp(top)).mean() < 2.5


def walked(log_ratio, log_mass, draws):
    """A light tail of ratios up to 1, after a walk on which every particle stopped in one place."""
    tail = RatioTail.empty(jnp.zeros(())).extended(jnp.linspace(-0.1, 0, 100), 1e6)
    trail = jnp.full(WALKED, log_ratio), jnp.full(WALKED, log_mass - np.log(WALKED))
    return tail.with_walk(*trail, 0.0, draws)


def test_what_particles_find_is_reported_until_the_bound_covers_it():
    tail = jax.jit(walked)(3.0, np.log(0.01), 1e4)
    assert tail.mass_above(0.0) > 0.01 * -np.expm1(-3)
    assert tail.covering_bound(1e4) == 3
    assert jax.jit(walked)(0.01, np.log(1e-4), 1e4).mass_above(0.0) < 1e-5


def test_after_a_new_region_it_takes_two_walks_that_find_nothing_to_end_a_fit():
    tail, nothing = walked(3.0, np.log(0.01), 1e4), jnp.full((2, WALKED), -jnp.inf)
    for _ in range(2):
        assert tail.needs_another_walk(1e4)
        tail = tail.with_walk(*nothing, 0.0, 1e4)
    assert not tail.needs_another_walk(1e4)
    np.testing.assert_allclose(tail.mass_above(3.0), 1e-4, rtol=1e-6)
    assert not walked(0.01, np.log(1e-4), 1e4).needs_another_walk(1e4)


def test_an_evidence_is_kept_only_if_it_is_sound():
    tail, even = jax.jit(walked)(-1.0, -5.0, 1e4), jnp.zeros(2500)
    assert tail.judged(even, 0.0).log_evidence_se == pytest.approx(0.02, rel=1e-3)
    assert np.isnan(tail.judged(even.at[0].set(8), 0.0).log_evidence_se)
    assert np.isnan(jax.jit(walked)(3.0, -2.0, 1e4).judged(even, 0.0).log_evidence_se)


def test_a_tail_with_no_mean_is_not_taken_for_a_light_one():
    log_ratios = 1.5 * np.random.default_rng(2).exponential(size=(RUNS, PROPOSALS))
    log_ratios -= special.logsumexp(log_ratios, 1, keepdims=True) - np.log(PROPOSALS)
    estimates = jax.vmap(RatioTail.mass_above)(tails(log_ratios), log_ratios.max(1))
    assert np.median(estimates) > 0.5
