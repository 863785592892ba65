"""Weighted moments of points about each Gaussian component, for EM and for refinement."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.proposals.chunks import with_chunk
from jaxrs.proposals.mixture import Components, Mixture


def moments(mixture: Mixture, y: Array, log_g: Array, weights: Array) -> Array:
    """Sum weight * responsibility * (1, z)(1, z)^T over the points, for each component.

    Here z is a point standardised by the component. `y` has shape `(dim, count)`, and `log_g` is
    the mixture's log density there. The result has shape `(capacity, dim + 2, dim + 2)`: its last
    row and column hold the two sums from which `split_moments` finds an effective sample size.
    """
    capacity, dim = mixture.gaussians.mean.shape
    shape = (capacity, dim + 2, dim + 2)
    counted = (weights != 0).astype(y.dtype)

    def add(first: Array, chunk: Components, sums: Array) -> Array:
        z = chunk.standardise(y)
        responsibility = jnp.exp(chunk.log_terms(z) - log_g)[:, None]
        share, one = responsibility * weights, jnp.ones_like(responsibility)
        left = jnp.concatenate([share, share * z, responsibility * counted], 1)
        right = jnp.concatenate([one, z, share], 1)
        block = jnp.einsum("kin,kjn->kij", left, right, precision=lax.Precision.HIGHEST)
        return with_chunk(sums, first, block)

    return mixture.fold_chunks(add, jnp.zeros(shape, y.dtype))


def split_moments(sums: Array) -> tuple[Array, Array]:
    """Split the result of `moments` into the moments and each component's effective sample size.

    Their shapes are `(capacity, dim + 1, dim + 1)` and `(capacity,)`.
    """
    effective = sums[:, 0, 0] ** 2 / jnp.maximum(sums[:, 0, -1], jnp.finfo(sums.dtype).tiny)
    return sums[:, :-1, :-1], jnp.minimum(effective, sums[:, -1, 0])


def times(left: Array, right: Array) -> Array:
    """Multiply two stacks of small matrices, at full precision on every backend."""
    return (left[..., None] * right[:, None]).sum(2)
