"""Quadrature rules along one standardised axis, from the cheapest to the finest.

The first few are Gauss-Hermite rules, which suit a conditional that is nearly normal. The rest are
trapezoid rules in t, where u = knee * sinh(t / knee). Each is finer than the last and reaches
further, so they converge on skewed, heavy-tailed and multimodal conditionals too. A group of
several numbers takes the product of one rule along each axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import take

_HERMITE = [np.polynomial.hermite_e.hermegauss(count) for count in (2, 3, 5, 7)]
# The number of nodes, the knee, and the reach in standard deviations.
_TRAPEZOIDS = np.array(
    [
        (9, 8, 5.8),
        (15, 4, 9),
        (31, 2.5, 40),
        (63, 2, 300),
        (127, 2, 3e3),
        (255, 2, 1e4),
        (511, 2, 1e4),
        (1023, 2, 1e5),
    ]
)
COUNTS = np.r_[[len(nodes) for nodes, _ in _HERMITE], _TRAPEZOIDS[:, 0]].astype(np.int32)
FIRST_TRAPEZOID = len(_HERMITE)


def finest(width: int, most_nodes: int = 4096) -> int:
    """The last level with so many nodes in all. There is always one more, to check it against."""
    return int((COUNTS[:-1].astype(int) ** width <= most_nodes).sum()) - 1


def first_level(width: int, may_refine: bool) -> int:
    """A run that cannot be made again must start on a rule that suits most conditionals."""
    return finest(width, max(7, 3**width) if may_refine else 125)


def node(level: Array, index: Array, shifts: Array) -> tuple[Array, Array]:
    """The place `(width, ...)` and the log weight of one node of a product rule.

    `shifts` has shape `(width, ...)`. It moves a trapezoid rule along each axis, by a share of its
    step: 1/2 is symmetric.
    """
    count, dtype = take(jnp.asarray(COUNTS), level), shifts.dtype
    digits = (index // count ** np.arange(len(shifts), dtype=np.int32) % count)[:, None]
    _, knee, reach = take(jnp.asarray(_TRAPEZOIDS, dtype), jnp.maximum(level - FIRST_TRAPEZOID, 0))
    end = jnp.arcsinh(reach / knee)
    t = end * (2 * (digits.astype(dtype) + shifts) / count.astype(dtype) - 1)
    trapezoid = knee * jnp.sinh(t), jnp.log(2 * end * knee / count.astype(dtype) * jnp.cosh(t))

    table = np.concatenate([[u, np.log(weights) + u**2 / 2] for u, weights in _HERMITE], 1)
    first = take(jnp.asarray(np.cumsum(COUNTS, dtype=np.int32) - COUNTS), level)
    hermite = jnp.asarray(table, dtype).at[:, first + digits].get(mode="clip")
    place, log_weights = jnp.where(level < FIRST_TRAPEZOID, hermite, jnp.stack(trapezoid))
    return place, log_weights.sum(0)
