"""Marks that tell `Stages` where to cut a program, and which work it may put off or share.

Each has rules that JAX itself would not enforce, or only on the rare run that takes a branch. They
are checked here, when the program is traced.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching

T = TypeVar("T")

ask_p, defer_p = Primitive("ask"), Primitive("defer")
ask_p.def_abstract_eval(lambda *_, shape, dtype, topic: jax.core.ShapedArray(shape, dtype))
defer_p.def_abstract_eval(lambda _, *inputs, count, **__: inputs[:count])
defer_p.multiple_results = True
_deferring = contextvars.ContextVar("deferring", default=False)
_ROUTINE = "jaxrs_routine"


def out_of_reach(place: str) -> NoReturn:
    raise TypeError(
        f"The host cannot step in {place}. Evaluate the density, and call `seldom` and `on_need`, "
        "only in `loop`, `count_up`, `lax.while_loop` or `lax.cond`; or say `reads_code`."
    )


for _primitive in (ask_p, defer_p):
    batching.primitive_batchers[_primitive] = lambda *_, **__: out_of_reach("under `vmap`")


def ask(topic: Any, like: jax.ShapeDtypeStruct, *inputs: Any) -> Array:
    """What `answer(topic, *inputs)` will return. Not under `vmap`, in a `scan` or in a routine."""
    return ask_p.bind(*inputs, shape=like.shape, dtype=like.dtype, topic=topic)


@contextlib.contextmanager
def deferring(wanted: bool) -> Iterator[None]:
    """Say whether what is traced here will be run by `Stages`, which can put work off."""
    token = _deferring.set(wanted)
    try:
        yield
    finally:
        _deferring.reset(token)


def seldom(condition: Array, rare: Callable[..., T], usual: T, *operands: Any) -> T:
    """`rare(*operands)` if the condition holds, else `usual`, whose shapes and types it must have.

    `Stages` traces and compiles `rare` only when it is first needed, so it must close over no
    traced value.
    """
    _check_closure(rare)
    if _deferring.get():
        return _deferred(condition, lambda _, *rest: rare(*rest), usual, operands, hot=False)
    return lax.cond(condition, lambda: rare(*operands), lambda: usual)


def on_need(
    condition: Array, update: Callable[..., T], value: T, *operands: Any, hot: bool = False
) -> T:
    """`update(value, *operands)` if the condition holds, else `value`: `seldom`, for long work.

    Under `vmap` it is skipped when no lane needs it. With `hot`, `Stages` optimises it.
    """
    _check_closure(update)
    if _deferring.get():
        return _deferred(condition, update, value, operands, hot)
    start: Any = condition, value
    return lax.while_loop(lambda c: c[0], lambda c: (np.False_, update(c[1], *operands)), start)[1]


def likely(condition: Array, update: Callable[..., T], value: T, *operands: Any) -> T:
    """`on_need`, for work that is worth compiling before it is known to be needed."""
    _check_closure(update)
    if _deferring.get():
        return lax.cond(condition, lambda: update(value, *operands), lambda: value)
    return on_need(condition, update, value, *operands)


def routine(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function one optimised kernel, which all stages that call it on like shapes share.

    It must not ask anything.
    """

    def whole(*operands: Any) -> T:
        with deferring(False):
            return function(*operands)

    whole.__name__ = _ROUTINE
    apart, inline = jax.jit(whole), jax.jit(function)
    return functools.wraps(function)(lambda *x: (apart if _deferring.get() else inline)(*x))


def is_routine(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == _ROUTINE


def _deferred(condition: Array, update: Callable[..., T], value: T, rest: Any, hot: bool) -> T:
    leaves, tree = jax.tree.flatten((value, *rest))
    form: Any = jax.tree.structure(value)

    def function(*leaves: Any) -> list[Any]:
        results = form.flatten_up_to(update(*jax.tree.unflatten(tree, leaves)))
        for new, old in zip(map(jax.typeof, results), map(jax.typeof, leaves), strict=False):
            if (new.shape, new.dtype) != (old.shape, old.dtype):
                raise TypeError(f"A branch that was put off gave {new} in place of {old}.")
        return results

    results = defer_p.bind(condition, *leaves, function=function, count=form.num_leaves, hot=hot)
    return form.unflatten(results)


def _check_closure(function: Callable[..., Any]) -> None:
    waiting, seen = [function], set()
    while waiting:
        if isinstance(value := waiting.pop(), jax.core.Tracer):
            raise TypeError(f"{function} closes over a traced value. Pass that as an operand.")
        if id(value) not in seen:
            seen.add(id(value))
            waiting += jax.tree.leaves(_held_by(value))


def _held_by(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    cells = getattr(value, "__closure__", None) or ()
    return [getattr(value, "__self__", None), *(cell.cell_contents for cell in cells)]
