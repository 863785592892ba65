"""Count what a call would ask of a GPU: launches, blocking reads, uploads, and sizes of batches.

    python -m bench.traffic CASE

A virtual CPU device is given the GPU's description. Nothing is timed. Counting changes JAX and
NumPy for the whole process, so `counting` is only for a process of its own.
"""

import collections
import contextlib
import ctypes
import functools
import json
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from bench.timing import Row, row

WIDE, MOST_READS = 1024, 200  # points in a batch, and reads in a call
WORK = {
    "2-D": "100,000 clutter-2d draws",
    "10-D": "10,000 draws from a 10-D logistic regression",
    "lanes": "1,000 flares",
}
_READERS = "__array__ __bool__ __float__ __index__ __int__ item tolist".split()
_BUFFER_SLOT = 20 * ctypes.sizeof(ctypes.c_void_p)  # where CPython keeps a type's `tp_as_buffer`


@contextlib.contextmanager
def standing_in(description: Any) -> Iterator[list[Any]]:
    """Give the last two of four CPU devices a description, and work on the first of them."""
    from jaxrs.compiler import platform

    devices = jax.devices()[2:]

    def describe(device: Any) -> Any:
        return description if device in devices else platform.CPU

    with mock.patch.object(platform, "describe", describe), jax.default_device(devices[0]):
        yield devices


def counting(device: Any) -> collections.Counter:
    """Begin to count the traffic of one device. Call it before jaxrs is imported."""
    counts: collections.Counter = collections.Counter()
    _count_reads(device, counts)
    _count_calls(device, counts)
    _count_evaluations(device, counts)
    return counts


def _is_on(device: Any, leaf: Any) -> bool:
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return concrete and leaf.sharding.device_set == {device}


def _count_reads(device: Any, counts: collections.Counter) -> None:
    """Once for each array, since JAX keeps what it has fetched."""
    kind, fetched = type(jnp.zeros(())), weakref.WeakValueDictionary()

    def noting(reader: Callable) -> Callable:
        def read(array: Any, *args: Any, **kwargs: Any) -> Any:
            if _is_on(device, array) and id(array) not in fetched:
                fetched[id(array)] = array
                counts["reads"] += 1
            return reader(array, *args, **kwargs)

        return read

    for name in _READERS:
        setattr(kind, name, noting(getattr(kind, name)))
    # NumPy would look straight into a CPU array's memory, unseen.
    ctypes.c_void_p.from_address(id(kind) + _BUFFER_SLOT).value = None
    np.isnan(jax.device_put(np.zeros(2), device))
    assert counts.pop("reads") == 1


def _count_calls(device: Any, counts: collections.Counter) -> None:
    jit, device_put = jax.jit, jax.device_put

    def note(launches: int, inputs: Any) -> None:
        arrays = [x for x in jax.tree.leaves(inputs) if hasattr(x, "dtype")]
        if any(isinstance(x, jax.core.Tracer) for x in arrays):
            return
        if jax.config.jax_default_device == device:
            counts["launches"] += launches
            counts["uploads"] += sum(not _is_on(device, x) for x in arrays)
        elif launches:
            counts["reads"] += sum(_is_on(device, x) for x in arrays)

    def counted_jit(function: Callable, **options: Any) -> Callable:
        jitted = jit(function, **options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            results = jitted(*args, **kwargs)
            if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(results)):
                note(1, (args, kwargs))
            return results

        call.trace, call.lower = jitted.trace, jitted.lower
        return call

    jax.jit = counted_jit
    jax.device_put = lambda tree, *rest: note(0, tree) or device_put(tree, *rest)


def _count_evaluations(device: Any, counts: collections.Counter) -> None:
    from jaxrs.runtime import evaluation

    @jax.custom_batching.custom_vmap
    def tally(points: jax.Array) -> jax.Array:
        size = points.size
        jax.debug.callback(lambda: counts.update({"wide" if size >= WIDE else "narrow": size}))
        return points

    tally.def_vmap(lambda _, batched, rows: (tally(rows), *batched))
    in_batches = evaluation.in_batches

    def tallied(function: Callable, inputs: Any, count: Any, width: int, axis: int = -1) -> Any:
        def on_batch(batch: Any) -> Any:
            if jax.config.jax_default_device == device:
                tally(jnp.moveaxis(jax.tree.leaves(batch)[0], axis, 0)[:, 0])
            return function(batch)

        return in_batches(on_batch, inputs, count, width, axis)

    evaluation.in_batches = tallied


def cases() -> dict[str, Callable[[], Any]]:
    import jaxrs
    from bench import lanes

    key, rng = jax.random.key(0), np.random.default_rng(0)

    def regression(rows: int) -> Callable[[], Any]:
        x = rng.normal(size=(rows, 10))
        y = rng.random(rows) < 1 / (1 + np.exp(-x @ rng.normal(size=10) / 3))

        def posterior(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
            return jax.nn.log_sigmoid(jnp.where(y, 1, -1) * (x @ w)).sum() - w @ w / 2

        return lambda: jaxrs.sample(key, posterior, 10_000, dim=10, args=(x, y))

    flare, curves = lanes.problem("flare", 1000)
    return {
        "2-D": lambda: jaxrs.sample(key, jaxrs.densities.clutter, 100_000, dim=2),
        "10-D": regression(1000),
        "lanes": lambda: jaxrs.sample_many(key, flare, 1000, dim=5, args=curves),
    }


def traffic() -> Iterator[Row]:
    from bench import fresh

    for name, work in WORK.items():
        found = fresh.output_of(["bench.traffic", name])
        detail = "{launches} launches, {reads} reads, {uploads} uploads; {wide:.1%} in wide batches"
        ratio = found["reads"] / MOST_READS
        work = f"blocking reads as on a GPU, {work}"
        yield row(work, str(MOST_READS), ratio, detail.format(**found))


def main(name: str) -> None:
    jax.config.update("jax_num_cpu_devices", 4)
    counts = counting(jax.devices()[2])
    from jaxrs.compiler import platform

    with standing_in(platform.GPU):
        call = cases()[name]
        counts.clear()
        result = jax.block_until_ready(call())
        jax.effects_barrier()
    found = {what: counts[what] for what in ("launches", "reads", "uploads")}
    there, evaluations = counts["wide"] + counts["narrow"], int(result.check().num_evals.sum())
    print(json.dumps(found | {"wide": counts["wide"] / there, "there": there / evaluations}))


if __name__ == "__main__":
    main(*sys.argv[1:])
