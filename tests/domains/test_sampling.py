"""Draws on domains, against closed forms. `tests.checks` states the rates of false alarms."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from matplotlib import pyplot
from scipy import special, stats

import jaxrs
from jaxrs import Status
from jaxrs.domains import Integer, Ordered, Real, Simplex
from tests.checks import assert_evidence, assert_follows, assert_uniform, jittered

KEY, N, SRS = jax.random.key(0), 20_000, jaxrs.SRS()
BLANK = np.iinfo(np.int32).min
MIXED = {"cuts": Ordered(2, 0, 1), "heads": Integer(0, 4), "weights": Simplex(3)}


def mixed(p, power):
    return jstats.binom.logpmf(p["heads"], 4, 0.3) + power * jnp.log(p["weights"][0])


def mixed_to_uniform(p):
    (low, high), (first, second, _) = (np.asarray(p[k], float).T for k in ("cuts", "weights"))
    heads = jittered(p["heads"], stats.binom(4, 0.3).cdf)
    return np.c_[low / high, high**2, heads, stats.beta(2, 2).cdf(first), second / (1 - first)]


@pytest.fixture(scope="module")
def result():
    return jaxrs.sample(KEY, mixed, N, domain=MIXED, args=(1.0,), method=SRS)


def test_every_kind_at_once(result):
    assert_uniform(mixed_to_uniform(result.samples))
    assert_evidence(result, np.log(1 / 2 / 6))
    assert result.samples["heads"].dtype == np.int32 and "heads: int32[20000]" in repr(result)
    assert result.expect(lambda p: p["heads"]) == pytest.approx(result.samples["heads"].mean())


@pytest.mark.slow
def test_a_fitted_sampler_streams_and_steps(result):
    assert_uniform(mixed_to_uniform(next(jaxrs.stream(KEY, result.sampler, N))))
    _, batches = jax.lax.scan(
        lambda s, k: jaxrs.step(k, s), result.sampler, jax.random.split(KEY, 40)
    )
    assert_uniform(mixed_to_uniform(jax.tree.map(lambda x: x[batches.accepted], batches.proposals)))


def test_a_file_holds_the_domain(result, tmp_path):
    jaxrs.save(tmp_path / "file", result.sampler)
    pair = (
        jaxrs.draw(KEY, s, N).samples
        for s in (result.sampler, jaxrs.load(tmp_path / "file", mixed))
    )
    jax.tree.map(np.testing.assert_array_equal, *pair)
    with pytest.raises(ValueError, match=r"changed.*'heads'"):
        jaxrs.load(tmp_path / "file", mixed, args=(2.0,))
    with pytest.raises(ValueError, match="another domain"):
        jaxrs.load(tmp_path / "file", mixed, domain=MIXED | {"heads": Integer(0, 5)})


@pytest.mark.slow
def test_a_container_that_a_file_cannot_hold_is_asked_for(tmp_path):
    domain = collections.namedtuple("Point", "k")(Integer(0, 4))
    jaxrs.save(tmp_path / "file", jaxrs.init(KEY, lambda p: 0.0, domain=domain, method=SRS))
    with pytest.raises(ValueError, match="as `domain=`"):
        jaxrs.load(tmp_path / "file", lambda p: 0.0)
    sampler = jaxrs.load(tmp_path / "file", lambda p: 0.0, domain=domain)
    assert set(jaxrs.draw(KEY, sampler, N).samples.k.tolist()) == set(range(5))


def test_plots_and_arviz_use_the_names(result):
    assert set(result.to_arviz().posterior.data_vars) == set(MIXED)
    assert {"cuts[1]", "heads"} < {axes.get_xlabel() for axes in jaxrs.plot(result).axes}
    count = jaxrs.sample(KEY, lambda p: jnp.log(p["k"]), N, domain={"k": Integer(1, 4)}, method=SRS)
    (axes,) = jaxrs.plot(count).axes
    heights = [bar.get_height() for bar in axes.patches]
    np.testing.assert_allclose(
        [heights, axes.lines[0].get_ydata()], [[0.1, 0.2, 0.3, 0.4]] * 2, atol=0.02
    )
    assert axes.get_xlabel() == "k"
    pyplot.close("all")


@pytest.mark.slow
def test_bounds_are_data_and_a_failed_lane_is_blank():
    def run(domain):
        return jaxrs.sample(KEY, lambda k: 0.0, 2000, domain=domain, method=SRS)

    lower = np.array([-3, 2**31 - 8, 5], np.int32)
    result = jax.jit(jax.vmap(run))(Integer(lower, lower + np.array([6, 6, -1], np.int32)))
    assert result.status.tolist() == [Status.OK, Status.OK, Status.BAD_DOMAIN]
    assert [set((result.samples[i] - lower[i]).tolist()) for i in (0, 1)] == [set(range(7))] * 2
    assert (result.samples[2] == BLANK).all()
    assert np.isnan(jax.vmap(lambda r: r.expect(abs))(result)).tolist() == [False, False, True]


def test_no_integer_is_skipped_where_floats_are_sparse():
    def run(even):
        problem = {"domain": Integer(-(2**30), 2**30 - 1), "args": even, "method": SRS}
        return jaxrs.sample(KEY, lambda k, even: even * (k % 2 == 0), 10 * N, **problem)

    k = np.asarray(run(0.0).samples)
    assert_uniform(np.c_[(k + 2.0**30) / 2**31, jittered(k % 256, stats.randint(0, 256).cdf)])
    # Repeats are Poisson with mean 9.3, so over 30 once in 10^7. Floats alone give hundreds.
    assert len(k) - len(np.unique(k)) <= 30
    with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION"):
        run(-1.0)  # near 0, every proposal is even


def test_a_numpy_density_gets_the_structure():
    def logdensity(p):
        assert p["k"].dtype == np.int64
        return stats.binom.logpmf(p["k"], 4, p["p"])

    domain = {"k": Integer(0, 4), "p": Real(0, 1)}
    p = jaxrs.sample(KEY, jaxrs.from_numpy(logdensity), N, domain=domain, method=SRS).samples
    k = np.asarray(p["k"])
    assert_uniform(
        np.c_[jittered(k, stats.randint(0, 5).cdf), stats.beta(k + 1, 5 - k).cdf(p["p"])]
    )


def two_poissons(k):
    return jnp.logaddexp(jstats.poisson.logpmf(k, 3.0), jstats.poisson.logpmf(k, 200.0))


WIDE = np.arange(-100, 100)
COUNTS = {
    "two modes": (
        two_poissons,
        Integer(0),
        lambda k: stats.poisson.cdf(k[:, None], [3, 200]).mean(1),
        np.log(2),
    ),
    "squares": (
        lambda k: -((k - 3) ** 2) / 8,
        Integer(),
        lambda k: special.softmax(-((WIDE - 3) ** 2) / 8).cumsum()[k - WIDE[0]],
        np.log(8 * np.pi) / 2,
    ),
    "zipf": (
        lambda k: -1.5 * jnp.log(k),
        Integer(1),
        lambda k: 1 - special.zeta(1.5, k + 1.0) / special.zeta(1.5),
        np.log(special.zeta(1.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, None) for name in COUNTS),
        ("squares", jaxrs.OSStar()),
        ("two modes", jaxrs.OSStar()),
    ],
    ids=str,
)
def test_unbounded_counts(name, method):
    logdensity, domain, cdf, log_evidence = COUNTS[name]
    result = jaxrs.sample(KEY, logdensity, 5 * N, domain=domain, method=method)
    assert_uniform(jittered(result.samples, cdf))
    assert_evidence(result, log_evidence)


def dirichlet(weights, concentration):
    return (concentration - 1) * jnp.log(weights).sum()


@pytest.mark.slow
def test_small_concentrations_until_weights_underflow():
    def run(concentration):
        return jaxrs.sample(
            KEY, dirichlet, N, domain=Simplex(2), args=concentration, method=jaxrs.ARS()
        )

    result = run(0.15)
    assert_follows(result.samples.min(1), lambda w: 2 * stats.beta(0.15, 0.15).cdf(w))
    assert_evidence(result, special.betaln(0.15, 0.15))
    with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION") as caught:
        run(0.05)  # 1.3% of the mass has a weight under the least float
    assert caught.value.result.num_draws == 0 and np.isnan(caught.value.result.samples).all()


@pytest.mark.slow
@pytest.mark.parametrize(("power", "status"), [(1.25, "LOW_PRECISION"), (1.0, "NOT_INTEGRABLE")])
def test_mass_beyond_the_last_integer_fails_the_run(power, status):
    with pytest.raises(jaxrs.SamplingError, match=status) as caught:
        jaxrs.sample(KEY, lambda k, a: -a * jnp.log(k), 10, domain=Integer(1), args=power)
    assert (caught.value.result.samples == BLANK).all()


@pytest.mark.slow
def test_starts_lead_to_a_hidden_count():
    def logdensity(p):
        return jnp.logaddexp(-1.0 * p["k"], jnp.where(p["k"] == 4321, 0.0, -jnp.inf))

    result = jaxrs.sample(KEY, logdensity, N, domain={"k": Integer(0)}, starts={"k": [4321]})
    assert_evidence(result, np.log(1 + 1 / (1 - np.exp(-1))))


@pytest.mark.slow
def test_integers_of_64_bits(x64):
    result = jaxrs.sample(KEY, lambda k: 0.0, N, domain=Integer(0, 2**62 - 1), method=SRS)
    k = np.asarray(result.samples)
    assert_uniform(np.c_[k / 2.0**62, jittered(k % 1024, stats.randint(0, 1024).cdf)])
