"""Compiled code, by the programs and shapes that it is for."""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# How many entries of each kind are kept. The code of one solve takes up to 35 MB.
CAPACITY = 20
_ENTRIES: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_LOCK = threading.RLock()


def cached(make: Callable[..., T], *key: Hashable, keep: bool = True) -> T:
    """`make(*key)`, from the last time if it was kept. The least recently used entry goes first."""
    if not keep:
        return make(*key)
    with _LOCK:
        if (entry := _ENTRIES.pop((make, *key), None)) is None:
            if _short_of_memory_maps():
                _ENTRIES.clear()
                gc.collect()
            entry = make(*key)
            alike = [other for other in _ENTRIES if other[0] is make]
            if len(alike) >= CAPACITY:
                del _ENTRIES[alike[0]]
        _ENTRIES[make, *key] = entry
        return entry


def _short_of_memory_maps() -> bool:
    """A solve that is not fused holds a thousand, and XLA crashes when Linux allows no more."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > allowed // 2
    except OSError:
        return False
