"""Cover a one-dimensional mixture by a step function, which is several times quicker to draw from.

Each step is at least as high as the mixture anywhere under it, out to the end of its heavy tails.
So a bound that holds for the mixture holds for the steps, and no evaluation is needed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.proposals.cells import Cells
from jaxrs.proposals.inversion import first_words, pick
from jaxrs.proposals.mixture import Components, Mixture, standard_box
from jaxrs.proposals.truncated_normal import TruncatedNormal

_CELLS = 2**12
_TAIL_EDGES = 192  # on each side
_TAIL_REACH = 64 * math.log(2)  # the log of the furthest that `HeavyTails` draws, in its scales
_GAUSSIAN_REACH = 8.0  # past the furthest that `TruncatedNormal` draws
_WIDENING = 2.0  # edges drawn from a wider Gaussian reach to where the true one has vanished


def tabulate(mixture: Mixture) -> tuple[Cells, Array]:
    """A proposal, and the log of the factor that lifts it above the mixture everywhere."""
    edges = jnp.concatenate([_gaussian_edges(mixture), _tail_edges(mixture), _ends(mixture)])
    edges = _sorted(jnp.clip(edges, mixture.lower, mixture.upper))
    lower, upper = edges[None, :-1], edges[None, 1:]

    # Every term is highest at the point of the cell that is nearest to its centre.
    def add(_: Array, chunk: Components, total: Array) -> Array:
        z = chunk.whiten[:, 0] * (jnp.clip(chunk.mean, lower, upper) - chunk.mean)
        return jnp.logaddexp(total, jax.nn.logsumexp(chunk.log_height[:, None] - z * z / 2, 0))

    tails = mixture.log_tail(jnp.clip(mixture.tails.centre, lower, upper))
    return Cells.under(lower, upper, mixture.fold_chunks(add, tails))


def _sorted(values: Array) -> Array:
    """Floats sort several times faster as the integers that are in the same order."""
    integers = jnp.iinfo(f"int{jnp.finfo(values.dtype).bits}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integers.max, bits)

    keys = flipped(lax.bitcast_convert_type(values, integers.dtype))
    return lax.bitcast_convert_type(flipped(lax.sort(keys, is_stable=False)), values.dtype)


def _gaussian_edges(mixture: Mixture) -> Array:
    """Even quantiles of each component. Shares by the root of its weight waste the least area."""
    gaussians, count = mixture.gaussians, _CELLS - 1 - 2 * _TAIL_EDGES
    words = ((np.arange(count) + 0.5) * (2**32 / count)).astype(np.uint32)
    firsts = first_words(jnp.sqrt(gaussians.weights))
    owner = pick(firsts, jnp.asarray(words))
    owned = jnp.diff(firsts, append=np.uint32(2**32 - 1))[owner]
    quantile = (words - firsts[owner]).astype(gaussians.mean.dtype) / owned.astype(float)

    ends = (end[owner, 0] / _WIDENING for end in standard_box(gaussians, *mixture.box))
    z = TruncatedNormal.on(*ends).draw((quantile * 2.0**32).astype(jnp.uint32))
    return gaussians.mean[owner, 0] + gaussians.widths[owner, 0] * _WIDENING * z


def _tail_edges(mixture: Mixture) -> Array:
    distance = np.expm1(_TAIL_REACH * np.linspace(0, 1, _TAIL_EDGES) ** 2)
    offsets = np.concatenate([-distance, distance]).astype(mixture.lower.dtype)
    return mixture.tails.centre[0] + mixture.tails.scale[0] * offsets


def _ends(mixture: Mixture) -> Array:
    """Edges that take in every component, even one too light to have been given any."""
    gaussians = mixture.gaussians
    peak = jnp.clip(gaussians.mean[:, 0], *mixture.box)
    ends = peak + _GAUSSIAN_REACH * jnp.stack([-gaussians.widths[:, 0], gaussians.widths[:, 0]])
    ends = jnp.where(gaussians.live, ends, peak[0])
    return jnp.stack([ends.min(), ends.max()])
