"""Draws from a virtual device that rounds as badly as a TPU v5e may, checked.

It changes how JAX lowers, so it is for a process of its own. Each function errs by a wave in its
argument, as a polynomial does, whose height is the largest error that JAX documents.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from scipy import stats

import jaxrs
from bench.traffic import standing_in
from jaxrs import selftest
from jaxrs.compiler import platform
from tests.checks import assert_evidence, assert_follows

OPERATIONS = {
    lax.log_p: stablehlo.log,
    lax.log1p_p: stablehlo.log_plus_one,
    lax.exp_p: stablehlo.exponential,
    lax.expm1_p: stablehlo.exponential_minus_one,
    lax.tanh_p: stablehlo.tanh,
}


def spoil(primitive, operation, device):
    exact = Primitive(f"exact_{primitive.name}")
    exact.def_abstract_eval(lambda x: x)
    mlir.register_lowering(exact, lambda context, x: [operation(x)])

    def spoiled(x, **params):
        if jax.config.jax_default_device != device:  # the host's CPU stays as it is
            return exact.bind(x)
        wave = jnp.nan_to_num(jnp.sin(200 * jnp.frexp(x)[0]))
        return exact.bind(x) * (1 + platform.TPU_V5E.ulps[primitive.name] * 2.0**-24 * wave)

    mlir.register_lowering(primitive, mlir.lower_fun(spoiled, False), platform="cpu")


def beta(x, a, b, sizes):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log(1 - x) + jnp.log(sizes).sum()


def sample(method, a, b, size=1.0):
    args = a, b, np.full(500, size)
    return jaxrs.sample(KEY, beta, 50_000, lower=0, upper=1, args=args, method=method)


def knowing():
    assert all(line.passed for line in selftest._rounding())
    for method in (jaxrs.ERS(), jaxrs.OSStar()):
        result = sample(method, 3.0, 2.0)
        assert_follows(result.samples, stats.beta(3, 2).cdf)
        assert_evidence(result, np.log(1 / 12))
        assert result.guarantee != "certified"
        # Five hundred logs of one number err alike, which moves the evidence and not the draws.
        result = sample(method, 3.0, 2.0, 50.0)
        assert_follows(result.samples, stats.beta(3, 2).cdf)
        error = abs(result.log_evidence - np.log(1 / 12) - 500 * np.log(50))
        assert 0.05 < error < 4 * result.log_evidence_se
        with pytest.raises(jaxrs.SamplingError, match="LOW_PRECISION"):
            sample(method, 7001.0, 2001.0)


def unknowing():
    """The checks above can fail: the same device, taken for one that rounds well."""
    assert {line.name for line in selftest._rounding() if not line.passed} >= {"log", "exp", "tanh"}
    with pytest.raises(AssertionError, match="uniform"):
        assert_follows(sample(jaxrs.SRS(), 7001.0, 2001.0).samples, stats.beta(7001, 2001).cdf)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    KEY = jax.random.key(0)
    for pair in OPERATIONS.items():
        spoil(*pair, jax.devices()[2])
    for description, checks in ((platform.TPU_V5E, knowing), (platform.GPU, unknowing)):
        with standing_in(description):
            checks()
    print("verified")
