"""Evaluate a batch from a mixture and from a widened copy, and read what it says of the density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import fold_rows, spacing, unfused
from jaxrs.core.bits import random_words, spread_words
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.warp import Warp
from jaxrs.search.design import MAX_FLOAT_MASS

_CELL_PROBES = 128


class Exploration(Pytree):
    """A batch. Its first half is the mixture's own, and its second the widened copy's."""

    x: Array  # (dim, count)
    y: Array  # the same points, warped
    log_slopes: Array  # (dim, count), log dy/dx
    raw: Array  # the log density of y, NaN included
    log_f: Array
    drawn: Array  # False for a point that is no fair draw, and only tests the bound


def widened(gaussians: Gaussians) -> Gaussians:
    """A copy that reaches further, and gives light components more of a turn."""
    return gaussians.weighted(gaussians.weights**0.3).replace(
        factor=gaussians.factor * (1 + 1.2 / gaussians.mean.shape[1] ** 0.5),
        tail_share=jnp.maximum(gaussians.tail_share, 0.15),
    )


def explore(
    seed: Array, target: Target, warp: Warp, pair: Mixture, count: int, suspect: Array
) -> Exploration:
    """Spends `count` evaluations. The last goes to `suspect`, unless that is NaN."""
    dim = target.dim
    words = spread_words(random_words(seed, 0, (dim + 1,)), count).reshape(dim + 1, 2, -1)
    y, inside = jax.vmap(Mixture.draw, (0, 1), (1, 0))(pair, words)
    swapped = (np.arange(count) == count - 1) & ~jnp.isnan(suspect[0])
    x = jnp.where(swapped, suspect[:, None], warp.inverse(y.reshape(dim, -1)))
    x = unfused(x)  # or the draw, and next the density, is compiled into each of its users
    y, log_slopes = warp.forward(x)
    raw = unfused(target.raw(x) - fold_rows(jnp.add, log_slopes))
    return Exploration(
        x=x,
        y=y,
        log_slopes=log_slopes,
        raw=raw,
        log_f=target.clean(x, raw),
        drawn=inside.ravel() & ~swapped,
    )


def weigh(batch: Exploration, log_own: Array, log_wide: Array) -> tuple[Array, Array]:
    """The log evidence, and log weights that favour a batch with a large effective size."""
    log_q = jnp.logaddexp(log_own, log_wide) - math.log(2)
    log_weight = jnp.where(batch.drawn, batch.log_f - log_q, -jnp.inf)
    top = jnp.maximum(log_weight.max(), -1e30)
    weight = jnp.exp(log_weight - top)
    total, squares = jnp.maximum(jnp.stack([weight, weight**2]).sum(1), 1.0)
    return top + jnp.log(total / len(weight)), log_weight + jnp.log(total**2 / squares)


def too_coarse(batch: Exploration, gaussians: Gaussians) -> tuple[Array, Array]:
    """Whether single floats hold so much mass that draws would visibly repeat, and where."""
    x, y, log_slopes = (rows[:, :_CELL_PROBES] for rows in (batch.x, batch.y, batch.log_slopes))
    cell = jnp.maximum(spacing(y), spacing(x) * jnp.exp(log_slopes))
    widths = gaussians.widths[..., None]
    terms = jnp.exp(-(((y - gaussians.mean[..., None]) / widths) ** 2) / 2) / widths
    marginal = (gaussians.weights[:, None, None] * terms).sum(0) / math.sqrt(2 * math.pi)
    squares = fold_rows(jnp.maximum, jnp.minimum(cell * marginal, 1.0) ** 2)
    return squares.mean() > MAX_FLOAT_MASS**2, x[:, squares.argmax()]


def on_the_brink(batch: Exploration, log_weight: Array, brinks: Array) -> tuple[Array, Array]:
    """The share of the mass that lies where floats are about to overflow, and a point there.

    The survey judges tails along the axes. In a tail that is heavy in several coordinates at once,
    the mass can grow with the radius while it falls along every line.
    """
    beyond = fold_rows(jnp.logical_or, (batch.x < brinks[0]) | (batch.x > brinks[1]))
    weight = jnp.exp(log_weight - jnp.maximum(log_weight.max(), -1e30))
    total, far = jnp.stack([weight, jnp.where(beyond, weight, 0.0)]).sum(1)
    return far / total, batch.x[:, beyond.argmax()]
