"""`jax.jit`, with a bounded cache of executables and a way to compile them ahead of need.

Leaves of the arguments that are not arrays are static.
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
# Unoptimised code touches this many numbers in about the time that optimising it would take.
_WORTH_OPTIMISING = 1e8

# Kept apart, so that a run of new densities cannot push out the code that they all share.
shared_code, density_code = CodeCache(60_000), CodeCache(40_000)
tracing = contextvars.ContextVar("tracing", default=False)
rehearsing = contextvars.ContextVar("rehearsing", default=False)


@dataclasses.dataclass
class _Code:
    run: Any
    results: Any  # their shapes
    size: int  # in equations
    on_host: bool  # it calls back to Python
    forwards: bool  # some result is `_Unchanged`
    compiling: Future | None = None


@jax.tree_util.register_static
class _Unchanged(int):
    """In place of a result that is one of the arrays given, which XLA would copy: its index."""


def jit(
    function: Callable[..., T],
    *,
    calls: float | None = None,
    donate: bool = False,
    exact: bool = True,
) -> Callable[..., T]:
    """Compile a function for each structure of its arguments, and so for each density in them.

    Args:
        calls: about how often a run calls it. If that is too little work to repay optimising it
            on a CPU, it is compiled unoptimised. Inside another jitted function it is then
            a plain call. With None it gets XLA's defaults.
        exact: a density in it is always optimised, to give the values that `jax.jit` would.
        donate: let it overwrite its first argument.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if calls and tracing.get():
            return function(*args)
        code, arrays = _find(function, args, calls, donate, exact)
        if rehearsing.get() and not tracing.get():
            if code.compiling is None:  # lowering stays in this thread, with the user's settings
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
    """Begin to compile, on other cores, the jitted functions that this one will call.

    It is run with each of those giving zeros for what it computes, and each loop making one turn.
    """
    token = rehearsing.set(True)
    try:
        with without_collection(), np.errstate(all="ignore"):
            function(*args)
    finally:
        rehearsing.reset(token)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on. Collecting takes a tenth of a first call."""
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
    """The code for these arguments, and the arrays of each."""
    flat = [jax.tree.flatten(arg) for arg in args]
    arrays = [[x for x in leaves if isinstance(x, _ARRAYS)] for leaves, _ in flat]
    forms = tuple((tree, tuple(map(_type_or_value, leaves))) for leaves, tree in flat)
    settings = jax.config.jax_enable_x64, jax.sharding.get_abstract_mesh(), platform.current()  # type: ignore[attr-defined]
    traced = is_traced(arrays)
    key = function, forms, traced, settings, platform.device()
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
    results = program.out_info
    code = _Code(
        run=jitted(compiler_options=chosen),
        results=results,
        size=jaxprs.size(program.jaxpr),
        on_host=any(program.on_host for program in programs),
        forwards=any(map(_is_unchanged, jax.tree.leaves(results, _is_unchanged))),
    )
    (density_code if programs or calls is None else shared_code).put(key, code)
    return code, arrays


def _is_unchanged(node: Any) -> bool:
    return type(node) is _Unchanged


def _type_or_value(leaf: Any) -> Any:
    """A tuple for an array. No other leaf is a tuple."""
    if isinstance(leaf, jax.core.Tracer):
        return (jax.typeof(leaf),)
    return (leaf.shape, leaf.dtype) if isinstance(leaf, _ARRAYS) else leaf


def _rebuild(form: tuple[Any, tuple], arrays: list[Any]) -> Any:
    (tree, leaves), rest = form, iter(arrays)
    return tree.unflatten(next(rest) if isinstance(x, tuple) else x for x in leaves)


def _strongly_typed(x: Any) -> Any:
    """Or a function would be compiled again when a loop hands it the other kind."""
    aval = jax.typeof(x)
    return jax.lax.convert_element_type(x, aval.dtype) if aval.weak_type else x


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "jaxrs-compile")
