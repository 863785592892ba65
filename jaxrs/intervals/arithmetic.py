"""Interval rules for arithmetic and the other functions of two floats.

The operands of a rule have already been broadcast to one shape.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import unfused
from jaxrs.core.pytree import select
from jaxrs.intervals.enclosure import (
    Enclosure,
    Op,
    Rule,
    Span,
    at_ends,
    between,
    blank,
    eps,
    extremes,
    first_order,
    lift,
    linear,
    mean_value,
    negated,
    pad,
    tighten,
    unbound,
    without_op,
)
from jaxrs.intervals.logic import convert

_POWER_ULPS = 16  # the relative rounding error allowed in `pow`, in units of eps


def constant(value: float, like: Enclosure) -> Enclosure:
    return lift(jnp.full(like.shape, value, like.dtype))


def negate(a: Enclosure) -> Enclosure:
    return a.replace(span=negated(a.span), centre=-a.centre, slopes=-a.slopes)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = (b, a) if a.fixed else (a, b)
    ulps = jnp.where(b.centre == 0, 0, 1) if b.fixed else 1
    span = pad(without_nan(at_ends(jnp.add, a.span, b.span)), ulps)
    nan = a.nan | b.nan | jnp.isnan(a.low + b.high) | jnp.isnan(a.high + b.low)
    if b.fixed:
        return linear(span, nan, a.centre + b.centre, a.slopes, a.error)
    return tighten(linear(span, nan, a.centre + b.centre, a.slopes + b.slopes, a.error + b.error))


def without_nan(sums: Span) -> Span:
    """Replace NaN in a sum of lower ends by +inf, and in a sum of upper ends by -inf.

    A sum of lower ends is NaN only if one term is always +inf or NaN, and then so is the sum.
    """
    low, high = sums
    return jnp.where(jnp.isnan(low), np.inf, low), jnp.where(jnp.isnan(high), -np.inf, high)


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = (b, a) if a.fixed else (a, b)
    # Multiplying by one is exact. Padding it would push x onto a pole that lies at a bound.
    ulps = jnp.where(abs(b.centre) == 1, 0, 1) if b.fixed else 1
    span = blank(a.void | b.void, pad(_products(a.ends, b.ends), ulps))
    nan = a.nan | b.nan | (a.holds(0) & b.infinite) | (b.holds(0) & a.infinite)
    centre = a.centre * b.centre
    if b.fixed:
        return linear(span, nan, centre, a.slopes * b.centre[None], a.error * abs(b.centre))
    terms = first_order(a, b.span), (a.centre[None] * b.slopes, abs(a.centre) * b.error)
    return tighten(mean_value(span, nan, centre, terms))


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    # XLA may multiply by the reciprocal instead, which rounds twice.
    ulps = jnp.where(abs(b.centre) == 1, 0, 3) if b.fixed else 3
    span = extremes(lambda x, y: _or_zero(x / y), a.ends, b.ends)
    span = blank(a.void | b.void, unbound(changes_sign(b), pad(span, ulps)))
    nan = a.nan | b.nan | (a.holds(0) & b.holds(0)) | (a.infinite & b.infinite)
    centre = a.centre / b.centre
    if b.fixed:
        return linear(span, nan, centre, a.slopes / b.centre[None], a.error / abs(b.centre), 3)
    in_b = first_order(b, (-centre / b.low, -centre / b.high))  # the exact range of secant slopes
    if a.fixed:
        return mean_value(span, nan, centre, [in_b], ulps)
    in_a = first_order(a, (1 / b.low, 1 / b.high))
    return tighten(mean_value(span, nan, centre, [in_a, in_b], ulps))


def changes_sign(a: Enclosure) -> Array:
    """Whether each range holds both signs, where -0.0 is negative and 0.0 is positive."""
    return jnp.signbit(a.low) != jnp.signbit(a.high)


def least_magnitude(a: Enclosure) -> Array:
    return jnp.where(changes_sign(a), 0, jnp.minimum(abs(a.low), abs(a.high)))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    span = blank(a.void | b.void, at_ends(jnp.maximum, a.span, b.span))
    share = (a.low >= b.high).astype(a.dtype), (a.high >= b.low).astype(a.dtype)
    terms = _terms((a, share), (b, (1 - share[1], 1 - share[0])))
    return mean_value(span, a.nan | b.nan, jnp.maximum(a.centre, b.centre), terms)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return negate(maximum(negate(a), negate(b)))


def logaddexp(a: Enclosure, b: Enclosure) -> Enclosure:
    # The error of the term log1p(exp(-|a - b|)) is proportional to that term, and so is at most a
    # few eps.
    lead = a.low - b.high, a.high - b.low
    gap = jnp.maximum(lead[0], -lead[1])
    floor = 16 * jnp.where(gap > 0, jnp.exp(-gap), 1)
    span = blank(a.void | b.void, pad(at_ends(jnp.logaddexp, a.span, b.span), 2, floor))
    terms = _terms((a, at_ends(jax.nn.sigmoid, lead)), (b, at_ends(jax.nn.sigmoid, negated(lead))))
    return mean_value(span, a.nan | b.nan, jnp.logaddexp(a.centre, b.centre), terms, 2, 16)


def integer_power(a: Enclosure, n: int) -> Enclosure:
    if n < 0:
        return divide(constant(1, a), integer_power(a, -n))
    if n < 2:
        return a if n else between(constant(1, a).span)
    # An even power has its minimum at 0, and so has the derivative of an odd one.
    with_zero = *a.span, jnp.clip(0, *a.span)
    span = blank(a.void, pad(extremes(lambda x: x**n, a.span if n % 2 else with_zero), n - 1))
    term = first_order(a, extremes(lambda x: n * x ** (n - 1), with_zero if n % 2 else a.span))
    return mean_value(span, a.nan, a.centre**n, [term], n - 1)


def power(a: Enclosure, b: Enclosure) -> Enclosure:
    b = convert(b, a.dtype)
    return _fixed_power(a, b.centre) if b.fixed else _varying_power(a, b)


def _fixed_power(a: Enclosure, p: Array) -> Enclosure:
    """Bound `a ** p` for an exponent that does not depend on x."""
    whole = p == jnp.floor(p)
    # A negative number has no fractional power, except for -inf.
    defined = whole | (a.low > 0)
    points = (
        jnp.where(defined | (a.low == -np.inf), a.low, 0),
        jnp.where(whole | (a.high > 0), a.high, 0),
        jnp.where(defined, jnp.clip(0, *a.span), 0),
    )
    span = pad(extremes(lambda x: x**p, points), _POWER_ULPS)
    span = unbound((p < 0) & (p % 2 == 1) & changes_sign(a), span)
    negative = ~whole & (a.high < 0) & (a.low > -np.inf)
    span = blank((a.void & (p != 0)) | negative | jnp.isnan(p), span)
    span = unbound(jnp.isnan(p) & a.holds(1), span)  # 1 ** NaN is 1
    term = first_order(a, extremes(lambda x: p * x ** (p - 1), points))
    nan = a.nan | jnp.isnan(p) | (~whole & (a.low < 0))
    return mean_value(span, nan, a.centre**p, [term], _POWER_ULPS)


def _varying_power(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound `a ** b` for an exponent that depends on x. It is unbounded if `a` may be negative."""
    unknown = jnp.signbit(a.low) | a.nan | b.nan
    span = unbound(unknown, pad(extremes(jnp.power, a.ends, b.ends), _POWER_ULPS))
    in_a = _products(span, _products(b.ends, [1 / x for x in a.ends]))
    in_b = _products(span, [jnp.log(x) for x in a.ends])
    terms = _terms((a, in_a), (b, in_b))
    return mean_value(span, unknown, a.centre**b.centre, terms, _POWER_ULPS)


def polynomial(x: Enclosure, *coefficients: Enclosure) -> Enclosure:
    """Bound a polynomial by Horner's rule, as JAX computes it. The constant term comes first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = unfused(add(multiply(total, x), coefficient))
    # JAX starts a long polynomial from 0 * x, which is NaN unless x is finite.
    return total.replace(nan=total.nan | x.nan | x.infinite)


def remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound `lax.rem(a, b)`, which has the sign of `a` and no rounding error."""
    period, shortest = b.magnitude, least_magnitude(b)
    low = lax.rem(a.low, jnp.where(a.low < 0, shortest, period))
    high = lax.rem(a.high, jnp.where(a.high > 0, shortest, period))
    inside = a.magnitude < shortest
    # If a / b changes by less than 1 over the box, a jump in the remainder would leave `low` above
    # `high`. So ends that are in order show that there is no jump.
    stretch = jnp.where(b.low == b.high, 0, 1 - shortest / period + 2 * eps(a))
    travel = a.high - a.low + a.magnitude * stretch
    unbroken = (travel < shortest / 2) & (low <= high) & ~changes_sign(a)
    widest = jnp.where(jnp.signbit(a.low), -period, 0), jnp.where(jnp.signbit(a.high), -0.0, period)
    span = select(inside | unbroken, (low, high), widest)
    nan = a.nan | b.nan | a.infinite | b.holds(0)
    return between(blank(a.void | b.void, span), nan)


def atan2(a: Enclosure, b: Enclosure) -> Enclosure:
    cut = a.holds(0) & (b.low <= 0)
    span = pad(select(cut, (-math.pi, math.pi), extremes(jnp.arctan2, a.ends, b.ends)), 8)
    return between(blank(a.void | b.void, span), a.nan | b.nan)


def by_corners(
    op: Op, operands: Sequence[Enclosure], inside: Array, ulps: Any, floor: Any = 0.0
) -> Enclosure:
    """Bound a function that is monotone in each operand, from its values at the corners.

    Where `inside` is false the function may not be monotone, and the result is unbounded.
    """
    corners = zip(*itertools.product(*(operand.ends for operand in operands)), strict=True)
    # These functions are slow to compile, so one call takes all the corners. Arguments that are not
    # `inside` are replaced by 1, since they can take millions of iterations and are not used.
    values = jax.vmap(op)(*(jnp.where(inside, jnp.stack(ends), 1) for ends in corners))
    unknown = jnp.isnan(values).any(0) | ~inside
    for operand in operands:
        unknown |= operand.nan
    return between(unbound(unknown, pad((values.min(0), values.max(0)), ulps, floor)), unknown)


def _terms(*pairs: tuple[Enclosure, Span]) -> list[tuple[Array, Array]]:
    """Return the `first_order` term of each (operand, derivative range) pair that depends on x."""
    varying = [pair for pair in pairs if not pair[0].fixed]
    return [first_order(operand, slope) for operand, slope in varying or pairs]


def _products(first: tuple | list, second: tuple | list) -> Span:
    """Return the range of the products of two sets of endpoints."""
    return extremes(lambda x, y: _or_zero(x * y), first, second)


def _or_zero(corner: Array) -> Array:
    """Replace a NaN corner, such as 0 * inf, by 0. Nearby values lie between 0 and another one."""
    return jnp.where(jnp.isnan(corner), 0, corner)


RULES: dict[str, Rule] = without_op(
    {
        "add": add,
        "add_any": add,
        "atan2": atan2,
        "clamp": lambda least, a, most: minimum(maximum(a, least), most),
        "div": divide,
        **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: add(multiply(a, b), c)),
        "logaddexp": logaddexp,
        "max": maximum,
        "min": minimum,
        "mul": lambda a, b: integer_power(a, 2) if a is b else multiply(a, b),
        "neg": negate,
        "one_minus_square": lambda a: add(constant(1, a), negate(integer_power(a, 2))),
        "polynomial": polynomial,
        "pow": power,
        "rem": remainder,
        "square": lambda a: integer_power(a, 2),
        "sub": lambda a, b: add(a, negate(b)),
    }
) | {"integer_pow": lambda op, a: integer_power(a, op.params["y"])}
