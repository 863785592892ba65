"""Options for XLA's CPU back end, which trade the speed of code against the time to compile it."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax

from jaxrs.compiler import platform

Options = dict[str, Any] | None

_on_one_core = contextvars.ContextVar("on_one_core", default=False)


@contextlib.contextmanager
def on_one_core(wanted: bool) -> Iterator[None]:
    """If `wanted`, make `for_density` compile code that splits no operation across CPU cores."""
    token = _on_one_core.set(wanted)
    try:
        yield
    finally:
        _on_one_core.reset(token)


def for_density() -> Options:
    """Return options for full optimisation, so that a density has its values under `jax.jit`."""
    if platform.current().remote:
        return None
    wide = {"xla_cpu_prefer_vector_width": 512}  # in bits; XLA's default is 256
    unshared = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return wide | unshared if _on_one_core.get() else wide


def for_phase(optimised: bool) -> Options:
    """Return options for little or no optimisation, for code that is slower to compile than run."""
    if platform.current().remote:
        return None
    options = {"xla_backend_optimization_level": int(optimised)} | _quick_options()
    if not optimised:  # this pass turns each sum into two or three kernels
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


def for_data_sets(long: bool) -> Options:
    """Return options for a whole run on one CPU core, while other data sets use the other cores.

    Unless the work is `long`, the options halve the compile time, and the code may be slower.
    """
    with on_one_core(True):
        options = for_density()
    if options is None:
        return None
    options["xla_cpu_multi_thread_eigen"] = False
    options |= _quick_options()
    options.pop("xla_cpu_parallel_codegen_split_count", None)
    if long:
        options.pop("xla_cpu_use_fusion_emitters", None)
        return options
    options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    return options | {"xla_backend_optimization_level": 1}


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Return the options that shorten compilation, less any that this version of XLA rejects."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
        "xla_cpu_experimental_ynn_fusion_type": "",  # slow to set up, for arrays this small
        "xla_cpu_parallel_codegen_split_count": 1,  # functions already compile in parallel
    }
    nothing = jax.jit(lambda: None).lower()
    while options:
        try:
            nothing.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return options
