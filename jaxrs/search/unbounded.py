"""The coordinates y of the search: the log or logit of a bounded x, and any other x unchanged.

In them, a pole at a bound becomes an interior peak. The functions take and return points as x, with
shape `(dim, count)`, and only steps are in y.
"""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows, masked
from jaxrs.core.target import Target


def log_jacobian(target: Target, x: Array) -> Array:
    """Return log |dx/dy| up to a constant: the summed log distances to the finite bounds."""
    lower, upper = target.lower[:, None], target.upper[:, None]
    above = jnp.where(jnp.isfinite(lower), x - lower, 1.0)
    below = jnp.where(jnp.isfinite(upper), upper - x, 1.0)
    return fold_rows(jnp.add, jnp.log(above) + jnp.log(below))


def height(target: Target, x: Array, raw: Array) -> Array:
    """Return what the search maximises: the log density of y, or -inf where `raw` is not finite."""
    return masked(jnp.isfinite(raw), raw + log_jacobian(target, x))


def units(target: Target, x: Array) -> tuple[Array, Array]:
    """Return dx/dy, and dx/dy divided by the distance to the upper bound, each `(dim, count)`.

    Between two finite bounds, the second is the fraction of the way from the lower to the upper.
    """
    below, above = 1 / (x - target.lower[:, None]), 1 / (target.upper[:, None] - x)
    unit = 1 / jnp.where(below + above > 0, below + above, 1)
    return unit, unit * above


def bounded(target: Target) -> Array:
    """Flag the coordinates that have a finite bound, `(dim, 1)`."""
    return (jnp.isfinite(target.lower) | jnp.isfinite(target.upper))[:, None]


def moved(target: Target, x: Array, step: Array) -> Array:
    """Return the x that results from adding `step` to y, with a bounded step limited to 10.

    It does not form y, which would lose the digits of an x that is far from its bound.
    """
    (unit, share), growth = units(target, x), jnp.expm1(jnp.clip(step, -10, 10))
    return target.confine(
        x + jnp.where(bounded(target), unit * growth / (1 + share * growth), step)
    )


def offset(target: Target, x: Array, other: Array) -> Array:
    """Return the step in y that leads from x to `other`."""
    gap, lower, upper = other - x, target.lower[:, None], target.upper[:, None]
    logit = jnp.log1p(gap / (x - lower)) - jnp.log1p(gap / (x - upper))
    return jnp.where(bounded(target), logit, gap)
