"""Compile a run of equations in the background, with as much effort as it will repay."""

import contextlib
import contextvars
import enum
import functools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrs.compiler import jaxprs, platform

# Unoptimised code touches this many numbers in about the time that optimising it would take.
_WORTH_OPTIMISING = 4 * 10**7
_on_one_core = contextvars.ContextVar("on_one_core", default=False)


class Effort(enum.IntEnum):
    """How hard the CPU compiler tries."""

    LEAST = 0  # unless the work is large
    OPTIMISED = 1
    USUAL = 2  # for a density, whose values must be those that `jax.jit` gives


class Kernel:
    """A jaxpr, compiled at most once."""

    def __init__(self, jaxpr: Jaxpr, name: str, effort: Effort) -> None:
        if jaxprs.work(jaxpr.eqns) > _WORTH_OPTIMISING:
            effort = max(effort, Effort.OPTIMISED)

        def function(*inputs: Any) -> list[Any]:
            return [_strongly_typed(x) for x in jaxprs.run(jaxpr, *inputs)]

        function.__name__ = name
        self._jitted = jax.jit(function, compiler_options=_options(effort))
        self._inputs = [jaxprs.shape_of(var.aval) for var in jaxpr.invars]
        self._compiling: Future | None = None

    def prepare(self) -> None:
        if self._compiling is None:
            # Lowering stays in this thread, where the user's JAX settings hold.
            lowered = self._jitted.lower(*self._inputs)
            self._compiling = _pool(os.getpid()).submit(lowered.compile)

    def __call__(self, *inputs: Any) -> list[Any]:
        if self._compiling is not None:
            self._compiling.result()
        return self._jitted(*inputs)


@contextlib.contextmanager
def on_one_core(wanted: bool) -> Iterator[None]:
    """Say whether the kernels made here must not share an operation between CPU cores."""
    token = _on_one_core.set(wanted)
    try:
        yield
    finally:
        _on_one_core.reset(token)


def cut(jaxpr: Jaxpr, groups: Sequence[Sequence[JaxprEqn]]) -> list[Jaxpr]:
    """Consecutive groups of a jaxpr's equations, each giving only what is read after it."""
    parts, needed = [], set(jaxprs.variables(jaxpr.outvars))
    for eqns in reversed(groups):
        made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
        read = dict.fromkeys(var for eqn in eqns for var in jaxprs.variables(eqn.invars))
        inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
        parts.append(jaxprs.part(jaxpr, eqns, inputs, outputs))
        needed.update(inputs)
    return parts[::-1]


def _strongly_typed(x: Any) -> Any:
    """Or a stage would be compiled again when a loop hands it the other kind."""
    return lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x


def _options(effort: Effort) -> dict[str, Any] | None:
    if platform.current().remote:
        return None
    if effort == Effort.USUAL:
        wide = {"xla_cpu_prefer_vector_width": 512}  # XLA stops at 256 bits unless asked
        unshared = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        return wide | unshared if _on_one_core.get() else wide
    options = {"xla_backend_optimization_level": int(effort)} | _quick_options()
    if effort == Effort.LEAST:  # it makes two or three kernels of each sum, for speed
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


def lane_options(long: bool) -> dict[str, Any] | None:
    """For a whole run that has a CPU core to itself, while other runs have the others.

    Unless the work is `long`, it is compiled in half the time, to code that can be slower.
    """
    with on_one_core(True):
        options = _options(Effort.USUAL)
    if options is None:
        return None
    options["xla_cpu_multi_thread_eigen"] = False
    quick = {name: x for name, x in _quick_options().items() if "split_count" not in name}
    if long:
        return options | {name: x for name, x in quick.items() if "emitters" not in name}
    options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    return options | quick | {"xla_backend_optimization_level": 1}


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
        "xla_cpu_experimental_ynn_fusion_type": "",  # slow to set up, for arrays this small
        "xla_cpu_parallel_codegen_split_count": 1,  # stages already compile side by side
    }
    nothing = jax.jit(lambda: None).lower()
    while options:
        try:
            nothing.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return options


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "jaxrs-compile")
