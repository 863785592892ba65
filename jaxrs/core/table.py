"""Let a table stand in for a proposal that is slow to draw from, while a long run fills a page."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.core.fill import Draws
from jaxrs.core.method import Proposal, Sampler
from jaxrs.core.pieces import Piece

_MAX_SLACK = 0.01  # a table that wastes a larger share of the evaluations is not used


class Table(NamedTuple):
    """A quick proposal. Times `exp(log_slack)`, it is nowhere below the one that it stands for."""

    proposal: Proposal
    log_slack: np.ndarray

    @staticmethod
    def offered(sampler: Sampler) -> bool:
        return sampler.target.dim == 1 and hasattr(sampler.proposal, "tabulated")

    @classmethod
    def of(cls, sampler: Sampler) -> "Table | None":
        """The table for this sampler's proposal, if it has one that fits closely."""
        if not cls.offered(sampler):
            return None
        proposal, log_slack = _tabulate(sampler.proposal)
        return cls(proposal, np.asarray(log_slack)) if abs(float(log_slack)) < _MAX_SLACK else None

    def fill(
        self, turn: Callable[[Sampler], tuple[Sampler, Draws]], sampler: Sampler
    ) -> tuple[Sampler, Draws]:
        """Take a turn with the table, and pass any rise of its bound on to the sampler's own."""
        own = np.asarray(sampler.log_bound)
        lifted = own + self.log_slack
        after, draws = turn(sampler.replace(proposal=self.proposal, log_bound=lifted))
        log_bound = jax.device_put(own + (np.asarray(after.log_bound) - lifted))
        return after.replace(proposal=sampler.proposal, log_bound=log_bound), draws


def _tabulated(proposal: Any) -> tuple[Proposal, jax.Array]:
    return proposal.tabulated()


_tabulate = Piece(_tabulated, hot=True)
