"""A small network that reads a coordinate's distribution off the coordinates before it.

Each coordinate gives a few features of its own. Later ones take their place and spread from those
directly, as along a ridge or a funnel. They also share one hidden layer, which sums what has come
so far, as on a shell. That layer is the one of RNADE (Uria, Murray and Larochelle, 2013).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrs.core.arrays import dot
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.logistics import Logistics

PARTS = 7
HIDDEN = 24
_KNEES = np.array([-1.5, -0.5, 0.5, 1.5, 0.0, 0.0])  # where the bent features start out bending
_RAMPS = 4
FEATURES = 2 + len(_KNEES)
_FAR = 30.0  # widths; a point further out reads as if it were here


class Network(Pytree):
    """The weights of one coordinate, or of all on a leading axis."""

    local: Any  # (3, bent features, 1): on the standardised value, the whitened one, and 1
    into: Any  # (HIDDEN, FEATURES)
    rest: Any  # (HIDDEN, 1), what the hidden layer holds before any coordinate is added
    direct: Any  # (2, dim * FEATURES)
    out: Any  # (2 + 3 PARTS, HIDDEN)
    parts: Any  # (3, PARTS, 1): logits, centres and log scales, for a network that says nothing

    @classmethod
    def silent(cls, dim: int) -> "Network":
        """Close to a standard normal. The hidden units differ, but nothing reads them."""
        rng, centres = np.random.default_rng(0), np.linspace(-1.8, 1.8, PARTS)
        slopes = np.array([[1.5] * _RAMPS + [0.7, 2], [0] * len(_KNEES)])
        local = np.r_[slopes, [-slopes[0] * _KNEES]]
        parts = np.stack([-(centres**2) / 3, centres, np.full(PARTS, -1.2)])
        network = cls(
            local=np.tile(local[..., None], (dim, 1, 1, 1)),
            into=rng.normal(size=(dim, HIDDEN, FEATURES)) * (dim * FEATURES) ** -0.5,
            rest=rng.normal(size=(dim, HIDDEN, 1)) / 2,
            direct=np.zeros((dim, 2, dim * FEATURES)),
            out=np.zeros((dim, 2 + 3 * PARTS, HIDDEN)),
            parts=np.tile(parts[..., None], (dim, 1, 1, 1)),
        )
        return network.astype(np.float32)

    def astype(self, dtype: DTypeLike) -> "Network":
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)

    def __getitem__(self, index: Array) -> "Network":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def features(self, standardised: Array, whitened: Array) -> Array:
        """`(..., FEATURES, count)`, from values of shape `(..., count)`."""
        z, u = (jnp.clip(x, -_FAR, _FAR)[..., None, :] for x in (standardised, whitened))
        on_z, on_u, constant = jnp.unstack(self.local, axis=-3)
        inner = on_z * z + on_u * u + constant
        ramps, bowls = jnp.split(inner, [_RAMPS], -2)
        return jnp.concatenate([z, u, _hyperbola(ramps) - 1.5, jnp.log(1 + bowls**2) - 0.7], -2)

    def mixture(self, directly: Array, summed: Array) -> Logistics:
        """From the earlier coordinates' features, through `direct` and through `into`."""
        hidden = summed + self.rest
        hidden = (hidden + _hyperbola(hidden) - 1) * HIDDEN**-0.5
        # Products do the work of splits and broadcasts here, whose derivatives are slow on CPU.
        common, *heads = jnp.split(self.out, 2 + PARTS * np.arange(3), -2)
        logits, nudges, log_widenings = (dot(head, hidden) for head in heads)
        rows = np.eye(2, dtype=hidden.dtype)[:, None].repeat(PARTS, 1)
        shift, log_stretch = (_mixed(row, directly + dot(common, hidden)) for row in rows)
        log_shares, centres, log_scales = jnp.unstack(self.parts, axis=-3)
        log_stretch = _softly_within(log_stretch, jnp.where(log_stretch > 0, 3, 12))
        # A part moves in units of its own width, or the steps of a fit would shake a narrow one.
        centres = shift + jnp.exp(log_stretch) * (centres + 3 * jnp.exp(log_scales) * nudges)
        log_scales += log_stretch + _softly_within(log_widenings, 3)
        shares = jnp.exp(_softly_within(log_shares + 2 * logits, 12))
        return Logistics(shares=shares, centres=centres, log_scales=log_scales)


def _mixed(matrix: np.ndarray, rows: Array) -> Array:
    """`matrix @ rows` over any leading axes, with no transpose."""
    return dot(jnp.broadcast_to(matrix, rows.shape[:-2] + matrix.shape), rows)


def _hyperbola(x: Array) -> Array:
    return jnp.sqrt(1 + x * x)


def _softly_within(x: Array, limit: ArrayLike) -> Array:
    return x * jax.lax.rsqrt(1 + (x * (1 / limit)) ** 2)
