"""What the driver returns. The entry points turn it into a `Result`."""

from typing import Any

from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree


class Run(Pytree):
    """The draws and summary statistics of a run. Each field is like the same field of `Result`."""

    samples: Any  # (n,) + x.shape, before any mapping back to the user's parameters
    num_draws: Array
    acceptance_rate: Array
    log_evidence: Array
    log_evidence_se: Array
    mass_above_bound: Array
    sampler: Sampler
