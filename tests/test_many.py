"""`sample_many`. Most tests share one density, whose data pick its shape, and so one program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from jaxrs import Status
from jaxrs.domains import Integer, Real
from jaxrs.many import chunks, sampling
from tests.checks import (
    assert_evidence,
    assert_follows,
    assert_uniform,
    assert_within,
    grid_cdf,
    jittered,
)
from tests.targets import unread

KEY, N = jax.random.key(0), 1000
LOG_MASS = np.log(2 * np.pi)


@unread
def shapes(x, centre, second, ripple, edge):
    """A normal: perhaps with a second far away, cut into spikes, or NaN to the left of a line."""
    both = jnp.stack([x - centre, x - centre - 40])
    log_f = jax.nn.logsumexp(-(both**2).sum(1) / 2, b=jnp.stack([1 - second, second]))
    return log_f + ripple * (jnp.cos(6 * x) - 1).sum() + jnp.where(x[0] < edge, jnp.nan, 0)


def run(centres, second=0.0, ripple=0.0, edge=-np.inf, key=KEY, **options):
    data = np.broadcast_arrays(*map(np.float32, (centres, second, ripple, edge)))
    return jaxrs.sample_many(key, shapes, N, dim=2, args=tuple(data), **options)


def lane(result, index):
    return jax.tree.map(lambda leaf: leaf[index], result)


CENTRES = np.linspace(-50, 50, 21)


@functools.cache
def normals():
    return run(CENTRES)


@pytest.mark.slow
def test_each_lane_has_its_own_draws_and_evidence():
    result = normals()
    assert result.samples.shape == (21, N, 2) and result.sampler is None
    assert_follows((result.samples - CENTRES[:, None, None]).reshape(-1, 2), special.ndtr)
    assert_within(result.log_evidence, LOG_MASS, result.log_evidence_se)
    assert not result.doubtful.any() and result.explain(3) == "" and result.check() is result
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(result)) < 1.01 * result.samples.nbytes


@pytest.mark.slow
def test_a_key_fixes_the_result_and_a_data_set_does_not_depend_on_the_others():
    np.testing.assert_array_equal(run(CENTRES[:6]).samples, normals().samples[:6])
    assert (run(CENTRES[:2], key=jax.random.key(1)).samples != normals().samples[:2]).mean() > 0.99


@pytest.mark.slow
def test_equal_data_sets_are_independent():
    assert_uniform(special.ndtr(np.float64(run(np.zeros(6)).samples[..., 0].T)))


@pytest.mark.slow
def test_new_data_compile_nothing(caplog):
    normals()
    with jax.log_compiles():
        run(CENTRES + 1)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_second_mode_in_one_lane():
    second = np.where(np.arange(10) == 7, 0.3, 0)
    far = run(np.zeros(10), second).samples[..., 0] > 20
    assert_within(far.mean(1), second, np.sqrt(second * (1 - second) / N) + 1e-9)


@pytest.mark.slow
def test_a_data_set_can_be_used_alone():
    one = lane(normals(), 20)
    assert_evidence(one, LOG_MASS)
    assert_within(one.expect(lambda x: x[0]), 50, N**-0.5)
    assert one.modes is None and "OK" in repr(one) and one.check() is one
    with pytest.raises(ValueError, match="keeps no samplers"):
        jaxrs.plot(one)


@pytest.mark.slow
def test_a_data_set_with_bad_data_fails_alone():
    centres = np.where(np.arange(21) == 4, np.nan, CENTRES)
    with pytest.warns(RuntimeWarning, match="1 of 21 data sets failed.*1 with NO_MASS") as caught:
        result = run(centres)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.flatnonzero(result.status).tolist() == [4]
    assert np.isnan(result.samples[4]).all() and np.isnan(result.log_evidence[4])
    np.testing.assert_array_equal(result.samples[5:], normals().samples[5:])
    assert result.explain(4).startswith("In this data set, args[0] holds NaN. NO_MASS")
    assert "OK in 20, NO_MASS in 1" in repr(result) and "nan" not in repr(result)
    with pytest.raises(jaxrs.SamplingError, match=r"NO_MASS.*run \[4\]"):
        result.check()


@pytest.mark.slow
def test_the_budget_is_for_each_data_set():
    with pytest.warns(RuntimeWarning, match="2 with MAX_EVALS"):
        result = run(np.zeros(2), max_evals=1000)
    assert not result.num_evals.any() and "at least" in result.explain(0)
    with pytest.warns(RuntimeWarning, match="2 with MAX_EVALS"):
        result = run(np.zeros(2), max_evals=7000)
    assert ((result.num_evals > 0) & (result.num_evals < 14_000)).all()
    assert not run(CENTRES, max_evals=40_000).status.any()


@pytest.mark.slow
def test_a_hard_data_set_gets_more_effort_unless_quick_is_asked_for():
    ripple = np.array([0, 1000.0])
    with pytest.warns(RuntimeWarning, match="1 with NEEDS_EFFORT"):
        quick = run(np.zeros(2), ripple=ripple, method=jaxrs.ERS(effort="quick"))
    result = run(np.zeros(2), ripple=ripple)
    assert quick.status.tolist() == [Status.OK, Status.NEEDS_EFFORT] and not result.status.any()
    assert result.num_evals[1] > quick.num_evals[1]
    cdf = grid_cdf(lambda x: 1000 * np.cos(6 * x) - x**2 / 2, np.linspace(-8, 8, 200_001))
    assert_follows(result.samples[1], cdf)


@pytest.mark.slow
def test_a_doubt_is_kept_for_its_lane():
    with pytest.warns(RuntimeWarning, match="1 of 3 data sets are doubtful.*NaN at x"):
        result = run(np.zeros(3), edge=[-np.inf, -0.5, -np.inf])
    assert result.doubtful.tolist() == [False, True, False] and "1 doubtful" in repr(result)
    with pytest.warns(RuntimeWarning, match=r"NaN at x.*run \[1\]"):
        result.check()


@pytest.mark.slow
def test_vmapped_data_sets_that_are_cut_short_go_again(gpus, monkeypatch):
    sizes, in_chunks = [], chunks.in_chunks

    def counted(one, shared, own, waiting, *rest):
        sizes.append(len(waiting))
        return in_chunks(one, shared, own, waiting, *rest)

    second = np.arange(8) % 2 / 2
    whole = run(CENTRES[:8], second)
    monkeypatch.setattr(chunks, "in_chunks", counted)
    monkeypatch.setattr(sampling, "_FIRST_BUDGET", (int(np.median(whole.num_evals)), 0))
    np.testing.assert_array_equal(run(CENTRES[:8], second).samples, whole.samples)
    assert len(sizes) == 2 and 0 < sizes[1] < 8
    assert_follows((whole.samples[::2] - CENTRES[:8:2, None, None]).reshape(-1, 2), special.ndtr)


@pytest.mark.slow
def test_in_axes_another_method_and_a_progress_bar(capsys):
    def gamma(x, data, rate):
        return (data["shape"].sum() - 1) * jnp.log(x) - rate * x

    shape = np.array([[1.0, 2, 3], [1, 3, 9]])
    options = {"lower": 0, "in_axes": (1, None), "method": jaxrs.ARS(), "progress": True}
    result = jaxrs.sample_many(KEY, gamma, N, args=({"shape": shape}, 2.0), **options)
    assert_follows(result.samples.T, stats.gamma(shape.sum(0), scale=0.5).cdf)
    assert result.guarantee == "assumed" and "3/3" in capsys.readouterr().err


@pytest.mark.slow
def test_a_domain_with_an_integer():
    def logdensity(p, rate):
        return jax.scipy.stats.poisson.logpmf(p["count"], rate) - p["scale"] / rate

    rate = np.array([0.5, 4, 60])
    domain = {"count": Integer(0), "scale": Real(0)}
    result = jaxrs.sample_many(KEY, logdensity, N, domain=domain, args=rate)
    assert_uniform(jittered(result.samples["count"].T, stats.poisson(rate).cdf))
    assert_follows(result.samples["scale"].T, stats.expon(scale=rate).cdf)
    assert_within(result.log_evidence, np.log(rate), result.log_evidence_se)


@pytest.mark.slow
def test_a_numpy_density_keeps_its_float64_data():
    times = 2.4e6 + np.array([0.01, 0.07])
    logdensity = jaxrs.from_numpy(lambda x, time: -((x - (time - 2.4e6)) ** 2) / 2e-4)
    result = jaxrs.sample_many(KEY, logdensity, N, args=times)
    assert_follows(result.samples.T, stats.norm([0.01, 0.07], 0.01).cdf)


@pytest.mark.slow
def test_a_numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    def model(counts, shape):
        rate = numpyro.sample("rate", dist.Gamma(shape, 0.5))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    counts = np.random.default_rng(0).poisson([[1], [0.1], [3], [200]], (4, 6))
    with pytest.warns(RuntimeWarning, match=r"1 of 4 data sets failed.*model_args\[1\] holds NaN"):
        result = jaxrs.interop.sample_numpyro_many(KEY, model, N, (counts, np.r_[np.nan, 2, 2, 2]))
    rate, wait = (result.samples[name][1:] for name in ("rate", "wait"))
    assert_follows(rate.T, stats.gamma(2 + counts[1:].sum(1), scale=1 / 6.5).cdf)
    np.testing.assert_allclose(wait * rate, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("args", "in_axes", "message"),
    [
        ((np.zeros(3), np.zeros((4, 2))), 0, r"args\[0\] has 3, args\[1\] has 4"),
        ((np.zeros(3), 2.0), 0, r"args\[1\] has shape \(\).*None in `in_axes`"),
        ((np.zeros(3), 2.0), (0, None, 0), "does not match the 2 `args`"),
        ((np.zeros(3), 2.0), None, "no data sets"),
        ((np.zeros(0), 2.0), (0, None), "no data sets"),
    ],
)
def test_mismatched_data_sets_are_refused_before_the_density_is_traced(args, in_axes, message):
    with pytest.raises(ValueError, match=message):
        jaxrs.sample_many(KEY, pytest.fail, N, args=args, in_axes=in_axes)


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_derivative_is_an_error(closed_over):
    def evidence(a):
        args = np.ones(2) if closed_over else a * jnp.ones(2)
        return jaxrs.sample_many(KEY, lambda x, b: -a * b * x**2, N, args=args).log_evidence[0]

    with pytest.raises(TypeError, match=r"no derivative.*jax\.vmap"):
        jax.grad(evidence)(1.0)
