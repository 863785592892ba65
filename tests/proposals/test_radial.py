"""The radial change of variable."""

import jax
import numpy as np
import pytest

from jaxrs.proposals import radial


@pytest.mark.parametrize("dim", [2, 10])
def test_shrink_and_expand_at_every_radius(dim):
    radius = np.geomspace(1e-12, 1e35, 500)
    direction = np.random.default_rng(0).normal(size=(dim, 500))
    direction /= np.linalg.norm(direction, axis=0)
    y, log_jacobian = jax.jit(radial.shrink)(np.float32(radius * direction), dim)

    shrunk = np.arcsinh(radius)
    np.testing.assert_allclose(y, shrunk * direction, rtol=1e-5)
    expected = (dim - 1) * np.log(shrunk / radius) - np.log(np.hypot(1, radius))
    np.testing.assert_allclose(log_jacobian, expected, rtol=1e-6, atol=2e-5)
    np.testing.assert_allclose(jax.jit(radial.expand)(y), radius * direction, rtol=5e-5)
