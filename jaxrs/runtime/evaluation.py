"""Evaluate a density at some of a batch of points, inside a trace or from the host."""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.core.arrays import take
from jaxrs.core.pytree import is_traced
from jaxrs.runtime.batches import in_batches
from jaxrs.runtime.density import Density, Quantity
from jaxrs.runtime.jit import jit, rehearsing, tracing
from jaxrs.runtime.placement import uploaded

_WORTH_A_TRIP = 2**23  # less work, some milliseconds of a CPU's, is not sent to an accelerator
_SIZE_BITS = 6  # a callback's batch size has so many significant bits, which keeps shapes few

_home: contextvars.ContextVar[Any] = contextvars.ContextVar("home", default=None)
_host_copies: weakref.WeakKeyDictionary[Density, Density] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def from_the_host() -> Iterator[None]:
    """Work on the host's CPU, and send the device only evaluations that are worth the trip."""
    token = _home.set(platform.device())
    try:
        with platform.working_on(platform.host()):
            yield
    finally:
        _home.reset(token)


def evaluate(density: Density, quantity: Quantity, points: Any, wanted: Any) -> Any:
    """The quantity at the wanted columns of `points`, on its last axis, and -inf at the others.

    `wanted` is a flag for each point, or the number of leading points.
    """
    if tracing.get() or is_traced((density, points, wanted)):
        if np.ndim(wanted) == 0:
            return _first(density, quantity, points, wanted)
        return _flagged(density, quantity, points, wanted)
    if np.ndim(wanted) == 0 and points.shape[1] == _capacity(density, quantity):
        return _in_place(density, quantity, points, wanted)
    flags = np.asarray(wanted) if np.ndim(wanted) else np.arange(points.shape[1]) < int(wanted)
    chosen = np.asarray(points)[:, flags]
    home = _home.get() or platform.device()
    if home != platform.device() and chosen.shape[1] * density.program.work < _WORTH_A_TRIP:
        if density not in _host_copies:
            _host_copies[density] = uploaded(density)
        density, home = _host_copies[density], platform.device()
    with platform.working_on(home):
        found = _in_calls(density, quantity, chosen)
    values = np.full((*found.shape[:-1], len(flags)), -np.inf, found.dtype)
    values[..., flags] = found
    return values


def _first(density: Density, quantity: Quantity, points: Array, count: Any) -> Array:
    def over(batch: Array) -> Array:
        return density.over(quantity, batch)

    size, width = points.shape[1], density.batch_width(quantity)
    if isinstance(count, int) and count == size <= density.chunk and quantity is Density.at:
        width = size
    if not density.program.on_host or (isinstance(count, int) and count % width == 0):
        return in_batches(over, points, count, width)
    # A callback must see no padding, so it gets what is left over one point at a time.
    whole = count // width * width if size > width else count // size * size
    rest = in_batches(over, jnp.roll(points, -whole, 1), count - whole, 1)
    values = in_batches(over, points, whole, width)
    return jnp.where(jnp.arange(size) < whole, values, jnp.roll(rest, whole, -1))


def _flagged(density: Density, quantity: Quantity, points: Array, flags: Array) -> Array:
    """Move the wanted points to the front, so that the others cost nothing."""
    rank = jnp.cumsum(flags, dtype=jnp.int32) - 1
    places = jnp.where(flags, rank, len(flags))
    packed = jnp.zeros_like(points).at[:, places].set(points, mode="drop")
    values = _first(density, quantity, packed, rank[-1] + 1)
    return jnp.where(flags, take(values, (..., jnp.maximum(rank, 0))), -jnp.inf)


_compiled_first, _compiled_all = jit(_first, calls=1), jit(Density.over, calls=1)
_compiled_gradient = jit(_first, calls=30, exact=False)
_compiled_other = jit(_first, calls=1, exact=False)  # such as a second opinion on a few points


def _capacity(density: Density, quantity: Quantity) -> int:
    """The width of the one buffer for which an eager call compiles this quantity."""
    if density.program.on_host:
        return 0
    return platform.current().buffer if quantity is Density.at else platform.current().batch_width


def _stride(density: Density) -> int:
    """The most points for one call, so that Ctrl-C gets through in a few tenths of a second."""
    affordable = platform.current().work_per_turn // (2 * max(density.program.work, 1))
    return 2 ** max(affordable.bit_length() - 1, 0)


def _in_calls(density: Density, quantity: Quantity, points: np.ndarray) -> np.ndarray:
    capacity, (rows, count), first = _capacity(density, quantity), points.shape, 0
    by_quantity: dict[Any, Any] = {
        Density.at: _compiled_first,
        Density.gradient: _compiled_gradient,
    }
    parts: list[np.ndarray] = []
    if not capacity and (rehearsing.get() or not count):
        return np.zeros(count, points.dtype)
    while first < count or not parts:
        if capacity:
            size = min(count - first, capacity, _stride(density))
            buffer = np.zeros((rows, capacity), points.dtype)
            buffer[:, :size] = points[:, first : first + size]
            found = by_quantity.get(quantity, _compiled_other)(
                density, quantity, buffer, np.int32(size)
            )
        else:
            size = min(count - first, density.chunk)
            size &= -1 << max(size.bit_length() - _SIZE_BITS, 0)
            found = _compiled_all(density, quantity, points[:, first : first + size])
        parts.append(np.asarray(found)[..., :size])
        first += size
    return np.concatenate(parts, -1)


def _in_place(density: Density, quantity: Quantity, points: Any, count: Any) -> Array:
    """For a full buffer, which never leaves the device."""
    stride, count = _stride(density), int(count)
    values = _compiled_first(density, quantity, points, np.int32(min(count, stride)))
    for first in map(np.int32, range(stride, count, stride)):
        size = np.int32(min(count - first, stride))
        more = _compiled_first(density, quantity, _shifted(points, first), size)
        values = jax.block_until_ready(_joined(values, more, first))
    return values


@jax.jit
def _shifted(points: Array, first: Array) -> Array:
    return jnp.roll(points, -first, 1)


@jax.jit
def _joined(values: Array, more: Array, first: Array) -> Array:
    return jnp.where(jnp.arange(values.shape[-1]) < first, values, jnp.roll(more, first, -1))
