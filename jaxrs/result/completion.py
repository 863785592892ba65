"""Map the draws of a reduced model back to draws of the model as it was written.

In a reduced model, some sites are integrated out or are in non-centred form. See
`interop/models/reduced.py`.
"""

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
    """A function that draws the sites that were integrated out, and undoes any non-centring.

    Attributes:
        one: maps `(draw, seed, level)` to the whole model's vector of continuous coordinates, and a
            flag for whether some group's conditional is within a factor of 4 of being too narrow
            for floating point.
        level: the index of the quadrature rule that is used to draw the groups.
        error: the measured error of the quadrature, in the log evidence.
        target: the whole model's target, through which derivatives by the data are taken.
        integrated: the names of the sites that were integrated out.
    """

    one: Closure
    level: Array
    error: Array
    target: Target
    integrated: tuple[str, ...] = static()

    def __call__(self, seed: Array, draws: Any) -> tuple[Any, Array]:
        """Return the completed draws, and the estimated fraction of the mass that was cut off.

        Mass is cut off where a group's conditional is too narrow for floating point.
        """
        return _completed(self.one, self.level, seed, without_gradient(draws))


@functools.partial(jit, calls=100)
def _completed(one: Closure, level: Array, seed: Array, draws: Any) -> tuple[Any, Array]:
    failed = is_blank(draws)
    count = len(failed)
    batched = jax.vmap(lambda row: jnp.append(*one((*row, level))))
    inputs = draws, random_words(seed, 0, (count, 2))
    fitting = platform.current().chunk_numbers // (16 * jaxprs.footprint(one.code.jaxpr.eqns))
    rows = in_batches(batched, inputs, count, max(fitting, 1), 0) if count else batched(inputs)
    free = blanked(rows[:, :-1], failed[:, None])
    # Flagged draws have a scale between the cut-off c and 4c. A scale's density is about flat near
    # 0, so the mass below c is a third of theirs.
    lost = (jnp.where(failed, 0, rows[:, -1]).sum() - 1) / max(3 * count, 1)
    return draws | {"free": free} if isinstance(draws, dict) else free, lost
