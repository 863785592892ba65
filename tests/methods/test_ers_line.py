"""The default method in one dimension: right or loud."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs import Status
from tests.checks import FALSE_ALARM, assert_follows
from tests.compiling import optimised_jit
from tests.targets import FAILING, HARD, LINE, LOG_CONCAVE, N


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LOG_CONCAVE | HARD)
def test_draws_evidence_and_rate(name):
    result = LINE.sample(name)
    LINE.cases[name].verify(result)
    assert result.acceptance_rate >= LINE.cases[name].rate


def test_nan_beside_the_mass_warns_with_a_point():
    with pytest.warns(RuntimeWarning, match=r"NaN at x = -\d") as caught:
        result = LINE.sample("nan")
    assert caught[0].filename.endswith("targets.py")
    LINE.cases["nan"].verify(result)


@pytest.mark.parametrize("name", FAILING)
def test_failures_are_loud(name):
    status = FAILING[name].answer
    with pytest.raises(jaxrs.SamplingError, match=status.name) as caught:
        LINE.sample(name)
    assert status.message in str(caught.value)
    assert caught.value.result.status == status
    assert np.isnan(caught.value.result.samples).all()


def test_a_spent_budget_keeps_its_draws():
    with pytest.raises(jaxrs.SamplingError, match="max_evals") as caught:
        LINE.sample("cauchy", max_evals=30_000)
    result = caught.value.result
    count = int(result.num_draws)
    assert result.status == Status.MAX_EVALS and result.num_evals <= 30_000
    assert_follows(result.samples[:count], stats.cauchy.cdf)
    assert np.isnan(result.samples[count:]).all()
    LINE.cases["cauchy"].verify(jaxrs.draw(jax.random.key(1), result.sampler, N))


@pytest.mark.slow
def test_small_calls_are_unbiased():
    pooled = np.concatenate([LINE.sample("step", 5, seed).samples for seed in range(200)])
    assert stats.kstest(pooled, HARD["step"].answer).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_a_few_draws_from_each_of_many_densities():
    def one_lane(key, shape):
        def gamma(x, shape):
            return (shape - 1) * jnp.log(x) - x

        return jaxrs.sample(key, gamma, 2, lower=0, args=(shape,)).samples

    shapes = np.geomspace(0.3, 300, 1000)
    draws = optimised_jit(jax.vmap(one_lane))(jax.random.split(jax.random.key(0), 1000), shapes)
    assert_follows(draws, stats.gamma(shapes[:, None]).cdf)


@pytest.mark.slow
def test_one_key_and_sampler_give_the_same_draws_eagerly_and_under_jit():
    sampler = jaxrs.fit(jax.random.key(0), lambda x: -abs(x))

    def run(key):
        return jaxrs.draw(key, sampler, 2000).samples

    key = jax.random.key(1)
    np.testing.assert_allclose(run(key), jax.jit(run)(key), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("shortfall", [0.3, 3.0])
def test_a_bound_that_is_too_low_is_raised_and_not_clipped(shortfall):
    sampler = LINE.sample("step").sampler
    spoiled = sampler.replace(log_bound=sampler.log_bound - shortfall)
    result = jaxrs.draw(jax.random.key(1), spoiled, N)
    assert result.num_violations > 0
    HARD["step"].verify(result)


def test_the_summary_names_the_figures():
    result = LINE.sample("normal")
    for part in ("OK", "empirical", f"{int(result.num_evals):,}", "0.91", "bound violations"):
        assert part in repr(result)


def test_no_draws():
    assert LINE.sample("normal", 0).samples.shape == (0,)


@pytest.mark.slow
def test_under_jit_and_vmap_a_bad_lane_spoils_no_other():
    zoo = type(LINE)(None, FAILING, {name: HARD[name] for name in ("cauchy", "step")})
    cases = list(zoo.cases.values())

    def one_lane(key, which, lower, upper):
        return jaxrs.sample(key, zoo.logdensity, 20_000, lower=lower, upper=upper, args=(which,))

    result = jax.jit(jax.vmap(one_lane))(
        jax.random.split(jax.random.key(0), len(cases)),
        jnp.arange(len(cases)),
        jnp.array([case.lower for case in cases], float),
        jnp.array([case.upper for case in cases], float),
    )
    for lane, case in enumerate(cases):
        own = jax.tree.map(lambda leaf, lane=lane: leaf[lane], result)
        if isinstance(case.answer, Status):
            assert own.status == case.answer and np.isnan(own.samples).all()
        else:
            case.verify(own.check())
    with pytest.raises(jaxrs.SamplingError, match=rf"run \[0\]; {len(FAILING)} failed"):
        result.check()


@pytest.mark.slow
def test_under_jit_and_vmap_a_spent_budget_spoils_no_other_lane():
    fitted = LINE.sample("step").sampler

    def one_lane(key, slack):
        loose = fitted.replace(log_bound=fitted.log_bound + slack)
        return jaxrs.draw(key, loose, 20_000, max_evals=50_000)

    result = jax.jit(jax.vmap(one_lane))(jax.random.split(jax.random.key(1)), jnp.array([2.0, 0]))
    assert list(result.status) == [Status.MAX_EVALS, Status.OK]
    assert (result.num_evals <= 50_000).all()
    count = int(result.num_draws[0])
    assert count < 20_000 and np.isnan(result.samples[0, count:]).all()
    assert_follows(result.samples[0, :count], HARD["step"].answer)
    assert_follows(result.samples[1], HARD["step"].answer)
    with pytest.raises(jaxrs.SamplingError, match=r"MAX_EVALS.*run \[0\]; 1 failed"):
        result.check()
