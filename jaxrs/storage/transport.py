"""A proposal that files of versions 2 and 3 may hold. It can be drawn from, but is never fitted.

It is a mixture with one component for each mode. A component draws from a normal with one of
several scales, passes that through a normalising flow, and applies an affine map. Each layer of the
flow shifts and scales every coordinate by a small network of the earlier coordinates, reshapes its
tails by a sinh-arcsinh transform, and reverses the order of the coordinates. A few more scales,
called bare, bypass the flow.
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

# The indices of the scales that pass through the flow. Index 0 is a scale of 1.
_INDEX = np.arange(-5, 13)
# The minimum mixture weight of each of those scales.
_LEAST = np.where(_INDEX > 0, 0.01 * 0.7 ** (_INDEX - 1.0), 1e-4)
# The log scales that bypass the flow, and their fixed mixture weights.
_BARE_LOG_SCALES = np.array([0.4, 1.0, 1.7, 2.6, 3.8, 5.3, 7.0])
_BARE_SHARES = 0.01 * np.array([0.3, 0.25, 0.2, 0.1, 0.07, 0.05, 0.03])
_MAX_LOG_SCALE, _MAX_LOG_POWER = 10.0, 1.5
_FAR = 1e9  # The largest coordinate in the flow, chosen so that its square does not overflow.


class Map(Pytree):
    """The parameters of one mode's component, or of all of them stacked on a leading axis.

    Attributes:
        centre: the shift of the affine map, of shape `(dim,)`.
        factor: its lower triangular matrix, of shape `(dim, dim)`.
        whiten: the inverse of `factor`.
        weights: the parameters of the flow, with one row for each layer.
        logits: the logits of the scales that pass through the flow.
        log_share: the unnormalised log weight of this component in the mixture.
    """

    centre: Array
    factor: Array
    whiten: Array
    weights: Array
    logits: Array
    log_share: Array

    @property
    def scale_shares(self) -> Array:
        """The mixture weight of each scale: those that use the flow, and then the bare ones."""
        carried = jax.nn.softmax(self.logits.astype(float)) * (1 - _LEAST.sum()) + _LEAST
        return jnp.append(carried * (1 - _BARE_SHARES.sum()), _BARE_SHARES).astype(float)


class Transport(Pytree):
    """The mixture over modes, of which only the first `count` maps are in use.

    ERS also asks a proposal for a widened version of itself. This one serves as its own, so
    `sample` ignores `widened`, and `log_prob` repeats its row if `both` is true.
    """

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
        """Map random words of shape `(num_words, count)` to points of shape `(dim, count)`."""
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
        """Return the log density at points `(dim, count)`, with shape `(1 + both, count)`."""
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

        # The density has a floor. Far in the tails, rounding can give one of the flow's own draws
        # so low a density that even a tiny f would make the ratio f/g huge.
        least = jnp.full((1 + both, y.shape[1]), -50.0 * dim - log_units[0], y.dtype)
        return lax.fori_loop(np.int32(0), self.count, add, least)


def _log_scales(dim: int) -> np.ndarray:
    """Return the logs of all the scales, with the bare ones last.

    Near a scale of 1 their spacing is about the relative spread of a normal's radius, 1 /
    sqrt(dim). It grows further out.
    """
    even = _INDEX * min(dim**-0.5, 0.35)
    spread = (7 - even[-1]) * (np.maximum(_INDEX, 0) / _INDEX[-1]) ** 3
    spread += (-2 - even[0]) * (np.minimum(_INDEX, 0) / _INDEX[0]) ** 3
    return np.r_[even + spread, _BARE_LOG_SCALES]


def _pick(shares: Array, words: Array) -> Array:
    """Draw one category for each random word, with the probabilities `shares`."""
    return (uniform(words, shares.dtype) > jnp.cumsum(shares)[:-1, None]).sum(0, jnp.int32)


class _Layer(NamedTuple):
    """The parameters of one layer of the flow.

    Attributes:
        inner: shape `(dim, units, dim + 1)`. The weights of the hidden units, which are grouped by
            how many inputs they depend on.
        outer: shape `(2, dim, features)`. The weights of each coordinate's shift and log scale.
        skew: shape `(dim, 1)`. The skew of the sinh-arcsinh transform.
        lower_power, upper_power: shape `(dim, 1)`. Its exponents in the two tails.
    """

    inner: Array
    outer: Array
    skew: Array
    lower_power: Array
    upper_power: Array


def _layer(weights: Array, dim: int) -> _Layer:
    """Unpack one layer's flat vector of weights, and mask them so that it is autoregressive.

    The features are a constant, the coordinates, and the hidden units, in that order.
    """
    units, rows = max(40 // dim, 2), np.arange(dim)
    known_at = np.r_[: dim + 1, np.maximum(rows, 1).repeat(units)]
    allowed = known_at <= rows[:, None]
    sizes = [dim * units * (dim + 1), 2 * allowed.size, dim]
    inner, outer, skew, powers = jnp.split(weights, np.cumsum(sizes))
    damping = allowed / np.sqrt(allowed.cumsum(1))
    inner = inner.reshape(dim, units, -1) * allowed[:, None, : dim + 1]
    outer = outer.reshape(2, dim, -1) * damping.astype(weights.dtype)
    powers = jnp.exp(_softly_within(powers, _MAX_LOG_POWER)).reshape(2, dim, 1)
    return _Layer(inner, outer, skew[:, None], *powers)


def _to_base(weights: Array, u: Array) -> tuple[Array, Array]:
    """Map points `(dim, count)` to the flow's base space. Return them and the log Jacobians."""

    def through(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        u, log_jacobians = carry
        layer, inputs = _layer(weights, len(u)), jnp.concatenate([jnp.ones_like(u[:1]), u])
        hidden = _ramp(dot(layer.inner.reshape(-1, len(inputs)), inputs))
        moves = dot(layer.outer.reshape(2 * len(u), -1), jnp.concatenate([inputs, hidden]))
        shift, log_scale = jnp.split(moves, 2)
        log_scale = _softly_within(log_scale, _MAX_LOG_SCALE)
        angle, cosh = _asinh((u - shift) * jnp.exp(-log_scale))
        angle -= layer.skew
        power = jnp.where(angle < 0, layer.lower_power, layer.upper_power)
        sinh, new_cosh = _sinh(angle * power)
        return ((sinh / power)[::-1], log_jacobians + jnp.log(new_cosh / cosh) - log_scale), None

    z, log_jacobians = lax.scan(through, (jnp.clip(u, -_FAR, _FAR), jnp.zeros_like(u)), weights)[0]
    return z, log_jacobians.sum(0)


def _from_base(weights: Array, z: Array) -> Array:
    """Invert `_to_base`, one coordinate at a time. A point beyond the flow's range becomes NaN."""
    dim, count = z.shape

    def back(z: Array, weights: Array) -> tuple[Array, None]:
        z, layer = z[::-1], _layer(weights, dim)
        power, units = jnp.where(z < 0, layer.lower_power, layer.upper_power), layer.inner.shape[1]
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
    """An activation like softplus, which is 0 at 0 and costs only a square root."""
    return x + jnp.sqrt(1 + x * x) - 1


def _softly_within(x: Array, limit: float) -> Array:
    """Clip `x` smoothly to the interval (-limit, limit)."""
    return x * lax.rsqrt(1 + (x * (1 / limit)) ** 2)


def _asinh(x: Array) -> tuple[Array, Array]:
    """Return asinh(x) and its cosh."""
    sign, cosh = jnp.copysign(1, x), jnp.sqrt(1 + x * x)
    return sign * jnp.log(sign * x + cosh), cosh


def _sinh(angle: Array) -> tuple[Array, Array]:
    """Return the sinh and the cosh of `angle`, limited in size so that they cannot overflow."""
    limit = math.log(_FAR)
    grown = jnp.exp(jnp.where(jnp.abs(angle) < limit, angle, limit))
    shrunk = 1 / grown
    return 0.5 * (grown - shrunk), 0.5 * (grown + shrunk)
