"""Refit: weighted k-means++ to place new components, then EM."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrs.core.bits import uniform
from jaxrs.core.target import fold_rows
from jaxrs.methods.ers.moments import times
from jaxrs.proposals.mixture import Components, Gaussians, Mixture, diagonal

_SEED_SHRINK = 0.75  # a seed is this much narrower than the component it splits from
_MIN_WEIGHT = 1e-7


def add_seeds(words: Array, mixture: Mixture, y: Array, weights: Array, count: ArrayLike) -> Gaussians:
    """Grow to `count` components by k-means++, with one word for each slot.

    Distance is measured in the widths of the nearest component, so scale plays no part.
    """
    old = mixture.gaussians
    cap = 8.0 * (len(y) + 4)  # or one outlier would draw every seed
    noise = uniform(words, y.dtype)

    def visit(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, parent, means, parents = carry
        # The Gumbel-max trick, with the one uniform spread over the points by a golden rotation.
        spread = (noise[k] * np.arange(1, len(weights) + 1, dtype=y.dtype) * 0.61803 + noise[k]) % 1
        pick = jnp.argmax(weights * distance**2 / (1e-6 + spread))
        is_new = k >= old.count
        source = jnp.where(is_new, parent[pick], k)
        mean = jnp.where(is_new, y[:, pick], old.mean[k])
        whiten = mixture.components.whiten[source]
        z = Components(mean=mean[None], whiten=whiten[None], log_height=mean[:1]).standardise(y)
        own = fold_rows(jnp.add, [row[0] ** 2 for row in z])
        parent = jnp.where((own < distance) | (k == 0), source, parent)
        return jnp.minimum(own, distance), parent, means.at[k].set(mean), parents.at[k].set(source)

    slots = jnp.arange(len(old.mean), dtype=jnp.int32)
    start = (jnp.full_like(weights, cap), jnp.zeros(len(weights), jnp.int32), old.mean, slots)
    last = jnp.where(count > old.count, count, 0).astype(jnp.int32)
    _, _, means, parents = lax.fori_loop(np.int32(0), last, visit, start)
    fresh = ~old.live
    return old.replace(
        mean=means,
        factor=old.factor[parents] * jnp.where(fresh, _SEED_SHRINK, 1.0)[:, None, None],
        log_weight=jnp.log(jnp.where(fresh, 1 / count, old.weights * old.count / count)),
        count=jnp.maximum(count, old.count),
    )


def maximise(mixture: Mixture, sums: Array, support: Array, shear: bool) -> Gaussians:
    """The M step. A component with few points behind it moves little."""
    old = mixture.gaussians
    dim = old.mean.shape[1]
    trust = support / (support + dim + 1)
    mass = sums[:, 0, 0]
    scaled = sums * (trust / jnp.maximum(mass, 1e-30))[:, None, None]
    second = scaled + (1 - trust)[:, None, None] * np.eye(dim + 1, dtype=sums.dtype)
    shift = second[:, 1:, :1]
    covariance = second[:, 1:, 1:] - shift * shift.mT + 1e-4 * np.eye(dim, dtype=sums.dtype)
    root = jnp.sqrt(covariance) if dim == 1 else jnp.linalg.cholesky(covariance)
    weight = trust * mass + (1 - trust) * old.weights
    new = old.replace(
        mean=old.mean + times(old.factor, shift)[..., 0],
        factor=times(old.factor, root),
        log_weight=jnp.log(jnp.maximum(weight, _MIN_WEIGHT)),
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
