"""Evaluating in batches gives each wanted value, and never looks at the other inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.runtime.batches import in_batches

POINTS = np.arange(42, dtype=np.float32).reshape(2, 21)


@pytest.mark.parametrize("traced", [False, True])
def test_only_the_first_points_are_evaluated(traced):
    seen = []

    def total(x):
        jax.debug.callback(lambda x: seen.extend(np.asarray(x)), x[0])
        return x.sum(0)

    run = jax.jit(
        lambda count: in_batches(total, POINTS, count, 8),
        static_argnums=() if traced else 0,
    )
    for count in (0, 5, 16, 21):
        seen.clear()
        expected = np.where(np.arange(21) < count, POINTS.sum(0), -np.inf)
        np.testing.assert_array_equal(run(count), expected)
        jax.effects_barrier()
        assert set(seen) == set(range(count)) and len(seen) < count + 8


def test_a_static_count_can_be_differentiated_along_any_axis():
    def total(rows):
        return in_batches(lambda batch: jnp.sin(batch["x"]), {"x": rows}, 21, 8, axis=0).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(POINTS.T), np.cos(POINTS.T), atol=1e-6)
