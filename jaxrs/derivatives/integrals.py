"""Tail probabilities and means of a `Law`, each computed as the normaliser of another `Law`.

That law has its own table, so the result is as accurate far out in a tail as in the bulk, and has
first derivatives like any normaliser. Second derivatives are NaN, because reverse mode loses the
normaliser's custom rule inside a loop.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.pytree import without_gradient
from jaxrs.core.status import Status
from jaxrs.derivatives.law import Law, nan_unless_ok
from jaxrs.derivatives.rule import compiled, first_order
from jaxrs.quadrature.table import Table
from jaxrs.runtime.density import Density

_FAR = 1e-9  # a tail probability below this is too small for the law's own table to be accurate


@compiled
def log_tail(law: Law, table: Table, x: Array, upper: bool) -> Array:
    """Compute log P(X <= x), or log P(X > x) if `upper`, with the shape of `x`."""
    shares = law.tails(table, x)
    own, other = shares[::-1] if upper else shares
    y, (least, most) = without_gradient(law.above(x)), without_gradient(law.line.bounds)
    far = (own < _FAR) & (least < y) & (y < most)
    near = jnp.where(
        own < 0.5, jnp.log(jnp.where(own < _FAR, 1, own)), jnp.log1p(-other.clip(0, 0.6))
    )

    def one(row: tuple[Array, Array]) -> Array:
        return lax.cond(row[1], lambda: _log_mass(law, row[0], upper), lambda: 0 * table.log_total)

    log_masses = lax.map(one, (x.ravel(), far.ravel())).reshape(x.shape)
    beyond = masked(far, log_masses - law.log_total(table))
    return first_order(nan_unless_ok(jnp.where(own < _FAR, beyond, near), table.ok, x), (law, x))


def _log_mass(law: Law, x: Array, upper: bool) -> Array:
    """Compute the log of the unnormalised mass up to the scalar `x`, or above it if `upper`."""
    part, starts = law.part, law.starts
    if law.line.is_integer:
        x = jnp.floor(without_gradient(x)).astype(part.like.dtype) + upper
    cut = dataclasses.replace(part, **{"lower" if upper else "upper": x})
    if law.line.is_integer:
        starts += (part.origin - cut.origin).astype(starts.dtype)
    law = Law(space=law.space.replace(chart=law.space.chart.replace(domain=cut)), starts=starts)
    table = law.tabulate()
    found = nan_unless_ok(law.log_total(table), table.ok, x)
    return jnp.where(table.status == int(Status.NO_MASS), -np.inf, found)


def log_weighted(x: Array, space: Any, fn: Any, index: Array) -> Array:
    """Evaluate the log of the density times the positive or negative part of an entry of `fn(x)`.

    If `fn(x)` has `count` entries, an `index` below `count` selects the positive part of that
    entry, and `count + i` selects the negative part of entry `i`.
    """
    values = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(fn(x))])
    value = jnp.concatenate([values, -values])[index]
    # A tiny weight is added so that neither part has zero mass. It cancels in their difference.
    log_weight = jnp.log(jnp.maximum(value, 0) + 1e6 * jnp.finfo(value.dtype).tiny)
    return space.at(x) + jnp.where(jnp.isnan(value), np.inf, log_weight)


@compiled
def means(law: Law, table: Table, weighted: Density, count: int) -> Array:
    """Compute the means of the `count` entries of a function, with shape `(count,)`.

    `weighted` is the traced `log_weighted` for that function.
    """
    log_total = law.log_total(table)

    def part(index: Array) -> Array:
        chosen = weighted.replace(arguments=[*weighted.arguments[:-1], index])
        own = law.replace(space=law.space.replace(density=chosen))
        found = own.tabulate()
        mean = nan_unless_ok(jnp.exp(own.log_total(found) - log_total), found.ok, index)
        return jnp.where(found.status == int(Status.NOT_INTEGRABLE), np.inf, mean)

    positive, negative = lax.map(part, np.arange(2 * count, dtype=np.int32)).reshape(2, -1)
    return first_order(nan_unless_ok(positive - negative, table.ok, positive), weighted)
