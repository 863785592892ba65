"""Evaluate a density at selected points of a batch, inside a trace or in an eager call.

A quantity is what is computed at each point, such as the log density or its gradient.
"""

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

# The least work, in array elements, that is sent to an accelerator. It takes a CPU some
# milliseconds.
_MIN_ACCELERATOR_WORK = 2**23
# The number of significant bits in a callback's batch size. Few bits mean few shapes to compile.
_SIZE_BITS = 6

# Inside `from_the_host`, the device that was current before it, which gets the large evaluations.
_outer_device: contextvars.ContextVar[Any] = contextvars.ContextVar("home", default=None)
_host_copies: weakref.WeakKeyDictionary[Density, Density] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def from_the_host() -> Iterator[None]:
    """Work on the host's CPU, and send only large evaluations to the accelerator."""
    token = _outer_device.set(platform.device())
    try:
        with platform.working_on(platform.host()):
            yield
    finally:
        _outer_device.reset(token)


def evaluate(density: Density, quantity: Quantity, points: Any, wanted: Any) -> Any:
    """Compute a quantity at the wanted columns of `points`, which has shape `(dim, count)`.

    `wanted` is a flag for each point, or the number of leading points. The result has the points on
    its last axis, and is -inf at those that are not wanted.
    """
    if tracing.get() or is_traced((density, points, wanted)):
        if np.ndim(wanted) == 0:
            return _first(density, quantity, points, wanted)
        return _flagged(density, quantity, points, wanted)
    if np.ndim(wanted) == 0 and points.shape[1] == _capacity(density, quantity):
        return _on_device(density, quantity, points, wanted)
    flags = np.asarray(wanted) if np.ndim(wanted) else np.arange(points.shape[1]) < int(wanted)
    chosen = np.asarray(points)[:, flags]
    home = _outer_device.get() or platform.device()
    if home != platform.device() and chosen.shape[1] * density.program.work < _MIN_ACCELERATOR_WORK:
        if density not in _host_copies:
            _host_copies[density] = uploaded(density)
        density, home = _host_copies[density], platform.device()
    with platform.working_on(home):
        found = _in_calls(density, quantity, chosen)
    values = np.full((*found.shape[:-1], len(flags)), -np.inf, found.dtype)
    values[..., flags] = found
    return values


def _first(density: Density, quantity: Quantity, points: Array, count: Any) -> Array:
    """Evaluate the first `count` points in batches, and give -inf for the rest."""

    def over(batch: Array) -> Array:
        return density.over(quantity, batch)

    size, width = points.shape[1], density.batch_width(quantity)
    if isinstance(count, int) and count == size <= density.chunk and quantity is Density.at:
        width = size
    if not density.program.on_host or (isinstance(count, int) and count % width == 0):
        return in_batches(over, points, count, width)
    # A callback must not be called on padding, so it gets the last partial batch point by point.
    whole = count // width * width if size > width else count // size * size
    rest = in_batches(over, jnp.roll(points, -whole, 1), count - whole, 1)
    values = in_batches(over, points, whole, width)
    return jnp.where(jnp.arange(size) < whole, values, jnp.roll(rest, whole, -1))


def _flagged(density: Density, quantity: Quantity, points: Array, flags: Array) -> Array:
    """Evaluate the flagged points. They are moved to the front, so the others cost nothing."""
    rank = jnp.cumsum(flags, dtype=jnp.int32) - 1
    places = jnp.where(flags, rank, len(flags))
    packed = jnp.zeros_like(points).at[:, places].set(points, mode="drop")
    values = _first(density, quantity, packed, rank[-1] + 1)
    return jnp.where(flags, take(values, (..., jnp.maximum(rank, 0))), -jnp.inf)


_compiled_all = jit(Density.over, calls=1)
_compiled_first: dict[Any, Any] = {
    Density.at: jit(_first, calls=1),
    Density.gradient: jit(_first, calls=30, exact=False),
}
# For other quantities, such as the check of rounding error, which are needed at only a few points.
_compiled_other = jit(_first, calls=1, exact=False)


def _first_eagerly(density: Density, quantity: Quantity, points: Any, count: int) -> Array:
    """`_first`, compiled with the options that suit the quantity."""
    return _compiled_first.get(quantity, _compiled_other)(
        density, quantity, points, np.int32(count)
    )


def _capacity(density: Density, quantity: Quantity) -> int:
    """Return the buffer size for which an eager call compiles a quantity, or 0 for a callback."""
    if density.program.on_host:
        return 0
    return platform.current().buffer if quantity is Density.at else platform.current().batch_width


def _max_points_per_call(density: Density) -> int:
    """Return how many points take a few tenths of a second, so that Ctrl-C stays responsive."""
    affordable = platform.current().work_per_call // (2 * max(density.program.work, 1))
    return 2 ** max(affordable.bit_length() - 1, 0)


def _in_calls(density: Density, quantity: Quantity, points: np.ndarray) -> np.ndarray:
    """Evaluate every column of a NumPy array, in as many compiled calls as that needs."""
    capacity, (rows, count), first = _capacity(density, quantity), points.shape, 0
    parts: list[np.ndarray] = []
    if not capacity and (rehearsing.get() or not count):
        return np.zeros(count, points.dtype)
    while first < count or not parts:
        if capacity:
            size = min(count - first, capacity, _max_points_per_call(density))
            buffer = np.zeros((rows, capacity), points.dtype)
            buffer[:, :size] = points[:, first : first + size]
            found = _first_eagerly(density, quantity, buffer, size)
        else:
            size = min(count - first, density.chunk)
            size &= -1 << max(size.bit_length() - _SIZE_BITS, 0)
            found = _compiled_all(density, quantity, points[:, first : first + size])
        parts.append(np.asarray(found)[..., :size])
        first += size
    return np.concatenate(parts, -1)


def _on_device(density: Density, quantity: Quantity, points: Any, count: Any) -> Array:
    """Evaluate the first `count` points of a full-size buffer, without copying it to the host."""
    stride, count = _max_points_per_call(density), int(count)
    values = _first_eagerly(density, quantity, points, min(count, stride))
    for first in map(np.int32, range(stride, count, stride)):
        size = min(count - int(first), stride)
        more = _first_eagerly(density, quantity, _shifted(points, first), size)
        values = jax.block_until_ready(_joined(values, more, first))
    return values


@jax.jit
def _shifted(points: Array, first: Array) -> Array:
    return jnp.roll(points, -first, 1)


@jax.jit
def _joined(values: Array, more: Array, first: Array) -> Array:
    return jnp.where(jnp.arange(values.shape[-1]) < first, values, jnp.roll(more, first, -1))
