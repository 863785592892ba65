"""From the draws of a model in easier coordinates, back to those of the model as it was written."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.compiler import jaxprs, platform
from jaxrs.core.bits import random_words
from jaxrs.core.pytree import Pytree, static, without_gradient
from jaxrs.core.target import Target
from jaxrs.domains.space import blanked, is_blank
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.jit import jit


class Completion(Pytree):
    """It draws the sites that were integrated out, and undoes any change of coordinates."""

    # From a draw, a seed and a level, to the whole continuous vector, and whether some conditional
    # is within a factor of 4 of being too narrow for floats.
    one: Closure
    level: Array  # of the quadrature rule that draws
    error: Array  # of the quadrature, in the log evidence
    target: Target  # the whole model, through which derivatives by the data go
    integrated: tuple[str, ...] = static()

    def __call__(self, seed: Array, draws: Any) -> tuple[Any, Array]:
        """The whole draws, and the share of the mass that was cut off as too narrow."""
        return _completed(self.one, self.level, seed, without_gradient(draws))


@functools.partial(jit, calls=100)
def _completed(one: Closure, level: Array, seed: Array, draws: Any) -> tuple[Any, Array]:
    failed = is_blank(draws)
    count, batched = len(failed), jax.vmap(lambda row: jnp.append(*one((*row, level))))
    inputs = draws, random_words(seed, 0, (count, 2))
    fitting = platform.current().chunk_numbers // (16 * jaxprs.footprint(one.code.jaxpr.eqns))
    rows = in_batches(batched, inputs, count, max(fitting, 1), 0) if count else batched(inputs)
    free = blanked(rows[:, :-1], failed[:, None])
    # A scale's density is flat near 0, so a third as much lies under the cut as just above it.
    lost = (jnp.where(failed, 0, rows[:, -1]).sum() - 1) / max(3 * count, 1)
    return draws | {"free": free} if isinstance(draws, dict) else free, lost
