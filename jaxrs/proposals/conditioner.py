"""The conditioner of the flow: a network that maps earlier coordinates to the next one's mixture.

Each coordinate is expanded into a few features. The location and log scale of a later coordinate
depend linearly on those, which captures ridges and funnels. All coordinates also share one hidden
layer, whose input is a running sum over the earlier coordinates, which captures shells. That layer
is the one of RNADE (Uria, Murray and Larochelle, 2013).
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

PARTS = 7  # logistic components in each coordinate's mixture
HIDDEN = 24  # units in the hidden layer
# The initial centres of the nonlinear features, in standard deviations.
_FEATURE_CENTRES = np.array([-1.5, -0.5, 0.5, 1.5, 0.0, 0.0])
_NUM_HYPERBOLAS = 4  # the first this many of those are sqrt(1 + t^2), and the rest are log(1 + t^2)
# The features of a coordinate are its standardised value, its whitened value, and the
# nonlinear ones.
FEATURES = 2 + len(_FEATURE_CENTRES)
_FAR = 30.0  # inputs are clipped to this many standard deviations


class Network(Pytree):
    """The weights of one coordinate, or of all on a leading axis."""

    # (3, nonlinear features, 1): each one's coefficients of the standardised value, the whitened
    # value and 1.
    local: Any
    into: Any  # (HIDDEN, FEATURES), from this coordinate's features to the hidden layer
    rest: Any  # (HIDDEN, 1), the bias of the hidden layer
    direct: Any  # (2, dim * FEATURES), from earlier features to the shared shift and log scale
    # (2 + 3 * PARTS, HIDDEN), from the hidden layer to that shift and log scale, and to each
    # component's logit, centre and log scale.
    out: Any
    parts: Any  # (3, PARTS, 1), the base logits, centres and log scales, which the outputs adjust

    @classmethod
    def initial(cls, dim: int) -> "Network":
        """Return initial weights, for which every coordinate is close to a standard normal.

        The hidden units are random, but the output weights are zero.
        """
        rng, centres = np.random.default_rng(0), np.linspace(-1.8, 1.8, PARTS)
        slopes = np.array([[1.5] * _NUM_HYPERBOLAS + [0.7, 2], [0] * len(_FEATURE_CENTRES)])
        local = np.r_[slopes, [-slopes[0] * _FEATURE_CENTRES]]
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

    def features(self, standardised: Array, whitened: Array) -> Array:
        """Expand values of shape `(..., count)` into features, `(..., FEATURES, count)`."""
        z, u = (jnp.clip(x, -_FAR, _FAR)[..., None, :] for x in (standardised, whitened))
        on_z, on_u, constant = jnp.unstack(self.local, axis=-3)
        inner = on_z * z + on_u * u + constant
        ramps, logs = jnp.split(inner, [_NUM_HYPERBOLAS], -2)
        return jnp.concatenate([z, u, _hyperbola(ramps) - 1.5, jnp.log(1 + logs**2) - 0.7], -2)

    def mixture(self, directly: Array, summed: Array) -> Logistics:
        """Return a coordinate's mixture, given the features of the coordinates before it.

        `directly`, `(..., 2, count)`, is those features mapped through `direct`. `summed`,
        `(..., HIDDEN, count)`, is the sum of those features mapped through `into`.
        """
        hidden = summed + self.rest
        hidden = (hidden + _hyperbola(hidden) - 1) * HIDDEN**-0.5
        # Matrix products replace splits and broadcasts here, whose derivatives are slow on CPU.
        common, *heads = jnp.split(self.out, 2 + PARTS * np.arange(3), -2)
        logits, nudges, log_widenings = (dot(head, hidden) for head in heads)
        rows = np.eye(2, dtype=hidden.dtype)[:, None].repeat(PARTS, 1)
        shift, log_stretch = (_batched_dot(row, directly + dot(common, hidden)) for row in rows)
        log_shares, centres, log_scales = jnp.unstack(self.parts, axis=-3)
        log_stretch = _softly_within(log_stretch, jnp.where(log_stretch > 0, 3, 12))
        # A component moves in units of its own scale. Otherwise the optimiser's steps would be too
        # large for a narrow one.
        centres = shift + jnp.exp(log_stretch) * (centres + 3 * jnp.exp(log_scales) * nudges)
        log_scales += log_stretch + _softly_within(log_widenings, 3)
        shares = jnp.exp(_softly_within(log_shares + 2 * logits, 12))
        return Logistics(shares=shares, centres=centres, log_scales=log_scales)


def _batched_dot(matrix: np.ndarray, rows: Array) -> Array:
    """Return `matrix @ rows` over any leading axes of `rows`, without a transpose."""
    return dot(jnp.broadcast_to(matrix, rows.shape[:-2] + matrix.shape), rows)


def _hyperbola(x: Array) -> Array:
    return jnp.sqrt(1 + x * x)


def _softly_within(x: Array, limit: ArrayLike) -> Array:
    """Squash `x` smoothly into (-limit, limit), leaving small values almost unchanged."""
    return x * jax.lax.rsqrt(1 + (x * (1 / limit)) ** 2)
