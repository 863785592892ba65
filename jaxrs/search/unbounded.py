"""Steps and gradients in y: the log or logit of a bounded coordinate, and any other as it is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.target import Target
from jaxrs.search.scan import lifted, log_clearance

_DIFFERENCE, _LEAST_FLOATS = 0.01, 64  # a step, in widths and in floats


def units(target: Target, x: Array) -> tuple[Array, Array]:
    """dx/dy, for the log or logit y, and the upper bound's share in that."""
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


def evaluate(target: Target, x: Array, terms: Array | None = None) -> tuple[Array, Array]:
    """The log density of y and its gradient. The value is -inf unless both are finite."""
    (raw, slope), (unit, share) = target.with_slopes(x, terms), units(target, x)
    slope = slope * unit + jnp.where(bounded(target), 1 - 2 * share, 0)
    usable = jnp.isfinite(raw + slope.sum(0))
    return jnp.where(usable, raw + log_clearance(target, x), -jnp.inf), slope


def differenced(target: Target, x: Array, widths: Array) -> tuple[Array, Array]:
    """`evaluate` from values alone, at `1 + dim` points each, for a peak this wide in y."""
    dim, count = x.shape
    step = jnp.maximum(_DIFFERENCE * widths, _LEAST_FLOATS * spacing(x) / units(target, x)[0])
    on_axis = np.eye(dim, dim + 1, 1, bool)[..., None]
    points = jnp.where(on_axis, moved(target, x, step)[:, None], x[:, None]).reshape(dim, -1)
    values = lifted(target, points, target.raw(points)).reshape(-1, count)
    slope = (values[1:] - values[0]) / step
    return values[0], jnp.where(jnp.isfinite(slope), slope, 0)


def offset(target: Target, x: Array, other: Array) -> Array:
    """The step that `moved` would take from x to the other."""
    gap = other - x
    logit = jnp.log1p(gap / (x - target.lower[:, None])) - jnp.log1p(
        gap / (x - target.upper[:, None])
    )
    return jnp.where(bounded(target), logit, gap)
