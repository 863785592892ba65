"""A proposal that files of formats 2 and 3 may hold. It can be drawn from, but is never fitted.

On each mode, a normal with one of several scales is carried by a flow. Each of the flow's layers
shifts and scales every coordinate by a small network of those before it, bends its tails by a
sinh-arcsinh, and reverses their order. A few more scales pass the flow by.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, take
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.truncated_normal import normal_of

_INDEX = np.arange(-5, 13)  # of the scales that the flow carries; 0 is for a scale of 1
_LEAST = np.where(_INDEX > 0, 0.01 * 0.7 ** (_INDEX - 1.0), 1e-4)  # the least share of each
_BARE_LOG_SCALES = np.array([0.4, 1.0, 1.7, 2.6, 3.8, 5.3, 7.0])
_BARE_SHARES = 0.01 * np.array([0.3, 0.25, 0.2, 0.1, 0.07, 0.05, 0.03])
_MAX_LOG_SCALE, _MAX_LOG_POWER = 10.0, 1.5
_FAR = 1e9  # the flow ends here, where the square of a coordinate is still a float


class Map(Pytree):
    """One mode's part, or all of theirs on a leading axis."""

    centre: Array  # (dim,)
    factor: Array  # (dim, dim), lower triangular
    whiten: Array  # its inverse
    weights: Array  # the flow's
    logits: Array  # of the scales
    log_share: Array

    @property
    def scale_shares(self) -> Array:
        carried = jax.nn.softmax(self.logits.astype(float)) * (1 - _LEAST.sum()) + _LEAST
        return jnp.append(carried * (1 - _BARE_SHARES.sum()), _BARE_SHARES).astype(float)


class Transport(Pytree):
    """The first `count` maps are live. It serves as its own widened copy."""

    maps: Map
    count: Array
    lower: Array
    upper: Array

    @property
    def num_words(self) -> int:
        return len(self.lower) + 2

    @property
    def shares(self) -> Array:
        live = np.arange(len(self.maps.log_share)) < self.count
        return jax.nn.softmax(self.maps.log_share.astype(float), where=live)

    def __getitem__(self, index: Any) -> Map:
        return jax.tree.map(lambda leaf: leaf[index], self.maps)

    def sample(self, words: Array, widened: Any = None) -> Array:
        mode, dtype = jnp.minimum(_pick(self.shares, words[0]), self.count - 1), self.lower.dtype
        normal = normal_of(words[2:], dtype)

        def add(index: Array, y: Array) -> Array:
            one = self[index]
            scale = _pick(one.scale_shares, words[1])
            z = normal * take(jnp.asarray(np.exp(_log_scales(len(y))), dtype), scale)
            u = jnp.where(scale < len(_INDEX), _from_base(one.weights.astype(dtype), z), z)
            return jnp.where(mode == index, one.centre[:, None] + dot(one.factor, u), y)

        return lax.fori_loop(np.int32(0), self.count, add, normal)

    def log_prob(self, y: Array, both: bool = False) -> Array:
        dim, log_units = len(y), jnp.log(jnp.diagonal(self.maps.factor, 0, 1, 2)).sum(1)
        log_scales = _log_scales(dim)[:, None].astype(y.dtype)
        carried = np.arange(len(log_scales))[:, None] < len(_INDEX)

        def add(index: Array, total: Array) -> Array:
            one = self[index]
            u = dot(one.whiten, y - one.centre[:, None])
            z, log_jacobian = _to_base(one.weights.astype(y.dtype), u)
            square = jnp.where(carried, (z * z).sum(0), jnp.minimum((u * u).sum(0), 1e30))
            terms = jnp.where(carried, log_jacobian, 0) - square * np.exp(-2 * log_scales) / 2
            terms -= dim * (log_scales + math.log(2 * math.pi) / 2) + log_units[index]
            shares = (one.scale_shares * self.shares[index])[:, None]
            return jnp.logaddexp(total, jax.nn.logsumexp(terms, 0, shares))

        # Far out, rounding can leave a flow's own point with a density so low that the least f
        # would make a huge ratio.
        least = jnp.full((1 + both, y.shape[1]), -50.0 * dim - log_units[0], y.dtype)
        return lax.fori_loop(np.int32(0), self.count, add, least)


def _log_scales(dim: int) -> np.ndarray:
    """Near 1, scales are as close as the shells of a normal are thick. Then they spread out."""
    even = _INDEX * min(dim**-0.5, 0.35)
    spread = (7 - even[-1]) * (np.maximum(_INDEX, 0) / _INDEX[-1]) ** 3
    spread += (-2 - even[0]) * (np.minimum(_INDEX, 0) / _INDEX[0]) ** 3
    return np.r_[even + spread, _BARE_LOG_SCALES]


def _pick(shares: Array, words: Array) -> Array:
    return (uniform(words, shares.dtype) > jnp.cumsum(shares)[:-1, None]).sum(0, jnp.int32)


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


def _layer(weights: Array, dim: int) -> _Layer:
    masks = _masks(dim)
    inner, outer, skew, powers = jnp.split(weights, np.cumsum([*map(np.size, masks), dim]))
    damping = masks[1] / np.sqrt(masks[1].cumsum(2))
    return _Layer(
        inner=inner.reshape(masks[0].shape) * masks[0].astype(weights.dtype),
        outer=outer.reshape(masks[1].shape) * damping.astype(weights.dtype),
        skew=skew[:, None],
        powers=jnp.exp(_softly_within(powers, _MAX_LOG_POWER)).reshape(2, dim, 1),
    )


def _to_base(weights: Array, u: Array) -> tuple[Array, Array]:
    """Map points `(dim, count)`. Returns the log determinant of the Jacobian too."""
    dim = len(u)

    def through(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        (u, log_jacobians), layer = carry, _layer(weights, dim)
        inputs = jnp.concatenate([jnp.ones_like(u[:1]), u])
        hidden = _ramp(dot(layer.inner.reshape(-1, dim + 1), inputs))
        moves = dot(layer.outer.reshape(2 * dim, -1), jnp.concatenate([inputs, hidden]))
        shift, log_scale = jnp.split(moves, 2)
        log_scale = _softly_within(log_scale, _MAX_LOG_SCALE)
        angle, cosh = _asinh((u - shift) * jnp.exp(-log_scale))
        angle -= layer.skew
        power = jnp.where(angle < 0, layer.powers[0], layer.powers[1])
        sinh, new_cosh = _sinh(angle * power)
        return ((sinh / power)[::-1], log_jacobians + jnp.log(new_cosh / cosh) - log_scale), None

    carry, _ = lax.scan(through, (jnp.clip(u, -_FAR, _FAR), jnp.zeros_like(u)), weights)
    return carry[0], carry[1].sum(0)


def _from_base(weights: Array, z: Array) -> Array:
    """The inverse of `_to_base`, one coordinate after another. NaN where the flow ends."""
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
    sign, cosh = jnp.copysign(1, x), jnp.sqrt(1 + x * x)
    return sign * jnp.log(sign * x + cosh), cosh


def _sinh(angle: Array) -> tuple[Array, Array]:
    """It comes with its cosh."""
    limit = math.log(_FAR)
    grown = jnp.exp(jnp.where(jnp.abs(angle) < limit, angle, limit))
    shrunk = 1 / grown
    return 0.5 * (grown - shrunk), 0.5 * (grown + shrunk)
