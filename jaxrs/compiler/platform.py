"""The settings that depend on the kind of device, and the choice of the current device.

The current device is JAX's default device. `working_on` changes that default, so JAX's own caches
follow it. Tests replace `describe`, to make a virtual CPU device act as an accelerator.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax

_sharing_runs = contextvars.ContextVar("sharing_runs", default=1)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Platform:
    """Sizes, limits and rounding errors for one kind of device.

    Work is measured in array elements processed, as in `Program.work`.
    """

    name: str
    # True for an accelerator, where reading a result costs a round trip from the host, and only
    # wide batches use the whole device.
    remote: bool
    buffer: int  # a density is compiled for this many points, of which any number may be used
    batch_width: int  # the number of those points that are evaluated at a time
    least_block: int  # a block that is sized to the draws still needed is a multiple of this
    widest_block: int  # the most proposals times dimension to which a block is widened
    output_rows: int  # the most draws in one output buffer, after which the host takes over
    # The work for one compiled call. It takes a few tenths of a second, so Ctrl-C stays responsive.
    work_per_call: int
    chunk_numbers: int  # the most elements in one array while a chunk of points is evaluated
    proves: bool  # whether its rounding is known to be within what the interval rules allow
    # The largest error, in ulps, of each function that it rounds worse than a CPU does.
    ulps: Mapping[str, int] = dataclasses.field(default_factory=dict)


# The largest float32 errors, in ulps, from JAX's page "Numerical accuracy". The columns are TPU v2
# to v5e, v5p, and v6e or 7x. Division uses the figures for a reciprocal.
_TPU_ULPS = {
    "acosh": (4031, 61, 5),
    "asinh": (4035, 63, 4),
    "atanh": (2184, 43, 4),
    "cosh": (94, 99, 60),
    "div": (198, 40, 2),
    "erf_inv": (427, 66, 66),
    "erfc": (145, 157, 125),
    "exp": (116, 110, 65),
    "exp2": (142, 133, 90),
    "expm1": (1772, 1358, 4),
    "log": (4031, 62, 3),
    "log1p": (4034, 63, 3),
    "log2": (5159, 58, 3),
    "logistic": (243, 124, 66),
    "ndtri": (302, 5, 4),
    "sinh": (1794, 1333, 60),
    "sqrt": (3, 3, 2),
    "tanh": (1366, 92, 2),
}
# These functions have no published figure. Their error is assumed to be that of log plus exp.
_COMPOSITES = """
    betaln digamma gamma igamma igammac lgamma log_ndtr logaddexp logit logsumexp ndtr
    polygamma pow regularized_incomplete_beta
""".split()

CPU = Platform(
    name="cpu",
    remote=False,
    buffer=2**13,
    batch_width=256,
    least_block=2,
    widest_block=0,
    output_rows=2**20,
    work_per_call=2**28,
    chunk_numbers=2**22,
    proves=True,
)
GPU = Platform(
    name="gpu",
    remote=True,
    buffer=2**16,
    batch_width=2**14,
    least_block=1024,
    widest_block=2**22,
    output_rows=2**23,
    work_per_call=2**35,
    chunk_numbers=2**27,
    proves=True,
)
UNKNOWN = dataclasses.replace(GPU, name="unknown", proves=False)


def _tpu(name: str, column: int) -> Platform:
    ulps = {operation: row[column] for operation, row in _TPU_ULPS.items()}
    ulps |= dict.fromkeys(_COMPOSITES, ulps["log"] + ulps["exp"])
    return dataclasses.replace(UNKNOWN, name=name, ulps=ulps)


TPU_V5E, TPU_V5P, TPU_V6E = _tpu("tpu v2 to v5e", 0), _tpu("tpu v5p", 1), _tpu("tpu v6e or 7x", 2)
_TPUS = {
    "TPU v5": TPU_V5P,
    "TPU v5p": TPU_V5P,
    "TPU v6 lite": TPU_V6E,
    "TPU v6e": TPU_V6E,
    "TPU7x": TPU_V6E,
}


def describe(device: Any) -> Platform:
    """Return the platform of a device. None means JAX's first local device."""
    backend = jax.default_backend() if device is None else device.platform
    device = device or _first_device()
    if backend == "tpu":
        return _TPUS.get(device.device_kind, TPU_V5E)
    if backend == "gpu" and "rocm" not in device.client.platform_version.lower():
        return GPU
    return CPU if backend == "cpu" else UNKNOWN


def current() -> Platform:
    """Return the platform of the current device."""
    return _with_memory_share(describe(_chosen()), _sharing_runs.get())


@contextlib.contextmanager
def sharing_memory(runs: int) -> Iterator[None]:
    """Divide the memory limit by `runs`, while tracing code that `vmap` runs that many times."""
    token = _sharing_runs.set(runs)
    try:
        yield
    finally:
        _sharing_runs.reset(token)


@functools.cache
def _with_memory_share(whole: Platform, runs: int) -> Platform:
    if runs == 1:
        return whole
    return dataclasses.replace(whole, chunk_numbers=whole.chunk_numbers // runs)


def device() -> Any:
    """Return the current device."""
    return _chosen() or _first_device()


def host() -> Any:
    """Return the CPU, for work in many small steps, or the current device if JAX has no CPU."""
    if current().remote:
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return device()


def working_on(other: Any) -> contextlib.AbstractContextManager:
    """Return a context manager that makes `other` the current device."""
    if other == device():
        return contextlib.nullcontext()
    # Use None for the first device. Naming it would be a new setting, under which JAX would trace
    # everything again.
    return jax.default_device(None if other == _first_device() else other)


def _chosen() -> Any:
    """Return the default device that is set in JAX's configuration, or None."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


@functools.cache
def _first_device() -> Any:
    return jax.local_devices()[0]
