"""The log normaliser of a density on the integers, with no table unless the series fails.

The table is built inside a loop of at most one turn, which `vmap` skips if no element needs it.
Reverse mode cannot pass through such a loop, so the gradient is computed there as a value.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.pytree import without_gradient
from jaxrs.derivatives.law import Law, vouched
from jaxrs.derivatives.rule import attach, compiled
from jaxrs.quadrature import series
from jaxrs.quadrature.series import Series
from jaxrs.runtime.phases import when


@compiled
def log_prob(law: Law, _: None, x: Array) -> Array:
    """As `Law.log_prob`, for a law of integers."""
    still = without_gradient(law)
    quick = series.summed(still.line)

    def by_table(_: Series, still: Law) -> Series:
        table = still.tabulate()
        return quick.replace(log_total=table.log_total, centre=table.centre, ok=table.ok)

    found = when(~quick.ok, by_table, quick, still)
    log_total = attach(found.log_total, _gradient, law, quick, _along)
    return vouched(law.log_density(found.centre, x) - log_total, found.ok, x)


def _along(moved: Any, at: list[Array], along: list[Array], _: Any) -> Any:
    return sum((part * tangent).sum() for part, tangent in zip(moved(*at), along, strict=True))


def _gradient(law: Law, moving: Law, quick: Series) -> list[Array]:
    """Of the log normaliser, by each leaf that moves. Its own derivative comes from the table."""
    flags, still = jax.tree.leaves(moving), without_gradient(law)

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
            points = series.block_of(still.line, index)
            # Where there is no mass to speak of, a gradient may overflow.
            live = still.line.log_density(points) > quick.log_total - 69
            log_f = law.line.log_density(jnp.where(live, points, quick.centre))
            return jnp.where(live, jnp.exp(log_f - quick.log_total), 0).sum()

        return jax.tree.map(jnp.add, total, gradient_of(share, still))

    leaves = zip(jax.tree.leaves(still), flags, strict=True)
    zeros = [jnp.zeros_like(x) for x, flag in leaves if flag]
    gradient = lax.fori_loop(np.int32(0), quick.blocks, add, zeros)
    return attach(when(~quick.ok, lambda _, law: by_table(law), gradient, still), by_table, law)
