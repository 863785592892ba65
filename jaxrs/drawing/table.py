"""Replace a proposal that is slow to draw from by a step function, for the length of a long run."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.core.method import Proposal, Sampler
from jaxrs.runtime.phases import frequent_phase

_MAX_SLACK = 0.01  # a table is not used if it would waste more than about this share of evaluations


class Table(NamedTuple):
    """A piecewise-constant proposal that covers the original one."""

    proposal: Proposal
    # The table's density times exp(log_slack) is nowhere below the original's.
    log_slack: np.ndarray

    @staticmethod
    def offered(sampler: Sampler) -> bool:
        """Whether the sampler's proposal is of the kind that can be tabulated."""
        return sampler.target.dim == 1 and getattr(sampler.proposal, "is_gaussian", False)

    @classmethod
    def of(cls, sampler: Sampler) -> "Table | None":
        """Return the table for this sampler's proposal, or None if none fits closely."""
        if not cls.offered(sampler):
            return None
        proposal, log_slack = _tabulate(sampler.proposal)
        return cls(proposal, np.asarray(log_slack)) if abs(float(log_slack)) < _MAX_SLACK else None

    def stand_in(self, sampler: Sampler) -> Sampler:
        """Return the sampler with the table as its proposal, and its bound raised to match."""
        lifted = np.asarray(sampler.log_bound) + self.log_slack
        return sampler.replace(proposal=self.proposal, log_bound=lifted)

    def hand_back(self, own: Sampler, after: Sampler) -> Sampler:
        """Restore the proposal of `own` to `after`, carrying over any rise in the table's bound."""
        rise = np.asarray(after.log_bound) - self.stand_in(own).log_bound
        log_bound = jax.device_put(np.asarray(own.log_bound) + rise)
        return after.replace(proposal=own.proposal, log_bound=log_bound)


@frequent_phase
def _tabulate(proposal: Any) -> tuple[Proposal, jax.Array]:
    return proposal.tabulated()
