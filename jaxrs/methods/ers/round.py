"""One round of ERS's adaptation.

1. Draw a batch from the proposal and from a widened copy of it, and evaluate it.
2. Update the bound: take the largest f/g in the batch, and search from there for a higher one.
3. Stop if another round would not pay for itself, and check that the mass is not an artefact of
   rounding.
4. Otherwise refit the proposal. If the first family does poorly, switch to the flow.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.methods.ers import (
    ascent,
    batch,
    flow_fit,
    gaussian_fit,
    particles,
    stopping,
    student_fit,
)
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.start import as_quick
from jaxrs.methods.ers.stopping import Step
from jaxrs.proposals.students import Students
from jaxrs.runtime.phases import value, when
from jaxrs.search import rounding


def one_round(seed: Array, sampler: Sampler, config: Config) -> Sampler:
    """Run one round. The sampler that it returns is `ready` if adaptation has finished."""
    sampler, seen = batch.explore(seed, sampler, config)

    peaks: Any = None
    if sampler.proposal.is_gaussian:
        sampler, peaks = ascent.raise_bound(sampler, config)
    else:
        # In many dimensions, maximising f/g would find huge ratios where there is no mass.
        wanted = stopping.needs_particles(sampler, config)
        sampler = when(wanted, particles.raise_bound, sampler, seed, seen, config, likely=True)

    sampler, is_best, step = stopping.decide(sampler, seen, peaks, config)
    sampler, step = when(is_best, _kept_as_best, sampler), value(step)
    if not sampler.target.code.program.on_host:
        last = step == np.int32(Step.STOP)
        sampler = when(last, rounding.refuse_false_mass, sampler, *seen.typical, likely=True)
    sampler = as_quick(sampler) if config.quick else sampler
    sampler = when(step == np.int32(Step.RETURN), _back_to_best, sampler)

    refit, on_flow = step == np.int32(Step.REFIT), np.False_
    if sampler.proposal.flow is not None:
        sampler = when(step == np.int32(Step.SWITCH), flow_fit.take_over, sampler, config)
        on_flow = value(sampler.proposal.use_flow)
        sampler = when(on_flow & (step >= np.int32(Step.REFIT)), flow_fit.refit, sampler, config)
    if sampler.proposal.is_gaussian:
        return when(refit, gaussian_fit.refit, sampler, seed, peaks, config, likely=True)
    if isinstance(sampler.proposal.first.family, Students):
        return when(refit & ~on_flow, student_fit.refit, sampler, config, likely=True)
    # An old saved file can hold a first family that cannot be refitted. Only the flow can improve
    # on it.
    return sampler


def _kept_as_best(sampler: Sampler) -> Sampler:
    return sampler.replace(state=sampler.state.replace(best=sampler.proposal))


def _back_to_best(sampler: Sampler) -> Sampler:
    return sampler.replace(proposal=sampler.state.best)
