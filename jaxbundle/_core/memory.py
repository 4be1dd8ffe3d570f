"""Refuse an array that cannot fit, by name, before the allocator or the system ends the process."""

import math
import os
from typing import Any

import numpy as np

from . import devices

# A solve holds several arrays of its largest size, so one may take this share of the memory.
_SHARE = 1 / 4
# No machine is short of this many bytes, so it need not be asked.
_SMALL = 2**26


class TooLargeError(ValueError):
    """An array would not fit in memory."""


def capacity() -> float:
    """The bytes of the default device; infinite if it does not tell."""
    if limit := (devices.default().memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def objection(what: str, shape: tuple[int, ...], dtype: Any, remedy: str) -> str | None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _SMALL or size <= _SHARE * capacity():
        return None
    return (
        f"{what} needs an array of {' x '.join(f'{n:,}' for n in shape)} numbers, which is "
        f"{size / 1e9:,.1f} GB. The limit is a quarter of the device's {capacity() / 1e9:,.1f} GB. "
        f"{remedy}."
    )


def check(what: str, shape: tuple[int, ...], dtype: Any, remedy: str) -> None:
    if message := objection(what, shape, dtype, remedy):
        raise TooLargeError(message)
