"""What the driver hands back. The entry points make a `Result` of it."""

from typing import Any

from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree


class Run(Pytree):
    """Flat draws, and the figures that the sampler does not hold. Names are those of `Result`."""

    samples: Any
    num_draws: Array
    acceptance_rate: Array
    log_evidence: Array
    log_evidence_se: Array
    mass_above_bound: Array
    sampler: Sampler
