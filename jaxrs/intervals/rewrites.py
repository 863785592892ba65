"""Widen bounds to cover the compiler's algebraic rewrites, such as log(exp(a)) to a.

A rewritten expression can be finite where the written one underflows to zero density. The compiler
may or may not apply a rewrite, so the bounds cover both forms.
"""

import jax.numpy as jnp

from jaxrs.intervals import arithmetic
from jaxrs.intervals.enclosure import Enclosure, eps, hull, lift
from jaxrs.intervals.functions import apply
from jaxrs.intervals.idioms import Node

_MAX_DEPTH = 8  # the most nested operations that are searched for an `exp`
# The operation that a product, quotient or power of exponentials applies to their exponents.
_ON_EXPONENTS = {"mul": "add", "div": "sub", "pow": "mul"}


def allow_for(node: Node, written: Enclosure) -> Enclosure:
    """Widen `written`, the enclosure of a node as written, to cover its rewritten form."""
    if node.name == "log" and (logarithm := _logarithm(node.operands[0])):
        return _either(written, logarithm.rearranged(jnp.reshape, node.shape))
    if node.name in _ON_EXPONENTS and (exponent := _exponent(node, _MAX_DEPTH)):
        return _either(written, apply("exp", exponent))
    return written


def _logarithm(node: Node) -> Enclosure | None:
    """Enclose the log of a node as the compiler may simplify it, or return None if it cannot."""
    if node.source.name != "pow":
        return _exponent(node, _MAX_DEPTH)
    base, power = (lift(operand.value) for operand in node.source.operands)
    return _combined("mul", apply("log", apply("abs", base)), power)


def _exponent(node: Node, depth: int) -> Enclosure | None:
    """Return the enclosure of `a` if a node is, or can be rewritten as, `exp(a)`; else None."""
    found = None
    match node.source:
        case Node("exp", [argument]) if depth:
            found = lift(argument.value)
        case Node(name, [left, right]) if depth and name in _ON_EXPONENTS:
            if a := _exponent(left, depth - 1):
                b = lift(right.value) if name == "pow" else _exponent(right, depth - 1)
                found = b and _combined(_ON_EXPONENTS[name], a, b)
    return found and found.rearranged(jnp.reshape, node.shape)


def _combined(name: str, a: Enclosure, b: Enclosure) -> Enclosure | None:
    """Bound an arithmetic operation, or return None if its operands differ in dtype."""
    if a.dtype != b.dtype:
        return None
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    return arithmetic.RULES[name](None, a.broadcast(shape), b.broadcast(shape))


def _either(a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose a value that lies in either `a` or `b`, keeping the centre and slopes of `a`."""
    apart = abs(a.centre - b.centre) + abs(a.slopes - b.slopes).sum(0)
    error = jnp.maximum(a.error, (b.error + apart) * (1 + (len(a.slopes) + 4) * eps(a)))
    return a.replace(span=hull(a.span, b.span), nan=a.nan | b.nan, error=error)
