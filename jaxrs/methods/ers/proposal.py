"""The proposal of ERS: a family of distributions for y, and a bijector from y to x."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree, is_traced, static
from jaxrs.proposals.bijector import Bijector
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.tabulated import tabulate
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.phases import when


class Family(Protocol):
    """A pytree that is a distribution, together with a widened copy of it for exploring."""

    @property
    def num_words(self) -> int:
        """How many random words one point takes."""

    @property
    def lower(self) -> Array:
        """`(dim,)`. A point outside the box from here to `upper` is rejected."""

    @property
    def upper(self) -> Array: ...

    def sample(self, words: Array, widened: Any = None) -> Array:
        """One point for each column of words: from the widened copy where that is flagged."""

    def log_prob(self, y: Array, both: bool = False) -> Array:
        """Its log density, `(1, count)`; with `both`, its widened copy's below that."""


class Drawn(NamedTuple):
    """Points from a proposal."""

    x: Array  # (dim, count), always safe to evaluate
    log_g: Array  # (1 or 2, count), as in `Family.log_prob` but for x
    inside: Array  # False where a draw fell outside the box


class Transformed(Pytree):
    """A family in the coordinates y of a bijector."""

    bijector: Bijector
    family: Any  # a `Family`

    def points(self, words: Array, widened: Any = None, given: Any = None) -> Drawn:
        """Draws, with both densities if any may be `widened`. Where `given` is not NaN, it is x."""
        family, dim = self.family, len(self.family.lower)

        def some(columns: tuple[Array, Any, Any]) -> Array:
            y = family.sample(columns[0][: family.num_words], columns[1])
            kept = jnp.fmin(jnp.fmax(y, family.lower[:, None]), family.upper[:, None])
            # g is taken at the rounded point, as f will be, so that their ratio is smooth.
            x, rounded, log_jacobians = self.bijector.settle(kept, columns[2])
            log_g = family.log_prob(rounded, widened is not None)
            log_g += fold_rows(jnp.add, log_jacobians)
            return Drawn(x, log_g, fold_rows(jnp.logical_and, kept == y))  # type: ignore[return-value]

        columns, count = (words, widened, given), words.shape[1]
        width = platform.current().batch_width  # on a CPU, a batch's arrays then fit in the cache
        if isinstance(family, Mixture) or count <= 4 * width:
            return some(columns)  # type: ignore[return-value]
        rows = in_batches(lambda part: jnp.vstack(some(part)), columns, count, width)
        return Drawn(rows[:dim], rows[dim:-1], rows[-1] > 0)


class Proposal(Pytree):
    """The first family, and perhaps a flow that can take over from it."""

    first: Transformed
    flow: Transformed | None = None
    use_flow: Any = None
    num_words: int = static()

    def in_use(self) -> "Proposal":
        """With only the family that is drawn from, if it is known which that is."""
        if self.flow is None or is_traced(self.use_flow) or np.ndim(self.use_flow):
            return self
        return Proposal(first=self.flow if self.use_flow else self.first, num_words=self.num_words)

    def points(self, words: Array, widened: Any = None, given: Any = None) -> Drawn:
        if self.flow is None:
            return self.first.points(words, widened, given)
        dim, dtype = len(self.first.family.lower), self.first.family.lower.dtype
        rows = jnp.zeros((dim + 1 + (widened is not None), words.shape[1]), dtype)
        found = Drawn(rows[:dim], rows[dim:], rows[0] > 0)
        for flag, part in ((~self.use_flow, self.first), (self.use_flow, self.flow)):
            found = when(
                flag, lambda _, *own: Transformed.points(*own), found, part, words, widened, given
            )
        return found

    def propose(self, words: Array) -> tuple[Array, Array]:
        x, log_g, inside = self.points(words)
        return x, jnp.where(inside, log_g[0], jnp.inf)

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.first.family, Mixture)

    def tabulated(self) -> tuple[Cells, Array]:
        """For `Table`, in one dimension. Steps in y are no steps in x if the bijector bends."""
        cells, log_slack = tabulate(self.first.family)
        return cells, jnp.where(self.first.bijector.bends, jnp.inf, log_slack)
