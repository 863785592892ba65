"""Find the terms of a density that is written as a sum, such as a mixture's components.

A mode search cannot see a narrow component under the tail of a wide one, but both appear in the
density's code. Each intermediate value is interpreted in up to three forms: as a sum, as the log of
a sum, and as minus the log of a sum. The rules below propagate these forms to the result. A maximum
counts as a sum. The terms only guide the mode search, so a wrong interpretation costs time but does
not make the draws wrong.

The analysis traces nothing. It builds a graph of deferred steps, which run only if the values of
the terms are requested.
"""

import dataclasses
import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrs.compiler import jaxprs
from jaxrs.compiler.walker import apply, walk

Shape = tuple[int, ...]

_CONTROL_FLOW = "scan", "while", "cond"
MAX_TERMS = 256  # a longer sum is assumed to run over data, not over components
_REARRANGING = set(
    "broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather reshape select_n "
    "slice split squeeze stack transpose unstack".split()
)


class _Form(enum.Enum):
    """The relation of a value to a sum: the sum itself, its log, or minus its log."""

    SUM = 0
    LOG = 1
    MINUS_LOG = -1

    def __neg__(self) -> "_Form":
        return _Form(-self.value)


class _Step:
    """A deferred computation: `function` applied to the values of the steps in `needs`."""

    def __init__(self, function: Any, *needs: "_Step") -> None:
        self.function, self.needs = function, needs

    def run(self, known: dict["_Step", Any]) -> Any:
        """Compute this step's value. `known` caches the value of each step that has run."""
        waiting = [self]  # a stack, because an unrolled loop is too deep for recursion
        while waiting:
            if missing := [need for need in waiting[-1].needs if need not in known]:
                waiting += missing
            elif (step := waiting.pop()) not in known:
                known[step] = step.function(*(known[need] for need in step.needs))
        return known[self]


class _Sum(NamedTuple):
    """The terms of a sum, for each element of an array."""

    size: int  # the number of terms
    logs: _Step  # computes the logs of the terms, shape (size,) + the array's shape

    def mapped(self, function: Callable[..., Array], *more: _Step) -> "_Sum":
        """Apply `function(log_term, *more)` to each term."""
        each = jax.vmap(function, (0, *[None] * len(more)))
        return _Sum(self.size, _Step(each, self.logs, *more))


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    """An intermediate value of the jaxpr, with its terms in each form that was recognised."""

    whole: _Step  # computes the value itself
    varies: bool = False  # whether it depends on x
    literal: Any = None  # its value, if it is a scalar written in the code
    sums: dict[_Form, _Sum] = dataclasses.field(default_factory=dict)

    def read_as(self, form: _Form) -> _Sum:
        """Return the terms in this form. A value with none known is a sum of one term."""

        def only_term(whole: Array) -> Array:
            return (jnp.log(jnp.abs(whole)) if form is _Form.SUM else form.value * whole)[None]

        return self.sums.get(form) or _Sum(1, _Step(only_term, self.whole))


class Terms:
    """The terms of a density, given the jaxpr of its log. The jaxpr's first input is x.

    `count` is the number of terms, which is 1 if no sum was found.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._inputs = [_Step(None) for _ in jaxpr.invars]
        values = [_Value(step, varies=step is self._inputs[0]) for step in self._inputs]
        (result,) = _walk(jaxpr, values)
        self.count, self._logs = result.read_as(_Form.LOG)
        made = (var.aval for eqn in jaxprs.equations(jaxpr.eqns) for var in eqn.outvars)
        # Steps do not run in program order, so they cannot be used with mutable references.
        if any(isinstance(aval, jax.ref.AbstractRef) for aval in made):
            self.count = 1

    def logs(self, *inputs: Any) -> Array:
        """Compute the log of each term at the jaxpr's inputs, shape `(count,)`."""
        return self._logs.run(dict(zip(self._inputs, inputs, strict=True)))


def _fixed(value: Any) -> _Value:
    literal = value if isinstance(value, np.ndarray) and value.ndim == 0 else None
    return _Value(_Step(lambda: jnp.asarray(value)), literal=literal)


def _walk(jaxpr: Any, inputs: list[_Value]) -> list[_Value]:
    # A call is computed as one step, which keeps any custom derivative. `_sums_of` analyses its
    # body.
    return walk(jaxpr, inputs, _read, lift=_fixed, enters=lambda *_: False)


def _read(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    varies = any(operand.varies for operand in operands)
    results = _Step(functools.partial(apply, eqn), *(x.whole for x in operands))
    sums = _sums_of(eqn, operands) if varies else []
    return [
        _Value(_Step(operator.itemgetter(index), results), varies, sums=found or {})
        for index, found in itertools.zip_longest(range(len(eqn.outvars)), sums)
    ]


def _sums_of(eqn: JaxprEqn, operands: list[_Value]) -> list[dict[_Form, _Sum]]:
    """Return, for each result of an equation, its terms in each form that is recognised."""
    name = eqn.primitive.name
    if jaxprs.is_call(eqn):
        body = jaxprs.called(eqn)
        name = jaxprs.name_of(body)
        if name != "logaddexp" or len(operands) != 2 or len(eqn.outvars) != 1:
            return [result.sums for result in _walk(body, operands)]
    if not (eqn.outvars and all(map(_is_real, eqn.outvars))):
        return []
    if name in _REARRANGING:
        forms = [form for form in _Form if any(form in x.sums for x in operands)]
        results = range(len(eqn.outvars))
        return [{form: _rearranged(form, eqn, operands, i) for form in forms} for i in results]
    found = {form: _log_rule(name, form, eqn, operands) for form in (_Form.LOG, _Form.MINUS_LOG)}
    found[_Form.SUM] = _sum_rule(name, eqn, operands)
    return [{form: terms for form, terms in found.items() if terms and terms.size <= MAX_TERMS}]


def _sum_rule(name: str, eqn: JaxprEqn, operands: list[_Value]) -> _Sum | None:
    """Return the terms of an operation's result as a sum, or None if none are recognised."""
    form, first, last = _Form.SUM, operands[0], operands[-1]
    before, shape = _shape(eqn.invars[0]), _shape(eqn.outvars[0])
    if name == "exp":
        return first.read_as(_Form.LOG)
    if not any(form in x.sums for x in operands):
        return None
    a, b = first.read_as(form), last.read_as(form)
    match name:
        case "abs":
            return a
        case "max" if first.varies != last.varies:  # a constant lower limit adds no term
            return _broadcast(a if first.varies else b, shape)
        case "add" | "max":  # Python's `sum` starts from 0
            return b if first.literal == 0 else a if last.literal == 0 else _joined(a, b, shape)
        case "mul":
            return _multiplied(a, b, shape)
        case "div" if form in first.sums:
            return a.mapped(lambda logs, by: logs - jnp.log(abs(by)), last.whole)
        case "reduce_sum" | "reduce_max":
            return _joined_along(a, eqn)
        case "reduce_prod":
            return _multiplied_along(a, eqn)
        case "dot_general" if shape == () and len(before) == 1:
            return _joined_along(_multiplied(a, b, before), eqn)
    return None


def _log_rule(name: str, form: _Form, eqn: JaxprEqn, operands: list[_Value]) -> _Sum | None:
    """Return the terms of a result that is the log of a sum, or minus that log; else None."""
    first, last, is_log = operands[0], operands[-1], form is _Form.LOG
    shape, larger = _shape(eqn.outvars[0]), "max" if is_log else "min"
    match name:
        case "log" if is_log:
            return first.sums.get(_Form.SUM)
        case "log1p" if is_log and _Form.SUM in first.sums:
            return _joined(_Sum(1, _Step(lambda: jnp.zeros(1))), first.sums[_Form.SUM], shape)
        case "max" | "min" if first.varies != last.varies:  # clipping by a constant adds no term
            kept = (first if first.varies else last).sums.get(form)
            return kept and _broadcast(kept, shape)
        case _ if name == larger or (name == "logaddexp" and is_log):
            return _joined(first.read_as(form), last.read_as(form), shape)
        case _ if name == f"reduce_{larger}":
            return _joined_along(first.read_as(form), eqn)
        case "neg":
            return first.sums.get(-form)
        case "add" | "sub":
            other = form if name == "add" else -form
            if form in first.sums or other in last.sums:
                return _multiplied(first.read_as(form), last.read_as(other), shape)
        case "reduce_sum" if form in first.sums:
            return _multiplied_along(first.sums[form], eqn)
        case "mul" | "div" if not last.varies or (name == "mul" and not first.varies):
            # Scaling the log raises the sum to a power, as in tempering. A power that is not a
            # literal is assumed to be positive.
            value, by = (last, first) if last.varies else (first, last)
            kept = value.sums.get(-form if by.literal is not None and by.literal < 0 else form)
            scale = operator.mul if name == "mul" else operator.truediv
            return kept and kept.mapped(lambda logs, by: scale(logs, abs(by)), by.whole)
    return None


def _joined(a: _Sum, b: _Sum, shape: Shape) -> _Sum:
    """Return the terms of `a + b`."""
    a, b = _broadcast(a, shape), _broadcast(b, shape)
    return _Sum(a.size + b.size, _Step(lambda *logs: jnp.concatenate(logs), a.logs, b.logs))


def _multiplied(a: _Sum, b: _Sum, shape: Shape) -> _Sum:
    """Expand the product of two sums. If there would be too many terms, collapse the shorter."""
    a, b = sorted((_broadcast(terms, shape) for terms in (a, b)), key=lambda terms: terms.size)
    if a.size * b.size > MAX_TERMS:
        a = _Sum(1, _Step(functools.partial(jax.nn.logsumexp, axis=0, keepdims=True), a.logs))

    def pairs(a: Array, b: Array) -> Array:
        return (a[:, None] + b).reshape(len(a) * len(b), *a.shape[1:])

    return _Sum(a.size * b.size, _Step(pairs, a.logs, b.logs))


def _joined_along(terms: _Sum, eqn: JaxprEqn) -> _Sum:
    """Return the terms of the sum of an array of sums, over the axes that `eqn` reduces."""
    length, logs = _gathered(terms, eqn)
    size = terms.size * length
    return _Sum(size, _Step(lambda logs: logs.reshape(size, *logs.shape[2:]), logs))


def _multiplied_along(terms: _Sum, eqn: JaxprEqn) -> _Sum:
    """Expand the product of an array of sums over the axes that `eqn` reduces."""
    length, logs = _gathered(terms, eqn)

    def products(logs: Array) -> Array:
        if terms.size == 1:
            return logs.sum(1)
        choices = np.array(list(itertools.product(range(terms.size), repeat=length)), int)
        return logs[choices, np.arange(length)].sum(1)

    return _Sum(terms.size ** min(length, MAX_TERMS), _Step(products, logs))


def _gathered(terms: _Sum, eqn: JaxprEqn) -> tuple[int, _Step]:
    """Flatten the reduced axes into axis 1 of the logs. Returns its length and those logs."""
    axes = eqn.params.get("axes", (0,))  # an inner product of two vectors has no such parameter
    length = math.prod(_shape(eqn.invars[0])[axis] for axis in axes)

    def gather(logs: Array) -> Array:
        moved = jnp.moveaxis(logs, axes, range(len(axes)))
        return moved.reshape(length, *moved.shape[len(axes) :])

    return length, terms.mapped(gather).logs


def _rearranged(form: _Form, eqn: JaxprEqn, operands: list[_Value], result: int) -> _Sum:
    """Apply a rearranging equation to each term, and return the terms of output `result`.

    If the operands have different numbers of terms, the shorter sums repeat theirs.
    """
    sums = {i: x.read_as(form) for i, x in enumerate(operands) if _is_real(eqn.invars[i])}
    size = max(terms.size for terms in sums.values())

    def rearrange(*inputs: Array) -> Array:
        each = [
            x[np.arange(size) % len(x)].astype(eqn.invars[i].aval.dtype) if i in sums else x  # type: ignore[attr-defined]
            for i, x in enumerate(inputs)
        ]
        axes = [0 if i in sums else None for i in range(len(inputs))]
        results = jax.vmap(functools.partial(eqn.primitive.bind, **eqn.params), axes)(*each)
        return jax.tree.leaves(results)[result]

    needs = (sums[i].logs if i in sums else x.whole for i, x in enumerate(operands))
    return _Sum(size, _Step(rearrange, *needs))


def _broadcast(terms: _Sum, shape: Shape) -> _Sum:
    return terms.mapped(functools.partial(jnp.broadcast_to, shape=shape))


def _shape(atom: Any) -> Shape:
    return atom.aval.shape


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def may_hide_sums(jaxpr: Jaxpr) -> bool:
    """Whether a loop or a branch, where terms are not read, contains an exp or a maximum."""
    flow = [e for e in jaxprs.equations(jaxpr.eqns) if e.primitive.name in _CONTROL_FLOW]
    return any(e.primitive.name in ("exp", "max", "reduce_max") for e in jaxprs.equations(flow))
