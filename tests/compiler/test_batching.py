"""With the batch on the last axis, a program gives what it gives under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxrs import densities
from jaxrs.compiler import jaxprs
from jaxrs.compiler.batching import run_batched

RNG = np.random.default_rng(0)
COUNT = 5  # as many as the data have rows, so that a misplaced axis raises no error
DATA = RNG.normal(size=(COUNT, 2)).astype(np.float32)

FUNCTIONS = {
    "clutter": densities.clutter,
    "constant": lambda x: jnp.float32(3),
    "mixture": lambda x: special.logsumexp(-((x - DATA) ** 2).sum(1)),
    "regression": lambda x: -jax.nn.softplus(DATA @ x).sum() - x @ x,
    "solve": lambda x: stats.multivariate_normal.logpdf(x, DATA[0], DATA.T @ DATA),
    "choices": lambda x: jnp.where(x[0] > 0, jnp.clip(x, -1, DATA), DATA ** x[1].astype(int)).max(),
    "look-up": lambda x: jnp.interp(x, np.arange(COUNT) - 2.0, DATA[:, 0]).prod(),
    "branch": lambda x: lax.cond(x[0] > 0, jnp.sum, lambda x: jnp.sort(x * DATA)[1, 0], x),
    "loop": lambda x: lax.scan(lambda c, row: (jnp.arctan2(c, row), c), x, DATA)[1].sum(),
    "random": lambda x: (x * jax.random.normal(jax.random.key(1), (3, 2))).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_are_those_of_vmap(name):
    points = np.random.default_rng(1).normal(size=(2, COUNT)).astype(np.float32)
    jaxpr, constants = jaxprs.opened(jax.make_jaxpr(FUNCTIONS[name])(points[:, 0]))
    (found,) = jax.jit(lambda x: run_batched(jaxpr, COUNT, *constants, x))(points)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(FUNCTIONS[name], 1))(points), rtol=1e-5)
