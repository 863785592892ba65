"""Start the autoregressive proposal on the points of another, and fit it to the cache."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrs.compiler.marks import routine
from jaxrs.core.arrays import dot, invert_lower, spacing
from jaxrs.methods.ers.loss import Points, train
from jaxrs.proposals.autoregressive import Autoregressive, log_density, mixtures
from jaxrs.proposals.conditioner import Network

# Whitening is for a coordinate that the earlier ones leave this share of its spread, or less. A
# weaker correlation may be that of a few modes, or of one stretch of a ridge that bends.
_PINNED = 0.2
_CELL_VARIANCE = 0.1  # added for an integer, of which the points may show only one value
_SLACK = 0.01
_RATE, _LEAST_RATE = 0.016, 0.002
_COOLING = 0.87  # for each round in which the fit was near


def framed(y: Array, log_weight: Array, box: tuple[Array, Array], whole: Array) -> Autoregressive:
    """About a normal with the moments of these points."""
    weight, dim = jax.nn.softmax(log_weight), len(y)
    y = jnp.where(weight > 0, y, y[:, weight.argmax(), None])
    y = jnp.where(whole[:, None], jnp.floor(y) + 0.5, y)
    centre, eye = dot(y, weight), np.eye(dim, dtype=y.dtype)
    offset = y - centre[:, None]
    spread = jnp.sqrt(dot(offset**2, weight) + _CELL_VARIANCE * whole) + spacing(centre)
    z = offset / spread[:, None]
    correlation = jnp.where(eye, 1 + 8 * jnp.finfo(y.dtype).eps * dim, dot(z * weight, z.T))
    root = jnp.linalg.cholesky(correlation)
    whiten = jnp.where(jnp.diagonal(root)[:, None] < _PINNED, invert_lower(root[None])[0], eye)
    return Autoregressive(
        centre=centre,
        factor=spread[:, None] * invert_lower(whiten[None])[0],
        whiten=whiten / spread,
        lower=box[0],
        upper=box[1],
        whole=whole,
        network=jax.tree.map(jnp.asarray, Network.silent(dim)),
    )


@routine
def fit(
    flow: Autoregressive, points: Points, steps: Array, first: Array, near: Array, polished: Array
) -> Autoregressive:
    """`near` says whether the last batch was close to the target, and `polished` how many were.

    The first fit leaves the coordinates independent. So it proposes every combination of the wells
    that it has seen, where a full fit would learn by heart the few that it was shown.
    """
    dim, readings = len(flow.centre), flow.readings(points.y)
    table = points.table(readings[1], flow.log_unit, readings.reshape(4 * dim, -1))
    coupled, cells = 1 - first.astype(jnp.float32), flow.cells.astype(jnp.float32)
    # The more inputs a sum has, the further a step of each weight moves it.
    direct = 0.25 * np.arange(1, dim + 1, dtype=np.float32)[:, None, None] ** -0.5
    relative = Network(
        local=0.5 * coupled,
        into=1.6 * dim**-0.5 * coupled,
        rest=coupled,
        direct=direct * coupled,
        out=coupled,
        parts=jnp.float32(2),
    )
    rates = ravel_pytree(jax.tree.map(lambda r, w: r + 0 * w, relative, flow.network))[0]
    rates *= jnp.maximum(_RATE * _COOLING ** polished.astype(jnp.float32), _LEAST_RATE)

    def log_g(network: Network, rows: Array) -> Array:
        readings = rows.reshape(4, dim, -1)
        return log_density(mixtures(network, readings), readings, cells, _SLACK)

    def schedule(done: Array) -> Array:
        return rates * jnp.minimum(10 * done, 1 - done)

    network = train(log_g, flow.network, table, points.count, steps, schedule, near)
    return flow.replace(network=network)
