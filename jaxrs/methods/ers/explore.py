"""Evaluate a batch from a proposal and a widened copy, and read what it says of the density."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import seldom
from jaxrs.core.arrays import fold_rows, spacing
from jaxrs.core.bits import spread_words
from jaxrs.core.kernel import nan_beside_mass
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.ers.plan import ENDLESS_BRINK_MASS, MAX_BRINK_MASS
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.warp import Warp
from jaxrs.search.design import MAX_FLOAT_MASS, Verdict

_CELL_PROBES = 128
Marginals = tuple[Array, Array, Array]  # the means, widths and weights of a proposal's parts


class Exploration(Pytree):
    """A batch. Half is the proposal's own, and half its widened copy's."""

    x: Array  # (dim, count)
    y: Array  # the same points, warped
    log_slopes: Array  # (dim, count), log dy/dx
    raw: Array  # the log density of y, NaN included
    log_f: Array
    drawn: Array  # False for a point that is no fair draw, and only tests the bound
    log_g: Any = None  # the proposal's, once `weigh` has been told it
    log_q: Any = None  # that of the batch as a whole
    log_weight: Any = None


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
    words = spread_words(seed, dim + 1, count).reshape(dim + 1, 2, -1)
    y, inside = jax.vmap(Mixture.draw, (0, 1), (1, 0))(pair, words)
    swapped = (np.arange(count) == count - 1) & ~jnp.isnan(suspect[0])
    x, y, log_slopes = warp.settle(
        y.reshape(dim, -1), jnp.where(swapped, suspect[:, None], jnp.nan)
    )
    return evaluate(target, x, y, log_slopes, inside.ravel() & ~swapped)


def evaluate(target: Target, x: Array, y: Array, log_slopes: Array, drawn: Array) -> Exploration:
    raw = target.raw(x) - fold_rows(jnp.add, log_slopes)
    log_f = target.clean(x, raw)
    return Exploration(x=x, y=y, log_slopes=log_slopes, raw=raw, log_f=log_f, drawn=drawn)


def weigh(batch: Exploration, log_densities: Array, count: Any) -> tuple[Exploration, Array]:
    """Add log weights that favour a batch with a large effective size; give the log evidence.

    `log_densities` are the proposal's and its widened copy's. `count` is the number of points that
    were proposed, outside the box too.
    """
    log_own, log_wide = log_densities
    log_q = jnp.logaddexp(log_own, log_wide) - math.log(2)
    log_weight = jnp.where(batch.drawn, batch.log_f - log_q, -jnp.inf)
    top = jnp.maximum(log_weight.max(), -1e30)
    weight = jnp.exp(log_weight - top)
    total, squares = jnp.maximum(jnp.stack([weight, weight**2]).sum(1), 1.0)
    log_weight += jnp.log(total**2 / squares)
    batch = batch.replace(log_g=log_own, log_q=log_q, log_weight=log_weight)
    return batch, top + jnp.log(total / count)


def find_fault(
    sampler: Sampler, batch: Exploration, marginals: Marginals, brinks: Array
) -> Sampler:
    """Fail if a batch shows that the density cannot be sampled."""
    coarse, coarse_at = too_coarse(batch, marginals)
    fine = Verdict.fine(sampler.target)
    odd = coarse | ~(batch.raw < jnp.inf).all() | jnp.isfinite(brinks).any()
    evidence = fine, batch, brinks, sampler.ready, coarse, coarse_at
    verdict, nan_point = seldom(odd, _judge, (fine, fine.point), *evidence)
    return verdict.pass_on(sampler).replace(
        nan_point=jnp.where(jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point)
    )


def _judge(
    verdict: Verdict, batch: Exploration, brinks: Array, ready: Array, coarse: Array, at: Array
) -> tuple[Verdict, Array]:
    highest, (share, brink) = batch.log_f.argmax(), _on_the_brink(batch, brinks)
    infinite = batch.log_f[highest] == jnp.inf
    verdict = (
        verdict.unless(infinite, Status.INFINITE_DENSITY, batch.x[:, highest])
        .unless(share > ENDLESS_BRINK_MASS, Status.NOT_INTEGRABLE, brink)
        .unless(ready & (share > MAX_BRINK_MASS), Status.LOW_PRECISION, brink)
        .unless(ready & coarse, Status.LOW_PRECISION, at)
    )
    log_g = jnp.where(batch.drawn, batch.log_g, jnp.inf)
    return verdict, jnp.where(ready, nan_beside_mass(batch.x, batch.raw, log_g), jnp.nan)


def too_coarse(batch: Exploration, marginals: Marginals) -> tuple[Array, Array]:
    """Whether single floats hold so much mass that draws would visibly repeat, and where."""
    x, y, log_slopes = (rows[:, :_CELL_PROBES] for rows in (batch.x, batch.y, batch.log_slopes))
    cell = jnp.maximum(spacing(y), spacing(x) * jnp.exp(log_slopes))
    means, widths, weights = (leaf[..., None] for leaf in marginals)
    terms = jnp.exp(-(((y - means) / widths) ** 2) / 2) / widths
    marginal = (weights[..., None].astype(y.dtype) * terms).sum(0) / math.sqrt(2 * math.pi)
    squares = fold_rows(jnp.maximum, jnp.minimum(cell * marginal, 1.0) ** 2)
    return squares.mean() > MAX_FLOAT_MASS**2, x[:, squares.argmax()]


def _on_the_brink(batch: Exploration, brinks: Array) -> tuple[Array, Array]:
    """The share of the mass that lies where floats are about to overflow, and a point there.

    The survey judges tails along the axes. In a tail that is heavy in several coordinates at once,
    the mass can grow with the radius while it falls along every line.
    """
    beyond = fold_rows(jnp.logical_or, (batch.x < brinks[0]) | (batch.x > brinks[1]))
    weight = jnp.exp(batch.log_weight - jnp.maximum(batch.log_weight.max(), -1e30))
    total, far = jnp.stack([weight, jnp.where(beyond, weight, 0.0)]).sum(1)
    return far / total, batch.x[:, beyond.argmax()]
