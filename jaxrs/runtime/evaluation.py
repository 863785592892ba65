"""Evaluate a density at selected points of a batch, inside a trace or in an eager call.

A quantity is what is computed at each point, such as the log density or its gradient.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.core.arrays import power_of_two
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
    flagged = np.ndim(wanted) > 0
    if tracing.get() or is_traced((density, points, wanted)):
        return (_flagged if flagged else _first)(density, quantity, points, wanted)
    if not flagged and points.shape[1] == _capacity(density, quantity):
        return _on_device(density, quantity, points, int(wanted))
    flags = np.asarray(wanted) if flagged else np.arange(points.shape[1]) < int(wanted)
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
    over = functools.partial(density.over, quantity)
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
    running = jnp.cumsum(flags, dtype=jnp.int32)
    places = jnp.where(flags, running - 1, len(flags))  # the others are out of range
    slots = jnp.zeros_like(points).at[:, places]
    packed = slots.set(points, mode="drop", wrap_negative_indices=False)
    values = _first(density, quantity, packed, running[-1])
    return values.at[..., places].get(mode="fill", fill_value=-np.inf, wrap_negative_indices=False)


_compiled_all = jit(Density.over, calls=1)
_rolled = jit(jnp.roll)


def _first_eagerly(density: Density, quantity: Quantity, points: Any, count: int) -> Array:
    """`_first`, compiled with the options that suit the quantity.

    A quantity other than the value and the gradient, such as the check of rounding error, is needed
    at only a few points.
    """
    calls = 30 if quantity is Density.gradient else 1
    compiled = jit(_first, calls=calls, exact=quantity is Density.at)
    return compiled(density, quantity, points, np.int32(count))


def _capacity(density: Density, quantity: Quantity) -> int:
    """Return the buffer size for which an eager call compiles a quantity, or 0 for a callback."""
    if density.program.on_host:
        return 0
    return platform.current().buffer if quantity is Density.at else platform.current().batch_width


def _in_calls(density: Density, quantity: Quantity, points: np.ndarray) -> np.ndarray:
    """Evaluate every column of a NumPy array, in as many compiled calls as that needs."""
    capacity, (rows, count), first = _capacity(density, quantity), points.shape, 0
    parts: list[np.ndarray] = []
    if not capacity and (rehearsing.get() or not count):
        return np.zeros(count, points.dtype)
    while first < count or not parts:
        if capacity:
            size = min(count - first, capacity)
            buffer = np.zeros((rows, capacity), points.dtype)
            buffer[:, :size] = points[:, first : first + size]
            found = _on_device(density, quantity, buffer, size)
        else:
            size = min(count - first, density.chunk)
            size &= -1 << max(size.bit_length() - _SIZE_BITS, 0)
            found = _compiled_all(density, quantity, points[:, first : first + size])
        parts.append(np.asarray(found)[..., :size])
        first += size
    return np.concatenate(parts, -1)


def _on_device(density: Density, quantity: Quantity, points: Any, count: int) -> Any:
    """Evaluate the first `count` points of a full-size buffer, without copying it to the host.

    Each compiled call takes a few tenths of a second at most, so that Ctrl-C stays responsive. If
    that takes several calls, their values are joined on the host.
    """
    stride = power_of_two(platform.current().work_per_call // (2 * max(density.program.work, 1)))
    values: Any = _first_eagerly(density, quantity, points, min(count, stride))
    for first in range(stride, count, stride):
        rest = _rolled(points, np.int32(-first), 1)
        more = np.asarray(_first_eagerly(density, quantity, rest, min(count - first, stride)))
        values = np.concatenate([np.asarray(values)[..., :first], more[..., :-first]], -1)
    return values
