"""Let a table stand in for a proposal that is slow to draw from, while a long run fills buffers."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.core.method import Proposal, Sampler
from jaxrs.runtime.phases import frequent_phase

_MAX_SLACK = 0.01  # a table that wastes a larger share of the evaluations is not used


class Table(NamedTuple):
    """A quick proposal. Times `exp(log_slack)`, it is nowhere below the one that it stands for."""

    proposal: Proposal
    log_slack: np.ndarray

    @staticmethod
    def offered(sampler: Sampler) -> bool:
        return sampler.target.dim == 1 and getattr(sampler.proposal, "is_gaussian", False)

    @classmethod
    def of(cls, sampler: Sampler) -> "Table | None":
        """The table for this sampler's proposal, if it has one that fits closely."""
        if not cls.offered(sampler):
            return None
        proposal, log_slack = _tabulate(sampler.proposal)
        return cls(proposal, np.asarray(log_slack)) if abs(float(log_slack)) < _MAX_SLACK else None

    def stand_in(self, sampler: Sampler) -> Sampler:
        lifted = np.asarray(sampler.log_bound) + self.log_slack
        return sampler.replace(proposal=self.proposal, log_bound=lifted)

    def hand_back(self, own: Sampler, after: Sampler) -> Sampler:
        """`after` with its own proposal again, and its own bound raised as the table's was."""
        rise = np.asarray(after.log_bound) - self.stand_in(own).log_bound
        log_bound = jax.device_put(np.asarray(own.log_bound) + rise)
        return after.replace(proposal=own.proposal, log_bound=log_bound)


def _tabulated(proposal: Any) -> tuple[Proposal, jax.Array]:
    return proposal.tabulated()


_tabulate = frequent_phase(_tabulated)
