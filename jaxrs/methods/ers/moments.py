"""Weighted moments of the cache about each component: all that EM and refinement need."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.proposals.mixture import Components, Mixture


def moments(mixture: Mixture, y: Array, log_g: Array, weights: Array) -> Array:
    """Sum weight x responsibility x (1, z)(1, z)^T, for each component's standardised z.

    An extra row and column carry the two sums from which `split_moments` counts points.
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
        return lax.dynamic_update_slice_in_dim(sums, block, first, 0, allow_negative_indices=False)

    return mixture.fold_chunks(add, jnp.zeros(shape, y.dtype))


def split_moments(sums: Array) -> tuple[Array, Array]:
    """The sums, `(capacity, dim + 1, dim + 1)`, and the effective number of points behind each."""
    effective = sums[:, 0, 0] ** 2 / jnp.maximum(sums[:, 0, -1], jnp.finfo(sums.dtype).tiny)
    return sums[:, :-1, :-1], jnp.minimum(effective, sums[:, -1, 0])


def times(left: Array, right: Array) -> Array:
    """Products of small stacked matrices, at full precision on every backend."""
    return (left[..., None] * right[:, None]).sum(2)
