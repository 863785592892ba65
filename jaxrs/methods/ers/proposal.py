"""The proposal of ERS: a family of distributions for y, and a bijector from y to x."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.core.arrays import clipped, fold_rows
from jaxrs.core.pytree import Pytree, is_traced, select, static
from jaxrs.proposals.bijector import Bijector
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.tabulated import tabulate
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.phases import when


class Family(Protocol):
    """A distribution over y, as a pytree, together with a widened copy of it for exploration."""

    @property
    def num_words(self) -> int:
        """The number of random words needed for one point."""

    @property
    def lower(self) -> Array:
        """The lower corner of the box, `(dim,)`. A point outside the box is rejected."""

    @property
    def upper(self) -> Array: ...

    def sample(self, words: Array, widened: Any = None) -> Array:
        """Map words, `(num_words, count)`, to points, `(dim, count)`.

        The columns flagged in `widened` are drawn from the widened copy.
        """

    def log_prob(self, y: Array, both: bool = False) -> Array:
        """Return the log density, `(1, count)`. `both` adds a row for the widened copy's."""


class Drawn(NamedTuple):
    """Points drawn from a proposal.

    Attributes:
        x: `(dim, count)`, the points, at which the target can always be evaluated safely.
        log_g: `(1, count)` or `(2, count)`, as from `Family.log_prob` but as a density in x.
        inside: `(count,)`, False where a draw fell outside the box and must be rejected.
    """

    x: Array
    log_g: Array
    inside: Array


class Transformed(Pytree):
    """A family over y, with the bijector that maps between y and x."""

    bijector: Bijector
    family: Any  # a `Family`


class Proposal(Pytree):
    """The first family, and optionally a flow that can take over from it.

    Attributes:
        first: the mixture of Gaussians or of Student t distributions.
        flow: the autoregressive flow, or None if the settings allow none.
        use_flow: whether points are drawn from the flow, or None if there is no flow.
        num_words: the number of random words for one point, which is enough for either family.
    """

    first: Transformed
    flow: Transformed | None = None
    use_flow: Any = None
    num_words: int = static()

    def in_use(self) -> "Proposal":
        """Drop the family that is not in use, unless `use_flow` is traced or batched."""
        if self.flow is None or is_traced(self.use_flow) or np.ndim(self.use_flow):
            return self
        return Proposal(first=self.flow if self.use_flow else self.first, num_words=self.num_words)

    def points(self, words: Array, widened: Any = None, given: Any = None) -> Drawn:
        """Map random words to points in x, with their log densities.

        With `widened`, the flagged columns come from the widened copy, and both densities are
        returned. The entries of `given`, `(dim, count)`, replace those of x wherever they are not
        NaN.
        """
        columns, dim, count = (words, widened, given), len(self.first.family.lower), words.shape[1]
        # Working in batches of this width keeps the arrays within a CPU's cache.
        width = platform.current().batch_width
        if self.is_gaussian or count <= 4 * width:
            return self._points(*columns)
        rows = in_batches(lambda part: jnp.vstack(self._points(*part)), columns, count, width)
        return Drawn(rows[:dim], rows[dim:-1], rows[-1] > 0)

    def _points(self, words: Array, widened: Any, given: Any) -> Drawn:
        """Compute `points` for one batch. The families share one copy of the bijector's code."""

        def sample(family: Family, words: Array, widened: Any) -> tuple[Array, Array]:
            y = family.sample(words[: family.num_words], widened)
            in_box = clipped(y, family.lower, family.upper)
            return in_box, fold_rows(jnp.logical_and, in_box == y)

        bijector = self.first.bijector
        if self.flow is not None:
            bijector = select(self.use_flow, self.flow.bijector, bijector)
        y, inside = self._with_family(sample, words, widened)
        # Evaluate g at the rounded point, where f is evaluated, so that f/g is smooth.
        x, y, log_jacobians = bijector.round_trip(y, given)
        log_g = self._with_family(lambda family, y: family.log_prob(y, widened is not None), y)
        return Drawn(x, log_g + fold_rows(jnp.add, log_jacobians), inside)

    def _with_family(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Return `function(family, *operands)` for the family in use."""
        if self.flow is None:
            return function(self.first.family, *operands)
        function = jax.jit(function, inline=True)  # so that each family is traced once
        found = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, self.first.family, *operands))
        for flag, part in ((~self.use_flow, self.first), (self.use_flow, self.flow)):
            found = when(flag, lambda _, *own: function(*own), found, part.family, *operands)
        return found

    def propose(self, words: Array) -> tuple[Array, Array]:
        x, log_g, inside = self.points(words)
        return x, jnp.where(inside, log_g[0], jnp.inf)

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.first.family, Mixture)

    def tabulated(self) -> tuple[Cells, Array]:
        """Approximate a 1-D mixture by a step proposal, for `Table`.

        Also returns the log of the factor that lifts the steps above the mixture. That is infinite
        unless the bijector is the identity, since a step function in y is otherwise not one in x.
        """
        cells, log_slack = tabulate(self.first.family)
        return cells, jnp.where(self.first.bijector.bends, jnp.inf, log_slack)
