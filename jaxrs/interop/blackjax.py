"""Wrap a fitted sampler as a BlackJAX sampling algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.api import arguments
from jaxrs.api.sampling import draw
from jaxrs.core.method import Sampler
from jaxrs.domains.space import Space
from jaxrs.extras import require


class State(NamedTuple):
    """The state of the algorithm. `position` is the latest draw."""

    position: Any


class Info(NamedTuple):
    """The diagnostics of one step, with the same meanings as in `Result`."""

    status: Array
    num_evals: Array
    num_violations: Array


def as_blackjax(sampler: Sampler) -> Any:
    """Wrap a fitted sampler as a BlackJAX algorithm in which every step is an independent draw.

    Each step evaluates a whole block of proposals to make one draw. So `draw` is much faster, if
    you do not need BlackJAX's interface.

    Args:
        sampler: a `Sampler` from `fit`, `load` or `result.sampler`.

    Returns:
        A `blackjax.base.SamplingAlgorithm`. Its state has the field `position`, and its info has
        `status`, `num_evals` and `num_violations`. A failed step gives a position of NaN.
    """
    blackjax = require("blackjax", "as_blackjax")
    sampler = arguments.as_sampler(sampler)
    like = Space.of(sampler.as_written.target).chart.like

    def init(position: Any, rng_key: Array | None = None) -> State:
        def leaf(like: jax.ShapeDtypeStruct, value: Any) -> Array:
            return jnp.broadcast_to(value, like.shape).astype(like.dtype)

        return State(jax.tree.map(leaf, like, position))

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        result = draw(rng_key, sampler, 1)
        status = jnp.asarray(result.status, jnp.int32)
        position = jax.tree.map(lambda x: x[0], result.samples)
        return State(position), Info(status, result.num_evals, result.num_violations)

    return blackjax.base.SamplingAlgorithm(init, step)
