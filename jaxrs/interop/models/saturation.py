"""Estimate the mass that a model loses where its constraining transforms saturate.

Far enough along an unconstrained coordinate x, a sigmoid is clipped or an exponential underflows,
and the site's value stops changing. The density computed there is not the model's. Near the
boundary of a support, the model's density is a power of the distance to it. That is an exponential
tail in x, which can be extrapolated.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrs.core.arrays import masked
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.sites import SMALL_DIM

# A run fails with `LOW_PRECISION` if it loses a larger fraction of the mass than this.
MAX_LOST_MASS = 2e-3
_POINTS = 128  # The number of evaluations on each line.
_MIN_DECAY = 0.01  # The slowest decay that a tail is assumed to have, in nats for each unit of x.


def lost_mass(
    model: FlatModel, points: Any, lower: np.ndarray, upper: np.ndarray
) -> tuple[Array, Array]:
    """Return the largest fraction of the mass lost in any coordinate, and the evaluations spent.

    For each constrained coordinate, the density is evaluated along lines in that direction through
    a few of the draws in `points`. The fraction beyond saturation is averaged over those lines.
    `lower` and `upper` are the bounds of the unconstrained vector.
    """
    draws, discrete = model.split(points)
    # A large site, such as one with groups, is checked at only a few evenly spaced entries.
    axes: list[Any] = []
    for _, entries in itertools.groupby(model.constrained, lambda axis: model.owners[axis].name):
        own = list(entries)
        axes += own[:: math.ceil(len(own) / SMALL_DIM)]
    if not axes or not len(draws):
        return jnp.zeros((), draws.dtype), jnp.zeros((), jnp.int32)
    affordable = len(draws) // (32 * _POINTS * len(axes))
    draws = draws[: min(max(affordable, 4), 32) if model.dim > 1 or discrete else 1]
    reach = -1.25 * np.log(jnp.finfo(draws.dtype).tiny).item()
    grid = np.sinh(np.linspace(-1, 1, _POINTS - 1) * np.arcsinh(reach)).astype(draws.dtype)

    def at(point: Any) -> tuple[Array, Array]:
        values = model.values(point)
        return model.log_density(point), ravel_pytree([values[s.name] for s in model.free])[0]

    def on_line(line: tuple[Any, Array]) -> Array:
        (draw, given), axis = line
        points = jnp.where(np.arange(model.dim) == axis, grid[:, None], draw)
        points = jnp.vstack([points.clip(*np.array([lower, upper], draws.dtype)), draw])
        log_f, values = jax.vmap(lambda x: at(model.join(x, given)))(points)
        log_f = masked(jnp.isfinite(log_f), log_f)
        moves = ((values[1:-1] != values[:-2]) & ~jnp.isnan(values[1:-1] + values[:-2])).any(1)
        # The draw itself is included, to represent a peak that is narrower than the grid's spacing.
        held = jax.nn.logsumexp(log_f + np.log(np.r_[np.gradient(grid), 0.5]).astype(grid.dtype))
        tails = (_log_tail(grid, log_f[:-1][::step], moves[::step]) for step in (1, -1))
        return jnp.nan_to_num(jax.nn.sigmoid(jnp.logaddexp(*tails) - held))

    through = jax.tree.map(lambda x: jnp.repeat(x[: len(draws)], len(axes), 0), (draws, discrete))
    lines = through, np.tile(axes, len(draws))
    shares = lax.map(on_line, lines).reshape(len(draws), len(axes))
    return shares.mean(0).max(), jnp.asarray(shares.size * _POINTS, jnp.int32)


def _log_tail(grid: np.ndarray, log_f: Array, moves: Array) -> Array:
    """Extrapolate the log mass beyond the last step of the grid at which a site's value changes.

    `moves` flags the steps at which one does. Returns -inf if the values do not saturate on the
    grid.
    """
    x = jnp.asarray(grid)
    last = len(moves) - 1 - moves[::-1].argmax()
    # Rounding is worst at the last value, so the rate of decay is measured further in.
    decay = (log_f[last - 3] - log_f[last - 1]) / (x[last - 1] - x[last - 3])
    decay = jnp.fmax(decay, _MIN_DECAY)
    log_mass = log_f[last] - decay * (x[last + 1] - x[last]) / 2 - jnp.log(decay)
    return jnp.where(moves[-1] | ~moves.any(), -jnp.inf, log_mass)
