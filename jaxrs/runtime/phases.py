"""Run an algorithm eagerly or under `jit`, from one description.

An algorithm is a plain function that does no arithmetic itself. It calls `phase` functions, which
are jitted without the density and so serve every density of their dimension, and between them it
calls `target.raw`. Its loops and branches are `repeat` and `when`: Python's in an eager call, where
a branch that is never taken is never compiled, and `lax`'s under a transformation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from jaxrs.core.pytree import is_traced, loop
from jaxrs.core.target import Target
from jaxrs.runtime.density import Density, Quantity
from jaxrs.runtime.jit import jit, rehearsing, tracing

T = TypeVar("T")


class Request(NamedTuple):
    """Where an iterative phase wants the density next. It has ended if it wants it nowhere."""

    points: Any  # (dim, count)
    wanted: Any  # (count,) flags


def phase(function: Callable[..., T], calls: float = 4) -> Callable[..., T]:
    """Jit a function with the density and the starts taken out of any `Target` in its arguments."""
    jitted = jit(function, calls=calls)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if tracing.get():
            return function(*args)
        nodes, tree = jax.tree.flatten(args, _is_target)
        if (given := next(filter(_is_target, nodes), None)) is None:
            return jitted(*args)
        results = jitted(*_with_density(nodes, tree, None, None))
        return _with_density(*jax.tree.flatten(results, _is_target), given.density, given.starts)

    return call


def frequent_phase(function: Callable[..., T]) -> Callable[..., T]:
    """A `phase` that a run calls about a hundred times."""
    return phase(function, calls=100)


def one_program_if_traced(function: Callable[..., T]) -> Callable[..., T]:
    """Under a transformation, trace the whole of an algorithm, so that none of it runs eagerly."""
    jitted = jit(function)
    return functools.wraps(function)(lambda *args: (jitted if is_traced(args) else function)(*args))


def value(array: Any) -> Any:
    """An array to do a little arithmetic with: in an eager call NumPy's, which compiles nothing."""
    return array if tracing.get() or is_traced(array) else np.asarray(array)


def repeat(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Apply `step` while `going`. Every such loop must have a cap of its own."""
    if tracing.get() or is_traced(state):
        return loop(going, step, state)
    if rehearsing.get():
        return step(state)
    while going(state):
        state = step(state)
    return state


def when(
    condition: Any, update: Callable[..., T], state: T, *operands: Any, likely: bool = False
) -> T:
    """`update(state, *operands)` if the condition holds, else `state`.

    Traced, it is a loop of at most one turn, which `vmap` skips if no element needs it. Unless the
    branch is `likely`, `rehearse` leaves it out.
    """
    if not is_traced(condition):
        return update(state, *operands) if condition or (likely and rehearsing.get()) else state
    leaves, tree = jax.tree.flatten(operands)

    def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
        # Tied to the loop's flag, or the compiler would move the work out and always do it.
        tied = iter(lax.optimization_barrier((carry[0], *filter(is_traced, leaves)))[1:])
        given = jax.tree.unflatten(tree, [next(tied) if is_traced(x) else x for x in leaves])
        return np.False_, update(carry[1], *given)

    return lax.while_loop(lambda carry: carry[0], turn, (condition, state))[1]


def iterate(
    target: Target,
    step: Callable[..., tuple[T, Request]],
    start: tuple[T, Request],
    *operands: Any,
    max_evals: Any,
    quantity: Quantity = Density.at,
) -> tuple[T, Any]:
    """Run `state, request = step(state, values, *operands)` until it ends or passes `max_evals`.

    `values` is the quantity at the points of the last request. Also returns how many were asked.
    """

    def going(carry: tuple[T, Request, Any]) -> Any:
        return value(carry[1].wanted).any() & (carry[2] <= value(max_evals))

    def turn(carry: tuple[T, Request, Any]) -> tuple[T, Request, Any]:
        state, request, num_evals = carry
        values = target.raw(request.points, request.wanted, quantity)
        return *step(state, values, *operands), num_evals + size(request)

    state, _, num_evals = repeat(going, turn, (*start, np.int32(0)))
    return state, num_evals


def size(request: Request) -> Any:
    """The number of points that it wants."""
    return value(request.wanted).sum(dtype=np.int32)


def _is_target(node: Any) -> bool:
    return type(node) is Target


def _with_density(nodes: list[Any], tree: Any, density: Density | None, starts: Any) -> Any:
    """Unflatten, with these in every target."""
    changes = {"density": density, "starts": starts}
    return tree.unflatten(x.replace(**changes) if _is_target(x) else x for x in nodes)
