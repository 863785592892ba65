"""Run a traced program as compiled stages, with the host stepping in between them.

A program may `ask` for values that it cannot compute. The equations between two such questions
become one kernel, and a loop or a branch that holds a question is driven from the host. So an
algorithm is written once, with `lax` loops, and its compiled stages serve whoever answers.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.jaxprs import shape_of
from jaxrs.compiler.kernels import Effort, Kernel, cut
from jaxrs.compiler.marks import ask_p, defer_p, deferring, is_routine, out_of_reach
from jaxrs.compiler.walker import read

Answer = Callable[..., Any]

# Routines share their kernels, as do programs that differ only in their callbacks.
_shared: weakref.WeakValueDictionary[Any, Kernel] = weakref.WeakValueDictionary()


class Stages:
    """A jaxpr, cut at its questions, callbacks and deferred work."""

    def __init__(self, jaxpr: Any, name: str, effort: Effort, share: bool = False) -> None:
        self._jaxpr, constants = jaxprs.opened(jaxpr)
        self._known: dict[Any, Any] = dict(zip(self._jaxpr.invars, constants, strict=False))
        self._inputs = self._jaxpr.invars[len(constants) :]
        self._steps: list[tuple[Callable[..., Any], list, list]] = []
        self._ahead: list[Any] = []
        self._inner: list[Stages] = []
        self._size = 0
        groups = [
            group
            for on_host, eqns in itertools.groupby(self._jaxpr.eqns, _needs_host)
            for group in ([[eqn] for eqn in eqns] if on_host else [list(eqns)])
        ]
        for group in cut(self._jaxpr, groups):
            eqn = group.eqns[0]
            if eqn.primitive is defer_p:
                self._steps.append(
                    (self._deferred_step(eqn, name, effort), eqn.invars, eqn.outvars)
                )
            elif _needs_host(eqn):
                how = (max(effort, Effort.OPTIMISED), True) if is_routine(eqn) else (effort, share)
                inner = [Stages(body, name, *how) for body in _bodies(eqn)]
                self._ahead += inner
                self._inner += inner
                self._steps.append((_host_step(eqn, inner), eqn.invars, eqn.outvars))
            elif (group := self._without_fills(group)).outvars or any(
                e.effects for e in group.eqns
            ):
                kernel = Kernel(group, name, effort)
                kernel = _shared.setdefault(jaxprs.structure(group), kernel) if share else kernel
                self._ahead.append(kernel)
                self._size += jaxprs.size(group)
                self._steps.append((lambda _, *x, f=kernel: f(*x), group.invars, group.outvars))

    @property
    def size(self) -> int:
        """The number of equations in its kernels so far."""
        return self._size + sum(inner.size for inner in self._inner)

    def _deferred_step(self, eqn: JaxprEqn, name: str, effort: Effort) -> Callable[..., Any]:
        inner = self._inner  # and not self, or a cycle would keep dropped code alive

        @functools.cache
        def stages() -> Stages:
            with deferring(True):
                shapes = (shape_of(atom.aval) for atom in eqn.invars[1:])
                jaxpr = jax.make_jaxpr(eqn.params["function"])(*shapes)
            inner.append(Stages(jaxpr, name, max(effort, Effort(eqn.params["hot"]))))
            return inner[-1]

        def step(answer: Answer, wanted: Any, *inputs: Any) -> Any:
            return stages()(answer, *inputs) if np.asarray(wanted) else inputs[: len(eqn.outvars)]

        return step

    def _without_fills(self, group: Jaxpr) -> Jaxpr:
        """A result that is one literal throughout needs no kernel, unless it would be uploaded."""
        fills: dict[Any, Any] = {}
        for eqn in () if platform.current().remote else group.eqns:
            if eqn.primitive.name in ("broadcast_in_dim", "convert_element_type"):
                source, result = eqn.invars[0], eqn.outvars[0]
                value = source.val if isinstance(source, Literal) else fills.get(source)
                if value is not None:
                    fills[result] = np.asarray(value).astype(shape_of(result.aval).dtype)
        for var in filter(fills.__contains__, group.outvars):
            self._known[var] = np.full(shape_of(var.aval).shape, fills[var])
        rest = [var for var in group.outvars if var not in fills]
        return jaxprs.part(group, group.eqns, group.invars, rest)

    def prepare(self) -> None:
        """Begin to compile all but the deferred work."""
        for part in self._ahead:
            part.prepare()
        self._ahead = []

    def __call__(self, answer: Answer, *inputs: Any) -> list[Any]:
        self.prepare()
        values = self._known | dict(zip(self._inputs, inputs, strict=True))
        for step, inputs_of_step, outputs in self._steps:
            values.update(zip(outputs, step(answer, *read(values, inputs_of_step)), strict=True))
        return read(values, self._jaxpr.outvars)


def _needs_host(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if eqn.primitive in (ask_p, defer_p) or name == "pure_callback":
        return True
    if is_routine(eqn) or not (jaxprs.is_call(eqn) or name in ("cond", "while")):
        if any(inner.primitive in (ask_p, defer_p) for inner in jaxprs.equations([eqn])):
            out_of_reach("a routine" if is_routine(eqn) else f"a `{name}`")
        return is_routine(eqn)
    return any(_needs_host(inner) for body in jaxprs.bodies(eqn) for inner in body.eqns)


def _bodies(eqn: JaxprEqn) -> list[Any]:
    if eqn.primitive.name == "while":
        return [eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]]
    return list(jaxprs.bodies(eqn))


def _host_step(eqn: JaxprEqn, inner: list[Stages]) -> Callable[..., Any]:
    def question(answer: Answer, *inputs: Any) -> list[Any]:
        return [answer(eqn.params["topic"], *inputs)]

    def callback(_: Answer, *inputs: Any) -> list[Any]:
        results = eqn.params["callback"](*jax.device_put(inputs))
        return [
            np.asarray(result, like.dtype).reshape(like.shape)
            for result, like in zip(results, eqn.params["result_avals"], strict=True)
        ]

    def branch(answer: Answer, index: Any, *inputs: Any) -> list[Any]:
        return inner[int(index)](answer, *inputs)

    def loop(answer: Answer, *inputs: Any) -> Any:
        (test, body), first = inner, eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        carry: Any = inputs[second:]
        while np.asarray(test(answer, *inputs[:first], *carry)[0]):
            carry = body(answer, *inputs[first:second], *carry)
        return carry

    steps = {"ask": question, "pure_callback": callback, "cond": branch, "while": loop}
    return steps.get(eqn.primitive.name) or inner[0]
