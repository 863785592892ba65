"""Widen bounds to cover the compiler's algebraic rewrites, such as log(exp(a)) to a.

A rewritten expression can be finite where the written one underflows to zero density. The compiler
may or may not apply a rewrite, so the bounds cover both forms.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxrs.intervals import arithmetic, functions
from jaxrs.intervals.enclosure import Enclosure, Op, eps, lift
from jaxrs.intervals.idioms import Origins, made_by

_MAX_DEPTH = 8  # the most nested operations that are searched for an `exp`


def allow_for(op: Op, operands: list[Any], written: Enclosure, origins: Origins) -> Enclosure:
    """Widen `written`, the enclosure of an operation as written, to cover its rewritten form."""
    if op.name == "log":
        logarithm = _logarithm(operands[0], origins)
        return _either(written, logarithm) if logarithm else written
    exponent = _exponent(op, operands, origins)
    return _either(written, _apply("exp", exponent)) if exponent else written


def _logarithm(value: Any, origins: Origins) -> Enclosure | None:
    """Enclose `log(value)` as the compiler may simplify it, or return None if it cannot."""
    if power := made_by("pow", value, origins):
        shape = jnp.broadcast_shapes(*(part.shape for part in power[1]))
        base, exponent = (lift(part).broadcast(shape) for part in power[1])
        if exponent.dtype == base.dtype:
            found = arithmetic.multiply(_apply("log", _apply("abs", base)), exponent)
            return found.rearranged(lambda part: part.reshape(value.shape))
    return _exponent_of(value, origins, _MAX_DEPTH)


def _exponent_of(value: Any, origins: Origins, depth: int) -> Enclosure | None:
    """Return the enclosure of `a` if `value` is, or can be rewritten as, `exp(a)`; else None."""
    for name in ("exp", "mul", "div", "pow"):
        if depth and (origin := made_by(name, value, origins)):
            op, operands = origin
            found = lift(operands[0]) if name == "exp" else _exponent(op, operands, origins, depth)
            return found and found.rearranged(lambda part: part.reshape(value.shape))
    return None


def _exponent(
    op: Op, operands: list[Any], origins: Origins, depth: int = _MAX_DEPTH
) -> Enclosure | None:
    """Enclose `a` if `op` is a product, quotient or power that can be rewritten as `exp(a)`."""
    if op.name not in ("mul", "div", "pow"):
        return None
    a = _exponent_of(operands[0], origins, depth - 1)
    b = a and (
        lift(operands[1]) if op.name == "pow" else _exponent_of(operands[1], origins, depth - 1)
    )
    if not a or not b or a.dtype != b.dtype:
        return None
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    rule = arithmetic.RULES[{"mul": "add", "div": "sub", "pow": "mul"}[op.name]]
    return rule(op, a.broadcast(shape), b.broadcast(shape))


def _apply(name: str, a: Enclosure) -> Enclosure:
    return functions.RULES[name](Op(name, getattr(lax, name), {}), a)


def _either(a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose a value that lies in either `a` or `b`, keeping the centre and slopes of `a`."""
    apart = abs(a.centre - b.centre) + abs(a.slopes - b.slopes).sum(0)
    error = jnp.maximum(a.error, (b.error + apart) * (1 + (len(a.slopes) + 4) * eps(a)))
    low, high = jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high)
    return a.replace(low=low, high=high, nan=a.nan | b.nan, error=error)
