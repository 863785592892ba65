"""However buffers are filled and gathered, they hold the draws that one loop makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.drawing import ahead, buffers, driver, output
from tests.checks import assert_follows

KEY = jax.random.key(0)
N = 5 * 2**20


def ramp_with_a_blemish(x, log_value):
    return jnp.where(abs(x - 0.01) < 1e-7, log_value, jnp.log(x))


def outcome(sampler, **options):
    try:
        return jaxrs.draw(KEY, sampler, N, **options)
    except jaxrs.SamplingError as error:
        return error.result


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("blemish", "max_evals", "status"),
    [
        (-9.0, None, "OK"),
        (0.2, None, "OK"),
        (np.nan, None, "OK"),
        (np.inf, None, "INFINITE_DENSITY"),
        (-9.0, 7 * 10**6, "MAX_EVALS"),
    ],
    ids=["uneventful", "raised bound", "NaN", "failure", "spent budget"],
)
@pytest.mark.slow
def test_buffers_side_by_side_are_those_filled_in_turn(
    blemish, max_evals, status, x64, monkeypatch
):
    joined, join = [], ahead._joined
    monkeypatch.setattr(ahead, "_joined", lambda *parts: joined.append(1) or join(*parts))
    with jax.enable_x64(x64):
        problem = {"lower": 0, "upper": 1, "args": (blemish,), "method": jaxrs.SRS()}
        sampler = jaxrs.fit(KEY, ramp_with_a_blemish, **problem)
        together = outcome(sampler, max_evals=max_evals)
        monkeypatch.setattr(buffers, "buffers_ahead", lambda *_: ())
        in_turn = outcome(sampler, max_evals=max_evals)

    assert joined
    assert together.status.name == in_turn.status.name == status
    assert (together.num_violations > 0) == (blemish > 0)
    for name in ("samples", "num_draws", "num_evals", "num_violations"):
        np.testing.assert_array_equal(getattr(together, name), getattr(in_turn, name))
    for name in ("log_bound", "nan_point"):
        np.testing.assert_array_equal(
            getattr(together.sampler, name), getattr(in_turn.sampler, name)
        )
    if status == "OK":
        np.testing.assert_allclose(together.log_evidence, in_turn.log_evidence, atol=1e-5)
        assert_follows(np.asarray(together.samples)[::16], np.square)


@pytest.mark.parametrize("max_evals", [None, 30_000])
def test_an_accelerator_gathers_the_same_draws(max_evals, monkeypatch):
    def samples():
        problem = {"lower": 0, "upper": 1, "method": jaxrs.SRS(), "max_evals": max_evals}
        try:
            return jaxrs.sample(KEY, jnp.log, 50_000, **problem).samples
        except jaxrs.SamplingError as error:
            return error.result.samples

    on_host = samples()
    monkeypatch.setattr(driver, "output_for", output.DeviceOutput)
    np.testing.assert_array_equal(samples(), on_host)


def test_samples_can_be_donated():
    samples = jaxrs.sample(KEY, jnp.log, 50_000, lower=0, upper=1, method=jaxrs.SRS()).samples
    doubled = 2 * np.array(samples)
    np.testing.assert_array_equal(jax.jit(lambda x: 2 * x, donate_argnums=0)(samples), doubled)
