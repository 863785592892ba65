"""Move Student parts by weighted moments."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import cholesky, dot, invert_lower
from jaxrs.proposals.students import Students

PARTS = 8
_LEAST_SHARES = np.array([0.01] * (PARTS - 1) + [0.1])
_INFLATION = np.array([1.0] * (PARTS - 1) + [2.0])[:, None, None]  # of each part's moments
_MOVED_SHARE = 0.05


def refitted(old: Students, y: Array, weights: Array, worst: Array, apart: Array) -> Students:
    """One step of EM. If the worst point stands `apart`, the most redundant part moves to it."""
    dim, dtype = len(y), y.dtype
    u = old.whitened(y)
    owners = old.mixed(u)[1]
    own = owners * weights
    u = jnp.concatenate([jnp.clip(u, -1e6, 1e6), jnp.ones_like(u[:, :1])], 1)
    moments = dot(u * own[:, None], u.swapaxes(1, 2))
    mass = jnp.maximum(moments[:, -1, -1], 1e-15)
    squares, alone = (own * jnp.stack([own, owners])).sum(2)

    # A part's old shape is worth as many points as there are coordinates.
    trust = (1 / (1 + dim * (squares + 1e-20) / mass**2))[:, None, None]
    moments, eye = trust * moments / mass[:, None, None], np.eye(dim, dtype=dtype)
    shift = moments[:, :-1, -1:]
    spread = _INFLATION.astype(dtype) * (moments[:, :-1, :-1] - shift * shift.swapaxes(1, 2))
    factors = dot(old.factors, cholesky(spread + (1 - trust) * eye, eye))
    centres = old.centres + dot(old.factors, shift)[..., 0]

    moved = apart & (np.arange(PARTS) == (alone / mass)[:-1].argmin())
    factors = jnp.where(moved[:, None, None], factors[owners[:-1, worst].argmax()], factors)
    mass, least = jnp.where(moved, _MOVED_SHARE * mass.sum(), mass), _LEAST_SHARES.astype(dtype)
    return Students(
        centres=jnp.where(moved[:, None], y[:, worst], centres),
        factors=factors,
        whiten=invert_lower(factors),
        shares=least + (1 - least.sum()) * mass / mass.sum(),
    )
