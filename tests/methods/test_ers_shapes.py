"""The default method on shapes that no mixture can take."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from bench import hard_targets
from bench.hard import mass_above_bound
from jaxrs.domains import Integer, Real
from tests.checks import assert_evidence, assert_follows, assert_within
from tests.methods.test_ers_posteriors import funnel, normals
from tests.targets import Case, unread

pytestmark = pytest.mark.slow

KEY, N = jax.random.key(0), 10_000
SHAPES = {
    "wells": hard_targets.tilted_wells(12),
    "coupled wells": hard_targets.tilted_wells(12, coupling=0.8),
    "shells": hard_targets.Shells(12),
    "seams": hard_targets.seams(12),
    "ridge": hard_targets.rosenbrock(12),
}


@functools.cache
def drawn(name):
    return jaxrs.sample(KEY, SHAPES[name].logdensity, N, **SHAPES[name].problem)


def verify(target, result):
    assert_follows(result.samples, target.to_uniform)
    assert_evidence(result, target.log_evidence)


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape(name):
    result = drawn(name)
    verify(SHAPES[name], result)
    assert result.sampler.proposal.use_flow
    assert result.acceptance_rate > 0.01


def test_modes_too_many_to_list_are_said_to_be():
    result = drawn("wells")
    assert not result.modes.complete and result.modes.shares.sum() < 1
    assert "more than 32" in repr(result)


def test_the_proposal_is_saved_and_draws_under_jit_and_on_a_mesh(tmp_path):
    target, sampler = SHAPES["wells"], drawn("wells").sampler
    jaxrs.save(tmp_path / "wells.npz", sampler)
    loaded = jaxrs.load(tmp_path / "wells.npz", target.logdensity)
    first, second = (jaxrs.draw(KEY, each, N) for each in (sampler, loaded))
    np.testing.assert_array_equal(first.samples, second.samples)
    verify(target, jax.jit(jaxrs.draw, static_argnums=2)(KEY, loaded, N).check())
    verify(target, jaxrs.draw(KEY, loaded, N, mesh=jax.make_mesh((1,), ("draws",))))


def test_a_longer_draw_adapts_again_rather_than_warn():
    target, sampler = SHAPES["coupled wells"], drawn("coupled wells").sampler
    assert 10 * N * drawn("coupled wells").mass_above_bound > 3
    result = jaxrs.draw(KEY, sampler, 10 * N)
    assert_evidence(result, target.log_evidence)
    assert result.sampler.state.rounds > sampler.state.rounds


def test_it_takes_over_under_jit():
    target = hard_targets.rosenbrock(11)
    run = jax.jit(lambda key: jaxrs.sample(key, target.logdensity, 3000, **target.problem))
    result = run(KEY).check()
    verify(target, result)
    assert result.sampler.proposal.use_flow


def test_indicators_beside_weights():
    """Spike and slab: the evidence of each choice of columns is a normal's."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 6))
    y = x @ [0.9, 0, 0.25, 0, -0.6, 0] + 0.5 * rng.normal(size=40)

    def logdensity(p):
        fit = jax.scipy.stats.norm.logpdf(y, x @ (p["on"] * p["weight"]), 0.5)
        return fit.sum() + jax.scipy.stats.norm.logpdf(p["weight"]).sum()

    choices = np.array(list(itertools.product([0, 1], repeat=6)))
    spreads = [(x * on) @ (x * on).T + np.eye(40) / 4 for on in choices]
    logs = [stats.multivariate_normal(cov=spread).logpdf(y) for spread in spreads]
    domain = {"on": Integer(0, 1, (6,)), "weight": Real(shape=(6,))}
    result = jaxrs.sample(KEY, logdensity, N, domain=domain)
    shares = special.softmax(logs) @ choices
    assert_evidence(result, special.logsumexp(logs))
    assert_within(result.samples["on"].mean(0), shares, np.sqrt((shares * (1 - shares) + 1e-4) / N))
    assert result.acceptance_rate > 0.01


@pytest.mark.parametrize(
    "target", [hard_targets.Horseshoe(), SHAPES["ridge"]], ids=["neck", "ridge"]
)
def test_the_mass_above_the_bound_is_not_understated(target):
    exact, n = target.draw(np.random.default_rng(0), 2**16), 1000
    keys = jax.random.split(KEY, 2)
    results = [jaxrs.sample(key, target.logdensity, n, **target.problem) for key in keys]
    true = np.mean([mass_above_bound(result.sampler, exact) for result in results])
    assert np.mean([result.mass_above_bound for result in results]) > true / 3
    assert n * true < 1.5


def test_modes_that_neither_the_table_nor_the_proposal_holds_give_a_warning():
    rng = np.random.default_rng(0)
    case = normals(rng.uniform(-8, 8, (60, 12)), np.full(60, 0.4), np.full(60, 1 / 60))
    with pytest.warns(RuntimeWarning, match="more modes than the search can keep"):
        jaxrs.sample(KEY, case.logdensity, 1000, dim=12)


def test_a_refusal_names_the_neck_that_it_saw(x64):
    with pytest.raises(
        jaxrs.SamplingError, match=r"rate of \d.*narrow neck.*non-centred"
    ) as caught:
        jaxrs.sample(KEY, funnel(12, 6.0).logdensity, N, dim=12)
    assert caught.value.result.num_draws == 0
    assert caught.value.result.num_evals < 3e6


def test_a_refusal_for_want_of_budget_blames_no_shape_and_keeps_the_evidence():
    case = normals([np.zeros(12)], [1.0], [1.0])
    with pytest.raises(jaxrs.SamplingError, match="and the log evidence") as caught:
        jaxrs.sample(KEY, unread(case.logdensity), 10**6, dim=12, max_evals=100_000)
    assert not any(word in str(caught.value) for word in ("neck", "ridge", "modes"))
    assert_evidence(caught.value.result, 0)


@pytest.mark.parametrize("seed", range(2))
def test_a_pole_along_a_slanted_edge(seed):
    def dirichlet(x):
        return jnp.where(x.sum() < 1, -(jnp.log(x).sum() + jnp.log1p(-x.sum())) / 2, -jnp.inf)

    def to_uniform(x):
        return np.c_[x[:, 0] ** 0.5, stats.arcsine.cdf(x[:, 1] / (1 - x[:, 0]))]

    result = jaxrs.sample(jax.random.key(seed), dirichlet, 10_000, lower=0, upper=1, dim=2)
    Case(dirichlet, to_uniform, 0, 1, log_evidence=np.log(2 * np.pi)).verify(result)
    assert result.acceptance_rate > 0.05


@pytest.mark.parametrize(("penalty", "slope"), [(-1e30, 1.0), (-1e30, 0.0), (-1e6, 1.0)])
def test_a_huge_penalty_is_a_wall(penalty, slope):
    def simplex(x, penalty, slope):
        return jnp.where(x.sum() < 1, 0.0, penalty * x.sum() ** slope)

    def to_uniform(x):
        left = 1 - (x.cumsum(1) - x)
        return stats.beta.cdf(x / left, 1, np.arange(6, 0, -1))

    result = jaxrs.sample(KEY, simplex, N, lower=0, upper=1, dim=6, args=(penalty, slope))
    Case(simplex, to_uniform, 0, 1, log_evidence=-special.gammaln(7)).verify(result)
