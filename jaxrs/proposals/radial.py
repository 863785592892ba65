"""Draw far points in along their rays: the radius r becomes asinh(r).

Warping each coordinate by itself would turn a round heavy tail into a star, which a mixture of
Gaussians fits badly. Points have shape `(dim, count)`.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows

_SERIES = 0.1  # under this radius, series are more accurate than the closed forms


def _reach(like: Array) -> float:
    """The largest radius after shrinking. Its sinh leaves room to sum 32 coordinates."""
    return math.log(jnp.finfo(like.dtype).max) - 4


def shrink(z: Array, dim: Array) -> tuple[Array, Array]:
    """The new points and the log Jacobian, where all but `dim` rows of z are zero."""
    limit = math.sinh(_reach(z))
    z = jnp.clip(z, -limit, limit)
    longest = jnp.maximum(fold_rows(jnp.maximum, jnp.abs(z)), 1.0)
    square = fold_rows(jnp.add, (z / longest[None]) ** 2)
    radius, cosh = longest * jnp.sqrt(square), longest * jnp.sqrt(square + (1 / longest) ** 2)
    series = 1 - square * (1 / 6 - square * 3 / 40)
    ratio = jnp.where(radius < _SERIES, series, jnp.log(radius + cosh) / radius)
    return z * ratio[None], (dim - 1) * jnp.log(ratio) - jnp.log(cosh)


def expand(y: Array) -> Array:
    """The inverse of `shrink`."""
    square = fold_rows(jnp.add, y**2)
    radius = jnp.sqrt(square)
    grown = jnp.exp(jnp.minimum(radius, _reach(y)))
    series = 1 + square * (1 / 6 + square / 120)
    return y * jnp.where(radius < _SERIES, series, (grown - 1 / grown) / (2 * radius))[None]
