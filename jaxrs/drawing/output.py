"""Gather the buffers of an eager run into one array."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrs.compiler import platform
from jaxrs.drawing.fill import Draws, blank
from jaxrs.runtime.jit import jit

_ALIGNMENT = 64  # the alignment, in bytes, that lets JAX use a NumPy array without copying it


def output_for(shape: tuple[int, ...], dtype: DTypeLike) -> "HostOutput | DeviceOutput":
    return (DeviceOutput if platform.current().remote else HostOutput)(shape, dtype)


def adoptable(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate an uninitialised array that is aligned so that JAX can use it on a CPU uncopied."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class HostOutput:
    """An output in NumPy's memory, which needs no compiling and no initialising."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._rows = adoptable(shape, dtype)

    def add(self, buffer: Draws) -> None:
        first, count = int(buffer.first), int(buffer.count)
        self._rows[first:count] = np.asarray(buffer.points)[: count - first]

    def finish(self, count: Array) -> Array:
        """Return the samples, with NaN in every row after the first `count`."""
        self._rows[int(count) :] = np.nan
        return jax.device_put(self._rows, count.sharding if count.committed else None)


class DeviceOutput:
    """An output like `HostOutput` that stays on an accelerator."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._rows = _zeros(shape, dtype)

    def add(self, buffer: Draws) -> None:
        self._rows = _paste(self._rows, buffer)

    def finish(self, count: Array) -> Array:
        return _blank(self._rows, count) if int(count) < len(self._rows) else self._rows


@functools.partial(jit, donate=True)
def _paste(output: Array, buffer: Draws) -> Array:
    """Copy a buffer's draws to their place in the output."""
    rows = min(len(output), len(buffer.points))
    start = jnp.minimum(buffer.first, len(output) - rows)
    shift = buffer.first - start  # positive if the buffer would run past the end of the output
    new = jnp.roll(buffer.points[:rows], shift, 0)
    old = lax.dynamic_slice_in_dim(output, start, rows)
    merged = jnp.where(lax.broadcasted_iota(jnp.int32, old.shape, 0) < shift, old, new)
    return lax.dynamic_update_slice_in_dim(output, merged, start, 0)


_zeros = jit(jnp.zeros)
_blank = jit(blank, donate=True)
