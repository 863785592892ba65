"""Recognise functions and patterns that have tighter bounds as a whole than step by step.

A call's name is only a hint. It counts as a library function only if its jaxpr is the same as that
function's.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.scipy import special

from jaxrs.compiler import jaxprs
from jaxrs.intervals import arrays, functions
from jaxrs.intervals.arithmetic import add
from jaxrs.intervals.enclosure import Enclosure, Op, between, eps, lift
from jaxrs.intervals.logic import choose, truth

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

# The operation and operands that made each value, by the value's id.
Origins = dict[int, tuple[Op, list[Any]]]


def library_function(eqn: JaxprEqn) -> Op | None:
    """Return the library function that a call runs, if it has its own rule; else None."""
    body = jaxprs.called(eqn)
    name = (eqn.params.get("name") or jaxprs.name_of(body)).strip("_").removesuffix("_real")
    for function in _LIBRARY.get(name, ()):
        try:
            own = jax.make_jaxpr(function)(*(var.aval for var in eqn.invars)).eqns[-1]
        except (TypeError, ValueError):  # it is a different function with the same name
            continue
        if jaxprs.is_call(own) and _text(jaxprs.called(own)) == _text(body):
            return Op(name, function, {})
    return None


def _text(program: Any) -> str:
    return str(getattr(program, "jaxpr", program))


def improve(op: Op, operands: list[Any], result: Any, origins: Origins) -> Any:
    """Tighten the enclosure `result` if the operation completes a known pattern.

    The patterns are `a - floor(a)` and the steps of `log(sum(exp(a - max(a)))) + max(a)`. For any
    other operation, `result` is returned unchanged.
    """
    if op.name == "sub" and (whole := made_by("floor", operands[1], origins, reshaped=False)):
        return _clipped(result, 0, 1) if whole[1][0] is operands[0] else result
    if op.name == "sub" and (shift := _shift(operands, origins)):
        # The program may replace an infinite or NaN maximum by another number, and then the
        # difference can be positive.
        top, guarded = shift[2], made_by("select_n", operands[1], origins) is not None
        replaced = (top.high == np.inf) | (top.nan & guarded)
        return _clipped(result, -np.inf, jnp.where(replaced.any(), np.inf, 0))
    if op.name == "reduce_sum" and (terms := _shifted_terms(op, operands, origins)):
        (_, _, top), weights = terms
        if weights is None:
            return _clipped(result, jnp.where(jnp.isfinite(top.low + top.high), 0.99, 0), np.inf)
    if op.name == "add":
        return (
            _logsumexp(operands[0], operands[1], result, origins)
            or _logsumexp(operands[1], operands[0], result, origins)
            or result
        )
    return result


def _clipped(value: Enclosure, least: Any, most: Any) -> Enclosure:
    low, high = jnp.maximum(value.low, least), jnp.minimum(value.high, most)
    return between((low.astype(value.dtype), high.astype(value.dtype)), value.nan)


def _logsumexp(log_sum: Any, shift: Any, plain: Enclosure, origins: Origins) -> Enclosure | None:
    """Enclose `log_sum + shift` if it is the last step of a logsumexp; else return None.

    The terms may have weights. `plain` is the step-by-step enclosure, which is used where a weight
    may be negative.
    """
    logarithm = made_by("log", log_sum, origins)
    if not logarithm or not np.shape(log_sum) == np.shape(shift) == plain.shape:
        return None
    absolute = made_by("abs", logarithm[1][0], origins)
    total = made_by("reduce_sum", (absolute or logarithm)[1][0], origins)
    terms = total and _shifted_terms(total[0], total[1], origins)
    if not terms or _unguarded(shift, origins) is not terms[0][2]:
        return None
    (a, axes, _), weights = terms

    def whole(a: Enclosure) -> Enclosure:
        return arrays.logsumexp(a, axes).rearranged(lambda part: part.reshape(plain.shape))

    def everywhere(flags: Array) -> Enclosure:
        flag = flags.all(axes).reshape(plain.shape)
        return truth(flag, flag)

    if weights is None:
        return whole(a)
    weights = lift(weights).broadcast(a.shape)
    found = whole(add(a, functions.RULES["log"](Op("log", lax.log, {}), weights)))
    # If the maximum belongs to a term of almost no weight, the terms that matter may underflow.
    least = jnp.expand_dims(found.low.reshape(np.delete(a.shape, axes)), axes)
    reach = -np.log(jnp.finfo(a.dtype).tiny).item() / 2
    # If they do not, their rounding error is proportional to their distance from the maximum.
    slack = jnp.full_like(found.low, 8 * reach * eps(a))
    found = add(found, between((-slack, slack), False))
    harmless = (a.high < least + reach) | (weights.low > math.exp(-reach))
    harmless &= weights.high < math.exp(reach)
    no_floor = between((jnp.full_like(found.low, -np.inf), found.high), found.nan)
    found = choose(everywhere(harmless), no_floor, found)
    return choose(everywhere(weights.low >= 0), plain, found)


def _shifted_terms(total: Op, operands: list[Any], origins: Origins) -> Any:
    """Match `sum(weights * exp(a - max(a)))`, with or without weights.

    Returns the result of `_shift` and the weights, which may be None; or None if there is no match.
    """
    product = made_by("mul", operands[0], origins, reshaped=False)
    for term, weights in [product[1], product[1][::-1]] if product else [(operands[0], None)]:
        exponential = made_by("exp", term, origins, reshaped=False)
        difference = exponential and made_by("sub", exponential[1][0], origins, reshaped=False)
        shift = difference and _shift(difference[1], origins)
        if shift and shift[1] == total.params["axes"] and shift[0].shape == operands[0].shape:
            return shift, weights
    return None


def _shift(operands: list[Any], origins: Origins) -> tuple[Enclosure, Any, Enclosure] | None:
    """Match `a - max(a, axes)`. Returns `a`, the axes and the maximum, or None."""
    a, shift = operands
    top = _unguarded(shift, origins)
    maximum = made_by("reduce_max", top, origins)
    if not maximum or maximum[1][0] is not a:
        return None
    axes = maximum[0].params["axes"]
    aligned = tuple(1 if axis in axes else size for axis, size in enumerate(a.shape))
    return (a, axes, top) if shift.shape == aligned or math.prod(shift.shape) == 1 else None


def _unguarded(value: Any, origins: Origins) -> Any:
    """Return `m` if `value` is `where(isfinite(m), m, 0)` or `maximum(-inf, m)`; else `value`."""
    value = _unreshaped(value, origins)
    if choice := made_by("select_n", value, origins):
        test = made_by("is_finite", choice[1][0], origins)
        if test and test[1][0] is choice[1][-1]:
            value = _unreshaped(choice[1][-1], origins)
    if larger := made_by("max", value, origins):
        floor, other = larger[1]
        if isinstance(floor, np.ndarray) and (floor == -np.inf).all():
            value = _unreshaped(other, origins)
    return value


def made_by(name: str, value: Any, origins: Origins, reshaped: bool = True) -> Any:
    """Return `(op, operands)` if `value` is the result of the operation `name`; else None.

    If `reshaped`, the result may have been reshaped since.
    """
    origin = origins.get(id(_unreshaped(value, origins) if reshaped else value))
    return origin if origin and origin[0].name == name else None


def _unreshaped(value: Any, origins: Origins) -> Any:
    """Follow a value back through reshapes that keep all its elements in the same order."""
    while id(value) in origins:
        op, operands = origins[id(value)]
        order = op.params.get("broadcast_dimensions", op.params.get("dimensions")) or ()
        in_order = op.name in ("broadcast_in_dim", "reshape", "squeeze") and list(order) == sorted(
            order
        )
        if not in_order or math.prod(operands[0].shape) != math.prod(value.shape):
            break
        value = operands[0]
    return value
