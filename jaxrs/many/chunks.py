"""Run one traced function for many data sets, a chunk of them at a time.

Each CPU core has a chunk of its own, and runs it with `lax.map`, so that no data set waits for a
slower one. An accelerator runs a chunk with `vmap`.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.options import for_data_sets
from jaxrs.drawing.ahead import num_workers, with_settings
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.density import GRADIENT_MEMORY
from jaxrs.runtime.jit import density_code
from jaxrs.runtime.placement import spread, uploaded
from jaxrs.runtime.program import Program

_CPU_CHUNK, _VMAP_CHUNK = 4, 1024  # the most data sets in one device's chunk


class _Code(NamedTuple):
    run: Any
    size: int


def chunk_size(program: Program, count: int) -> int:
    """How many of a device's `count` data sets go in one chunk: a power of two.

    Under `vmap` they share the memory for the density, so each evaluates fewer points at a time.
    There must be room for one gradient each.
    """
    if not platform.current().remote:
        return _CPU_CHUNK
    fitting = platform.current().chunk_numbers // (GRADIENT_MEMORY * program.footprint)
    return min(_VMAP_CHUNK, 2 ** (count - 1).bit_length(), _power_of_two(fitting))


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 0)


def in_chunks(
    one: Closure,
    shared: Any,
    own: list[np.ndarray],
    indices: np.ndarray,
    mesh: Mesh | None,
    size: int,
    long: bool,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Call `one((shared, index, rows))` for each index. Yields chunks of indices with results."""
    together, devices = platform.current().remote, mesh.size if mesh else 1
    if together:  # the sampler's own arrays must fit too
        fitting = platform.current().chunk_numbers // jaxprs.footprint(one.code.jaxpr.eqns)
        size = min(size, _power_of_two(fitting))
    size *= devices
    key = _chunk, one.code, platform.current(), mesh, long
    if (code := density_code.get(key)) is None:
        code = _Code(_jitted(together, mesh, long), jaxprs.size(one.code.jaxpr))
        density_code.put(key, code)
    one, shared = spread(mesh, (one, shared), False) if mesh else uploaded((one, shared))

    def run(chunk: np.ndarray) -> tuple[np.ndarray, Any]:
        padded = np.resize(chunk, size)
        rows = padded, [array[padded] for array in own]
        found = jax.device_get(code.run(one, shared, spread(mesh, rows) if mesh else rows))
        return chunk, jax.tree.map(lambda rows: rows[: len(chunk)], found)

    first, *rest = np.split(indices, range(size, len(indices), size))
    yield run(first)  # which compiles
    workers = 1 if together or mesh else num_workers()
    pool = ThreadPoolExecutor(workers, "jaxrs-many")
    try:
        yield from pool.map(with_settings(run), rest)
    finally:
        pool.shutdown(cancel_futures=True)


def _chunk(together: bool, one: Closure, shared: Any, rows: Any) -> Any:
    def run_one(row: tuple[Array, Any]) -> Any:
        return one((shared, *row))

    return jax.vmap(run_one)(rows) if together else lax.map(run_one, rows)


def _jitted(together: bool, mesh: Mesh | None, long: bool) -> Any:
    chunk: Any = functools.partial(_chunk, together)
    if mesh is None:
        return jax.jit(chunk, compiler_options=for_data_sets(long))
    same, sharded = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs: Any = {"in_specs": (same, same, sharded), "out_specs": same}

    def gathered(*inputs: Any) -> Any:  # so that every host sees every data set's status
        return lax.all_gather(chunk(*inputs), mesh.axis_names, tiled=True)

    whole = jax.shard_map(gathered, mesh=mesh, check_vma=False, **specs)
    return jax.jit(whole, compiler_options=for_data_sets(long))
