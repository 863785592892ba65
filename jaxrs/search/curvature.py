"""The one fit of a peak's curvature: a Hessian from differences of values."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_GROWTH = 16.0  # of a step, in one go
_FELT, _STRONG = 0.05, 0.5  # couplings that are worth a turn, and worth another look after it
_VALLEY = 32.0  # a curvature that is 4 nats down at half a step, and not an eighth: "lattices"
_CLIFF = 100.0  # times the change on the other side, and nats


def noise(values: Array) -> Array:
    """How far rounding may have moved them."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def beside_cliffs(rise: Array, opposite: Array) -> Array:
    """The rise over a step, or -inf for a fall far too lopsided to be curvature.

    So a huge penalty is a wall, as -inf would be, and not the side of a very narrow peak.
    """
    return jnp.where(rise < -_CLIFF * (1 + jnp.abs(opposite)), -jnp.inf, rise)


def whitened(
    evaluate: Callable[[Array], Array], points: Array, values: Array, steps: Array
) -> tuple[Array, Array]:
    """Turn and stretch each lane's steps until the Hessian along them is the identity.

    A lane whose Hessian cannot be trusted keeps its directions. Also says which lanes changed much.

    Args:
        evaluate: maps `(dim, lanes, count)` points to `(lanes, count)` values, -inf out of bounds.
            It is asked for `dim * (dim + 1)` points in each lane.
        steps: `(direction, dim, lanes)`, each about one width long.
    """
    dim = len(points)
    first, second = np.triu_indices(dim)
    pair = np.zeros((dim, dim), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    on_diagonal = np.eye(dim, dtype=bool)

    offsets = steps[first] + jnp.where((first < second)[:, None, None], steps[second], 0.0)
    around = points + 0.5 * jnp.concatenate([offsets, -offsets])
    ahead, behind = jnp.split(evaluate(jnp.moveaxis(around, 0, 2)) - values[:, None], 2, 1)
    bend = -4 * (beside_cliffs(ahead, behind) + beside_cliffs(behind, ahead))[:, pair]

    own = jnp.diagonal(bend, axis1=1, axis2=2)
    hessian = jnp.where(on_diagonal, bend, (bend - own[:, :, None] - own[:, None, :]) / 2)
    sound = (jnp.abs(hessian) < 100) & (jnp.abs(own[:, None]) > 0.02)
    couplings = jnp.where(on_diagonal, 0.0, hessian) ** 2
    # In many dimensions, slight couplings add up to a long ridge.
    turn = sound.all((1, 2)) & (noise(values) < 1) & (couplings.sum(2).max(1) > _FELT**2)

    identity = jnp.eye(dim, dtype=hessian.dtype)
    curvatures, axes = jnp.linalg.eigh(jnp.where(turn[:, None, None], hessian, identity))
    lengths = lax.rsqrt(jnp.maximum(jnp.abs(curvatures), MAX_GROWTH**-2))
    turned = jnp.einsum(
        "lij,idl->jdl", axes * lengths[:, None], steps, precision=lax.Precision.HIGHEST
    )
    much = (couplings.max((1, 2)) > _STRONG**2) | (lengths.max(1) > MAX_GROWTH / 4)
    # A step that is far lower halfway along than at its end has crossed to another peak.
    crossed = jnp.isfinite(own) & (own > _VALLEY)
    shortened = steps * lax.rsqrt(jnp.where(crossed, own, 1)).T[:, None]
    return jnp.where(turn, turned, shortened), jnp.where(turn, much, crossed.any(1))
