"""A bounded cache of compiled code.

On CPU each compiled kernel takes memory mappings, and Linux allows a process only 65,530 of them,
so an unbounded cache would end in a crash. The size of an entry is its number of jaxpr equations.
"""

import collections
import threading
from collections.abc import Hashable
from typing import Any

# The least size counted for an entry, in equations, since every executable has a fixed overhead.
_LEAST_SIZE = 500


class CodeCache:
    """A thread-safe, least-recently-used cache. `capacity` is the total size, in equations."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Hashable, code: Any) -> None:
        """Store `code`, which must have a `size`, and drop the oldest entries that do not fit."""
        with self._lock:
            self._entries[key] = code
            total = sum(max(code.size, _LEAST_SIZE) for code in self._entries.values())
            while total > self._capacity and len(self._entries) > 1:
                total -= max(self._entries.popitem(last=False)[1].size, _LEAST_SIZE)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
