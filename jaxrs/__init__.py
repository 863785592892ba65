"""Independent samples from a log density, by rejection sampling in JAX."""

import importlib
from typing import Any

from jaxrs.api import draw, fit, init, sample, step
from jaxrs.core.method import Sampler
from jaxrs.core.result import Batch, Result
from jaxrs.core.status import SamplingError, Status
from jaxrs.methods.ers import ERS

__all__ = [
    "ERS",
    "Batch",
    "Result",
    "Sampler",
    "SamplingError",
    "Status",
    "draw",
    "fit",
    "init",
    "sample",
    "step",
]

_LAZY_MODULES = ("densities", "diagnostics")
_LAZY_METHODS = {
    "ARS": "ars",
    "AStar": "astar",
    "EPRS": "eprs",
    "InverseCDF": "inverse_cdf",
    "NNARS": "nnars",
    "OSStar": "osstar",
    "PRS": "prs",
    "SRS": "srs",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"jaxrs.{name}")
    if name in _LAZY_METHODS:
        return getattr(importlib.import_module(f"jaxrs.methods.{_LAZY_METHODS[name]}"), name)
    raise AttributeError(f"module 'jaxrs' has no attribute {name!r}")
