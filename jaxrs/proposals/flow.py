"""An invertible map that takes a whitened peak towards a standard normal.

Each layer shifts and scales every coordinate by a small network of the coordinates before it, then
skews it and bends each of its tails by a sinh-arcsinh, and hands them on in reverse order. So any
coordinate can set the place and the spread of any other, as a funnel or a curved ridge needs.

A layer's weights are one flat vector, and zeros make the identity.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot

LAYERS = 2
_MAX_LOG_SCALE = 10.0
_MAX_LOG_POWER = 1.5
_FAR = 1e9  # the flow ends here, where the square of a coordinate is still a float


class _Layer(NamedTuple):
    inner: Array  # (dim, units, dim + 1): hidden units, grouped by how many inputs they see
    outer: Array  # (2, dim, features): each coordinate's shift and log scale
    skew: Array  # (dim, 1)
    powers: Array  # (2, dim, 1), of the lower and the upper tail


def _masks(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Which weights may be used. Features are a constant, the coordinates, and the hidden units."""
    units, turn = max(40 // dim, 2), np.arange(dim)[:, None, None]
    known_at = np.r_[np.arange(dim + 1), np.repeat(np.maximum(np.arange(dim), 1), units)]
    allowed = known_at <= turn
    return allowed[..., : dim + 1].repeat(units, 1), allowed.swapaxes(0, 1).repeat(2, 0)


def identity(dim: int) -> np.ndarray:
    """Weights to start from, `(LAYERS, size)`. The hidden units differ, but nothing reads them."""
    inner, outer = _masks(dim)
    hidden = np.random.default_rng(0).normal(size=(LAYERS, *inner.shape))
    hidden /= np.sqrt(inner.sum(2, keepdims=True))
    rest = np.zeros((LAYERS, outer.size + 3 * dim))
    return np.concatenate([hidden.reshape(LAYERS, -1), rest], 1).astype(np.float32)


def _layer(weights: Array, dim: int) -> _Layer:
    masks = _masks(dim)
    inner, outer, skew, powers = jnp.split(weights, np.cumsum([*map(np.size, masks), dim]))
    # Or a step of the optimiser would move a sum of many terms much further than one of few.
    damping = masks[1] / np.sqrt(masks[1].cumsum(2))
    return _Layer(
        inner=inner.reshape(masks[0].shape) * masks[0].astype(weights.dtype),
        outer=outer.reshape(masks[1].shape) * damping.astype(weights.dtype),
        skew=skew[:, None],
        powers=jnp.exp(_softly_within(powers, _MAX_LOG_POWER)).reshape(2, dim, 1),
    )


def to_base(weights: Array, u: Array, differentiated: bool = False) -> tuple[Array, Array]:
    """Map points `(dim, count)`. Returns the log determinant of the Jacobian too."""
    dim = len(u)

    @jax.jit
    def through(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        (u, log_slopes), layer = carry, _layer(weights, dim)
        inputs = jnp.concatenate([jnp.ones_like(u[:1]), u])
        hidden = _ramp(dot(layer.inner.reshape(-1, dim + 1), inputs))
        moves = dot(layer.outer.reshape(2 * dim, -1), jnp.concatenate([inputs, hidden]))
        shift, log_scale = jnp.split(moves, 2)
        log_scale = _softly_within(log_scale, _MAX_LOG_SCALE)
        angle, cosh = _asinh((u - shift) * jnp.exp(-log_scale))
        angle -= layer.skew
        power = jnp.where(angle < 0, layer.powers[0], layer.powers[1])
        sinh, new_cosh = _sinh(angle * power)
        return ((sinh / power)[::-1], log_slopes + jnp.log(new_cosh / cosh) - log_scale), None

    carry = jnp.clip(u, -_FAR, _FAR), jnp.zeros_like(u)
    if differentiated:  # the derivative of a scan takes longer to compile than its layers do
        for row in jnp.unstack(weights):
            carry, _ = through(carry, row)
    else:
        carry, _ = lax.scan(through, carry, weights)
    return carry[0], carry[1].sum(0)


def from_base(weights: Array, z: Array) -> Array:
    """The inverse of `to_base`, one coordinate after another. NaN where the flow ends."""
    dim, count = z.shape

    def back(z: Array, weights: Array) -> tuple[Array, None]:
        z, layer = z[::-1], _layer(weights, dim)
        power, units = jnp.where(z < 0, layer.powers[0], layer.powers[1]), layer.inner.shape[1]
        scaled = _within_reach(_sinh(_asinh(z * power)[0] / power + layer.skew)[0])

        def next_row(row: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            inputs, hidden = known
            group = _ramp(dot(layer.inner[row], inputs))
            hidden = lax.dynamic_update_slice_in_dim(hidden, group, row * units, 0)
            direct, indirect = jnp.split(layer.outer[:, row], [dim + 1], 1)
            shift, log_scale = dot(direct, inputs) + dot(indirect, hidden)
            u = shift + scaled[row] * jnp.exp(_softly_within(log_scale, _MAX_LOG_SCALE))
            return lax.dynamic_update_index_in_dim(inputs, _within_reach(u), row + 1, 0), hidden

        blank = jnp.ones((dim + 1, count), z.dtype), jnp.zeros((dim * units, count), z.dtype)
        return lax.fori_loop(np.int32(0), np.int32(dim), next_row, blank)[0][1:], None

    return lax.scan(back, z, weights, reverse=True)[0]


def _within_reach(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < _FAR / 1e3, x, jnp.nan)


def _ramp(x: Array) -> Array:
    """Like softplus, at the price of a square root, and 0 at 0."""
    return x + jnp.sqrt(1 + x * x) - 1


def _softly_within(x: Array, limit: float) -> Array:
    return x * lax.rsqrt(1 + (x * (1 / limit)) ** 2)


def _asinh(x: Array) -> tuple[Array, Array]:
    """It comes with its cosh."""
    sign, cosh = lax.stop_gradient(jnp.copysign(1, x)), jnp.sqrt(1 + x * x)
    return sign * jnp.log(sign * x + cosh), cosh


def _sinh(angle: Array) -> tuple[Array, Array]:
    """It comes with its cosh."""
    limit = math.log(_FAR)
    grown = jnp.exp(jnp.where(jnp.abs(angle) < limit, angle, limit))
    shrunk = 1 / grown
    return 0.5 * (grown - shrunk), 0.5 * (grown + shrunk)
