"""Find, from a function's jaxpr, the places where it may not be smooth.

A switch is an intermediate value that selects between smooth pieces, such as `a - b` in `a < b`.
Its cell is the piece that it selects, such as the result of that comparison. The function is smooth
wherever no switch changes cell. Only the function's values can show whether a change is a jump, a
kink or harmless.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import apply, walk
from jaxrs.core.pytree import Pytree, static
from jaxrs.runtime.jit import jit

MAX_TRIPS = 128  # the number of iterations of a `while_loop` whose switches are read

_COMPARING = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_SHARP_AT_ZERO = {"sqrt", "rsqrt", "cbrt", "log", "pow", "lgamma"}
_SMOOTH = {"logaddexp", "logaddexp2"}  # smooth functions whose code contains switches


class Tag(enum.IntFlag):
    """Flags for what a value depends on, and for the kind of switch that it makes."""

    X = 1  # it depends on x
    MOVING = 2  # it depends on a parameter that is being differentiated
    BARE = 4  # it is x itself, so it can change sign only at the origin
    STEP = 8  # its operation is discontinuous
    KINK = 16  # its operation is continuous, with a bounded derivative
    ENDLESS = 32  # it has more than two cells
    WHOLE = 64  # x is an integer, so only comparisons and single values matter
    DIFFERENTIABLE = 128  # it depends on x by a path that has no `stop_gradient`
    PARAMETER = 256  # as MOVING, but `stop_gradient` does not clear it
    IGNORE_STOPS = 512  # `stop_gradient` is to be read as the identity


NONE = Tag(0)
Tagged = tuple[Any, Tag]


class Switch(Pytree):
    """The switches that one equation makes, flattened to vectors of equal length."""

    values: Array  # the intermediate values, such as `a - b`
    cells: Array  # the cell of each, or NaN if a loop ran too long to be read
    tag: Tag = static()


class Row(Pytree):
    """The switches of several equations, concatenated."""

    values: Array  # (switches,)
    cells: Array  # (switches,)
    tags: tuple[Tag, ...] = static()  # the tag of each equation
    counts: tuple[int, ...] = static()  # the number of switches that each equation makes

    @classmethod
    def of(cls, switches: list[Switch]) -> "Row":
        empty = jnp.zeros(0)
        return cls(
            values=jnp.concatenate([empty, *(s.values for s in switches)]),
            cells=jnp.concatenate([empty, *(s.cells for s in switches)]),
            tags=tuple(s.tag for s in switches),
            counts=tuple(len(s.values) for s in switches),
        )

    def has(self, flag: Tag) -> np.ndarray:
        """Whether each switch has this flag."""
        return np.array([flag in tag for tag in self.tags], bool).repeat(self.counts)


@jit  # Jitted so that it is traced only once, however many places call it.
def read(
    jaxpr: Any, x: Sequence[Any], data: Sequence[Any], moving: Sequence[bool], whole: bool = False
) -> list[Switch]:
    """Evaluate the switches that depend on the real leaves of `x`, in the order of the code.

    The jaxpr takes `(*x, *data)`, and `moving` flags the data that are being differentiated. If
    `whole`, then `x` is an integer, and the switches are the comparisons that depend on it.

    A parameter under `stop_gradient` does not move a switch, unless `x` is under one as well. Code
    such as JAX's `truncnorm` does that only to compute a mask, and its edges still move.
    """
    own = Tag.X | Tag.WHOLE if whole else Tag.X | Tag.BARE | Tag.DIFFERENTIABLE
    inputs = [(leaf, own if whole or _is_real(leaf) else NONE) for leaf in x]
    inputs += [
        (leaf, Tag.MOVING | Tag.PARAMETER if flag else NONE)
        for leaf, flag in zip(data, moving, strict=True)
    ]
    found = _read(jaxpr, inputs)[1]
    if not any(moving) or all(Tag.DIFFERENTIABLE in switch.tag for switch in found):
        return found
    unstopped = _read(jaxpr, [(leaf, tag | Tag.IGNORE_STOPS) for leaf, tag in inputs])[1]
    pairs = zip(found, unstopped, strict=True)
    return [switch if Tag.DIFFERENTIABLE in switch.tag else other for switch, other in pairs]


def _read(jaxpr: Any, inputs: list[Tagged]) -> tuple[list[Tagged], list[Switch]]:
    """Interpret a jaxpr on tagged inputs, and return its tagged outputs and its switches."""
    found: list[Switch] = []
    # A square reaches zero without changing sign, so a log or a root of it takes the base as its
    # switch. This maps the id of a square to its base and to the square itself, which is kept alive
    # so that Python cannot reuse the id.
    roots: dict[int, tuple[Tagged, Any]] = {}

    def step(eqn: JaxprEqn, pairs: list[Tagged]) -> list[Tagged]:
        name, operands, tag = eqn.primitive.name, _values(pairs), _union(pairs)
        if name == "stop_gradient":
            stopped = apply(eqn, *operands)[0], tag & ~(Tag.MOVING | Tag.DIFFERENTIABLE)
            return [(operands[0], tag) if Tag.IGNORE_STOPS in tag else stopped]
        if Tag.X in tag and name in _CONTROL_FLOW:
            results, inner = _CONTROL_FLOW[name](eqn, pairs)
            found.extend(jax.tree.map(jnp.ravel, each) for each in inner if each.cells.size)
            return [(result, tag) for result in results]
        results = apply(eqn, *operands)
        if Tag.X in tag and jaxprs.is_call(eqn):
            if jaxprs.name_of(jaxprs.called(eqn)).strip("_") not in _SMOOTH:
                found.extend(_read(jaxprs.called(eqn), pairs)[1])
        elif Tag.WHOLE in tag:
            if name in (*_COMPARING, "eq", "ne"):
                gap = jnp.subtract(*(jnp.asarray(operand, float) for operand in operands))
                found.extend(_switch(gap, jnp.sign(gap), tag | Tag.STEP))
        elif Tag.X in tag and _is_real(operands[0]):
            varying = [pair for pair in pairs if Tag.X in pair[1]]
            first, known = varying[0], roots.get(id(varying[0][0]))
            twice = name == "mul" and eqn.invars[0] is eqn.invars[1]
            if name in ("square", "integer_pow") or twice:
                roots[id(results[0])] = first, results[0]
            elif known and name in ("mul", "div", "neg") and len(varying) == 1:
                roots[id(results[0])] = known[0], results[0]
            elif known and name in _SHARP_AT_ZERO and first is pairs[0]:
                pairs = [known[0], *pairs[1:]]
            found.extend(_switches(eqn, pairs, results[0]))
        return [(result, tag) for result in results]

    def enters(eqn: JaxprEqn, _: Any) -> bool:
        """Skip calls with a custom JVP, whose rule is needed to find how fast a switch moves."""
        return not jaxprs.has_own_derivative(eqn) or "vjp" in eqn.primitive.name

    return walk(jaxpr, inputs, step, lift=lambda value: (value, NONE), enters=enters), found


def _switches(eqn: JaxprEqn, pairs: list[Tagged], result: Any) -> list[Switch]:
    """Return the switches of one equation on real operands. A smooth primitive has none."""
    name, (a, first), b, tag = eqn.primitive.name, pairs[0], pairs[-1][0], _union(pairs)

    def signed(values: Any, tag: Tag) -> list[Switch]:
        return _switch(values, values > 0, tag)

    match name:
        case _ if name in _COMPARING:
            return _switch(a - b, result, tag | Tag.STEP)
        case "eq" | "ne" if Tag.PARAMETER in tag:  # as in `maximum(x, t) == x`
            return _switch(a - b, result, tag)
        case "max" | "min":
            return signed(a - b, tag | Tag.KINK)
        case "clamp":
            limits = jnp.stack(jnp.broadcast_arrays(a, b), -1)
            return signed(limits - pairs[1][0][..., None], tag | Tag.KINK)
        case "abs":
            return signed(a, first | Tag.KINK)
        case _ if name in _SHARP_AT_ZERO:
            return signed(a, first)
        case "integer_pow" if eqn.params["y"] < 0:
            return signed(a, first)
        case "div":
            return signed(b, pairs[1][1])
        case "log1p":
            return signed(a + 1, tag)
        case "asin" | "acos" | "atanh" | "acosh":
            return signed(1 - a * a, tag)
        case "tan":
            return signed(jnp.cos(a), tag | Tag.ENDLESS)
        case "sign" | "atan2" | "bitcast_convert_type":
            return signed(a, first | Tag.STEP)
        case "convert_element_type" if not jnp.issubdtype(result.dtype, jnp.integer):
            return []
        case "floor" | "ceil" | "round" | "convert_element_type":
            return _switch(a, result, tag | Tag.STEP | Tag.ENDLESS)
        case "rem":
            return _switch(a / b, jnp.round((a - result) / b), tag | Tag.STEP | Tag.ENDLESS)
        case "argmax" | "reduce_max" | "argmin" | "reduce_min":
            axes = eqn.params["axes"]
            rows = jnp.moveaxis(a if "max" in name else -a, axes, range(-len(axes), 0))
            gaps, order = _gaps(rows.reshape(*result.shape, -1), 2)
            kind = Tag.STEP if "arg" in name else Tag.KINK
            return _switch(gaps, order, tag | Tag.ENDLESS | kind)
        case "sort" | "top_k":
            rows = jnp.moveaxis(a, eqn.params.get("dimension", eqn.params.get("axis", -1)), -1)
            return _switch(*_gaps(rows, rows.shape[-1]), tag | Tag.ENDLESS | Tag.STEP)
    return []


def _gaps(rows: Array, count: int) -> tuple[Array, Array]:
    """Return the gaps between the `count` largest entries on the last axis, and their order.

    The gaps are signed so that each passes through zero where two entries change places.
    """
    values, order = lax.top_k(rows, min(count, rows.shape[-1]))
    return jnp.diff(values) * jnp.sign(jnp.diff(order)), order[..., :-1]


def _switch(values: Any, cells: Any, tag: Tag) -> list[Switch]:
    """Return a list of one `Switch`, or an empty list if it would be empty or independent of x."""
    if Tag.X not in tag or not jnp.size(values):
        return []
    values, cells = (jnp.ravel(row).astype(float) for row in jnp.broadcast_arrays(values, cells))
    return [Switch(values=values, cells=jnp.nan_to_num(lax.stop_gradient(cells)), tag=tag)]


def _cond(eqn: JaxprEqn, pairs: list[Tagged]) -> tuple[list[Any], list[Switch]]:
    """Interpret a `cond`. Every branch is read, and the switches of those not taken are zero."""
    index, outcomes, found = pairs[0][0], [], []
    for number, branch in enumerate(eqn.params["branches"]):
        results, switches = _read(branch, pairs[1:])
        outcomes.append(_values(results))
        found += _masked(index == number, switches)
    return [lax.select_n(index, *values) for values in zip(*outcomes, strict=True)], found


def _scan(eqn: JaxprEqn, pairs: list[Tagged]) -> tuple[list[Any], list[Switch]]:
    """Interpret a `scan`, and collect the switches of every iteration."""
    body, tag = eqn.params["jaxpr"], _union(pairs)
    opened, constants = jaxprs.opened(body)

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    last = unstacked(eqn.invars, opened.invars[len(constants) :])
    carried = unstacked(eqn.outvars, opened.outvars)
    fixed, tags = pairs[: last - carried], [tag] * carried + [_union([p]) for p in pairs[last:]]

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
        results, switches = _read(body, [*fixed, *zip(carry + rows, tags, strict=True)])
        values = _values(results)
        return values[:carried], (values[carried:], switches)

    values = _values(pairs)
    options = {name: eqn.params[name] for name in ("length", "reverse")}
    carry, (rows, found) = lax.scan(step, values[last - carried : last], values[last:], **options)
    return carry + rows, found


def _while(eqn: JaxprEqn, pairs: list[Tagged]) -> tuple[list[Any], list[Switch]]:
    """Interpret a `while_loop`, and collect the switches of its first `MAX_TRIPS` iterations.

    If the loop is still running at the last of those, all their cells are NaN.
    """
    first, tag = eqn.params["cond_nconsts"], _union(pairs)
    last = first + eqn.params["body_nconsts"]

    def step(carry: list[Any], _: Any) -> tuple[list[Any], Any]:
        tagged = [(value, tag) for value in carry]
        [(going, _)], tests = _read(eqn.params["cond_jaxpr"], pairs[:first] + tagged)
        results, switches = _read(eqn.params["body_jaxpr"], pairs[first:last] + tagged)
        carry = [jnp.where(going, new, old) for (new, _), old in zip(results, carry, strict=True)]
        return carry, (going, tests + _masked(going, switches))

    _, (going, found) = lax.scan(step, _values(pairs[last:]), length=MAX_TRIPS)
    found = [s.replace(cells=jnp.where(going[-1], np.nan, s.cells)) for s in found]
    return apply(eqn, *_values(pairs)), found


_CONTROL_FLOW = {"cond": _cond, "scan": _scan, "while": _while}


def _masked(kept: Any, switches: list[Switch]) -> list[Switch]:
    return jax.tree.map(lambda row: jnp.where(kept, row, 0), switches)


def _values(pairs: list[Tagged]) -> list[Any]:
    return [value for value, _ in pairs]


def _union(pairs: list[Tagged]) -> Tag:
    """Return the flags that a result inherits from its operands, which are all but `BARE`."""
    return functools.reduce(Tag.__or__, (tag for _, tag in pairs), NONE) & ~Tag.BARE


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)
