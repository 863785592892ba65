"""What a call compiles. These count compilations, and time nothing."""

import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs.api import arguments
from jaxrs.compiler import platform
from jaxrs.compiler.cache import CodeCache
from jaxrs.runtime import evaluation, jit
from tests.checks import assert_follows

KEY = jax.random.key(0)
BOX = {"lower": -6, "upper": 9, "method": jaxrs.SRS()}


def bowl(x):
    return -jnp.sum(x**2)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param({"dim": 2}, marks=pytest.mark.slow),
        BOX,
        pytest.param({"method": jaxrs.InverseCDF()}, marks=pytest.mark.slow),
        pytest.param(BOX | {"method": jaxrs.PRS(budget=10_000)}, marks=pytest.mark.slow),
    ],
    ids=["ERS", "SRS", "InverseCDF", "PRS"],
)
def test_the_machinery_is_compiled_once(problem, compiled, monkeypatch):
    def sample(density=bowl, n=3000, **more):
        return lambda: jaxrs.sample(KEY, density, n, **problem, **more)

    for cache in ("shared_code", "density_code"):
        monkeypatch.setattr(jit, cache, CodeCache(10**6))
    assert "started" in compiled(sample())
    assert compiled(sample(lambda x: bowl(x))) == []
    # The fill loop of InverseCDF takes the whole sampler, and so is compiled with the density.
    own = {"first"} | ({"fill_a_buffer"} if problem.get("method") == jaxrs.InverseCDF() else set())
    assert set(compiled(sample(lambda x: bowl(x) + 0 * jnp.tanh(x).sum()))) == own
    for n in (2999, 3001) if "fill_a_buffer" in own else (7, 2999, 20_001):
        assert compiled(sample(n=n)) == []
    if "dim" in problem:
        sample(starts=np.zeros((2, 2)))()
        for count in (1, 3, 40):
            assert compiled(sample(starts=np.full((count, 2), 0.3))) == []


def test_new_data_of_one_shape_compiles_nothing(compiled):
    def sample(data):
        return jaxrs.sample(KEY, lambda x: -jnp.mean((x - data) ** 2), 5000, **BOX)

    sample(np.zeros(5))
    assert compiled(lambda: sample(np.ones(5))) == []
    assert_follows(sample(np.ones(5)).samples, stats.norm(1, 0.5**0.5).cdf)


@pytest.mark.slow
def test_a_method_that_reads_the_code_shares_it_between_equal_programs(compiled):
    jaxrs.sample(KEY, lambda x: -x, 5000, lower=0, method=jaxrs.ARS())
    again = compiled(lambda: jaxrs.sample(KEY, lambda y: -y, 5001, lower=0, method=jaxrs.ARS()))
    assert again == []


def test_the_density_is_traced_once_for_each_call():
    calls = []
    result = jaxrs.sample(KEY, lambda x: calls.append(x) or bowl(x), 100, **BOX)
    jaxrs.draw(KEY, result.sampler, 100)
    assert len(calls) == 1


def with_slope(slope):
    @jax.custom_jvp
    def density(x):
        return -x

    density.defjvp(lambda primals, tangents: (density(*primals), slope * tangents[0]))
    return density


TABLES = np.zeros((2, 5000), np.float32)
TABLES[1, 2500] = 1  # where a printed jaxpr would leave it out


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda k: lambda x: x * (1 + k * 1e-6), jaxrs.ERS()),
        (lambda k: lambda x: x ** (2 + k), jaxrs.ERS()),
        (lambda k: jax.jit(lambda x: (x * TABLES[k]).sum()), jaxrs.ERS()),
        (lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + 2.0**k, x), jaxrs.ERS()),
        (lambda k: jaxrs.from_numpy([np.sin, np.cos][k]), jaxrs.ERS()),
        (lambda k: with_slope(-1.0 - k), jaxrs.ARS()),
    ],
    ids=["literal", "parameter", "nested constant", "loop body", "callback", "derivative"],
)
def test_programs_are_one_only_if_they_compute_the_same(make, method):
    first, same, other = (
        arguments.as_target(make(k), 0, 1, None, (), None, method).code.program for k in (0, 0, 1)
    )
    assert first is same and first is not other


@dataclasses.dataclass(slots=True)
class Slotted:
    centre: float = 0.0


def changes():
    """Densities, each with a way to move its peak from 0 to 3."""
    slotted, kind, column, items = Slotted(), type("C", (), {"at": 0.0}), np.zeros(4), [0.0] * 300
    yield lambda x: bowl(x - slotted.centre), lambda: setattr(slotted, "centre", 3.0)
    yield lambda x: bowl(x - kind.at), lambda: setattr(kind, "at", 3.0)
    yield lambda x: bowl(x - jnp.array(items).mean()), lambda: items.extend([6.0] * 300)

    def in_place(x, data=column):
        smooth = jax.nn.softplus(x) + jax.lax.map(lambda value: value * x, data).sum()
        return bowl(x - data) / 4 + 0 * smooth

    yield in_place, lambda: column.fill(3)


@pytest.mark.parametrize("case", range(4))
def test_a_density_is_what_it_computes_now_and_a_sampler_keeps_its_own(case):
    density, change = list(changes())[case]
    sampler = jaxrs.fit(KEY, density, **BOX)
    change()
    assert_follows(jaxrs.sample(KEY, density, 4000, **BOX).samples, stats.norm(3, 0.5**0.5).cdf)
    assert_follows(jaxrs.draw(KEY, sampler, 4000).samples, stats.norm(0, 0.5**0.5).cdf)


@pytest.mark.skipif(sys.platform != "linux", reason="it counts Linux's memory mappings")
@pytest.mark.slow
def test_old_code_is_unmapped(monkeypatch):
    def mappings_after(powers):
        for power in powers:
            jaxrs.sample(KEY, lambda x, k=power: -((x / 4) ** (2 * k)), 10, **BOX)
        return Path("/proc/self/maps").read_text().count("\n")

    monkeypatch.setattr(jit, "density_code", CodeCache(10**6))
    before = mappings_after([1])
    growth = mappings_after(range(2, 10)) - before
    monkeypatch.setattr(jit, "density_code", CodeCache(2000))
    before = mappings_after(range(10, 14))
    assert mappings_after(range(14, 22)) - before < growth / 3


@pytest.mark.parametrize("wanted", ["some", "all"])
def test_memory_does_not_grow_as_points_times_rows(wanted):
    data = np.zeros(2**20, np.float32)

    def density(x):
        return -jnp.log1p((x - data) ** 2).mean()

    target = arguments.as_target(density, -1, 1, None, (), None, jaxrs.SRS())
    points = np.zeros((1, platform.CPU.buffer), np.float32)
    if wanted == "some":
        code = jax.jit(type(target).raw).lower(target, points, np.int32(9))
    else:
        code = jax.jit(type(target).raw).lower(target, points)
    assert code.compile().memory_analysis().temp_size_in_bytes < 32 * data.nbytes


def test_a_heavy_density_is_evaluated_in_many_short_calls(monkeypatch):
    data, calls, evaluate = np.zeros(2**18, np.float32), [], evaluation._first_eagerly

    def counted(*args):
        calls.append(int(args[3]))
        return evaluate(*args)

    monkeypatch.setattr(evaluation, "_first_eagerly", counted)
    target = arguments.as_target(lambda x: bowl(x - data), -1, 1, None, (), None, jaxrs.SRS())
    points = np.linspace(0, 1, 700, dtype=np.float32)[None]
    values = target.raw(points, 600)
    np.testing.assert_allclose(values[:600], -(points[0, :600] ** 2) * len(data), rtol=1e-3)
    assert (values[600:] == -np.inf).all() and sum(calls) == 600 and max(calls) <= 128


@pytest.mark.parametrize("switch", [jax.disable_jit, jax.debug_nans])
@pytest.mark.slow
def test_debugging_switches_let_the_density_see_a_real_point(switch):
    seen = []

    def density(x):
        seen.append(x)
        return bowl(x)

    with switch(True):
        result = jaxrs.sample(KEY, density, 3000, dim=2)
    assert_follows(result.samples, stats.norm(0, 0.5**0.5).cdf)
    np.testing.assert_array_equal(seen[-1], result.samples[0])


def test_debug_nans_names_the_operation_that_gives_nan_beside_the_mass():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxrs.sample(KEY, lambda x: jnp.log(x) - x, 3000, **BOX)


@pytest.mark.parametrize("n", [70_000, pytest.param(2**22, marks=pytest.mark.slow)])
def test_buffers_hold_the_draws_that_one_loop_makes(n):
    def run(key):
        method = jaxrs.SRS(log_bound=0.01)
        return jaxrs.sample(key, jnp.log, n, lower=0, upper=1, method=method).samples

    np.testing.assert_allclose(run(KEY), jax.jit(run)(KEY), rtol=1e-6)
