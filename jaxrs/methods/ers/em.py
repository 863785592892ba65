"""Weighted k-means++ and the M step of EM, for the mixture of Gaussians.

"Shear" means the off-diagonal entries of a component's Cholesky factor. A coordinate with shear
follows a correlation, but cannot be truncated exactly to the box.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import diagonal, invert_lower
from jaxrs.core.bits import random_words, uniform
from jaxrs.methods.ers.moments import times
from jaxrs.proposals.mixture import Components, Gaussians, Mixture

# A new component's width, relative to that of the component that it splits from.
_SEED_SHRINK = 0.75


def add_seeds(seed: Array, old: Gaussians, y: Array, weights: Array, count: ArrayLike) -> Gaussians:
    """Grow the mixture to `count` components, choosing the new means by weighted k-means++.

    The candidates are the points `y`, `(dim, size)`, with `weights` of shape `(size,)`. Distance is
    measured in the widths of the nearest component, so the result does not depend on scale.
    """
    whitens = invert_lower(old.factor)
    # Squared distances are capped, because distant outliers would otherwise attract every seed.
    cap = 8.0 * (len(y) + 4)

    def visit(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, parent, means, parents = carry
        # Dividing by exponential variates and taking the largest picks a point with probability
        # proportional to its weight times its squared distance.
        wait = 1e-9 - jnp.log(uniform(random_words(seed, k, weights.shape), y.dtype))
        pick = jnp.argmax(weights * distance / wait)
        is_new = k >= old.count
        source = jnp.where(is_new, parent[pick], k)
        mean = jnp.where(is_new, y[:, pick], old.mean[k])
        whiten = whitens[source]
        z = Components(mean=mean[None], whiten=whiten[None], log_height=mean[:1]).standardise(y)
        squared_distance = (z[0] ** 2).sum(0)
        parent = jnp.where((squared_distance < distance) | (k == 0), source, parent)
        return (
            jnp.minimum(squared_distance, distance),
            parent,
            means.at[k].set(mean),
            parents.at[k].set(source),
        )

    slots = jnp.arange(len(old.mean), dtype=jnp.int32)
    start = (jnp.full_like(weights, cap), jnp.zeros(len(weights), jnp.int32), old.mean, slots)
    last = jnp.where(count > old.count, count, 0).astype(jnp.int32)
    _, _, means, parents = lax.fori_loop(np.int32(0), last, visit, start)
    is_added = ~old.live
    grown = old.replace(
        mean=means,
        factor=old.factor[parents] * jnp.where(is_added, _SEED_SHRINK, 1.0)[:, None, None],
        count=jnp.maximum(count, old.count),
    )
    return grown.weighted(jnp.where(is_added, 1.0, old.weights * old.count.astype(y.dtype)))


def maximise(mixture: Mixture, sums: Array, support: Array, shear: bool) -> Gaussians:
    """Take the M step of EM. The weights of the result are not normalised.

    `sums` and `support` come from `split_moments`. A component that few points support is shrunk
    towards its old parameters. If `shear` is False, all covariances are made diagonal.
    """
    old = mixture.gaussians
    dim = old.mean.shape[1]
    data_weight = support / (support + dim + 1)
    mass = sums[:, 0, 0]
    scaled = sums * (data_weight / jnp.maximum(mass, 1e-30))[:, None, None]
    second = scaled + (1 - data_weight)[:, None, None] * np.eye(dim + 1, dtype=sums.dtype)
    shift = second[:, 1:, :1]
    covariance = second[:, 1:, 1:] - shift * shift.mT + 1e-4 * np.eye(dim, dtype=sums.dtype)
    root = jnp.sqrt(covariance) if dim == 1 else jnp.linalg.cholesky(covariance)
    new = old.replace(
        mean=old.mean + times(old.factor, shift)[..., 0],
        factor=times(old.factor, root),
        weights=data_weight * mass + (1 - data_weight) * old.weights,
    )
    return drop_weak_correlations(new, support if shear else None, mixture.lower, mixture.upper)


def drop_weak_correlations(
    gaussians: Gaussians, support: ArrayLike | None, lower: Array, upper: Array
) -> Gaussians:
    """Make each row of the Cholesky factors diagonal, unless its correlation is worth keeping.

    A correlation is kept if it is statistically significant, and is either strong or far enough
    from the bounds that exact truncation does not matter. Marginal variances are preserved.

    `support` is the effective number of points behind each component. If it is None, every row is
    made diagonal.
    """
    factor, dim = gaussians.factor, len(lower)
    if dim == 1:
        return gaussians
    widths = diagonal(factor)
    variance_ratio = ((factor / widths[..., None]) ** 2).sum(-1)
    marginal = widths * jnp.sqrt(variance_ratio)
    keep = jnp.zeros(widths.shape, bool)
    if support is not None:
        # With no true correlation, `gain` times the support is about chi-squared, with one degree
        # of freedom for each off-diagonal entry in the row.
        gain = jnp.log(variance_ratio)
        terms = np.arange(dim, dtype=factor.dtype)
        real = (gain * jnp.asarray(support)[..., None] > terms + 3 * terms**0.5 + 2) | (gain > 1)
        far_from_bounds = jnp.minimum(gaussians.mean - lower, upper - gaussians.mean) > 2 * marginal
        keep = real & (far_from_bounds | (gain > 0.4))
    diagonal_factor = marginal[..., None] * np.eye(dim, dtype=factor.dtype)
    return gaussians.replace(factor=jnp.where(keep[..., None], factor, diagonal_factor))
