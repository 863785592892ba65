"""Trace a user's log density once, and again only if it has changed.

`jax.jit` keys its cache on the function object, so a density that reads a global variable would go
on using the old value after that variable is rebound, and the draws would be silently wrong. Here
the numbers and arrays a function can reach are recorded with its trace and compared on every call.
"""

import collections
import contextlib
import dis
import functools
import gc
import numbers
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.core.target import Program

_CACHE_SIZE = 128
_MAX_DEPTH = 4
_MAX_ITEMS = 256


class _Entry(NamedTuple):
    function: Any  # held so that its id is not reused
    snapshot: list[Any]
    held: list[Any]  # likewise for the ids in the snapshot
    program: Program
    constants: list[Any]


_cache: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def trace(
    logdensity_fn: Callable[..., Any], point: jax.ShapeDtypeStruct, args: tuple[Any, ...]
) -> tuple[Program, list[Any]]:
    """The density's program and the arrays it closes over."""
    leaves, structure = jax.tree.flatten(args)
    # `obj.method` is a new object each time it is written.
    is_method = isinstance(logdensity_fn, types.MethodType)
    parts = (logdensity_fn.__self__, logdensity_fn.__func__) if is_method else (logdensity_fn,)  # type: ignore[attr-defined]
    signature = tuple((leaf.shape, leaf.dtype) for leaf in (point, *leaves))
    name = (tuple(map(id, parts)), structure, signature)

    entry = _cache.get(name)
    if entry is None or entry.snapshot != _snapshot(logdensity_fn, []):
        if entry is not None:
            gc.collect()  # JAX reuses its conversion of a NumPy array for as long as that lives
        program, constants = _trace(logdensity_fn, point, args)
        if any(isinstance(constant, jax.core.Tracer) for constant in constants):
            return program, constants
        held: list[Any] = []
        entry = _Entry(logdensity_fn, _snapshot(logdensity_fn, held), held, program, constants)
    with _lock:
        _cache[name] = entry
        _cache.move_to_end(name)
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return entry.program, entry.constants


def _trace(
    logdensity_fn: Callable[..., Any], point: jax.ShapeDtypeStruct, args: tuple[Any, ...]
) -> tuple[Program, list[Any]]:
    def scalar_density(x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        value = logdensity_fn(x, *args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | numbers.Real):
            raise TypeError(
                f"logdensity_fn must return one number, but returned {type(value).__name__}."
            )
        value = jnp.asarray(value)
        if value.size != 1:
            raise ValueError(
                f"logdensity_fn must return a scalar for one point of shape {point.shape}, but "
                f"returned shape {value.shape}. Sum the terms, or check `dim` and the bounds."
            )
        if value.dtype == bool or jnp.iscomplexobj(value):
            raise TypeError(
                f"logdensity_fn must return a real log density, but returned {value.dtype}. For a "
                "region, write jnp.where(inside, 0.0, -jnp.inf)."
            )
        return value.reshape(()).astype(point.dtype)

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), args)
    try:
        closed = jax.make_jaxpr(scalar_density)(point, shapes)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "logdensity_fn cannot be traced by JAX. Write it with jax.numpy in place of NumPy, "
            "SciPy and math, and with jnp.where in place of `if`; or wrap it in jaxrs.from_numpy. "
            "`args` are traced too: close over any value that must stay a Python number."
        ) from error
    except (IndexError, TypeError) as error:
        if point.shape == ():
            error.add_note("x is a scalar here. Pass `dim` or vector bounds if it is a vector.")
        raise
    # Copies, which the user cannot change and which do not keep JAX's own conversions alive.
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    jaxpr: Any = closed.jaxpr
    if hasattr(jaxpr, "with_consts"):  # newer JAX keeps them in the jaxpr too
        jaxpr = jaxpr.with_consts(constants)
    return Program(jaxpr, point.shape, jax.tree.structure(args)), constants


def _snapshot(value: Any, held: list[Any], depth: int = _MAX_DEPTH) -> list[Any]:
    """A record of the numbers and arrays that `value` can reach, to compare with `==`."""
    if isinstance(value, numbers.Number | str | None):
        return [repr(value)]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        content = np.ascontiguousarray(value).ravel().view("B")
        return [value.shape, value.dtype, zlib.crc32(content.data)]
    if isinstance(value, dict | list | tuple):
        items = list(value.values()) if isinstance(value, dict) else value
        return [_snapshot(item, held, depth - 1) for item in items[:_MAX_ITEMS] if depth]
    if isinstance(value, types.MethodType):
        return _snapshot((value.__self__, value.__func__), held, depth + 1)
    held.append(value)
    return [id(value), *(_snapshot(part, held, depth - 1) for part in _parts(value) if depth)]


def _parts(value: Any) -> Iterator[Any]:
    """What a function or an object reads when it is called."""
    if isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.FunctionType):
        read, written = _names(value.__code__)
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        for name in read:
            if name in cells and name not in written:
                with contextlib.suppress(ValueError):  # a cell that is not yet filled
                    yield cells[name].cell_contents
            elif name in value.__globals__ and name not in written:
                yield value.__globals__[name]
    elif not isinstance(value, types.ModuleType | type | jax.Array):
        yield from list(getattr(value, "__dict__", {}).values())[:_MAX_ITEMS]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The outer variables that code reads, and those it writes, such as a call counter."""
    read, written = set(code.co_freevars), set[str]()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
        elif isinstance(instruction.argval, types.CodeType):
            read.update(_names(instruction.argval)[0])
    return tuple(sorted(read)), frozenset(written)
