"""Interval rules for comparisons, booleans, integers and selections.

The operands of a rule have already been broadcast to one shape.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.pytree import select
from jaxrs.intervals.enclosure import (
    Enclosure,
    Op,
    Rule,
    Span,
    at_ends,
    between,
    extremes,
    hull,
    is_float,
    lift,
    linear,
    pad,
    with_form_of,
    without_op,
)

# Integer arithmetic is bounded in float32, which represents every integer up to this size.
_EXACT_INTEGERS = 2**24


def truth(surely: Array, possibly: Array) -> Enclosure:
    """Enclose a boolean array, given where it is certainly true and where it is possibly true."""
    return between((surely, possibly))


def _not(a: Enclosure) -> Enclosure:
    return truth(~a.high, ~a.low)


def _order(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound one of the comparisons `lt`, `le`, `gt` and `ge`."""
    one, other = at_ends(op, a.span, b.span[::-1])  # the two extreme cases
    return truth(one & other & ~a.nan & ~b.nan, (one | other) & ~a.void & ~b.void)


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    if a is b:  # x == x is the usual test for NaN
        return truth(~a.nan, ~a.void)
    surely = (a.low == b.high) & (a.high == b.low) & ~a.nan & ~b.nan
    return truth(surely, (a.low <= b.high) & (b.low <= a.high) & ~a.void & ~b.void)


def _unequal(a: Enclosure, b: Enclosure) -> Enclosure:
    return _not(_equal(a, b))


def _is_finite(a: Enclosure) -> Enclosure:
    return truth((a.magnitude < np.inf) & ~a.nan, (a.low < np.inf) & (a.high > -np.inf))


def _signbit(a: Enclosure) -> Enclosure:
    return truth((a.high < 0) & ~a.nan, (a.low <= 0) | a.nan)


def monotone(op: Op, *operands: Enclosure) -> Enclosure:
    """Bound an exact integer or boolean operation that is non-decreasing in every operand."""
    return between(at_ends(op, *(a.span for a in operands)))


def choose(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """Bound `select_n`: return the hull of the cases that the index `which` may select."""
    first, last = (jnp.clip(end.astype(jnp.int32), 0, len(cases) - 1) for end in which.span)
    # Start from the first case that may be selected, so that the excluded cases have no effect.
    span = at_ends(functools.partial(lax.select_n, first), *(case.span for case in cases))
    nan: Any = False
    for index, case in enumerate(cases):
        possible = (first <= index) & (index <= last)
        span = select(possible, hull(span, case.span), span)
        nan |= possible & case.nan
    result = between(span, nan)
    if is_float(result):
        for index, case in enumerate(cases):
            result = with_form_of((first == index) & (last == index), case, result)
    return result


def convert(a: Enclosure, dtype: np.dtype) -> Enclosure:
    """Bound a conversion to another dtype."""
    if dtype == a.dtype:
        return a
    if a.fixed:
        return lift(a.ends[0].astype(dtype))
    if dtype == np.bool_:
        return _unequal(a, lift(jnp.zeros(a.shape, a.dtype)))
    low, high = span = a.low.astype(dtype), a.high.astype(dtype)
    if is_float(low) and is_float(a):
        form = (part.astype(dtype) for part in (a.centre, a.slopes, a.error))
        return linear(pad(span, 1), a.nan, *form)
    if is_float(low):
        return between(span)
    if is_float(a):  # conversion to an integer saturates, and maps NaN to 0
        return between(select(a.nan, hull(span, (0, 0)), span))

    def wraps(new: Array, old: Array) -> Array:
        return (new.astype(a.dtype) != old) | ((new < 0) != (old < 0))

    return _any_integer(wraps(low, a.low) | wraps(high, a.high), span)


def through_floats(rule: Rule) -> Rule:
    """Adapt a rule for floats to integers. A result that may wrap around may be any integer."""

    def integer_rule(op: Op, *operands: Enclosure) -> Enclosure:
        dtype = operands[0].dtype
        result = rule(op, *map(_as_floats, operands))
        low, high = jnp.ceil(result.low), jnp.floor(result.high)
        info = jnp.iinfo(dtype)
        unknown = (low <= float(info.min - 1)) | (high >= float(info.max + 1)) | result.nan
        return _any_integer(unknown, (low.astype(dtype), high.astype(dtype)))

    return integer_rule


def _as_floats(a: Enclosure) -> Enclosure:
    """Convert an integer enclosure to float32, padding only the ends that may be rounded."""
    span = a.low.astype(np.float32), a.high.astype(np.float32)

    def rounded_outwards(end: Array, padded: Array) -> Array:
        return jnp.where(abs(end) < _EXACT_INTEGERS, end, padded)

    return between(at_ends(rounded_outwards, span, pad(span, 2)))


def _quotient(op: Op, a: Enclosure, b: Enclosure) -> Enclosure:
    overflows = (a.low == jnp.iinfo(a.dtype).min) & (b.low < 0)
    return _any_integer(b.holds(0) | overflows, extremes(op, a.span, b.span))


def _any_integer(when: Array, span: Span) -> Enclosure:
    """Enclose integers by `span`, or by the dtype's whole range where `when` is true."""
    info = jnp.iinfo(span[0].dtype)
    return between(select(when, tuple(np.array([info.min, info.max], info.dtype)), span))


# Rules for operands of any dtype.
RULES: dict[str, Rule] = {
    **without_op({"eq": _equal, "ne": _unequal, "select_n": choose}),
    **without_op({"is_finite": _is_finite, "signbit": _signbit}),
    "convert_element_type": lambda op, a: convert(a, op.params["new_dtype"]),
    "ge": _order,
    "gt": _order,
    "le": _order,
    "lt": _order,
}

BOOLEAN_RULES: dict[str, Rule] = {
    **dict.fromkeys(("and", "max", "min", "or"), monotone),
    **without_op({"not": _not, "xor": _unequal}),
}

INTEGER_RULES: dict[str, Rule] = {
    "clamp": monotone,
    "div": _quotient,
    "max": monotone,
    "min": monotone,
    "sign": monotone,
}
