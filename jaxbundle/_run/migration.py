"""From the saved states of earlier releases to the present format.

A state may be traced, so its format is read from its keys, and every step is array code.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.tracing import is_traced

FORMAT = 2
# From format 2 on, one key spells the number.
_MARK = "format "
MARK = f"{_MARK}{FORMAT}"

Entries = dict[str, Any]


def format_of(state: Any, name: str) -> int:
    """The format of a state that this release can read."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise TypeError(f"{name} must be the state of an earlier solve, such as result.state")
    marks = [int(key.removeprefix(_MARK)) for key in state if key.startswith(_MARK)]
    number, version = max(marks, default=1), state["format_version"]
    if not is_traced(version) and np.max(version) > FORMAT:
        number = int(np.max(version))
    if number > FORMAT:
        raise ValueError(f"{name} has the format version {number}; this release reads {FORMAT}")
    return number


def migrated(state: Any, like: Mapping[str, Any], name: str) -> Entries:
    """The state in the present format. `like` has the shape and dtype of each wanted entry."""
    return _from_1(dict(state), like) if format_of(state, name) == 1 else dict(state)


def _from_1(state: Entries, like: Mapping[str, Any]) -> Entries:
    """Keys begin with "progress." in the state of a solve, and lack that in the optax state."""
    state = {key: entry for key, entry in state.items() if np.size(entry)}
    version = state["format_version"]
    return state | {"format_version": version + 1, MARK: version * 0}


def reverted(state: Entries, old: Mapping[str, Any]) -> Entries:
    """The state in the format of `old`, its forerunner, for a loop whose carry cannot change.

    This undoes `_from_1`, so an entry that is renamed or padded there needs its inverse here.
    """
    if MARK in old:
        return state
    kept = {key: state.get(key, entry) for key, entry in old.items()}
    return kept | {"format_version": old["format_version"]}
