"""The coordinates y of the search: the log or logit of a bounded x, and any other x as it is.

In them, a pole at a bound becomes an interior peak. Points have shape `(dim, count)`.
"""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows
from jaxrs.core.target import Target


def log_jacobian(target: Target, x: Array) -> Array:
    """log |dx/dy| up to a constant: the log of the product of the distances to finite bounds."""
    lower, upper = target.lower[:, None], target.upper[:, None]
    above = jnp.where(jnp.isfinite(lower), x - lower, 1.0)
    below = jnp.where(jnp.isfinite(upper), upper - x, 1.0)
    return fold_rows(jnp.add, jnp.log(above) + jnp.log(below))


def height(target: Target, x: Array, raw: Array) -> Array:
    """What the search maximises: the log density of y, finite or -inf."""
    return jnp.where(jnp.isfinite(raw), raw + log_jacobian(target, x), -jnp.inf)


def units(target: Target, x: Array) -> tuple[Array, Array]:
    """dx/dy, and the upper bound's share in that."""
    below, above = 1 / (x - target.lower[:, None]), 1 / (target.upper[:, None] - x)
    unit = 1 / jnp.where(below + above > 0, below + above, 1)
    return unit, unit * above


def bounded(target: Target) -> Array:
    return (jnp.isfinite(target.lower) | jnp.isfinite(target.upper))[:, None]


def moved(target: Target, x: Array, step: Array) -> Array:
    """Add to y without forming it, which would lose the digits of an x far from its bound."""
    (unit, share), growth = units(target, x), jnp.expm1(jnp.clip(step, -10, 10))
    return target.confine(
        x + jnp.where(bounded(target), unit * growth / (1 + share * growth), step)
    )


def offset(target: Target, x: Array, other: Array) -> Array:
    """The step that `moved` would take from x to the other."""
    gap, lower, upper = other - x, target.lower[:, None], target.upper[:, None]
    logit = jnp.log1p(gap / (x - lower)) - jnp.log1p(gap / (x - upper))
    return jnp.where(bounded(target), logit, gap)
