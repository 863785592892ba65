"""Quadrature rules along one standardised axis, indexed by a level from cheapest to finest.

The first few are Gauss-Hermite rules, which suit a conditional that is nearly normal. The rest are
trapezoid rules in t, where u = knee * sinh(t / knee). Each has more nodes than the one before and
reaches at least as far, so they converge for skewed, heavy-tailed and multimodal conditionals too.
A group of several scalars uses the product of one rule along each axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import take

_HERMITE = [np.polynomial.hermite_e.hermegauss(count) for count in (2, 3, 5, 7)]
# Each row has the number of nodes, the knee, and the half-width of the range in standard
# deviations.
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
# The number of nodes along one axis at each level.
COUNTS = np.r_[[len(nodes) for nodes, _ in _HERMITE], _TRAPEZOIDS[:, 0]].astype(np.int32)
FIRST_TRAPEZOID = len(_HERMITE)


def finest(width: int, most_nodes: int = 4096) -> int:
    """Return the highest level whose product rule has at most `most_nodes` nodes.

    It is never the last level, so there is always a finer rule to check it against.
    """
    return int((COUNTS[:-1].astype(int) ** width <= most_nodes).sum()) - 1


def first_level(width: int, may_refine: bool) -> int:
    """Return the level to start with.

    It is a cheap rule if the run can be repeated with a finer one. Otherwise it is a rule that is
    fine enough for most conditionals.
    """
    return finest(width, max(7, 3**width) if may_refine else 125)


def node(level: Array, index: Array, shifts: Array) -> tuple[Array, Array]:
    """Return the position and the log weight of node `index` of a product rule.

    `shifts` has shape `(width, groups)` or `(width, 1)`, and so does the position. It offsets a
    trapezoid rule along each axis by a fraction of its step, where 1/2 gives the symmetric rule.
    """
    count = take(jnp.asarray(COUNTS), level)
    dtype = shifts.dtype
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
