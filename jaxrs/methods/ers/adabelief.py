"""The AdaBelief loop by which every proposal is refined."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import optax
from jax import Array, lax

from jaxrs.core.pytree import select

T = TypeVar("T")


def optimise(
    look: Callable[[Array, T], tuple[Array, Callable[[Array], T]]],
    start: T,
    no_move: Array,
    steps: Any,
    memory: float,
    idle: Any = None,
) -> T:
    """Take `steps` steps from `start`.

    Args:
        look: takes a step's number and the state. It gives the direction of ascent, shaped like
            `no_move`, and a function that makes the next state from AdaBelief's scaling of that.
        memory: AdaBelief's second decay rate.
        idle: how many first steps the optimiser does not learn from.
    """
    optimiser = optax.scale_by_belief(b1=0.9, b2=memory)

    def one_step(step: Array, carry: tuple[T, Any]) -> tuple[T, Any]:
        state, belief = carry
        ascent, moved = look(step, state)
        move, learnt = optimiser.update(ascent, belief)
        return moved(move), learnt if idle is None else select(step < idle, belief, learnt)

    return lax.fori_loop(np.int32(0), steps, one_step, (start, optimiser.init(no_move)))[0]
