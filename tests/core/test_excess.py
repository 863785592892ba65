"""The estimate of the mass above the bound, on ratios whose law is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxrs.core.excess import RatioTail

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


@pytest.mark.parametrize("name", ["light Pareto", "log-normal", "too wide in 30-D"])
def test_a_safe_bound_holds_for_far_more_draws_than_were_seen(name):
    """For the tails that it extends in full: those of index 0.3 or less."""
    (draw, truth), draws = LAWS[name], 1e7
    log_ratios = draw(np.random.default_rng(1), (RUNS, PROPOSALS))
    top = log_ratios.max(1)
    safe = jax.vmap(RatioTail.safe_bound, (0, 0, None))(tails(log_ratios), top, draws)
    assert draws * truth(np.exp(top)).mean() > 100
    assert draws * np.median(truth(np.exp(np.asarray(safe, np.float64)))) < 3


def test_a_tail_with_no_mean_is_not_taken_for_a_light_one():
    log_ratios = 1.5 * np.random.default_rng(2).exponential(size=(RUNS, PROPOSALS))
    log_ratios -= special.logsumexp(log_ratios, 1, keepdims=True) - np.log(PROPOSALS)
    estimates = jax.vmap(RatioTail.mass_above)(tails(log_ratios), log_ratios.max(1))
    assert np.median(estimates) > 0.5
