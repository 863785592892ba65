"""Write an algorithm once, and run it either eagerly or under `jit`.

An algorithm is a plain Python function that leaves its arithmetic to phases. A phase is a function
that is jitted without the density, so its compiled code serves every density of the same dimension
and dtype. Between phases, the algorithm evaluates the density with `target.raw`.

Its loops and branches are `repeat` and `when`. In an eager call these are Python's own, so a branch
that is never taken is never compiled. Under a JAX transformation they are `lax` loops.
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
    """The points at which an iteration needs the density next. It ends when it wants none."""

    points: Any  # (dim, count)
    wanted: Any  # (count,), true for the points to evaluate


def phase(function: Callable[..., T], calls: float = 4) -> Callable[..., T]:
    """Jit a function without the `density` and `starts` of any `Target` in its arguments.

    They are put back in any `Target` that it returns. `calls` is as in `jit`.
    """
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
    """Jit a whole algorithm if any argument is traced, so that no part of it runs eagerly."""
    jitted = jit(function)
    return functools.wraps(function)(lambda *args: (jitted if is_traced(args) else function)(*args))


def value(array: Any) -> Any:
    """Convert to NumPy in an eager call, so that small calculations compile nothing.

    Under a transformation the array is returned unchanged.
    """
    return array if tracing.get() or is_traced(array) else np.asarray(array)


def repeat(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Apply `step` while `going(state)` is true. The caller must limit the number of iterations."""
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
    """Return `update(state, *operands)` if the condition is true, and otherwise `state`.

    With a traced condition this is a loop of at most one iteration, which `vmap` skips if no batch
    element needs it. `rehearse` compiles a branch that is not taken only if it is `likely`.
    """
    if not is_traced(condition):
        return update(state, *operands) if condition or (likely and rehearsing.get()) else state
    leaves, tree = jax.tree.flatten(operands)

    def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
        # Make the operands depend on the loop's flag. Otherwise the compiler would move the work on
        # them out of the loop, and always do it.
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
    """Repeat `state, request = step(state, values, *operands)`, evaluating each request.

    `start` is the first state and request, and `values` is the quantity at the points of the latest
    request. The loop ends when a request wants no points, or the evaluations exceed `max_evals`.
    Returns the final state and the number of evaluations.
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
    """Count the points that a request wants."""
    return value(request.wanted).sum(dtype=np.int32)


def _is_target(node: Any) -> bool:
    return type(node) is Target


def _with_density(nodes: list[Any], tree: Any, density: Density | None, starts: Any) -> Any:
    """Unflatten `nodes`, setting the `density` and `starts` of every `Target` among them."""
    return tree.unflatten(
        x.replace(density=density, starts=starts) if _is_target(x) else x for x in nodes
    )
