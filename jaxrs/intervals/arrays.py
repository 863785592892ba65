"""Interval rules for operations that rearrange, index, reduce and contract arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.intervals.arithmetic import add, integer_power, least_magnitude, multiply, without_nan
from jaxrs.intervals.blocks import over_blocks
from jaxrs.intervals.enclosure import (
    Enclosure,
    NoRuleError,
    Op,
    Rule,
    at_ends,
    between,
    blank,
    eps,
    first_order,
    is_float,
    lift,
    linear,
    magnitude,
    mean_value,
    moved,
    pad,
    swap_slopes,
    tighten,
    tiny,
    unbound,
)
from jaxrs.intervals.logic import choose, convert, monotone, truth


def _moves(data: slice) -> Rule:
    """Make the rule for an operation that only copies elements of `operands[data]`.

    The other operands are indices, which must not depend on x.
    """

    def rule(op: Op, *operands: Enclosure) -> Any:
        sources, indices = operands[data], list(operands)
        del indices[data]
        if not all(index.fixed for index in indices):
            raise NoRuleError(f"`{op.name}` at an index that depends on x")

        def move(*parts: Array) -> Any:
            arrays = [operand.low for operand in operands]
            arrays[data] = parts
            return op(*arrays)

        dim = max(len(a.slopes) for a in sources) if is_float(sources[0]) else 0
        uniform = [a.with_dim(dim) for a in sources]
        # If there are several results, turn one enclosure of lists into a list of enclosures.
        return jax.tree.transpose(jax.tree.structure(uniform[0]), None, moved(move, *uniform))

    return rule


def _look_up(op: Op, table: Enclosure, *indices: Enclosure) -> Enclosure:
    """Bound `gather` or `dynamic_slice`, including a gather's fill value for an invalid index."""
    fills = op.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
    clipped = {"mode": lax.GatherScatterMode.CLIP, "fill_value": None} if fills else {}
    first, last = [index.low for index in indices], [index.high for index in indices]
    if all(index.fixed for index in indices):
        result = table.rearranged(lambda part: op(part, *first, **clipped)).replace(fixed=False)
    else:
        # Applying the operation to arrays of positions, at the lowest and at the highest indices,
        # gives the block of the table that it can read.
        positions = [
            lax.broadcasted_iota(jnp.int32, table.shape, axis) for axis in range(len(table.shape))
        ]
        start, stop = ([op(part, *at, **clipped) for part in positions] for at in (first, last))
        if op.name == "gather":
            moving = op.params["dimension_numbers"].start_index_map
        else:
            moving = [axis for axis, index in enumerate(indices) if not index.fixed]
        result = over_blocks(table, start, stop, moving)
    if not fills:
        return result
    below, above = (op(jnp.zeros(table.shape, bool), *at, fill_value=True) for at in (first, last))
    fill = lift(jnp.where(below, op(table.low, *first), op(table.low, *last)))
    return choose(truth(jnp.zeros_like(below), below | above), result, fill)


def _sum_with(total: Callable[[Array], Array], a: Enclosure, ours: Any, theirs: Any) -> Enclosure:
    """Bound `total(a)`, where the function `total` adds up elements of `a`.

    Each term is rounded at most `ours` times in `total`, and at most `theirs` times in the program
    that is being bounded.
    """
    ulps = (ours + theirs) / 2
    low, high = pad(a.span, ulps)

    def some(flags: Array) -> Array:
        return total(flags.astype(a.dtype)) > 0

    span = without_nan((total(low), total(high)))
    nan = some(a.nan) | (some(low == -np.inf) & some(high == np.inf))
    share = (ulps + ours) * eps(a)
    error = total(a.error * (1 + share) + share * a.magnitude)
    span = unbound(share > 1, span)
    return tighten(linear(span, nan, total(a.centre), jax.vmap(total)(a.slopes), error))


def _roundings(sizes: list[int]) -> int:
    """Bound the number of times that a term is rounded in a sum over axes of these sizes.

    XLA adds the terms as a tree, so this can be far less than the number of terms.
    """
    count = math.prod(sizes)
    levels = (max([1, *sizes]).bit_length() + 4) // 5
    on_cpu = sum(math.prod(min(-(-n // 32**k), 32) for n in sizes) for k in range(levels))
    return min(count, max(on_cpu, 32 + 2 * math.isqrt(count)))


def sum_over(a: Enclosure, axes: tuple[int, ...], chained: bool = False) -> Enclosure:
    """Bound a sum over `axes`. If `chained`, the program may add the terms one by one."""
    sizes = [a.shape[axis] for axis in axes]
    ours = _roundings(sizes)
    theirs = math.prod(sizes) if chained or a.dtype == np.float64 else ours
    return _sum_with(lambda part: part.sum(axes), a, ours, theirs)


def _cumulative_sum(op: Op, a: Enclosure) -> Enclosure:
    roundings = _roundings([a.shape[op.params["axis"]]])
    return _sum_with(op, a, roundings, roundings)


def _scatter_add(op: Op, base: Enclosure, index: Enclosure, updates: Enclosure) -> Enclosure:
    """Bound `scatter-add`. Updates are added one by one, so each also rounds the base value."""
    if not index.fixed:
        raise NoRuleError("`scatter-add` at an index that depends on x")

    def total(part: Array) -> Array:
        return op(jnp.zeros(base.shape, base.dtype), index.low, part)

    longest = total(jnp.ones(updates.shape, base.dtype)).max(initial=0)
    base = _sum_with(lambda part: part, base, 0, longest)
    return add(base, _sum_with(total, updates, longest, longest))


def _product(op: Op, a: Enclosure) -> Enclosure:
    axes = op.params["axes"]
    shape = -1, *np.delete(a.shape, axes)
    a = a.rearranged(jnp.moveaxis, axes, range(len(axes))).rearranged(jnp.reshape, shape)
    return _running_product(a).rearranged(lambda part: part[-1])


def _cumulative_product(op: Op, a: Enclosure) -> Enclosure:
    axis, step = op.params["axis"], -1 if op.params["reverse"] else 1
    running = _running_product(a.rearranged(lambda part: jnp.moveaxis(part, axis, 0)[::step]))
    return running.rearranged(lambda part: jnp.moveaxis(part[::step], 0, axis))


def _running_product(factors: Enclosure) -> Enclosure:
    """Bound the cumulative product along the first axis, with a scan to keep the program small."""

    def step(so_far: Enclosure, factor: Enclosure) -> tuple[Enclosure, Enclosure]:
        product = multiply(so_far, factor)
        return product, product

    one = lift(jnp.ones(factors.shape[1:], factors.dtype)).with_dim(len(factors.slopes))
    running = swap_slopes(lax.scan(step, one, swap_slopes(factors))[1])
    if factors.shape[0] < 3:
        return running

    # The program may multiply the factors in another order, and so overflow or underflow at a
    # different step. Where that is possible, use a bound that holds for every order.
    least, most = jnp.log(least_magnitude(factors)), jnp.log(factors.magnitude)
    overflows = jnp.maximum(most, 0).cumsum(0) > math.log(jnp.finfo(factors.dtype).max) - 1
    underflows = jnp.minimum(least, 0).cumsum(0) < math.log(tiny(factors)) + 1
    size = jnp.exp(pad((most, most), 8 + len(most), 8)[1].cumsum(0))
    size = jnp.where(overflows, np.inf, size)
    signed = jnp.signbit(factors.low).cumsum(0) > 0
    span = jnp.where(signed, -size, 0), size
    loose = between(span, running.nan | (overflows & underflows))
    risky = (overflows | underflows) & ~running.void
    return choose(lift(risky), running, loose)


def _extreme(op: Op, a: Enclosure) -> Enclosure:
    """Bound a maximum or minimum along axes, or a cumulative one. NaN propagates."""
    if not is_float(a):
        return monotone(op, a)
    sign = -1 if "min" in op.name else 1
    nan, void = (sign * op(sign * flags.astype(a.dtype)) > 0 for flags in (a.nan, a.void))
    return between(blank(void, at_ends(op, a.span)), nan)


def _arg_extreme(op: Op, a: Enclosure) -> Enclosure:
    """Bound `argmax` or `argmin` by the first and last indices that it may return.

    `argmax` may pick an element that can exceed all earlier ones and at least equal all later ones.
    """
    (axis,) = op.params["axes"]
    low, high = (
        jnp.moveaxis(end.astype(jnp.int32) if end.dtype == bool else end, axis, 0) for end in a.span
    )
    if op.name == "argmin":
        low, high = (-high, -low) if is_float(a) else (~high, ~low)
    beats_earlier = (high > jnp.roll(lax.cummax(low), 1, 0)).at[0].set(True)
    may_win = (beats_earlier & (high >= low.max(0))) | a.nan.any(axis)[None]
    first, last = may_win.argmax(0), len(low) - 1 - may_win[::-1].argmax(0)
    dtype = op.params["index_dtype"]
    return between((first.astype(dtype), last.astype(dtype)))


def _sort(op: Op, a: Enclosure, *others: Enclosure) -> list[Enclosure]:
    if others or not is_float(a):
        raise NoRuleError("`sort` of anything but one array of floats")
    nan = a.nan.any(op.params["dimension"], keepdims=True)
    return [between(unbound(nan, (op(a.low)[0], op(a.high)[0])), nan)]


def _searchsorted(op: Op, table: Enclosure, query: Enclosure) -> Enclosure:
    """Bound `searchsorted`, which is monotone in the query even if the table is not sorted.

    A NaN query is placed after the last entry.
    """
    if not table.fixed:
        raise NoRuleError("`searchsorted` in a table that depends on x")
    values = table.ends[0]
    high = jnp.where(query.nan, len(values), op(values, query.high))
    return between((jnp.minimum(op(values, query.low), high), high))


def logsumexp(a: Enclosure, axes: tuple[int, ...]) -> Enclosure:
    """Bound `logsumexp` as one function. Bounding its shift apart would double every width."""
    floor = 16 + 2 * math.prod(a.shape[axis] for axis in axes)
    low, high = pad((_log_sum(a.low, axes), _log_sum(a.high, axes)), 2, floor)
    slopes, error = first_order(a, (jnp.exp(a.low - high), jnp.minimum(jnp.exp(a.high - low), 1)))
    # A negligible term may have no finite mean-value form, so leave it out of the result's form.
    idle = a.high < low - 64
    slopes, error = jnp.where(idle, 0, slopes), jnp.where(idle, 0, error)
    centre = _log_sum(jnp.where(idle, -np.inf, a.centre), axes).squeeze(axes)
    span = blank(a.void.any(axes), (low.squeeze(axes), high.squeeze(axes)))
    nan = a.nan.any(axes) | (magnitude(span) == np.inf)
    term = slopes.sum(tuple(axis + 1 for axis in axes)), error.sum(axes)
    return tighten(mean_value(span, nan, centre, [term], 2, floor))


def _log_sum(values: Array, axes: tuple[int, ...]) -> Array:
    """Compute `logsumexp`, safely even if two copies of a huge value are rounded differently."""
    top = values.max(axes, keepdims=True)
    terms = jnp.where(values < top, jnp.exp(jnp.minimum(values - top, 0)), 1)
    return top + jnp.log(jnp.maximum(terms.sum(axes, keepdims=True), 1))


def contract(a: Enclosure, b: Enclosure, dimension_numbers: Any) -> Enclosure:
    """Bound `dot_general` as products and a sum, which avoids low-precision matrix units."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [i for i in range(len(a.shape)) if i not in (*a_summed, *a_batch)]
    b_free = [i for i in range(len(b.shape)) if i not in (*b_summed, *b_batch)]
    start, middle = len(a_batch), len(a_batch) + len(a_free)
    end = middle + len(b_free)
    a_order, b_order = (*a_batch, *a_free, *a_summed), (*b_batch, *b_free, *b_summed)
    left = a.rearranged(jnp.transpose, a_order).rearranged(jnp.expand_dims, range(middle, end))
    right = b.rearranged(jnp.transpose, b_order).rearranged(jnp.expand_dims, range(start, middle))
    shape = np.broadcast_shapes(left.shape, right.shape)
    if a is b and a_order == b_order and start == end:
        products = integer_power(left, 2)
    else:
        products = multiply(left.broadcast(shape), right.broadcast(shape))
    return sum_over(products, tuple(range(end, len(shape))), chained=True)


def _dot(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    dtype = op.params["preferred_element_type"] or a.dtype
    return contract(convert(a, dtype), convert(b, dtype), op.params["dimension_numbers"])


def _triangular_solve(op: Op, matrix: Enclosure, b: Enclosure) -> Enclosure:
    """Bound a solve with a constant matrix as a product with its inverse.

    The inverse is widened by the standard forward error bound for substitution.
    """
    if not matrix.fixed:
        raise NoRuleError("`triangular_solve` with a matrix that depends on x")
    values, size = matrix.centre, matrix.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    inverse = op(values, identity)
    used = jnp.tril(values) if op.params["lower"] else jnp.triu(values)
    used = jnp.where(identity > 0, 1, used) if op.params["unit_diagonal"] else used
    used = used.mT if op.params["transpose_a"] else used
    growth = jnp.einsum(
        "...ij,...jk,...kl->...il", abs(inverse), abs(used), abs(inverse), precision="highest"
    )
    slack = 2 * size * eps(matrix) * growth
    unknown = ~jnp.isfinite(inverse + slack)
    solver = between(unbound(unknown, (inverse - slack, inverse + slack)), unknown)
    pair = (solver, b) if op.params["left_side"] else (b, solver)
    batch = tuple(range(values.ndim - 2))
    return contract(*pair, (((len(batch) + 1,), (len(batch),)), (batch, batch)))


_LAYOUT = (
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
_IDENTITIES = "copy device_put name optimization_barrier sharding_constraint stop_gradient"

# Rules for operands of any dtype.
RULES: dict[str, Rule] = {
    **dict.fromkeys(_LAYOUT.split(), _moves(slice(None))),
    **dict.fromkeys(_IDENTITIES.split(), lambda op, *operands: operands),
    **dict.fromkeys(("cummax", "cummin", "reduce_max", "reduce_min"), _extreme),
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "dynamic_slice": _look_up,
    "dynamic_update_slice": _moves(slice(2)),
    "gather": _look_up,
    "scatter": _moves(slice(0, 3, 2)),
    "searchsorted": _searchsorted,
    "sort": _sort,
}

BOOLEAN_RULES: dict[str, Rule] = {"reduce_and": monotone, "reduce_or": monotone}

FLOAT_RULES: dict[str, Rule] = {
    "cumprod": _cumulative_product,
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "reduce_prod": _product,
    "reduce_sum": lambda op, a: sum_over(a, op.params["axes"]),
    "scatter-add": _scatter_add,
    "triangular_solve": _triangular_solve,
}
