"""Run a jaxpr on enclosures in place of arrays.

An operation whose operands do not depend on x runs normally, and needs no rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.walker import walk
from jaxrs.core.arrays import unfused
from jaxrs.intervals import arithmetic, arrays, functions, idioms, limits, logic, rewrites
from jaxrs.intervals.enclosure import (
    Enclosure,
    NoRuleError,
    Op,
    Rule,
    is_float,
    lift,
    loosened,
    swap_slopes,
)
from jaxrs.intervals.idioms import Node

# The most operations that XLA may fuse into one value. Each rule reads its operands many times, so
# the time to compile a fused chain is exponential in its length.
_MAX_FUSED = 10
_SHARED_RULES = logic.RULES | arrays.RULES
_FLOAT_RULES = _SHARED_RULES | arithmetic.RULES | functions.RULES | arrays.FLOAT_RULES
_BOOLEAN_RULES = _SHARED_RULES | logic.BOOLEAN_RULES | arrays.BOOLEAN_RULES
_INTEGER_RULES = _SHARED_RULES | logic.INTEGER_RULES
for _name in "abs add cumsum integer_pow mul neg reduce_sum rem square sub".split():
    _INTEGER_RULES[_name] = logic.through_floats(_FLOAT_RULES[_name])
# Multipliers (relative, absolute) of a device's rounding error in a function. The default is (1,
# 0). These functions take logs that can cancel, or the log of a small sum, so they also have an
# absolute error.
_ERROR_MULTIPLIERS = dict.fromkeys("betaln digamma lgamma log_ndtr logit".split(), (1, 8)) | {
    "logaddexp": (0, 1),
    "logsumexp": (0, 8),
}
_ELEMENTWISE = {*arithmetic.RULES, *functions.RULES, *logic.RULES, *logic.BOOLEAN_RULES}


def interpret(program: Any, dim: int, *inputs: Any) -> list[Any]:
    """Run a jaxpr on enclosures over a box of dimension `dim`, and on plain arrays."""
    return [node.value for node in _Interpreter(dim).run(program, [*map(Node, inputs)])]


class _Interpreter:
    """One pass over a program, for one box of dimension `dim`."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        # The results of each operation so far, by operation and operands. Reusing them shows that
        # the two factors of (x - m) * (x - m) are the same number.
        self.seen: dict[Any, list[Node]] = {}

    def run(self, program: Any, operands: Sequence[Node]) -> list[Node]:
        jaxpr, constants = jaxprs.opened(program)
        limits.check_pure(jaxpr)
        needed = jaxprs.pruned(jaxpr, jaxpr.outvars)
        inputs = *map(Node, constants), *operands
        return walk(needed, inputs, self.step, lift=Node, enters=lambda *_: False)

    def step(self, eqn: JaxprEqn, operands: list[Node]) -> Any:
        """Return the results of one equation, reusing those of an identical earlier one."""
        op: Op | None = Op(eqn.primitive.name, eqn.primitive.bind, eqn.params)
        values = [operand.value for operand in operands]
        varies = any(map(_varies, values))
        if jaxprs.is_call(eqn):
            op = idioms.library_function(eqn) if varies else None
        if op is None:
            return self.run(jaxprs.called(eqn), operands)
        match op.name if varies else None:
            case "cond":
                branches = [self.run(branch, operands[1:]) for branch in eqn.params["branches"]]
                return [_either(values[0], cases) for cases in zip(*branches, strict=True)]
            case "custom_linear_solve":
                lengths = eqn.params["const_lengths"]
                constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
                return self.run(eqn.params["jaxprs"].solve, constants + operands[sum(lengths) :])
            case "scan":
                return map(Node, _scan(eqn, self.dim, values))
            case "while":
                return map(Node, _while_loop(eqn, self.dim, values))

        key = op.name, op.run, jaxprs.frozen(op.params), *map(_key, operands)
        if key not in self.seen:
            results = _bound(op, eqn, operands) if varies else _nodes(op, operands, op(*values))
            self.seen[key] = results
        return self.seen[key]


def _bound(op: Op, eqn: JaxprEqn, operands: list[Node]) -> list[Node]:
    """Apply the rule for an operation that has at least one operand that depends on x."""
    limits.check_supported(eqn)
    lifted = {operand: lift(operand.value) for operand in operands}
    rule = _rule(op.name, lifted[operands[0]])
    if op.name in _ELEMENTWISE:
        shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
        lifted = {operand: value.broadcast(shape) for operand, value in lifted.items()}
    result = rule(op, *map(lifted.get, operands))
    if not _varies(result):  # a list of results, which no pattern applies to
        return _nodes(op, operands, result)
    if is_float(result):
        result = _adjusted(Node(result, op.name, operands, op.params))
    fused = 1 + sum(operand.fused for operand in operands)
    if fused >= _MAX_FUSED and not any(result is operand.value for operand in operands):
        return _nodes(op, operands, unfused(result))
    return _nodes(op, operands, result, fused)


def _nodes(op: Op, operands: list[Node], results: Any, fused: int = 0) -> list[Node]:
    """Make a node for each of an operation's results. One that is an operand keeps its node."""
    given = {id(operand.value): operand for operand in operands}
    return [
        given.get(id(result)) or Node(result, op.name, operands, op.params, fused)
        for result in jax.tree.leaves(results, _varies)
    ]


def _adjusted(node: Node) -> Enclosure:
    """Tighten a float result by known patterns, then widen it for the compiler and the device."""
    improved = idioms.improve(node)
    result = rewrites.allow_for(node, improved)
    name = "logsumexp" if node.name == "add" and improved is not node.value else node.name
    name = "div" if name == "integer_pow" and node.params["y"] < 0 else name
    # The rules assume that a function is rounded as on a CPU.
    if not (ulps := platform.current().ulps.get(name)):
        return result
    relative, absolute = _ERROR_MULTIPLIERS.get(name, (1, 0))
    return loosened(result, relative * ulps, absolute * ulps)


def _rule(name: str, first: Enclosure) -> Rule:
    """Look up an operation's rule, by its name and the dtype of its first operand."""
    if is_float(first):
        rules, operation = _FLOAT_RULES, f"`{name}`"
    else:
        rules = _BOOLEAN_RULES if first.dtype == bool else _INTEGER_RULES
        operation = f"`{name}` of {first.dtype}"
    if name not in rules:
        raise NoRuleError(operation)
    return rules[name]


def _either(index: Any, cases: Sequence[Node]) -> Node:
    """Return the hull of the cases that a conditional's index may select."""
    which = lift(index).broadcast(cases[0].shape)
    return Node(logic.choose(which, *(lift(case.value) for case in cases)))


def _scan(eqn: JaxprEqn, dim: int, operands: list[Any]) -> list[Any]:
    body = eqn.params["jaxpr"]
    # Count the scanned and carried operands from their shapes, because the parameters that give
    # these counts differ between JAX versions.
    num_carried = len(eqn.outvars) - _count_stacked(eqn.outvars, body.outvars)
    split = len(operands) - _count_stacked(eqn.invars, body.invars)
    constants, carry = operands[: split - num_carried], operands[split - num_carried : split]
    rows = [*map(swap_slopes, operands[split:])]
    a_row = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), rows)

    def advance(carry: list[Any], row: list[Any]) -> list[Any]:
        return interpret(body, dim, *constants, *carry, *row)

    def one_step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = advance(carry, row)
        return settle(outputs[:num_carried]), outputs[num_carried:]

    settle = _carry_layout(lambda carry: advance(carry, a_row)[:num_carried], carry, dim)
    length, reverse = eqn.params["length"], eqn.params["reverse"]
    carry, stacked = lax.scan(one_step, settle(carry), rows, length, reverse)
    return [*carry, *map(swap_slopes, stacked)]


def _while_loop(eqn: JaxprEqn, dim: int, operands: list[Any]) -> list[Any]:
    first = eqn.params["cond_nconsts"]
    last = first + eqn.params["body_nconsts"]

    def advance(carry: list[Any]) -> list[Any]:
        return interpret(eqn.params["body_jaxpr"], dim, *operands[first:last], *carry)

    def going(carry: list[Any]) -> Any:
        (flag,) = interpret(eqn.params["cond_jaxpr"], dim, *operands[:first], *carry)
        if _varies(flag):
            raise NoRuleError("a `while` loop whose length depends on x")
        return flag

    settle = _carry_layout(advance, operands[last:], dim)
    return lax.while_loop(going, lambda carry: settle(advance(carry)), settle(operands[last:]))


def _carry_layout(advance: Callable, carry: list[Any], dim: int) -> Callable[[list], list]:
    """Return a function that gives a loop's carry the same structure in every iteration.

    It converts to enclosures exactly those parts of the carry that come to depend on x. They are
    found by tracing the loop's body, `advance`, until no more are added.
    """
    reached = [*map(_varies, carry)]

    def settle(carry: list[Any]) -> list[Any]:
        pairs = zip(carry, reached, strict=True)
        return [lift(value).with_dim(dim) if flag else value for value, flag in pairs]

    for _ in carry:
        after = jax.eval_shape(lambda: advance(settle(carry)))
        grown = [flag or _varies(value) for flag, value in zip(reached, after, strict=True)]
        if grown == reached:
            break
        reached[:] = grown
    return settle


def _varies(value: Any) -> bool:
    return isinstance(value, Enclosure)


def _key(node: Node) -> Any:
    """Return a key for an operand: the value of a scalar literal, or else the node itself."""
    is_literal = isinstance(node.value, np.ndarray) and not node.shape
    return jaxprs.frozen(node.value) if is_literal else node


def _count_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """Count the variables that have an extra leading axis outside a scan's body."""
    return sum(a.aval.shape != b.aval.shape for a, b in zip(outer, inner, strict=True))
