"""Log probabilities of integers, normalised by a direct sum, or by a table if that fails.

The table is built inside a loop of at most one iteration, which `vmap` skips if no batch element
needs it. Reverse mode cannot pass through such a loop, so the gradient is computed explicitly and
returned from the loop as a value.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.pytree import without_gradient
from jaxrs.derivatives.law import Law, nan_unless_ok
from jaxrs.derivatives.rule import attach, compiled, partition
from jaxrs.quadrature import series
from jaxrs.quadrature.cdf import MIN_LOG_SHARE
from jaxrs.quadrature.series import Series
from jaxrs.runtime.phases import when


@compiled
def log_prob(law: Law, _: None, x: Array) -> Array:
    """Compute `Law.log_prob` for a distribution on the integers, without being given a table."""
    frozen = without_gradient(law)
    direct = series.summed(frozen.line)

    def by_table(_: Series, frozen: Law) -> Series:
        table = frozen.tabulate()
        return direct._replace(log_total=table.log_total, centre=table.centre, ok=table.ok)

    found = when(~direct.ok, by_table, direct, frozen)
    log_total = attach(found.log_total, _gradient, law, direct, is_gradient=True)
    return nan_unless_ok(law.log_density(found.centre, x) - log_total, found.ok, x)


def _gradient(law: Law, moving: Law, direct: Series) -> list[Array]:
    """Compute the gradient of the log normaliser, as one array for each moving leaf of `law`.

    The derivative of this gradient always comes from the table.
    """
    frozen = without_gradient(law)
    at, combine = partition(frozen, moving)

    def share(at: list[Array], index: Array) -> Array:
        points = series.block_of(frozen.line, index)
        # Points with negligible mass are left out, because their gradients may overflow.
        live = frozen.line.log_density(points) > direct.log_total + MIN_LOG_SHARE
        log_f = combine(at).line.log_density(jnp.where(live, points, direct.centre))
        return jnp.where(live, jnp.exp(log_f - direct.log_total), 0).sum()

    def add(index: Array, total: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, total, jax.grad(share)(at, index))

    def by_table(law: Law, *_: Any) -> list[Array]:
        at, combine = partition(law, moving)
        return jax.grad(lambda at: combine(at).log_total(law.tabulate()))(at)

    gradient = lax.fori_loop(np.int32(0), direct.blocks, add, jax.tree.map(jnp.zeros_like, at))
    return attach(when(~direct.ok, lambda _, law: by_table(law), gradient, frozen), by_table, law)
