"""An autoregressive flow: each coordinate is a small mixture, conditional on the ones before it.

The components are logistic. So the tails are heavier than a normal's, each coordinate is truncated
exactly to the box, and an integer gets the whole mass of its unit cell.

The flow has a widened copy for exploring, with larger scales, more even weights and more weight on
a fixed, wide defensive component. Points y have shape `(dim, count)`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import diagonal, dot, unfused
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals import logistics
from jaxrs.proposals.conditioner import FEATURES, HIDDEN, Network
from jaxrs.proposals.logistics import Logistics

# Roughly the share of points that take some coordinate from the defensive component: in the flow
# itself, and in its widened copy.
_DEFENCE = 0.02, 0.3
_LOG_FIXED_SCALE = 0.7, 2.3  # the defensive component's log scale: ordinary, and widened
_WIDENING = 0.7  # the widened copy adds this, divided by sqrt(dim), to every log scale
_FLATTENING = 0.6  # the widened copy raises the components' weights to this power
_FAR = 1e9  # the whitened distance at which an infinite bound is placed
_WIDE_SHARE = 1 / 16  # the share of the flow's ordinary draws that come from its widened copy


class Autoregressive(Pytree):
    """A whitening transform, followed by a network that gives each coordinate's mixture.

    The transform is triangular, so it keeps the order of the coordinates. It removes their linear
    dependence, and leaves only the nonlinear part for the network to learn.
    """

    centre: Array  # (dim,)
    factor: Array  # (dim, dim), the lower Cholesky factor of the whitening covariance
    whiten: Array  # its inverse
    lower: Array  # (dim,), the box
    upper: Array
    whole: Array  # (dim,), flags for the coordinates whose floor is an integer parameter
    network: Network  # the weights for all coordinates, in float32

    @property
    def num_words(self) -> int:
        return len(self.centre) + 2

    @property
    def spread(self) -> Array:
        """The marginal standard deviations of the whitening covariance, `(dim,)`."""
        return jnp.sqrt((self.factor**2).sum(1))

    @property
    def log_unit(self) -> Array:
        """The log volume of a whitened unit cube."""
        return jnp.log(diagonal(self.factor)).sum()

    def readings(self, y: Array) -> Array:
        """Return the inputs of the network and of its mixtures, `(4, dim, count)`.

        The rows are the standardised points, the whitened points, and the whitened lower and upper
        bounds of each coordinate given the earlier ones. An integer is read at its cell's centre.
        """
        y = jnp.where(self.whole[:, None], jnp.floor(y) + 0.5, y)
        offset, width = y - self.centre[:, None], diagonal(self.factor)[:, None]
        u = dot(self.whiten, offset)
        walls = (u + (wall[:, None] - y) / width for wall in (self.lower, self.upper))
        return jnp.clip(jnp.stack([offset / self.spread[:, None], u, *walls]), -_FAR, _FAR)

    @property
    def cells(self) -> Array:
        """The whitened width of each integer's cell, `(dim, 1)`; 0 for a continuous coordinate."""
        return (self.whole / diagonal(self.factor))[:, None]

    def log_prob(self, y: Array, both: bool = False) -> Array:
        """Return the log density, `(1, count)`. With `both`, row 1 has the widened copy's."""
        widened = np.array([0, 1], y.dtype)[:, None, None, None]
        readings = self.readings(y)
        pair = _guarded(mixtures(self.network.astype(y.dtype), readings), widened, len(y))
        narrow, wide = log_density(pair, readings, self.cells) - self.log_unit
        own = jnp.logaddexp(narrow + np.log1p(-_WIDE_SHARE), wide + np.log(_WIDE_SHARE))
        return jnp.stack([own, wide][: 1 + both])

    def sample(self, words: Array, widened: Any = None) -> Array:
        """Draw a point for each column of words, from the widened copy where `widened` is set."""
        (dim, count), dtype = words[2:].shape, self.lower.dtype
        wide = uniform(words[1], dtype) < _WIDE_SHARE
        widened = (wide if widened is None else wide | widened).astype(dtype)

        def next_coordinate(carry: tuple[Array, ...], row: tuple) -> tuple[tuple, Array]:
            whitened, features, summed = carry
            i, own, spread, width, words = row  # `own` is row i of every field of the flow
            mixture = own.network.mixture(dot(own.network.direct, features), summed)
            mean = own.centre + dot(own.factor, whitened)
            walls = jnp.stack([own.lower - mean, own.upper - mean]) / width
            u = _guarded(mixture, widened, dim).draw(jnp.clip(walls, -_FAR, _FAR), words)
            y = jnp.clip(mean + width * u, own.lower, own.upper)
            read = jnp.where(own.whole, jnp.floor(y) + 0.5, y)
            u = (read - mean) / width
            new = own.network.features((read - own.centre) / spread, u)
            whitened = lax.dynamic_update_index_in_dim(whitened, u, i, 0)
            features = lax.dynamic_update_slice_in_dim(features, new, i * FEATURES, 0)
            return (whitened, features, summed + dot(own.network.into, new)), y

        blank = tuple(jnp.zeros((rows, count), dtype) for rows in (dim, dim * FEATURES, HIDDEN))
        flow = self.replace(network=self.network.astype(dtype))
        rows = (
            np.arange(dim, dtype=np.uint32),
            flow,
            self.spread,
            diagonal(self.factor),
            words[2:],
        )
        return lax.scan(next_coordinate, blank, rows)[1]


def mixtures(network: Network, readings: Array) -> Logistics:
    """Return the network's mixture for every coordinate of every point, `(dim, PARTS, count)`."""
    (dim, count), features = readings[1].shape, network.features(*readings[:2])
    earlier = np.tri(dim, k=-1, dtype=readings.dtype)
    direct = (network.direct * earlier.repeat(FEATURES, 1)[:, None]).reshape(2 * dim, -1)
    directly = dot(direct, features.reshape(-1, count)).reshape(dim, 2, count)
    summed = dot(earlier, dot(network.into, features).reshape(dim, -1)).reshape(dim, -1, count)
    return network.mixture(directly, summed)


def log_density(mixture: Logistics, readings: Array, cells: Array, slack: float = 0.0) -> Array:
    """Return the joint log density of each point in whitened units, summed over the coordinates."""
    return logistics.log_density(mixture, readings[1], readings[2:], cells, slack).sum(-2)


def _guarded(mixture: Logistics, widened: Any, dim: int) -> Logistics:
    """Add the defensive component to a mixture, and widen the mixture where `widened` is 1.

    Fitting leaves this component out. Otherwise the network would never learn the points that the
    component covers.
    """

    def either(own: float, wide: float) -> Any:
        return own + (wide - own) * widened

    def with_fixed(parts: Array, value: Any) -> Array:
        return jnp.concatenate([parts, jnp.zeros_like(parts[..., :1, :]) + value], -2)

    shares = unfused(jnp.exp(jnp.log(mixture.shares) * either(1, _FLATTENING)))
    log_scales = mixture.log_scales + either(0, _WIDENING * dim**-0.5)
    guarded = Logistics(
        shares=with_fixed(shares, shares.sum(-2, keepdims=True) * either(*_DEFENCE) / dim),
        centres=with_fixed(mixture.centres + 0 * widened, 0),
        log_scales=with_fixed(log_scales, either(*_LOG_FIXED_SCALE)),
    )
    return unfused(guarded)
