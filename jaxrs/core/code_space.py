"""Keep compiled code from using up the process's memory mappings.

On CPU, XLA maps every kernel on its own, about 2,000 mappings for each density that ERS samples.
Linux allows 65,530 by default, and the process crashes at the next compile.
"""

import gc
import weakref
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from jaxrs.core.target import Program

_MAX_SHARE = 0.6

_seen: weakref.WeakKeyDictionary[Program, set[Hashable]] = weakref.WeakKeyDictionary()


def expect(program: Program, variant: Hashable, jitted: Iterable[Any]) -> bool:
    """Whether this variant of a program is new. If so, and space is short, drop compiled code."""
    if variant in _seen.get(program, ()):
        return False
    if _share_in_use() > _MAX_SHARE:
        for function in jitted:
            function.clear_cache()
        _seen.clear()
        gc.collect()
    record(program, variant)
    return True


def record(program: Program, variant: Hashable) -> None:
    """Note a variant as compiled, so that expecting it drops nothing."""
    _seen.setdefault(program, set()).add(variant)


def _share_in_use() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0
