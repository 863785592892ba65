"""Run one traced function on many data sets, in chunks of a fixed size.

On a CPU, each core takes its own chunk and runs it with `lax.map`, so that the data sets need not
run in lockstep with the slowest. An accelerator runs a chunk with `vmap`.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrs.compiler import jaxprs, platform
from jaxrs.compiler.options import for_data_sets
from jaxrs.core.arrays import power_of_two
from jaxrs.drawing.ahead import with_settings
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.density import GRADIENT_MEMORY
from jaxrs.runtime.jit import density_code, num_workers
from jaxrs.runtime.placement import spread, uploaded
from jaxrs.runtime.program import Program

# The most data sets in one device's chunk, on a CPU and on an accelerator.
_CPU_CHUNK, _VMAP_CHUNK = 4, 1024


class _Code(NamedTuple):
    """An entry of the cache of compiled code: the jitted function, and the size of its jaxpr."""

    run: Any
    size: int


def chunk_size(program: Program, count: int) -> int:
    """Return how many of a device's `count` data sets to put in one chunk, as a power of two.

    Under `vmap` the data sets share the memory for evaluating the density, so each evaluates fewer
    points at a time. The chunk must leave room for one gradient for each data set.
    """
    if not platform.current().remote:
        return _CPU_CHUNK
    fitting = platform.current().chunk_numbers // (GRADIENT_MEMORY * program.footprint)
    return min(_VMAP_CHUNK, 2 ** (count - 1).bit_length(), power_of_two(fitting))


def in_chunks(
    one: Closure,
    shared: Any,
    own: list[np.ndarray],
    indices: np.ndarray,
    mesh: Mesh | None,
    size: int,
    long: bool,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Call `one((shared, index, rows))` for each index, and yield `(indices, results)` by chunk.

    Args:
        one: the function for a single data set.
        shared: the inputs that are the same for every data set.
        own: arrays with the data sets on their first axis. `rows` has one row of each.
        indices: the data sets to run.
        mesh: the devices that share each chunk, or None.
        size: the most data sets in one device's chunk.
        long: whether there is enough work to repay a slower, optimising compilation.
    """
    together = platform.current().remote
    devices = mesh.size if mesh else 1
    if together:  # The sampler's own arrays must fit in memory too.
        fitting = platform.current().chunk_numbers // jaxprs.footprint(one.code.jaxpr.eqns)
        size = min(size, power_of_two(fitting))
    size *= devices
    key = _jitted, one.code, platform.current(), mesh, long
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
    yield run(first)  # The first chunk runs alone, because it compiles the code.
    pool = ThreadPoolExecutor(1 if together or mesh else num_workers(), "jaxrs-many")
    try:
        yield from pool.map(with_settings(run), rest)
    finally:
        pool.shutdown(cancel_futures=True)


def _jitted(together: bool, mesh: Mesh | None, long: bool) -> Any:
    """Jit a function that runs one chunk, with `vmap` if `together` and otherwise with `lax.map`.

    If there is a mesh, the chunk's data sets are sharded over it.
    """

    def _chunk(one: Closure, shared: Any, rows: Any) -> Any:
        def run_one(row: tuple[Array, Any]) -> Any:
            return one((shared, *row))

        found = jax.vmap(run_one)(rows) if together else lax.map(run_one, rows)
        # Every host needs to see the status of every data set.
        return lax.all_gather(found, mesh.axis_names, tiled=True) if mesh else found

    if mesh:
        same = PartitionSpec()
        in_specs: Any = same, same, PartitionSpec(mesh.axis_names)
        _chunk = jax.shard_map(
            _chunk, mesh=mesh, in_specs=in_specs, out_specs=same, check_vma=False
        )
    return jax.jit(_chunk, compiler_options=for_data_sets(long))
