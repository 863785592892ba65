"""The proposal of ERS: a mixture or a transport, in warped coordinates y."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.marks import likely, on_need, routine
from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.tabulated import tabulate
from jaxrs.proposals.transport import Transport
from jaxrs.proposals.warp import Warp


class Warped(Pytree):
    """It has only the kinds that suit its dimension. If it has both, `flowing` picks one."""

    warp: Warp
    mixture: Mixture | None = None
    transport: Transport | None = None
    flowing: Any = None

    @property
    def num_words(self) -> int:
        return len(self.warp.lower) + (1 if self.transport is None else 2)

    def propose(self, words: Array) -> tuple[Array, Array]:
        if self.transport is None:
            return _from_mixture(None, self, words)
        if self.mixture is None:
            return _from_transport(None, self, words)
        blank = jnp.zeros_like(words[2:], self.warp.lower.dtype)
        found = likely(self.flowing, _from_transport, (blank, blank[0]), self, words)
        return on_need(~self.flowing, _from_mixture, found, self, words[:-1])

    def tabulated(self) -> tuple[Cells, Array]:
        """For `Table`, in one dimension. Steps in y are no steps in x if the warp bends."""
        assert self.mixture is not None
        cells, log_slack = tabulate(self.mixture)
        return cells, jnp.where(self.warp.bends, jnp.inf, log_slack)


class Carried(Pytree):
    """Points from the transport."""

    x: Array
    y: Array
    log_slopes: Array
    log_densities: Array  # of y, as in `Transport.log_densities`
    inside: Array


@routine
def carry(
    transport: Transport, warp: Warp, words: Array, widened: Array, instead: Array
) -> Carried:
    """Draw and evaluate. Unless `instead` is NaN, it is taken for the first x."""
    y, count = transport.draw(words, widened), words.shape[1]
    inside = ((y >= transport.lower[:, None]) & (y <= transport.upper[:, None])).all(0)
    y = jnp.where(inside, y, transport.maps.centre[0, :, None])
    x, y, log_slopes = warp.settle(y, jnp.where(np.arange(count) == 0, instead[:, None], jnp.nan))
    return Carried(
        x=x,
        y=y,
        log_slopes=log_slopes,
        log_densities=transport.log_densities(y, np.int32(0), transport.count),
        inside=inside,
    )


def _from_transport(_: Any, proposal: Any, words: Array) -> tuple[Array, Array]:
    nowhere = jnp.full_like(proposal.transport.lower, jnp.nan)
    found = carry(proposal.transport, proposal.warp, words, np.zeros(words.shape[1], bool), nowhere)
    log_g = found.log_densities[0] + found.log_slopes.sum(0)
    return found.x, jnp.where(found.inside, log_g, jnp.inf)


def _from_mixture(_: Any, proposal: Any, words: Array) -> tuple[Array, Array]:
    y, inside = proposal.mixture.draw(words)
    # g is taken at the rounded point, as f will be, so that their ratio is smooth.
    x, y, log_slopes = proposal.warp.settle(y)
    log_slope = fold_rows(jnp.add, log_slopes)
    return x, jnp.where(inside, proposal.mixture.log_density(y) + log_slope, jnp.inf)
