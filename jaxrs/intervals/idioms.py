"""Recognise functions and patterns that have tighter bounds as a whole than step by step.

A call's name is only a hint. It counts as a library function only if its jaxpr is the same as that
function's.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.scipy import special

from jaxrs.compiler import jaxprs
from jaxrs.intervals import arrays, functions
from jaxrs.intervals.arithmetic import add
from jaxrs.intervals.enclosure import Enclosure, Op, between, eps, intersection, lift, tiny
from jaxrs.intervals.logic import choose

_LIBRARY: dict[str, list[Callable[..., Any]]] = {
    "betaln": [special.betaln],
    "gamma": [special.gamma],
    "hypot": [jnp.hypot],
    "log_ndtr": [special.log_ndtr],
    "logaddexp": [jnp.logaddexp],
    "logit": [special.logit],
    "ndtr": [special.ndtr],
    "ndtri": [special.ndtri],
    "searchsorted": [functools.partial(jnp.searchsorted, side=side) for side in ("left", "right")],
    "signbit": [jnp.signbit],
    "sinc": [jnp.sinc],
}


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A value of the program, with the operation that made it, if that is known."""

    value: Any  # an enclosure if it depends on x, and otherwise an array
    name: str = ""  # the operation's name
    operands: Sequence["Node"] = ()
    params: Any = None
    fused: int = 0  # the number of operations that XLA could fuse into the value

    __match_args__ = "name", "operands"

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def source(self) -> "Node":
        """This node, followed back through reshapes that keep all elements in the same order."""
        if self.name not in ("broadcast_in_dim", "reshape", "squeeze"):
            return self
        before = self.operands[0]
        order = list(self.params.get("broadcast_dimensions", self.params.get("dimensions")) or ())
        same = order == sorted(order) and math.prod(before.shape) == math.prod(self.shape)
        return before.source if same else self


def library_function(eqn: JaxprEqn) -> Op | None:
    """Return the library function that a call runs, if it has its own rule; else None."""
    body = jaxprs.called(eqn)
    name = (eqn.params.get("name") or jaxprs.name_of(body)).strip("_").removesuffix("_real")
    for function in _LIBRARY.get(name, ()):
        try:
            own = jax.make_jaxpr(function)(*(var.aval for var in eqn.invars)).eqns[-1]
        except (TypeError, ValueError):  # it is a different function with the same name
            continue
        if jaxprs.is_call(own) and str(jaxprs.called(own)) == str(body):
            return Op(name, function, {})
    return None


def improve(node: Node) -> Enclosure:
    """Return a node's enclosure, tightened if its operation completes a known pattern.

    The patterns are `a - floor(a)` and the steps of `log(sum(exp(a - max(a)))) + max(a)`.
    """
    result = node.value
    match node:
        case Node("sub", [a, Node("floor", [b])]) if a is b:
            return _clipped(result, 0, 1)
        case Node("sub", [_, shift]) if top := _subtracted_maximum(node):
            # The program may replace an infinite or NaN maximum by another number, and then the
            # difference can be positive.
            guarded = shift.source.name == "select_n"
            replaced = (top.value.high == np.inf) | (top.value.nan & guarded)
            return _clipped(result, -np.inf, jnp.where(replaced.any(), np.inf, 0))
        case Node("add", [a, b]):
            return _logsumexp(a, b, result) or _logsumexp(b, a, result) or result
    top, weights = _shifted_terms(node)
    if top and not weights:
        finite = jnp.isfinite(top.value.low + top.value.high)
        return _clipped(result, jnp.where(finite, 0.99, 0), np.inf)
    return result


def _clipped(value: Enclosure, least: Any, most: Any) -> Enclosure:
    return between(intersection(value.span, (least, most)), value.nan)


def _logsumexp(log_sum: Node, shift: Node, plain: Enclosure) -> Enclosure | None:
    """Enclose `log_sum + shift` if it is the last step of a logsumexp; else return None.

    The terms may have weights. `plain` is the step-by-step enclosure, which is used where a weight
    may be negative.
    """
    if log_sum.source.name != "log" or not log_sum.shape == shift.shape == plain.shape:
        return None
    total = log_sum.source.operands[0].source
    top, factor = _shifted_terms(total.operands[0].source if total.name == "abs" else total)
    if top is not _unguarded(shift):
        return None
    a, axes = lift(top.operands[0].value), top.params["axes"]

    def whole(a: Enclosure) -> Enclosure:
        return arrays.logsumexp(a, axes).rearranged(jnp.reshape, plain.shape)

    def everywhere(flags: Array) -> Enclosure:
        return lift(flags.all(axes).reshape(plain.shape))

    if not factor:
        return whole(a)
    weights = lift(factor.value).broadcast(a.shape)
    found = whole(add(a, functions.apply("log", weights)))
    # If the maximum belongs to a term of almost no weight, the terms that matter may underflow.
    least = jnp.expand_dims(found.low.reshape(top.shape), axes)
    reach = -math.log(tiny(a)) / 2
    # If they do not, their rounding error is proportional to their distance from the maximum.
    slack = jnp.full_like(found.low, 8 * reach * eps(a))
    found = add(found, between((-slack, slack)))
    harmless = (a.high < least + reach) | (weights.low > math.exp(-reach))
    harmless &= weights.high < math.exp(reach)
    no_floor = between((jnp.full_like(found.low, -np.inf), found.high), found.nan)
    found = choose(everywhere(harmless), no_floor, found)
    return choose(everywhere(weights.low >= 0), plain, found)


def _shifted_terms(total: Node) -> tuple[Any, Node | None]:
    """Match `sum(weights * exp(a - max(a)))`, with or without weights.

    Returns the node of the maximum, or None if there is no match, and that of any weights.
    """
    if total.name != "reduce_sum":
        return None, None
    (terms,), axes = total.operands, total.params["axes"]
    pairs: Any = itertools.permutations(terms.operands) if terms.name == "mul" else [(terms, None)]
    for term, weights in pairs:
        top = term.name == "exp" and _subtracted_maximum(*term.operands)
        if top and top.params["axes"] == axes and top.operands[0].shape == terms.shape:
            return top, weights
    return None, None


def _subtracted_maximum(difference: Node) -> Node | None:
    """Match `a - max(a, axes)`, and return the node of the maximum, or None."""
    if difference.name != "sub":
        return None
    a, shift = difference.operands
    top = _unguarded(shift)
    if top.name != "reduce_max" or top.operands[0] is not a:
        return None
    aligned = tuple(1 if axis in top.params["axes"] else size for axis, size in enumerate(a.shape))
    return top if shift.shape == aligned or math.prod(shift.shape) == 1 else None


def _unguarded(node: Node) -> Node:
    """Return the source of `m` in `where(isfinite(m), m, 0)`, `maximum(-inf, m)` or plain `m`."""
    match node.source:
        case Node("select_n", [test, _, m]) if test.source.name == "is_finite":
            node = m if test.source.operands[0] is m else node
    match node.source:
        case Node("max", [Node(value=np.ndarray() as floor), m]) if (floor == -np.inf).all():
            node = m
    return node.source
