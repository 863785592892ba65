"""The proposal of ERS: a mixture, in warped coordinates y."""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.tabulated import tabulate
from jaxrs.proposals.warp import Warp


class WarpedMixture(Pytree):
    warp: Warp
    mixture: Mixture

    @property
    def num_words(self) -> int:
        return len(self.mixture.lower) + 1

    def propose(self, words: Array) -> tuple[Array, Array]:
        y, inside = self.mixture.draw(words)
        # g is taken at the rounded point, as f will be, so that their ratio is smooth.
        x, y, log_slopes = self.warp.settle(y)
        log_slope = fold_rows(jnp.add, log_slopes)
        return x, jnp.where(inside, self.mixture.log_density(y) + log_slope, jnp.inf)

    def tabulated(self) -> tuple[Cells, Array]:
        """For `Table`, in one dimension. Steps in y are no steps in x if the warp bends."""
        cells, log_slack = tabulate(self.mixture)
        return cells, jnp.where(self.warp.bends, jnp.inf, log_slack)
