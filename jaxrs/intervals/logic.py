"""Interval rules for comparisons, booleans, integers and selections.

The operands of a rule have already been broadcast to one shape.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.intervals.enclosure import (
    Enclosure,
    Op,
    Rule,
    between,
    extremes,
    is_float,
    lift,
    linear,
    magnitude,
    pad,
    with_form_of,
)

# Integer arithmetic is bounded in float32, which represents every integer up to this size.
_EXACT_INTEGERS = 2**24


def truth(surely: Array, possibly: Array) -> Enclosure:
    """Enclose a boolean array, given where it is certainly true and where it is possibly true."""
    return between((surely, possibly), False)


def _not(a: Enclosure) -> Enclosure:
    return truth(~a.high, ~a.low)


def _order(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound one of the comparisons `lt`, `le`, `gt` and `ge`."""
    worst, best = ((a.high, b.low), (a.low, b.high))[:: 1 if op.name in ("lt", "le") else -1]
    return truth(op(*worst) & ~a.nan & ~b.nan, op(*best) & ~a.void & ~b.void)


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    if a is b:  # x == x is the usual test for NaN
        return truth(~a.nan, ~a.void)
    surely = (a.low == b.high) & (a.high == b.low) & ~a.nan & ~b.nan
    return truth(surely, (a.low <= b.high) & (b.low <= a.high) & ~a.void & ~b.void)


def _is_finite(op: Op, a: Enclosure) -> Enclosure:
    return truth((magnitude(a.span) < np.inf) & ~a.nan, (a.low < np.inf) & (a.high > -np.inf))


def _signbit(op: Op, a: Enclosure) -> Enclosure:
    return truth((a.high < 0) & ~a.nan, (a.low <= 0) | a.nan)


def monotone(op: Op, *operands: Enclosure) -> Enclosure:
    """Bound an exact integer or boolean operation that is non-decreasing in every operand."""
    return between((op(*(a.low for a in operands)), op(*(a.high for a in operands))), False)


def choose(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """Bound `select_n`: return the hull of the cases that the index `which` may select."""
    first, last = (jnp.clip(end.astype(jnp.int32), 0, len(cases) - 1) for end in which.span)
    picked = [(first <= index) & (index <= last) for index in range(len(cases))]
    # Start from the first case that may be selected, so that the excluded cases have no effect.
    low, high = (lax.select_n(first, *ends) for ends in zip(*(c.span for c in cases), strict=True))
    nan = jnp.zeros(low.shape, bool)
    for possible, case in zip(picked, cases, strict=True):
        low = jnp.where(possible, jnp.minimum(low, case.low), low)
        high = jnp.where(possible, jnp.maximum(high, case.high), high)
        nan |= possible & case.nan
    result = between((low, high), nan)
    if is_float(result):
        for index, case in enumerate(cases):
            result = with_form_of((first == index) & (last == index), case, result)
    return result


def convert(a: Enclosure, dtype: np.dtype) -> Enclosure:
    """Bound a conversion to another dtype."""
    if dtype == a.dtype:
        return a
    if a.fixed:
        return lift((a.centre if is_float(a) else a.low).astype(dtype))
    if dtype == np.dtype(bool):
        return _not(_equal(a, lift(jnp.zeros(a.shape, a.dtype))))
    low, high = a.low.astype(dtype), a.high.astype(dtype)
    if is_float(low) and not is_float(a):
        return between((low, high), False)
    if is_float(low):
        span = pad((low, high), 1)
        form = (part.astype(dtype) for part in (a.centre, a.slopes, a.error))
        return linear(span, a.nan, *form)
    if is_float(a):  # conversion to an integer saturates, and maps NaN to 0
        low = jnp.where(a.nan, jnp.minimum(low, 0), low)
        return between((low, jnp.where(a.nan, jnp.maximum(high, 0), high)), False)
    wraps = (low.astype(a.dtype) != a.low) | (high.astype(a.dtype) != a.high)
    return _any_integer(
        wraps | ((low < 0) != (a.low < 0)) | ((high < 0) != (a.high < 0)), low, high
    )


def through_floats(rule: Rule) -> Rule:
    """Adapt a rule for floats to integers. A result that may wrap around may be any integer."""

    def integer_rule(op: Op, *operands: Enclosure) -> Enclosure:
        dtype = operands[0].dtype
        result = rule(op, *map(_as_floats, operands))
        low, high = jnp.ceil(result.low), jnp.floor(result.high)
        info = jnp.iinfo(dtype)
        unknown = (low <= float(info.min - 1)) | (high >= float(info.max + 1)) | result.nan
        return _any_integer(unknown, low.astype(dtype), high.astype(dtype))

    return integer_rule


def _as_floats(a: Enclosure) -> Enclosure:
    """Convert an integer enclosure to float32, padding only the ends that may be rounded."""
    span = a.low.astype(np.float32), a.high.astype(np.float32)
    ends = zip(span, pad(span, 2), strict=True)
    low, high = (jnp.where(abs(end) < _EXACT_INTEGERS, end, wider) for end, wider in ends)
    return between((low, high), False)


def _quotient(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    low, high = extremes(op(x, y) for x in a.span for y in b.span)
    overflows = (a.low == jnp.iinfo(a.dtype).min) & (b.low < 0)
    return _any_integer(b.holds(0) | overflows, low, high)


def _any_integer(when: Array, low: Array, high: Array) -> Enclosure:
    """Enclose integers by `[low, high]`, or by the dtype's whole range where `when` is true."""
    info = jnp.iinfo(low.dtype)
    least, most = np.array([info.min, info.max], low.dtype)
    return between((jnp.where(when, least, low), jnp.where(when, most, high)), False)


# Rules for operands of any dtype.
RULES: dict[str, Rule] = {
    "convert_element_type": lambda op, a: convert(a, op.params["new_dtype"]),
    "eq": lambda op, a, b: _equal(a, b),
    "ge": _order,
    "gt": _order,
    "is_finite": _is_finite,
    "le": _order,
    "lt": _order,
    "ne": lambda op, a, b: _not(_equal(a, b)),
    "select_n": lambda op, *operands: choose(*operands),
    "signbit": _signbit,
}

BOOLEAN_RULES: dict[str, Rule] = {
    "and": monotone,
    "max": monotone,
    "min": monotone,
    "not": lambda op, a: _not(a),
    "or": monotone,
    "xor": lambda op, a, b: _not(_equal(a, b)),
}

INTEGER_RULES: dict[str, Rule] = {
    "clamp": monotone,
    "div": _quotient,
    "max": monotone,
    "min": monotone,
    "sign": monotone,
}
