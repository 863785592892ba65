"""The change of variable for coordinates that share a heavy tail."""

import jax
import numpy as np
import pytest

from jaxrs.proposals.bijector import Bijector


@pytest.mark.parametrize("shared", [2, 9])
def test_a_shared_radius_becomes_its_asinh(shared):
    joint = (np.arange(shared + 1) < shared)[:, None]  # the last coordinate is left alone
    scale = np.float32(np.geomspace(1e-9, 100, shared + 1))[:, None]
    no, end = np.zeros_like(joint), np.full_like(scale, 2e37)
    bijector = Bijector(
        from_lower=no,
        from_upper=no,
        heavy=joint,
        joint=joint,
        centre=0 * scale,
        scale=scale,
        lower=-end * np.inf,
        upper=end * np.inf,
        least=-end,
        greatest=end,
    )
    radius = np.geomspace(1e-12, 1e34, 500)
    direction = np.random.default_rng(0).normal(size=(shared, 500))
    direction /= np.linalg.norm(direction, axis=0)
    x = np.float32(np.r_[scale[:-1] * radius * direction, [radius]])

    y, log_jacobians = jax.jit(Bijector.forward)(bijector, x)
    shrunk = np.arcsinh(radius)
    np.testing.assert_allclose(y, np.r_[shrunk * direction, [radius]], rtol=1e-5)
    log_jacobian = (shared - 1) * np.log(shrunk / radius) - np.log(np.hypot(1, radius))
    expected = log_jacobian - np.log(scale[:-1].astype(float)).sum()
    np.testing.assert_allclose(log_jacobians.sum(0), expected, rtol=1e-6, atol=5e-5)
    np.testing.assert_allclose(jax.jit(Bijector.inverse)(bijector, y), x, rtol=5e-5)
