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
from jaxrs.derivatives.rule import attach, compiled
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
        return direct.replace(log_total=table.log_total, centre=table.centre, ok=table.ok)

    found = when(~direct.ok, by_table, direct, frozen)
    log_total = attach(found.log_total, _gradient, law, direct, _along)
    return nan_unless_ok(law.log_density(found.centre, x) - log_total, found.ok, x)


def _along(moved: Any, at: list[Array], along: list[Array], _: Any) -> Any:
    """Compute a JVP for `attach`, when the surrogate returns the gradient itself."""
    return sum((part * tangent).sum() for part, tangent in zip(moved(*at), along, strict=True))


def _gradient(law: Law, moving: Law, direct: Series) -> list[Array]:
    """Compute the gradient of the log normaliser, as one array for each moving leaf of `law`.

    The derivative of this gradient always comes from the table.
    """
    flags, frozen = jax.tree.leaves(moving), without_gradient(law)

    def gradient_of(function: Any, law: Law) -> list[Array]:
        leaves, tree = jax.tree.flatten(law)

        def moved(values: list[Array]) -> Array:
            rest = iter(values)
            pairs = zip(leaves, flags, strict=True)
            return function(
                jax.tree.unflatten(tree, [next(rest) if flag else x for x, flag in pairs])
            )

        return jax.grad(moved)([x for x, flag in zip(leaves, flags, strict=True) if flag])

    def by_table(law: Law, *_: Any) -> list[Array]:
        return gradient_of(lambda law: law.log_total(law.tabulate()), law)

    def add(index: Array, total: list[Array]) -> list[Array]:
        def share(law: Law) -> Array:
            points = series.block_of(frozen.line, index)
            # Points with negligible mass are left out, because their gradients may overflow.
            live = frozen.line.log_density(points) > direct.log_total + MIN_LOG_SHARE
            log_f = law.line.log_density(jnp.where(live, points, direct.centre))
            return jnp.where(live, jnp.exp(log_f - direct.log_total), 0).sum()

        return jax.tree.map(jnp.add, total, gradient_of(share, frozen))

    leaves = zip(jax.tree.leaves(frozen), flags, strict=True)
    zeros = [jnp.zeros_like(x) for x, flag in leaves if flag]
    gradient = lax.fori_loop(np.int32(0), direct.blocks, add, zeros)
    return attach(when(~direct.ok, lambda _, law: by_table(law), gradient, frozen), by_table, law)
