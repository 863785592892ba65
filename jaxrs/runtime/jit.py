"""A version of `jax.jit` with a bounded cache of executables, which can compile in advance.

Leaves of the arguments that are not arrays are static. A rehearsal is a dry run of an algorithm
that starts to compile the functions that it will call: see `rehearse`.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrs.compiler import jaxprs, options, platform
from jaxrs.compiler.cache import CodeCache
from jaxrs.core.pytree import is_traced
from jaxrs.runtime.density import Density
from jaxrs.runtime.placement import on_one_mesh, uploaded
from jaxrs.runtime.program import reraising

T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)
# The work, in array elements, that unoptimised code does in about the time that optimising it would
# take.
_WORTH_OPTIMISING = 1e8
_MAX_WORKERS = 8

# Code that holds a density has its own cache, so that a series of new densities cannot evict the
# code that they all share. The capacities are in equations.
shared_code, density_code = CodeCache(60_000), CodeCache(40_000)
# True while `jit` traces a function.
tracing = contextvars.ContextVar("tracing", default=False)
# True inside `rehearse`.
rehearsing = contextvars.ContextVar("rehearsing", default=False)


@dataclasses.dataclass
class _Code:
    """A cache entry: a jitted function for one structure of arguments."""

    run: Any  # the jitted function, which takes a list of arrays for each argument
    results: Any  # the shapes and dtypes of its results
    size: int  # in equations
    on_host: bool  # whether it calls back to Python
    forwards: bool  # whether any result is `_Unchanged`
    compiling: Future | None = None  # the background compilation, if a rehearsal started one


@jax.tree_util.register_static
class _Unchanged(int):
    """The index of an input array, returned in place of that array so that XLA does not copy it."""


def jit(
    function: Callable[..., T],
    *,
    calls: float | None = None,
    donate: bool = False,
    exact: bool = True,
) -> Callable[..., T]:
    """Compile a function once for each structure of its arguments, including any density's code.

    Args:
        calls: about how many times a run calls the function. On a CPU, it is compiled unoptimised
            if those calls are too little work to repay optimising it. Inside another jitted
            function it is a plain call. With None, it is always jitted, with XLA's default options.
        donate: whether it may overwrite the buffers of its first argument.
        exact: whether a function that holds a density is always fully optimised, so that the
            density has the values that `jax.jit` would give it.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if calls and tracing.get():
            return function(*args)
        code, arrays = _find(function, args, calls, donate, exact)
        if rehearsing.get() and not tracing.get():
            if code.compiling is None:  # lower in this thread, which has the user's settings
                code.compiling = _pool(os.getpid()).submit(code.run.lower(*arrays).compile)
            results = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), code.results)
        else:
            if platform.current().remote and not any(isinstance(arg, Mesh) for arg in args):
                arrays = uploaded(arrays)
            results = _run(code, arrays)
        if not code.forwards:
            return results
        given = jax.tree.leaves(arrays)
        return jax.tree.map(
            lambda x: given[x] if _is_unchanged(x) else x, results, is_leaf=_is_unchanged
        )

    return call


def _run(code: _Code, arrays: list[Any]) -> Any:
    if code.compiling:
        code.compiling.result()
    if code.on_host and not is_traced(arrays):
        with reraising():
            return jax.block_until_ready(code.run(*arrays))
    return code.run(*arrays)


def rehearse(function: Callable[..., Any], *args: Any) -> None:
    """Start to compile, in background threads, the jitted functions that `function` will call.

    `function` is run once. Each jitted function returns zeros in place of the arrays that it would
    compute, and each loop makes one iteration.
    """
    token = rehearsing.set(True)
    try:
        with without_collection(), np.errstate(all="ignore"):
            function(*args)
    finally:
        rehearsing.reset(token)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector.

    Tracing creates many long-lived objects, and collection would take a tenth of a first call.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _find(
    function: Callable[..., Any], args: tuple, calls: float | None, donate: bool, exact: bool
) -> tuple[_Code, list[Any]]:
    """Return the cached or newly traced code for these arguments, and each argument's arrays."""
    flat = [jax.tree.flatten(arg) for arg in args]
    arrays = [[x for x in leaves if isinstance(x, _ARRAYS)] for leaves, _ in flat]
    forms = tuple((tree, tuple(map(_type_or_value, leaves))) for leaves, tree in flat)
    settings = jax.config.jax_enable_x64, jax.sharding.get_abstract_mesh(), platform.current()  # type: ignore[attr-defined]
    traced = is_traced(arrays)
    key = function, calls, donate, exact, forms, traced, settings, platform.device()
    if code := shared_code.get(key) or density_code.get(key):
        return code, arrays
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Density))
    programs = [node.program for node in nodes if isinstance(node, Density)]

    def on_arrays(*arrays: list[Any]) -> Any:
        token = tracing.set(True)
        try:
            results = function(*map(_rebuild, forms, arrays))
        finally:
            tracing.reset(token)
        given = jax.tree.leaves(arrays) if calls and not traced else []
        indices = {id(x): _Unchanged(index) for index, x in enumerate(given)}
        return jax.tree.map(lambda x: indices.get(id(x), _strongly_typed(x)), results)

    explicit = any(isinstance(arg, Mesh) for arg in args) or any(p.names_mesh for p in programs)
    placed = on_one_mesh(on_arrays, explicit)
    placed.__name__ = function.__name__.lstrip("_")
    jitted = functools.partial(jax.jit, placed, donate_argnums=(0,) if donate else ())
    program, chosen = jitted().trace(*arrays), None
    if calls and not traced:
        optimised = calls * jaxprs.work(program.jaxpr.eqns) > _WORTH_OPTIMISING
        fully = programs and (exact or optimised)
        chosen = options.for_density() if fully else options.for_phase(optimised)
    code = _Code(
        run=jitted(compiler_options=chosen),
        results=program.out_info,
        size=jaxprs.size(program.jaxpr),
        on_host=any(program.on_host for program in programs),
        forwards=any(map(_is_unchanged, jax.tree.leaves(program.out_info, _is_unchanged))),
    )
    (density_code if programs or calls is None else shared_code).put(key, code)
    return code, arrays


def _is_unchanged(node: Any) -> bool:
    return type(node) is _Unchanged


def _type_or_value(leaf: Any) -> Any:
    """Return a leaf's cache key: a tuple for an array's type, or else the leaf, never a tuple."""
    if isinstance(leaf, jax.core.Tracer):
        return (jax.typeof(leaf),)
    return (leaf.shape, leaf.dtype) if isinstance(leaf, _ARRAYS) else leaf


def _rebuild(form: tuple[Any, tuple], arrays: list[Any]) -> Any:
    """Reassemble an argument from its cache key and its arrays."""
    (tree, leaves), rest = form, iter(arrays)
    return tree.unflatten(next(rest) if isinstance(x, tuple) else x for x in leaves)


def _strongly_typed(x: Any) -> Any:
    """Remove a weak type, which would cause recompilation when a loop passes the result back."""
    aval = jax.typeof(x)
    return jax.lax.convert_element_type(x, aval.dtype) if aval.weak_type else x


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads that compile. The process id is the cache key, so a fork gets its own."""
    return ThreadPoolExecutor(num_workers(), "jaxrs-compile")


def num_workers() -> int:
    """Return the number of threads for a pool that keeps the CPU's cores busy."""
    return min(os.cpu_count() or 1, _MAX_WORKERS)
