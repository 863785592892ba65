"""What every method must do. A new method joins by one line in METHODS."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs import Status, intervals
from tests.checks import assert_follows, assert_sampler_follows
from tests.compiling import optimised_jit, slow_but
from tests.targets import LOG_SQRT_2PI, Case

METHODS = {
    "ERS": (jaxrs.ERS(), "empirical"),
    "ERS.quick": (jaxrs.ERS(effort="quick"), "empirical"),
    "ERS.paper": (jaxrs.ERS.paper(), "empirical"),
    "SRS": (jaxrs.SRS(), "empirical"),
    "ARS": (jaxrs.ARS(), "assumed"),
    "PRS": (jaxrs.PRS(), "empirical"),
    "EPRS": (jaxrs.EPRS(), "empirical"),
    "NNARS": (jaxrs.NNARS(), "empirical"),
    "InverseCDF": (jaxrs.InverseCDF(), "approximate"),
    "OSStar": (jaxrs.OSStar(), "certified"),
    "AStar": (jaxrs.AStar(), "certified"),
}
QUICK = "ERS", "SRS", "ARS", "OSStar"
N = 20_000
KEY = jax.random.key(0)
BOX = {"lower": -1.0, "upper": 3.0}


def every_method(quick=QUICK):
    """Run a test on all methods: on those named in `make test`, and on the rest as slow tests."""
    return pytest.mark.parametrize("name", slow_but(quick, METHODS))


def logdensity(x, mean):
    return -((x - mean) ** 2) / 2


def known(mean, lower=-1.0, upper=3.0):
    log_mass = np.log(np.diff(stats.norm.cdf([lower, upper], mean))[0])
    cdf = stats.truncnorm(lower - mean, upper - mean, mean).cdf
    return Case(logdensity, cdf, lower, upper, log_evidence=LOG_SQRT_2PI + log_mass)


def few(name):
    """The paper's ERS refines for as long as it draws. Only its first test makes all N."""
    return 2000 if name == "ERS.paper" else N


def sample(name, mean=0.5, key=KEY, n=None, **changes):
    options = BOX | {"args": (mean,), "method": METHODS[name][0]} | changes
    return jaxrs.sample(key, logdensity, n or few(name), **options)


@functools.cache
def first_run(name):
    return sample(name)


@every_method()
def test_draws_are_right_and_follow_the_key(name):
    result = first_run(name)
    known(0.5).verify(result if few(name) == N else sample(name, n=N))
    assert result.status is Status.OK and result.guarantee == METHODS[name][1]
    assert result.samples.shape == (few(name),) and result.samples.dtype == np.float32
    np.testing.assert_allclose(result.acceptance_rate, few(name) / result.num_evals, rtol=1e-6)
    np.testing.assert_array_equal(sample(name).samples, result.samples)
    assert (sample(name, key=jax.random.key(1)).samples != result.samples).mean() > 0.99
    more = jaxrs.draw(jax.random.key(2), result.sampler, N)
    known(0.5).verify(more)
    assert more.num_violations == 0 or result.guarantee in ("empirical", "approximate")
    if name not in ("AStar", "ERS.paper"):  # too dear for half a million draws
        assert_sampler_follows(jax.random.key(3), result.sampler, known(0.5).answer, N)


@every_method()
def test_new_args_and_bounds_compile_nothing(name, caplog):
    first_run(name)
    with jax.log_compiles():
        result = sample(name, 2.0, lower=0, upper=4)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
    known(2.0, 0, 4).verify(result)


@every_method()
def test_a_reloaded_sampler_gives_the_same_draws(name, tmp_path):
    sampler = first_run(name).sampler
    jaxrs.save(tmp_path / "sampler.npz", sampler)
    loaded = jaxrs.load(tmp_path / "sampler.npz", logdensity)
    before, after = (jaxrs.draw(KEY, one, few(name)).samples for one in (sampler, loaded))
    np.testing.assert_array_equal(before, after)


@every_method(quick=["ERS", "SRS"])
def test_num_evals_is_true_and_no_point_is_outside_the_box(name):
    seen = []

    def note(x):
        seen.append(np.array(x).ravel())
        return np.ones_like(x)

    def counted(x, mean):
        # As a factor, the callback runs for a gradient alone too.
        shape, x_value = jax.ShapeDtypeStruct((), x.dtype), jax.lax.stop_gradient(x)
        one = jax.pure_callback(note, shape, x_value, vmap_method="expand_dims")
        return one * logdensity(x, mean)

    def bound_fn(lower, upper, mean):
        found = intervals.bound(logdensity, lower[None], upper[None], mean)
        return found.lower, found.upper

    method, guarantee = METHODS[name]
    if guarantee == "certified":
        method = dataclasses.replace(method, bound_fn=bound_fn)
    upper = 3.0 if method.needs_finite_box else np.inf
    n = 2000 if name == "AStar" else few(name)  # it calls back for each draw
    result = jaxrs.sample(KEY, counted, n, lower=-1, upper=upper, args=(0.5,), method=method)
    points = np.concatenate(seen)
    assert result.num_evals == len(points)
    assert ((points >= -1) & (points <= upper)).all()
    seen.clear()
    assert jaxrs.draw(KEY, result.sampler, n).num_evals == sum(map(len, seen))


@every_method(quick=["SRS"])
def test_vmap_over_keys_args_and_bounds_with_bad_lanes(name):
    lanes = [(0.5, -1, 3), (np.nan, -1, 3), (7.0, 5, 8), (0.0, 1, -1)]
    chex.clear_trace_counter()

    @optimised_jit if name == "ERS.paper" else jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def run(key, lane):
        return sample(name, lane[0], key, lower=lane[1], upper=lane[2])

    result = run(jax.random.split(KEY, 4), np.float32(lanes))
    assert list(result.status) == [Status.OK, Status.NO_MASS, Status.OK, Status.BAD_DOMAIN]
    assert np.isnan(result.samples[1::2]).all()
    for lane in (0, 2):
        known(*lanes[lane]).verify(jax.tree.map(lambda leaf, lane=lane: leaf[lane], result))
    assert not run(jax.random.split(KEY, 4), np.float32([lanes[0]] * 4)).status.any()


@every_method(quick=["ARS"])
def test_step_runs_in_scan(name):
    sampler = jaxrs.init(KEY, logdensity, **BOX, args=(0.5,), method=METHODS[name][0])
    keys = jax.random.split(jax.random.key(1), 40)
    scan = functools.partial(jax.lax.scan, lambda sampler, key: jaxrs.step(key, sampler))
    sampler, batches = (optimised_jit(scan) if name == "ERS.paper" else scan)(sampler, keys)
    assert sampler.status == Status.OK
    assert (np.asarray(batches.log_ratio) <= 0).all()
    assert_follows(np.asarray(batches.proposals)[np.asarray(batches.accepted)], known(0.5).answer)


@every_method(quick=["ERS", "SRS"])
def test_a_budget_is_kept_or_refused_and_can_be_raised(name):
    for budget in (10, 300, 3000):
        try:
            result = sample(name, max_evals=budget)
        except jaxrs.SamplingError as error:
            result = error.result
            assert result.status is Status.MAX_EVALS
            known(0.5).verify(jaxrs.draw(KEY, result.sampler, few(name)))
        assert result.num_evals <= 2 * budget
        assert result.sampler.least_evals is None or result.num_evals == 0


@every_method(quick=["SRS"])
def test_on_a_gpus_schedule(name, gpus, tmp_path):
    n, path = few(name), tmp_path / "sampler.npz"
    result = sample(name)
    known(0.5).verify(result)
    assert result.guarantee == METHODS[name][1] and result.samples.devices() == {gpus[0]}
    np.testing.assert_array_equal(sample(name).samples, result.samples)
    jaxrs.save(path, result.sampler)
    known(0.5).verify(jaxrs.draw(jax.random.key(2), jaxrs.load(path, logdensity), n))
    with pytest.raises(jaxrs.SamplingError, match="NO_MASS"):
        sample(name, np.nan)


@every_method(quick=["SRS"])
def test_float64(name, x64):
    result = sample(name)
    assert result.samples.dtype == result.log_evidence.dtype == np.float64
    known(0.5).verify(result)


@every_method(quick=["SRS"])
def test_lowers_for_accelerators(name):
    dim = {"ARS": None, "InverseCDF": None, "ERS": 5}.get(name, 2)  # ERS has all its parts in 5-D
    run = functools.partial(
        jaxrs.sample,
        logdensity_fn=lambda x: -jnp.sum(x**2),
        n=N,
        dim=dim,
        method=METHODS[name][0],
        **BOX,
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        lowered = jax.export.export(
            jax.jit(lambda key: run(key).samples), platforms=["cuda", "tpu"]
        )
        text = lowered(KEY).mlir_module()
    assert "stablehlo.while" in text
    assert "_callback" not in text and "f64>" not in text
    for line in text.splitlines():
        assert "stablehlo.dot" not in line or "HIGHEST" in line


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_fit_then_draw(self):
        @self.variant
        def run(key, mean):
            fit_key, draw_key = jax.random.split(key)
            sampler = jaxrs.fit(fit_key, logdensity, **BOX, args=(mean,), method=jaxrs.SRS())
            return jaxrs.draw(draw_key, sampler, N)

        known(0.5).verify(run(jax.random.PRNGKey(0), np.float32(0.5)).check())
