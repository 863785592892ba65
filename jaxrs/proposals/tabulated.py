"""Cover a one-dimensional mixture by a step function, which is several times quicker to draw from.

Each step is at least as high as the mixture anywhere under it, out to the end of its heavy tails.
So a bound that holds for the mixture holds for the steps, and the target need not be evaluated.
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

_CELLS = 2**12  # the number of steps
_TAIL_EDGES = 192  # the number of edges on each side that cover the defensive component
# The log of the furthest distance that `HeavyTails` can draw, in units of its scale.
_TAIL_REACH = 64 * math.log(2)
_GAUSSIAN_REACH = 8.0  # in standard deviations; further than `TruncatedNormal` can draw
# Edges are quantiles of a Gaussian this many times wider than the component, so that they extend to
# where the component is negligible.
_WIDENING = 2.0


def tabulate(mixture: Mixture) -> tuple[Cells, Array]:
    """Return a step proposal, and the log of a factor that lifts it above the whole mixture."""
    edges = jnp.concatenate([_gaussian_edges(mixture), _tail_edges(mixture), _ends(mixture)])
    edges = _sorted(jnp.clip(edges, mixture.lower, mixture.upper))
    lower, upper = edges[None, :-1], edges[None, 1:]

    # Within a cell, each component is highest at the point nearest to its centre.
    def add(_: Array, chunk: Components, total: Array) -> Array:
        z = chunk.whiten[:, 0] * (jnp.clip(chunk.mean, lower, upper) - chunk.mean)
        return jnp.logaddexp(total, jax.nn.logsumexp(chunk.log_height[:, None] - z * z / 2, 0))

    tails = mixture.log_tail(jnp.clip(mixture.tails.centre, lower, upper))
    return Cells.under(lower, upper, mixture.fold_chunks(add, tails))


def _sorted(values: Array) -> Array:
    """Sort floats by way of integers that have the same order, which is several times faster."""
    integers = jnp.iinfo(f"int{jnp.finfo(values.dtype).bits}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integers.max, bits)

    keys = flipped(lax.bitcast_convert_type(values, integers.dtype))
    return lax.bitcast_convert_type(flipped(lax.sort(keys, is_stable=False)), values.dtype)


def _gaussian_edges(mixture: Mixture) -> Array:
    """Return edges at evenly spaced quantiles of each widened component.

    Each component gets edges in proportion to the square root of its weight, which minimises the
    area between the steps and the mixture.
    """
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
    """Return edges on both sides of the defensive component, at rapidly growing distances."""
    distance = np.expm1(_TAIL_REACH * np.linspace(0, 1, _TAIL_EDGES) ** 2)
    offsets = np.concatenate([-distance, distance]).astype(mixture.lower.dtype)
    return mixture.tails.centre[0] + mixture.tails.scale[0] * offsets


def _ends(mixture: Mixture) -> Array:
    """Return two edges that enclose every component, even one too light to get edges of its own."""
    gaussians = mixture.gaussians
    peak = jnp.clip(gaussians.mean[:, 0], *mixture.box)
    ends = peak + _GAUSSIAN_REACH * jnp.stack([-gaussians.widths[:, 0], gaussians.widths[:, 0]])
    ends = jnp.where(gaussians.live, ends, peak[0])
    return jnp.stack([ends.min(), ends.max()])
