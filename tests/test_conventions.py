"""What users of JAX and NumPy expect of any library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from tests.checks import assert_follows

KEY = jax.random.key(0)
BOX = {"lower": -5, "upper": 5, "method": jaxrs.SRS()}
MASKED = np.ma.masked_equal([[1.0, -999], [2, 3]], -999)


def normal(x, mean=0.0):
    return -((x - jnp.sum(mean)) ** 2) / 2


@pytest.fixture(scope="module")
def sampler():
    return jaxrs.fit(KEY, normal, **BOX)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxrs.sample(KEY, normal, 10, args=(MASKED,)),
        lambda: jaxrs.sample(KEY, normal, 10, starts=MASKED[0]),
        lambda: jaxrs.sample_many(KEY, normal, 10, args=(MASKED,)),
        lambda: jaxrs.Distribution(normal, args=({"y": MASKED},)),
        lambda: jaxrs.densities.kde(MASKED),
        lambda: jaxrs.interop.sample_numpyro(KEY, lambda y: None, 10, (), {"y": MASKED}),
    ],
)
def test_a_masked_array_is_refused(call):
    with pytest.raises(TypeError, match="masked array"):
        call()


def test_a_result_makes_more_draws():
    result = jaxrs.sample(KEY, normal, 10, **BOX)
    assert_follows(result.draw(jax.random.key(1), 2000).samples, jax.scipy.stats.norm.cdf)


@pytest.mark.slow
def test_sample_many_follows_committed_data_and_takes_keys():
    def noisy(x, mean, key):
        return normal(x, mean + jax.random.normal(key))

    device, keys = jax.devices()[1], jax.random.split(KEY)
    args = jax.device_put(np.zeros(2, np.float32), device), keys
    result = jaxrs.sample_many(KEY, noisy, 1000, args=args, **BOX)
    assert result.samples.devices() == {device}
    np.testing.assert_allclose(result.samples.mean(1), jax.vmap(jax.random.normal)(keys), atol=0.16)


@pytest.mark.slow
def test_load_allows_for_rounding_in_terms_that_cancel(tmp_path):
    def poisson(factor):
        return lambda x: 1e5 * (x - 11.5) - factor * jnp.exp(x) + 1e5

    box = {"lower": 11.4, "upper": 11.6, "method": jaxrs.SRS()}
    jaxrs.save(tmp_path / "file", jaxrs.fit(KEY, poisson(1.0), **box))
    assert jaxrs.load(tmp_path / "file", poisson(1 + 2.0**-23)).ok
    with pytest.raises(ValueError, match="has changed"):
        jaxrs.load(tmp_path / "file", poisson(1.0001))


def test_jaxs_debugging_modes_find_nothing(sampler, tmp_path):
    draw = jax.jit(lambda key, sampler: jaxrs.draw(key, sampler, 100))
    with jax.debug_nans(True), jax.set_mesh(jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])):
        jaxrs.save(tmp_path / "file", sampler)
        loaded = jaxrs.load(tmp_path / "file", normal)
    with jax.debug_nans(True):
        result = draw(KEY, loaded).check()
        assert result.sampler.log_bound == sampler.log_bound
    assert np.isnan(result.mass_above_bound)
    with jax.transfer_guard("disallow"):
        draw(KEY, sampler), draw(KEY, loaded)


@pytest.mark.slow
def test_an_rbg_key_is_used_once():
    with jax.debug_key_reuse(True):
        domain, key = {"a": jaxrs.domains.Real(-5, 5)}, jax.random.key(0, impl="rbg")
        result = jaxrs.sample(key, lambda x: normal(x["a"]), 10, domain=domain, method=jaxrs.SRS())
    assert result.status == jaxrs.Status.OK


@pytest.mark.slow
def test_in_float64_a_result_prints_anywhere_and_no_error_advises_x64():
    with jax.enable_x64(True):
        result = jaxrs.sample(KEY, normal, 1000)
        with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION") as caught:
            jaxrs.sample(KEY, lambda x: normal(x) - 1e17, 1000)
    assert "float64" in repr(result) and "x64" not in str(caught.value)
