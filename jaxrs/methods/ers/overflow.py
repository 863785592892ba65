"""Notice mass that is still there when floats overflow and cut a tail short.

The survey looks for this along the axes only. In a tail that is heavy in several coordinates at
once, the mass can grow with the radius while it falls along every line.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.explore import Exploration
from jaxrs.proposals.warp import Warp

_LAST_STRETCH = 100.0  # points within this factor of the furthest live one are at the edge
_MAX_EDGE_MASS = 1e-3
# A tail that ends nearer than either of these is taken for a support that was cut on purpose.
_MIN_REACH = 1e9  # x ** 4 overflows just past here in float32
_MIN_WIDTHS = 1e6


def cut_short(
    batch: Exploration, log_weight: Array, cache: Cache, warp: Warp
) -> tuple[Array, Array, Array]:
    """Whether mass is lost at the edge, whether it shows no sign of dying away, and where."""
    offsets = jnp.where(cache.log_f[None] > -jnp.inf, warp.inverse(cache.y) - warp.centre, 0)
    below = batch.x < warp.centre
    reach = jnp.where(below, -offsets.min(1, keepdims=True), offsets.max(1, keepdims=True))
    is_open = jnp.isinf(jnp.where(below, warp.lower, warp.upper))
    warped = warp.heavy | warp.from_lower | warp.from_upper
    remote = is_open & warped & (reach > jnp.maximum(_MIN_REACH, _MIN_WIDTHS * warp.scale))
    at_edge = remote & (jnp.abs(batch.x - warp.centre) > reach / _LAST_STRETCH)
    e_folds = fold_rows(jnp.maximum, jnp.where(at_edge, jnp.log(reach) - jnp.log(warp.scale), 0.0))

    weight = jnp.exp(log_weight - jnp.maximum(log_weight.max(), -1e30))
    edge_weight = jnp.where(e_folds > 0, weight, 0.0)
    total, edge, spread = jnp.stack([weight, edge_weight, weight * e_folds]).sum(1)
    # Mass that neither grows nor falls has the same share in every e-fold.
    endless = spread > math.log(_LAST_STRETCH) / 2 * total
    return edge > _MAX_EDGE_MASS * total, endless, batch.x[:, edge_weight.argmax()]
