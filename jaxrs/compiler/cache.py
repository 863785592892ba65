"""A bounded store of compiled code.

On CPU each kernel takes memory mappings, of which Linux allows a process 65,530. Code that is
kept for ever ends in a crash, so it is weighed, in equations, and the oldest is dropped.
"""

import collections
import threading
from collections.abc import Hashable
from typing import Any

_LEAST_SIZE = 500  # an executable takes about this much memory however small it is


class CodeCache:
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
        """Keep some code, which has a `size`."""
        with self._lock:
            self._entries[key] = code
            total = sum(max(code.size, _LEAST_SIZE) for code in self._entries.values())
            while total > self._capacity and len(self._entries) > 1:
                total -= max(self._entries.popitem(last=False)[1].size, _LEAST_SIZE)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
