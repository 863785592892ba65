"""What a GPU or TPU would meet, as far as virtual CPU devices can show it."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import special, stats

import jaxrs
from bench import fresh, traffic
from jaxrs import selftest
from jaxrs.api import arguments
from jaxrs.compiler import platform
from jaxrs.many import chunks
from tests.checks import assert_follows, assert_within
from tests.compiling import slow_but

KEY, N = jax.random.key(0), 20_000
BOX = {"lower": -4.0, "upper": 10.0, "method": jaxrs.SRS()}
CENTRE, CDF = np.full(8, 3.0, np.float32), stats.norm(3).cdf


def normal(x, centre):
    return -((x - centre.mean()) ** 2) / 2


@pytest.mark.parametrize(
    ("backend", "kind", "build", "expected"),
    [
        ("cpu", "cpu", "", platform.CPU),
        ("gpu", "Tesla T4", "cuda 12090", platform.GPU),
        ("gpu", "MI300X", "rocm 60000", platform.UNKNOWN),
        ("tpu", "TPU v5 lite", "", platform.TPU_V5E),
        ("tpu", "TPU v6 lite", "", platform.TPU_V6E),
        ("tpu", "one not yet made", "", platform.TPU_V5E),
        ("metal", "Metal", "", platform.UNKNOWN),
    ],
)
def test_a_device_is_described(backend, kind, build, expected):
    client = SimpleNamespace(platform_version=build)
    device = SimpleNamespace(platform=backend, device_kind=kind, client=client)
    assert platform.describe(device) is expected


def test_matmuls_in_a_density_are_exact_unless_the_user_says_otherwise():
    def precisions(density):
        target = arguments.as_target(density, -1, 1, 2, (), None, jaxrs.SRS())
        eqns = target.code.program.jaxpr.eqns
        return [eqn.params["precision"][0].name for eqn in eqns if "precision" in eqn.params]

    assert precisions(lambda x: x @ x + jnp.dot(x, x, precision="high")) == ["HIGHEST", "HIGH"]
    with jax.default_matmul_precision("default"):
        assert precisions(lambda x: x @ x) == ["DEFAULT"]


@pytest.mark.slow
def test_a_long_draw_fits_a_tight_budget(gpus):
    sampler = jaxrs.fit(KEY, jnp.log, lower=0, upper=1, method=jaxrs.SRS())
    result = jaxrs.draw(KEY, sampler, 2**18, max_evals=550_000)
    assert result.num_evals <= 550_000
    assert_follows(result.samples, np.square)


def test_the_work_follows_committed_data_and_takes_its_description(gpus):
    def block(data):
        _, batch = jaxrs.step(KEY, jaxrs.init(KEY, normal, args=(data,), **BOX))
        return batch.proposals

    cpu = jax.devices()[0]
    with jax.default_device(cpu):
        there, here = block(jax.device_put(CENTRE, gpus[0])), block(CENTRE)
    assert (there.devices(), here.devices()) == ({gpus[0]}, {cpu})
    assert len(there) > 16 * len(here)


@pytest.mark.parametrize("layout", slow_but(["sharded"], ["sharded", "traced", "on one device"]))
def test_a_mesh_takes_args_from_anywhere(layout, gpus):
    mesh = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,), devices=gpus)
    shards = NamedSharding(mesh, PartitionSpec("rows"))
    centre = jax.device_put(CENTRE, jax.devices()[1] if layout == "on one device" else shards)

    def run(centre):
        return jaxrs.sample(KEY, normal, N, args=(centre,), mesh=mesh, **BOX).samples

    x = (jax.jit(run) if layout == "traced" else run)(centre)
    assert x.devices() == set(gpus)
    assert_follows(x, CDF)


@pytest.fixture
def explicit():
    """A mesh whose axis is part of an array's type, and centres that are sharded over it."""
    mesh = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,), devices=jax.devices()[:2])
    return mesh, jax.device_put(CENTRE, NamedSharding(mesh, PartitionSpec("rows")))


@pytest.mark.slow
def test_sharded_draws_have_a_gradient_under_an_ambient_mesh(explicit):
    mesh, centre = explicit

    def mean(centre):
        return jaxrs.sample(KEY, normal, 100, args=(centre,), mesh=mesh, **BOX).samples.mean()

    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(jax.grad(mean))(centre), 1 / len(CENTRE), rtol=1e-3)


@pytest.mark.slow
def test_a_traced_density_may_name_the_ambient_mesh(explicit):
    def draws(centre):
        def density(x):
            return -jnp.dot(x - centre, x - centre, out_sharding=PartitionSpec()) / 2 / len(centre)

        return jaxrs.sample(KEY, density, N, **BOX).samples

    with jax.set_mesh(explicit[0]):
        assert_follows(jax.jit(draws)(explicit[1]), CDF)


@pytest.mark.parametrize("ambient", slow_but([True], [True, False]))
def test_vmap_runs_over_a_sharded_axis(explicit, ambient):
    mesh, centres = explicit[0], explicit[1] + np.float32(np.arange(8) / 4)

    def draws(centre):
        return jaxrs.sample(KEY, normal, N, args=(centre,), **BOX).samples

    with jax.set_mesh(mesh if ambient else None):
        x = jax.vmap(draws)(centres)
    assert jax.typeof(x).sharding.spec[0] == "rows"
    for row, centre in zip(np.asarray(x), np.asarray(centres), strict=True):
        assert_follows(row, stats.norm(centre).cdf)


@pytest.mark.slow
def test_a_sampler_fitted_under_an_ambient_mesh_draws_on_it(explicit):
    @jax.jit
    def draws(centre):
        sampler = jaxrs.fit(KEY, normal, args=(centre,), **BOX)
        return jaxrs.draw(KEY, sampler, N, mesh=explicit[0]).samples

    with jax.set_mesh(explicit[0]):
        assert_follows(draws(CENTRE), CDF)


def checked(x, centre):
    """An error check, as `equinox.error_if` makes one."""

    def fail(centre):
        return jax.pure_callback(pytest.fail, centre, centre, vmap_method="sequential")

    return normal(x, jax.lax.cond(centre.min() < 0, fail, lambda centre: centre, centre))


def printing(x, centre):
    jax.debug.callback(lambda x: None, x)
    return normal(x, centre)


@pytest.mark.parametrize("density", [checked, printing])
def test_a_callback_that_computes_nothing_leaves_the_run_on_the_device(density, gpus):
    result = jaxrs.sample(KEY, density, 300, args=(CENTRE,), **BOX)
    assert result.samples.devices() == {gpus[0]}
    assert_follows(result.samples, CDF)


def test_data_sets_with_many_rows_run_side_by_side(gpus):
    rows = np.zeros(10_000, np.float32)
    target = arguments.as_target(lambda x: normal(0, x - rows), -1, 1, None, (), None, jaxrs.SRS())
    size = chunks.chunk_size(target.code.program, 10_000)
    with platform.sharing_memory(size):
        assert size >= 256 and size * target.code.chunk * len(rows) <= platform.GPU.chunk_numbers


@pytest.mark.slow
def test_a_distribution_takes_sharded_args(explicit):
    log_prob = jaxrs.Distribution(normal, args=(explicit[1],)).log_prob(2.0)
    np.testing.assert_allclose(log_prob, stats.norm(3).logpdf(2), rtol=1e-5)


@pytest.mark.slow
def test_many_lanes_on_a_mesh(gpus):
    mesh, centres = jax.make_mesh((2,), ("lanes",), devices=gpus), np.linspace(2, 4, 20)[:, None]
    result = jaxrs.sample_many(KEY, normal, 1000, args=(centres,), mesh=mesh, **BOX)
    assert result.samples.devices() == set(gpus)
    assert_follows((np.asarray(result.samples) - centres).ravel(), special.ndtr)
    assert_within(result.log_evidence, np.log(2 * np.pi) / 2, result.log_evidence_se)


@pytest.mark.slow
def test_an_eager_call_makes_few_round_trips():
    found = fresh.output_of(["bench.traffic", "2-D"], jax.config.jax_compilation_cache_dir)
    assert 0 < found["reads"] <= traffic.MOST_READS
    assert found["wide"] >= 0.95 and found["there"] > 0.9


@pytest.mark.slow
def test_draws_are_right_or_refused_under_a_tpus_rounding():
    command, root = [sys.executable, "-m", "tests.runtime.tpu"], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=1800)
    assert "verified" in done.stdout, done.stderr


@pytest.mark.parametrize("spoiled", ["nothing", "the shape", "the evidence", "the run"])
def test_the_self_test_reports_a_fault_and_goes_on(spoiled, monkeypatch, capsys):
    def run(key):
        centre = None if spoiled == "the run" else CENTRE + 0.1 * (spoiled == "the shape")
        return jaxrs.sample(key, normal, N, args=(centre,), **BOX)

    case = selftest._Case(run, CDF, np.log(2 * np.pi) / 2 + 0.1 * (spoiled == "the evidence"))
    monkeypatch.setattr(selftest, "_DRAWS", N)
    monkeypatch.setattr(selftest, "_cases", lambda: {"normal": case})
    monkeypatch.setattr(selftest, "_SECTIONS", {"a": selftest._draws, "b": selftest._setting})
    assert selftest._main() == (spoiled != "nothing")
    report = capsys.readouterr().out
    assert ("FAILED" in report) == (spoiled != "nothing") and jax.__version__ in report
