"""A bounded store of compiled code.

On CPU each kernel takes memory mappings, of which Linux allows a process 65,530. Code that is
kept for ever ends in a crash, so it is weighed, in equations, and the oldest is dropped.
"""

import collections
import threading
from collections.abc import Hashable
from typing import Any

_LEAST_WEIGHT = 1000  # an executable costs about this much however small it is


class CodeCache:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, code: Any, weight: int) -> None:
        with self._lock:
            self._entries[key] = code, max(weight, _LEAST_WEIGHT)
            total = sum(weight for _, weight in self._entries.values())
            while total > self._capacity and len(self._entries) > 1:
                total -= self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
