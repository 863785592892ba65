"""Refit: weighted k-means++ to place new components, then EM."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.arrays import invert_lower
from jaxrs.core.bits import random_words, uniform
from jaxrs.methods.ers.moments import times
from jaxrs.proposals.mixture import Components, Gaussians, Mixture, diagonal

_SEED_SHRINK = 0.75  # a seed is this much narrower than the component it splits from


def add_seeds(seed: Array, old: Gaussians, y: Array, weights: Array, count: ArrayLike) -> Gaussians:
    """Grow to `count` components by k-means++.

    Distance is measured in the widths of the nearest component, so scale plays no part.
    """
    whitens = invert_lower(old.factor)
    cap = 8.0 * (len(y) + 4)  # or one outlier would draw every seed

    def visit(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, parent, means, parents = carry
        # The winner of an exponential race is drawn in proportion to its rate.
        wait = 1e-9 - jnp.log(uniform(random_words(seed, k, weights.shape), y.dtype))
        pick = jnp.argmax(weights * distance / wait)
        is_new = k >= old.count
        source = jnp.where(is_new, parent[pick], k)
        mean = jnp.where(is_new, y[:, pick], old.mean[k])
        whiten = whitens[source]
        z = Components(mean=mean[None], whiten=whiten[None], log_height=mean[:1]).standardise(y)
        own = (z[0] ** 2).sum(0)
        parent = jnp.where((own < distance) | (k == 0), source, parent)
        return jnp.minimum(own, distance), parent, means.at[k].set(mean), parents.at[k].set(source)

    slots = jnp.arange(len(old.mean), dtype=jnp.int32)
    start = (jnp.full_like(weights, cap), jnp.zeros(len(weights), jnp.int32), old.mean, slots)
    last = jnp.where(count > old.count, count, 0).astype(jnp.int32)
    _, _, means, parents = lax.fori_loop(np.int32(0), last, visit, start)
    fresh = ~old.live
    grown = old.replace(
        mean=means,
        factor=old.factor[parents] * jnp.where(fresh, _SEED_SHRINK, 1.0)[:, None, None],
        count=jnp.maximum(count, old.count),
    )
    return grown.weighted(jnp.where(fresh, 1.0, old.weights * old.count.astype(y.dtype)))


def maximise(mixture: Mixture, sums: Array, support: Array, shear: bool) -> Gaussians:
    """The M step, its weights not yet normalised. A component with few points moves little."""
    old = mixture.gaussians
    dim = old.mean.shape[1]
    trust = support / (support + dim + 1)
    mass = sums[:, 0, 0]
    scaled = sums * (trust / jnp.maximum(mass, 1e-30))[:, None, None]
    second = scaled + (1 - trust)[:, None, None] * np.eye(dim + 1, dtype=sums.dtype)
    shift = second[:, 1:, :1]
    covariance = second[:, 1:, 1:] - shift * shift.mT + 1e-4 * np.eye(dim, dtype=sums.dtype)
    root = jnp.sqrt(covariance) if dim == 1 else jnp.linalg.cholesky(covariance)
    new = old.replace(
        mean=old.mean + times(old.factor, shift)[..., 0],
        factor=times(old.factor, root),
        weights=trust * mass + (1 - trust) * old.weights,
    )
    return drop_idle_shear(new, support if shear else None, mixture.lower, mixture.upper)


def drop_idle_shear(
    gaussians: Gaussians, support: ArrayLike | None, lower: Array, upper: Array
) -> Gaussians:
    """Make a row diagonal unless its correlation is real, and worth losing exact truncation for.

    `support` is the number of points behind each estimate; None makes every row diagonal.
    """
    factor, dim = gaussians.factor, len(lower)
    if dim == 1:
        return gaussians
    widths = diagonal(factor)
    stretch = ((factor / widths[..., None]) ** 2).sum(-1)
    marginal = widths * jnp.sqrt(stretch)
    keep = jnp.zeros(widths.shape, bool)
    if support is not None:
        gain = jnp.log(stretch)  # times the support, a chi-square with one degree for each term
        terms = np.arange(dim, dtype=factor.dtype)
        real = (gain * jnp.asarray(support)[..., None] > terms + 3 * terms**0.5 + 2) | (gain > 1)
        clear = jnp.minimum(gaussians.mean - lower, upper - gaussians.mean) > 2 * marginal
        keep = real & (clear | (gain > 0.4))
    plain = marginal[..., None] * np.eye(dim, dtype=factor.dtype)
    return gaussians.replace(factor=jnp.where(keep[..., None], factor, plain))
