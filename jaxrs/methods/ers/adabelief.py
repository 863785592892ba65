"""The AdaBelief loop that refines the mixture of Gaussians and trains the flow."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import optax
from jax import Array, lax

from jaxrs.core.pytree import select

T = TypeVar("T")


def optimise(
    evaluate: Callable[[Array, T], tuple[Array, Callable[[Array], T]]],
    start: T,
    zero_update: Array,
    steps: Any,
    memory: float,
    idle: Any = None,
) -> T:
    """Take `steps` steps of AdaBelief from the state `start`, and return the final state.

    Args:
        evaluate: takes the index of a step and the state. It returns the direction of ascent, and a
            function that maps AdaBelief's rescaling of that direction to the next state. That
            function applies the learning rate.
        zero_update: zeros in the shape of a direction.
        memory: AdaBelief's decay rate for the second moment.
        idle: the number of initial steps that leave the optimiser's moments unchanged.
    """
    optimiser = optax.scale_by_belief(b1=0.9, b2=memory)

    def one_step(step: Array, carry: tuple[T, Any]) -> tuple[T, Any]:
        state, moments = carry
        ascent, advance = evaluate(step, state)
        move, updated = optimiser.update(ascent, moments)
        return advance(move), updated if idle is None else select(step < idle, moments, updated)

    return lax.fori_loop(np.int32(0), steps, one_step, (start, optimiser.init(zero_update)))[0]
