"""Refuse a budget that is too small, before any of it is spent."""

from typing import Any

import jax
import numpy as np

from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.placement import uploaded


def unbuilt(shapes: Sampler, target: Target) -> Sampler:
    """Return a placeholder sampler whose proposal and state are zeros, laid out like `shapes`."""
    parts = shapes.proposal, shapes.state
    proposal, state = uploaded(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), parts))
    rows = len(shapes.history)
    return shapes.method.new_sampler(target, proposal, np.inf, state, False, rows)


def refused(sampler: Sampler, least: int) -> Sampler:
    """Fail with `MAX_EVALS`, and record that the call needs at least `least` evaluations."""
    return sampler.fail(True, Status.MAX_EVALS).replace(least_evals=np.int32(least))


def if_affordable(sampler: Sampler, n: int, max_evals: Any, block: int) -> Sampler:
    """Return the sampler, marked as refused if the budget is smaller than one block."""
    if n and max_evals < block and int(sampler.status) == Status.OK:
        return refused(sampler, max(block, n) + int(sampler.num_evals))
    return sampler
