"""A proposal for many dimensions: on each mode, a spherical distribution carried by a flow.

The spherical one is a normal whose scale is picked from a ladder. Weights on the ladder's rungs can
make it a Student t or anything near one. For defence its wide rungs always keep a share, and so do
a few bare ones, which pass the flow by.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, take
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals import flow
from jaxrs.proposals.mixture import LOG_NOTHING
from jaxrs.proposals.truncated_normal import normal_of

_RUNGS = np.arange(-5, 13)  # rung 0 has scale 1
_CARRIED = len(_RUNGS)
_LOG_NARROWEST, _LOG_WIDEST = -2.0, 7.0
_DEFENCE = np.where(_RUNGS > 0, 0.01 * 0.7 ** (_RUNGS - 1.0), 1e-4)  # each rung's least share
_SCOUTS = np.where(_RUNGS > 0, 0.6 ** (_RUNGS - 1.0), 0.0)  # the widened copy's shares
_SCOUTS /= _SCOUTS.sum()
_SCOUTING = np.array([[0.0], [0.7]])  # how far the transport and its widened copy go by those
_BARE_LOG_SCALES = np.array([0.4, 1.0, 1.7, 2.6, 3.8, 5.3, 7.0])
_BARE = np.array([[0.01], [0.1]]) * np.array([0.3, 0.25, 0.2, 0.1, 0.07, 0.05, 0.03])
# For each whitened coordinate. Far out, rounding can leave a flow's own point off its ridge, with a
# density so low that the least f would make a huge ratio.
_LOG_LEAST = -50.0
LOG_LIGHTEST = math.log(1e-3)  # a mode's least share


class Map(Pytree):
    """One mode's part, or all of theirs on a leading axis. What is fitted is float32."""

    centre: Array  # (dim,)
    factor: Array  # (dim, dim), lower triangular
    whiten: Array  # its inverse
    weights: Array  # the flow's
    ladder: Array  # logits of the rungs
    log_share: Array

    @classmethod
    def on(cls, centre: Array, factor: Array, whiten: Array, log_share: Array) -> "Map":
        """With the identity for its flow, and close to a Student t."""
        ladder = -np.abs(_RUNGS - 0.3) * np.where(_RUNGS < 0, 2.0, 1.3)
        return cls(
            centre=centre,
            factor=factor,
            whiten=whiten,
            weights=jnp.asarray(flow.identity(len(centre))),
            ladder=jnp.asarray(ladder, jnp.float32),
            log_share=jnp.fmax(log_share, LOG_LIGHTEST).astype(jnp.float32),
        )

    @property
    def log_unit(self) -> Array:
        """The log volume of a whitened unit cube."""
        return jnp.log(jnp.diagonal(self.factor)).sum()

    def whitened(self, y: Array) -> Array:
        return dot(self.whiten, y - self.centre[:, None])


class Transport(Pytree):
    """The first `count` maps are live. Points outside the box are rejected."""

    maps: Map
    count: Array
    lower: Array
    upper: Array

    @classmethod
    def of(
        cls, centres: Array, factors: Array, whiten: Array, log_shares: Array, box: Any
    ) -> "Transport":
        """`log_shares` is -inf from the first unused slot."""
        maps = jax.vmap(Map.on)(centres, factors, whiten, log_shares)
        count = jnp.maximum((log_shares > -jnp.inf).sum(dtype=jnp.int32), 1)
        return cls(maps=maps, count=count, lower=box[0], upper=box[1])

    @property
    def home(self) -> Array:
        return self.maps.centre[0]

    @property
    def shares(self) -> Array:
        """Of the modes, `(2, slots)`: its own, and those of its widened copy."""
        dtype, live = self.lower.dtype, np.arange(len(self.maps.log_share)) < self.count
        relative = jnp.exp(self.maps.log_share * np.array([[1.0], [0.3]], dtype))
        return _normalised(jnp.where(live, relative, 0))

    @property
    def rungs(self) -> Array:
        """The shares of each map's rungs, `(slots, 2, rungs)`, likewise."""
        dtype, left = self.lower.dtype, 1 - _BARE.sum(1, keepdims=True)
        own = jnp.pad(
            _carried_shares(self.maps.ladder.astype(dtype)), ((0, 0), (0, _BARE.shape[1]))
        )
        fixed = np.c_[left * _SCOUTING * _SCOUTS, _BARE]
        return own[:, None] * (left * (1 - _SCOUTING)).astype(dtype) + fixed.astype(dtype)

    def __getitem__(self, index: Any) -> Map:
        return jax.tree.map(lambda leaf: leaf[index], self.maps)

    def with_map(self, index: Array, new: Map) -> "Transport":
        def put(table: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(table, row, index, 0)

        return self.replace(maps=jax.tree.map(put, self.maps, new))

    def draw(self, words: Array, widened: Array) -> Array:
        """One point for each column of words: from the widened copy where that is asked."""
        dim, dtype = len(self.lower), self.lower.dtype
        mode = jnp.minimum(_pick(self.shares, words[0], widened), self.count - 1)
        normal, rungs = normal_of(words[2:], dtype), self.rungs

        def add(index: Array, y: Array) -> Array:
            one, rung = self[index], _pick(rungs[index], words[1], widened)
            z = normal * take(jnp.asarray(np.exp(_log_scales(dim)), dtype), rung)
            u = jnp.where(rung < _CARRIED, flow.from_base(one.weights.astype(dtype), z), z)
            own = one.centre[:, None] + dot(one.factor, u)
            return jnp.where(mode == index, own, y)

        return lax.fori_loop(np.int32(0), self.count, add, normal)

    def log_densities(self, y: Array, first: Any = 0, last: Any = None) -> Array:
        """Its own density and its widened copy's, or the part that some maps make of them."""
        rungs, shares = self.rungs, self.shares

        def add(index: Array, total: Array) -> Array:
            one = self[index]
            u, carried = one.whitened(y), np.arange(rungs.shape[2])[:, None] < _CARRIED
            z, log_slope = flow.to_base(one.weights.astype(y.dtype), u)
            square = jnp.where(carried, (z * z).sum(0), jnp.minimum((u * u).sum(0), -LOG_NOTHING))
            log_height = jnp.where(carried, log_slope, 0) - one.log_unit
            own = _on_ladder(rungs[index] * shares[:, index, None], len(y), square, log_height)
            return jnp.logaddexp(total, own)

        nothing = jnp.full((2, y.shape[1]), _LOG_LEAST * len(y) - self[0].log_unit, y.dtype)
        return lax.fori_loop(jnp.int32(first), self.count if last is None else last, add, nothing)


def log_density(weights: Array, ladder: Array, u: Array) -> Array:
    """Of whitened points under one map, without its bare rungs: what a fit differentiates."""
    z, log_slope = flow.to_base(weights, u, differentiated=True)
    return _on_ladder(_carried_shares(ladder), len(u), (z * z).sum(0), log_slope)


def _carried_shares(ladder: Array) -> Array:
    return _normalised(jnp.exp(ladder)) * float(1 - _DEFENCE.sum()) + _DEFENCE.astype(ladder.dtype)


def _on_ladder(shares: Array, dim: int, square: Array, log_height: Array) -> Array:
    """The log density of normals on the first rungs, at a squared distance from their centre."""
    log_scales = _log_scales(dim)[: shares.shape[-1], None].astype(square.dtype)
    terms = log_height - dim * log_scales - square * (np.exp(-2 * log_scales) / 2)
    top = lax.stop_gradient(terms).max(0)
    total = dot(shares, jnp.exp(terms - top))
    return jnp.log(total) + (top - dim / 2 * math.log(2 * math.pi))


def _log_scales(dim: int) -> np.ndarray:
    """Near 1, rungs are as close as the shells of a normal are thick. Then they spread out."""
    even = _RUNGS * min(dim**-0.5, 0.35)
    spread = (_LOG_WIDEST - even[-1]) * (np.maximum(_RUNGS, 0) / _RUNGS[-1]) ** 3
    spread += (_LOG_NARROWEST - even[0]) * (np.minimum(_RUNGS, 0) / _RUNGS[0]) ** 3
    return np.r_[even + spread, _BARE_LOG_SCALES]


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


def _pick(shares: Array, words: Array, widened: Array) -> Array:
    """An index for each word, by the first row of shares or, where widened, the second."""
    size, dtype = shares.shape[1], shares.dtype
    before = np.triu(np.ones((size, size - 1), dtype))
    ends = dot(shares, before)[..., None]
    return (uniform(words, dtype) > jnp.where(widened, ends[1], ends[0])).sum(0, jnp.int32)
