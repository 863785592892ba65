"""Evaluate a NumPy density on a batch of points, directly or through a pool of workers.

A batch of points is a pytree of arrays, each with one row for each point.
"""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxrs.callback.checkpoint import Checkpoint
from jaxrs.runtime.program import note_calls

# The most points in one call of `pool.map`. Some pools return no value until all are ready, and
# those values would be lost if the process were killed.
_POINTS_PER_MAP = 512


@dataclasses.dataclass(eq=False)
class Caller:
    """A callable that evaluates `fn` on a batch of points, and returns a float64 vector.

    The fields are the arguments of `from_numpy`. Only `CachingCaller` uses the checkpoint.
    """

    fn: Callable[..., Any]
    vectorized: bool
    pool: Any = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        self.begin()

    def begin(self) -> None:
        """Reset any state at the start of a run."""

    def __call__(self, points: Any, args: tuple[Any, ...]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *self._stream(points, args)])

    def _stream(self, points: Any, args: tuple[Any, ...]) -> Iterator[np.ndarray]:
        """Yield arrays of values in the order of the points, as they become available."""
        leaves, form = jax.tree.flatten(points)
        call = functools.partial(_called, self.fn, args)
        if self.vectorized:
            yield _checked_values(call(points), len(leaves[0]))
            return
        each = [jax.tree.unflatten(form, row) for row in zip(*leaves, strict=True)]
        for first in range(0, len(each), _POINTS_PER_MAP):
            mapped = map if self.pool is None else self.pool.map
            for value in mapped(call, each[first : first + _POINTS_PER_MAP]):
                yield _checked_values(value, 1)


def _called(fn: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    # The mode search evaluates extreme points, where overflow is harmless.
    with np.errstate(all="ignore"):
        return fn(x, *args)


def _checked_values(values: Any, count: int) -> np.ndarray:
    """Check that `fn` returned `count` values, report the calls, and return a flat array."""
    if (values := np.asarray(values, np.float64)).size != count:
        raise ValueError(
            f"The NumPy density returned shape {values.shape} for {count} points. It "
            "must return one value for each. If it takes one point, pass vectorized=False."
        )
    note_calls(count, 0)
    return values.ravel()


class CachingCaller(Caller):
    """A `Caller` for a slow density, which caches a run's values and uses any checkpoint."""

    def begin(self) -> None:
        # The cached values, keyed by the digest of `args` and then by the bytes of the point.
        self._known: dict[bytes, dict[bytes, float]] = {}
        # The (digest, point) pairs that this run has requested, from which repeats are counted.
        self._asked: set[tuple[bytes, bytes]] = set()

    def __call__(self, points: Any, args: tuple[Any, ...]) -> np.ndarray:
        rows = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(points)]).astype("<f8")
        keys = [row.tobytes() for row in rows]
        digest = _digest(args)
        if digest not in self._known:
            self._known[digest] = self._stored(digest, len(keys[0]), points, args)
        known, asked = self._known[digest], len(self._asked)
        self._asked.update((digest, key) for key in keys)
        # A value from the checkpoint is not a repeat, so a resumed run reports the same cost.
        note_calls(0, len(keys) - (len(self._asked) - asked))
        if new := [key for key in dict.fromkeys(keys) if key not in known]:
            values = itertools.chain.from_iterable(self._stream(_points_of(new, points), args))
            pairs = zip(new, values, strict=True)
            known.update(self.checkpoint.storing(digest, pairs) if self.checkpoint else pairs)
        return np.array([known[key] for key in keys])

    def _stored(self, digest: bytes, size: int, like: Any, args: Any) -> dict[bytes, float]:
        """Return the checkpoint's values for `args`, after checking up to eight against `fn`."""
        if self.checkpoint is None or not (stored := self.checkpoint.read(digest, size)):
            return {}
        ranked = sorted(
            stored, key=lambda key: -stored[key] if math.isfinite(stored[key]) else math.inf
        )
        # Check points at geometrically spaced ranks, starting from the highest value.
        keys = [ranked[rank - 1] for rank in np.unique(np.geomspace(1, len(ranked), 8).astype(int))]
        for key, now in zip(keys, super().__call__(_points_of(keys, like), args), strict=True):
            if not np.isclose(now, stored[key], rtol=1e-9, atol=1e-6, equal_nan=True):
                x = np.frombuffer(key, "<f8")
                raise self.checkpoint.mismatch(f"at {x} it has {stored[key]:.9g}, not {now:.9g}")
        return stored


def _points_of(keys: list[bytes], like: Any) -> Any:
    """Decode cache keys into a batch of points with the structure and dtypes of `like`."""
    rows = np.frombuffer(b"".join(keys), "<f8")
    leaves, form = jax.tree.flatten(like)
    parts = np.split(rows.reshape(len(keys), -1), np.cumsum([x[0].size for x in leaves])[:-1], 1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(form, [a.reshape(-1, *x.shape[1:]).astype(x.dtype) for a, x in pairs])


def _digest(args: tuple[Any, ...]) -> bytes:
    """Return a 16-byte hash of the dtypes, shapes and values in `args`."""
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(args)):
        digest.update(f"{leaf.dtype.str}{leaf.shape}".encode() + leaf.tobytes())
    return digest.digest()[:16]
