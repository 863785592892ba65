"""Independent samples from a log density, by rejection sampling in JAX."""

import importlib
import sys
from typing import Any

from jaxrs.api.sampling import draw, fit, init, sample, step
from jaxrs.api.streaming import stream
from jaxrs.callback import from_numpy
from jaxrs.core.method import Sampler
from jaxrs.core.status import SamplingError, Status
from jaxrs.distribution import Distribution
from jaxrs.many import sample_many
from jaxrs.methods.ars import ARS
from jaxrs.methods.certified import AStar, OSStar
from jaxrs.methods.ers import ERS
from jaxrs.methods.inverse_cdf import InverseCDF
from jaxrs.methods.nnars import NNARS
from jaxrs.methods.prs import EPRS, PRS
from jaxrs.methods.srs import SRS
from jaxrs.plotting import plot, plot_adaptation
from jaxrs.result import Batch, Result
from jaxrs.storage import load, save

__all__ = [
    "ARS",
    "EPRS",
    "ERS",
    "NNARS",
    "PRS",
    "SRS",
    "AStar",
    "Batch",
    "Distribution",
    "InverseCDF",
    "OSStar",
    "Result",
    "Sampler",
    "SamplingError",
    "Status",
    "draw",
    "fit",
    "from_numpy",
    "init",
    "load",
    "plot",
    "plot_adaptation",
    "sample",
    "sample_many",
    "save",
    "step",
    "stream",
]

# Results pickled by earlier releases refer to these two modules by their old paths.
sys.modules.update(
    {f"jaxrs.{name}": sys.modules[f"jaxrs.result.{name}"] for name in ("modes", "verdicts")}
)


def __getattr__(name: str) -> Any:
    """Import the optional subpackages on first use."""
    if name in ("densities", "diagnostics", "domains", "interop"):
        return importlib.import_module(f"jaxrs.{name}")
    raise AttributeError(f"module 'jaxrs' has no attribute {name!r}")
