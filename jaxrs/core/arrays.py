"""Small array operations, written in the forms that XLA compiles best."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

# A finite stand-in for log 0, for use where -inf would give NaN in a difference or a gradient.
LOG_ZERO = -1e30
# The longest axis that `fold_rows` unrolls. Without a cap, compile time would grow with the
# dimension.
_MAX_UNROLLED = 4


def fold_rows(operation: Any, rows: Array | list[Array]) -> Array:
    """Reduce the leading axis of `rows` with a binary ufunc such as `jnp.add`.

    Lists and short arrays are reduced row by row, because XLA fuses elementwise operations where it
    would not fuse a reduction.
    """
    if len(rows) > _MAX_UNROLLED and not isinstance(rows, list):
        return operation.reduce(rows)
    return functools.reduce(operation, rows)


def power_of_two(most: int) -> int:
    """Round down to a power of two, but not below 1."""
    return 2 ** max(most.bit_length() - 1, 0)


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Return `left @ right` at full precision, which is not the default on accelerators.

    It compiles faster than the same product written as a sum.
    """
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def take(table: Array, index: Any) -> Array:
    """Return `table[index]` with no bounds check. The indices must be in range and not negative."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def midpoint(a: Array, b: Array) -> Array:
    """Return the point halfway between `a` and `b`, without overflow."""
    return a / 2 + b / 2


def masked(keep: ArrayLike, values: ArrayLike) -> Array:
    """Return -inf where `keep` is false, so that a maximum or a `logsumexp` leaves those out."""
    return jnp.where(keep, values, -jnp.inf)


def joined(*parts: Tree) -> Tree:
    """Concatenate pytrees of one structure, whose leaves are scalars, rows or `(dim, count)`."""
    return jax.tree.map(lambda *leaves: jnp.hstack(leaves), *parts)


def clipped(points: Array, lower: Array, upper: Array) -> Array:
    """Clip `(dim, count)` points to a box. A NaN goes to the lower bound."""
    lower = lower[:, None]
    return jnp.where(points > lower, jnp.minimum(points, upper[:, None]), lower)


def diagonal(matrices: Array) -> Array:
    """Return the diagonals of `(..., dim, dim)` matrices. `jnp.diagonal` compiles to a gather."""
    dim = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], dim * dim)
    return lax.slice_in_dim(flat, 0, None, dim + 1, axis=flat.ndim - 1)


def on_cpu() -> Array:
    """Return a flag that is true in code compiled for a CPU. The compiler treats it as constant."""
    return lax.platform_dependent(cpu=lambda: np.True_, default=lambda: np.False_)


def unfused(tree: Tree) -> Tree:
    """Return the same arrays, but make the compiler store them, not recompute them at each use.

    XLA's CPU back end removes optimisation barriers before it fuses, so there the arrays pass
    through a conditional. Elsewhere the conditional is folded away, and only the barrier is left.
    """
    opaque = on_cpu() & lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(opaque, lambda t: t, lax.optimization_barrier, tree)


def spacing(x: Array) -> Array:
    """Return the gap between neighbouring floats at `x`: never subnormal, and NaN at infinity."""
    info, integer = jnp.finfo(x.dtype), np.dtype(f"int{8 * x.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(x, integer) & np.array(np.inf, x.dtype).view(integer)
    power = lax.bitcast_convert_type(exponent, x.dtype)
    return jnp.maximum(jnp.where(power < jnp.inf, power, jnp.nan) * info.eps, 4 * info.tiny)


def locate(ascending: Array, values: Array) -> Array:
    """Find by bisection the last index whose entry is at most each value, or 0 if there is none."""
    size = len(ascending)
    levels = (size - 1).bit_length()

    def halve(level: Array, index: Array) -> Array:
        ahead = jnp.minimum(index + (1 << (levels - 1 - level)).astype(jnp.int32), size - 1)
        return jnp.where(take(ascending, ahead) <= values, ahead, index)

    return lax.fori_loop(0, levels, halve, jnp.zeros_like(values, jnp.int32))


def invert_lower(factor: Array) -> Array:
    """Invert lower-triangular matrices, `(count, dim, dim)`, keeping their zeros exact."""
    dim = factor.shape[-1]
    if dim > 2:
        eye = jnp.broadcast_to(np.eye(dim, dtype=factor.dtype), factor.shape)
        return lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
    rows: list[Array] = []
    for j, unit in enumerate(np.eye(dim, dtype=factor.dtype)):
        known = sum(factor[:, j, i, None] * rows[i] for i in range(j))
        rows.append(jnp.divide(unit - known, factor[:, j, j, None]))
    return jnp.stack(rows, 1)


def cholesky(matrices: Array, instead: ArrayLike) -> Array:
    """Return lower Cholesky factors, or `instead` for a matrix that is not positive definite."""
    factors = lax.linalg.cholesky(matrices, symmetrize_input=False)
    return jnp.where(factors[..., -1:, -1:] > 0, factors, instead)
