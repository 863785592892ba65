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
from jaxrs.compiler.jaxprs import Identity
from jaxrs.compiler.walker import walk
from jaxrs.core.arrays import unfused
from jaxrs.intervals import arithmetic, arrays, functions, idioms, limits, logic, rewrites
from jaxrs.intervals.enclosure import Enclosure, NoRuleError, Op, Rule, is_float, lift, loosened

# The most operations that XLA may fuse into one value. Each rule reads its operands many times, so
# the time to compile a fused chain is exponential in its length.
_MAX_FUSED = 10
_FLOAT_RULES = arithmetic.RULES | functions.RULES | arrays.FLOAT_RULES
_INTEGER_ARITHMETIC = "add cumsum integer_pow mul neg reduce_sum rem square sub"
_INTEGER_RULES = logic.INTEGER_RULES | {
    name: logic.through_floats(_FLOAT_RULES[name]) for name in [*_INTEGER_ARITHMETIC.split(), "abs"]
}
_BOOLEAN_RULES = logic.BOOLEAN_RULES | arrays.BOOLEAN_RULES
# Multipliers (relative, absolute) of a device's rounding error in a function. The default is (1,
# 0). These functions take logs that can cancel, or the log of a small sum, so they also have an
# absolute error.
_ERROR_MULTIPLIERS = dict.fromkeys("betaln digamma lgamma log_ndtr logit".split(), (1, 8)) | {
    "logaddexp": (0, 1),
    "logsumexp": (0, 8),
}
_ELEMENTWISE = {*arithmetic.RULES, *functions.RULES, *logic.RULES, *logic.BOOLEAN_RULES}


class Interpreter:
    """One pass over a program, for one box of dimension `dim`."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.origins: idioms.Origins = {}
        # The results of each operation so far, by operation and operands. Reusing them shows that
        # the two factors of (x - m) * (x - m) are the same number.
        self.seen: dict[Any, list[Any]] = {}
        # For each value, by its id, the number of operations that XLA could fuse into it.
        self.sizes: dict[int, int] = {}

    def run(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        """Run a jaxpr on operands that are enclosures or plain arrays, and return its outputs."""
        jaxpr, constants = jaxprs.opened(program)
        limits.check_pure(jaxpr)
        needed = jaxprs.pruned(jaxpr, jaxpr.outvars)
        return walk(needed, [*constants, *operands], self.step, enters=lambda *_: False)

    def step(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Return the results of one equation, reusing those of an identical earlier one."""
        op: Op | None = Op(eqn.primitive.name, eqn.primitive.bind, eqn.params)
        varies = any(map(_varies, operands))
        if jaxprs.is_call(eqn):
            op = idioms.library_function(eqn) if varies else None
        if op is None:
            return self.run(jaxprs.called(eqn), operands)
        if varies and op.name in _CONTROL:
            return _CONTROL[op.name](self, eqn, operands)

        key = (op.name, op.run, _frozen(op.params), *map(_identity, operands))
        if key not in self.seen:
            results = self.bound(op, eqn, operands) if varies else op(*operands)
            self.seen[key] = results = (
                list(results) if isinstance(results, list | tuple) else [results]
            )
            for result in results:
                if not any(result is operand for operand in operands):
                    self.origins[id(result)] = op, operands
        return self.seen[key]

    def bound(self, op: Op, eqn: JaxprEqn, operands: list[Any]) -> Any:
        """Apply the rule for an operation that has at least one operand that depends on x."""
        limits.check_supported(eqn)
        lifted = {id(operand): lift(operand) for operand in operands}
        rule = _rule(op.name, lifted[id(operands[0])])
        if op.name in _ELEMENTWISE:
            shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
            lifted = {key: value.broadcast(shape) for key, value in lifted.items()}
        result = rule(op, *(lifted[id(operand)] for operand in operands))
        if _varies(result) and is_float(result):
            plain, result = result, idioms.improve(op, operands, result, self.origins)
            name = "logsumexp" if op.name == "add" and result is not plain else op.name
            name = "div" if name == "integer_pow" and op.params["y"] < 0 else name
            result = rewrites.allow_for(op, operands, result, self.origins)
            result = _with_device_rounding(name, result)
        if not _varies(result) or any(result is operand for operand in operands):
            return result
        size = 1 + sum(self.sizes.get(id(operand), 0) for operand in operands)
        if size >= _MAX_FUSED:
            return unfused(result)
        self.sizes[id(result)] = size
        return result

    def cond(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Run every branch, and return the hull of those that the index may select."""
        branches = [self.run(branch, operands[1:]) for branch in eqn.params["branches"]]
        which = lift(operands[0])
        outputs = [[*map(lift, cases)] for cases in zip(*branches, strict=True)]
        return [logic.choose(which.broadcast(cases[0].shape), *cases) for cases in outputs]

    def scan(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        body = eqn.params["jaxpr"]
        # Count the scanned and carried operands from their shapes, because the parameters that give
        # these counts differ between JAX versions.
        num_sliced = _count_stacked(eqn.invars, body.jaxpr.invars)
        num_carried = len(eqn.outvars) - _count_stacked(eqn.outvars, body.jaxpr.outvars)
        split = len(operands) - num_sliced
        constants, carry = operands[: split - num_carried], operands[split - num_carried : split]

        def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = Interpreter(self.dim).run(body, [*constants, *carry, *row])
            return outputs[:num_carried], outputs[num_carried:]

        rows = [*map(_swap_slopes, operands[split:])]
        a_row = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), rows)
        settle = self.carry_layout(lambda carry: advance(carry, a_row)[0], carry)

        def one_step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            carry, outputs = advance(carry, row)
            return settle(carry), outputs

        length, reverse = eqn.params["length"], eqn.params["reverse"]
        carry, stacked = lax.scan(one_step, settle(carry), rows, length, reverse)
        return [*carry, *map(_swap_slopes, stacked)]

    def while_loop(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        carry = operands[first + second :]

        def advance(carry: list[Any]) -> list[Any]:
            constants = operands[first : first + second]
            return Interpreter(self.dim).run(eqn.params["body_jaxpr"], [*constants, *carry])

        def going(carry: list[Any]) -> Any:
            (flag,) = Interpreter(self.dim).run(eqn.params["cond_jaxpr"], operands[:first] + carry)
            if _varies(flag):
                raise NoRuleError("a `while` loop whose length depends on x")
            return flag

        settle = self.carry_layout(advance, carry)
        return lax.while_loop(going, lambda carry: settle(advance(carry)), settle(carry))

    def carry_layout(self, advance: Callable, carry: list[Any]) -> Callable[[list[Any]], list[Any]]:
        """Return a function that gives a loop's carry the same structure in every iteration.

        It converts to enclosures exactly those parts of the carry that come to depend on x. They
        are found by tracing the loop's body, `advance`, until no more are added.
        """
        reached = [*map(_varies, carry)]

        def settle(carry: list[Any]) -> list[Any]:
            pairs = zip(carry, reached, strict=True)
            return [lift(value).with_dim(self.dim) if flag else value for value, flag in pairs]

        for _ in carry:
            after = jax.eval_shape(lambda: advance(settle(carry)))
            grown = [flag or _varies(value) for flag, value in zip(reached, after, strict=True)]
            if grown == reached:
                break
            reached[:] = grown
        return settle

    def linear_solve(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Bound a `custom_linear_solve` by running its `solve` jaxpr."""
        lengths = eqn.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        constants = operands[start : start + lengths.solve]
        return self.run(eqn.params["jaxprs"].solve, constants + operands[sum(lengths) :])


_CONTROL = {
    "cond": Interpreter.cond,
    "custom_linear_solve": Interpreter.linear_solve,
    "scan": Interpreter.scan,
    "while": Interpreter.while_loop,
}


def _with_device_rounding(name: str, result: Enclosure) -> Enclosure:
    """Widen a result if the device rounds this function worse than a CPU, which rules assume."""
    if not (ulps := platform.current().ulps.get(name)):
        return result
    relative, absolute = _ERROR_MULTIPLIERS.get(name, (1, 0))
    return loosened(result, relative * ulps, absolute * ulps)


def _rule(name: str, first: Enclosure) -> Rule:
    """Look up an operation's rule, by its name and the dtype of its first operand."""
    by_type = (
        _FLOAT_RULES
        if is_float(first)
        else _BOOLEAN_RULES
        if first.dtype == bool
        else _INTEGER_RULES
    )
    for rules in (logic.RULES, arrays.RULES, by_type):
        if name in rules:
            return rules[name]
    raise NoRuleError(f"`{name}`" if is_float(first) else f"`{name}` of {first.dtype}")


def _varies(value: Any) -> bool:
    return isinstance(value, Enclosure)


def _identity(value: Any) -> Any:
    """Return a key for an operand: the value of a scalar literal, or else the object's identity."""
    is_literal = isinstance(value, np.ndarray) and value.ndim == 0
    return (value.dtype, value.tobytes()) if is_literal else Identity(value)


def _frozen(params: dict[str, Any]) -> Any:
    items = tuple(params.items())
    try:
        hash(items)
    except TypeError:
        return Identity(params)
    return items


def _count_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """Count the variables that have an extra leading axis outside a scan's body."""
    return sum(a.aval.shape != b.aval.shape for a, b in zip(outer, inner, strict=True))


def _swap_slopes(value: Any) -> Any:
    """Swap the first two axes of `slopes`, so that a scan slices the array's axis, not `dim`."""
    if _varies(value) and value.slopes is not None:
        return value.replace(slopes=value.slopes.swapaxes(0, 1))
    return value
