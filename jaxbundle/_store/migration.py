"""From the saved states of earlier releases to the present format.

A state may be traced, so its format is read from its keys, and every step is array code.
"""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.tracing import is_traced
from .._metrics.limited import Limited

# A state has the oldest format that can hold it. So a checkpoint of an earlier release still fits
# the tree that a checkpoint library is asked to fill. Format 3 is for a narrow factor, and format 4
# for `InteriorPoint`, whose older states go on from their best point.
FORMAT, _NARROW, NEWEST = 2, 3, 4
_INTERIOR = "progress.method.iterate.variables"
# From format 2 on, one key spells the number.
_MARK = "format "

Entries = dict[str, Any]


def stamped(state: Entries) -> Entries:
    """With the entries that give its format."""
    number = NEWEST if _INTERIOR in state else _NARROW if _narrow(state) else FORMAT
    return state | {"format_version": np.int32(number), f"{_MARK}{number}": np.int32(0)}


def spelled_format(state: Mapping[str, Any]) -> int:
    return max((int(key.removeprefix(_MARK)) for key in state if key.startswith(_MARK)), default=1)


def format_of(state: Any, name: str) -> int:
    """The format of a state that this release can read."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise TypeError(f"{name} must be the state of an earlier solve, such as result.state")
    number, version = spelled_format(state), state["format_version"]
    if not is_traced(version) and np.max(version) > NEWEST:
        number = int(np.max(version))
    if number > NEWEST:
        raise ValueError(f"{name} has the format version {number}; this release reads {NEWEST}")
    return number


def migrated(state: Any, like: Mapping[str, Any], name: str) -> Entries:
    """The state in the format of `like`, which has the shape and dtype of each wanted entry."""
    number, wanted = format_of(state, name), spelled_format(like)
    if number == wanted:
        return dict(state)
    found = without_wide_factor(_from_1(dict(state), like) if number == 1 else state, like)
    found.pop(f"{_MARK}{number}", None)
    version = state["format_version"]
    return found | {"format_version": version + (wanted - number), f"{_MARK}{wanted}": version * 0}


def without_wide_factor(state: Mapping[str, Any], like: Mapping[str, Any]) -> Entries:
    """From format 2 to 3. The narrow factor is one of zeros, which the next QP rebuilds."""
    wide = tuple(key.removesuffix("columns") for key in _narrow(like) if key not in state)
    blank = {key: np.zeros(a.shape, a.dtype) for key, a in like.items() if key.startswith(wide)}
    return {**state, **blank}


def _narrow(state: Mapping[str, Any]) -> list[str]:
    return [key for key in state if key.endswith(".carried.factor.columns")]


def _from_1(state: Entries, like: Mapping[str, Any]) -> Entries:
    """Keys begin with "progress." in the state of a solve, and lack that in the optax state."""
    return _bundle_from_1({key: entry for key, entry in state.items() if np.size(entry)}, like)


def _renamed(key: str) -> str:
    return re.sub(r"\bmodel\.(probing|probes|futile|vicinity)\b", r"model.endgame.\1", key)


def _bundle_from_1(state: Entries, like: Mapping[str, Any]) -> Entries:
    """The QP's factor is now carried, bounds have multipliers under any full metric, and beyond
    250 variables (100 with constraints) the default bundle and metric have grown.
    """
    state = {_renamed(key): entry for key, entry in state.items()}
    if "x0" not in state or np.shape(state["x0"]) != like["x0"].shape:
        return state  # of another problem, which the caller reports
    for key, wanted in like.items():
        if key not in state:
            # A factor of zeros is marked to be rebuilt.
            if ".carried." in key or key.endswith(".normals"):
                state[key] = np.zeros(wanted.shape, wanted.dtype)
        elif key.endswith(".metric.factor") and np.ndim(state[key]) < len(wanted.shape):
            pairs = [state.pop(key.removesuffix("factor") + n, None) for n in ("moves", "changes")]
            state[key] = _full_factor(state[key], *pairs)
        elif re.search(r"\.bundle\.|\.(unwanted|normals)$", key):
            state[key] = _padded(state[key], wanted.shape[0], repeat=".cuts." in key)
    return state


def _padded(entry: Any, length: int, repeat: bool) -> Any:
    if len(entry) >= length:
        return entry
    widths = [(0, length - len(entry))] + [(0, 0)] * (np.ndim(entry) - 1)
    return jnp.pad(entry, widths, mode="edge" if repeat else "constant")


def _full_factor(factor: Any, moves: Any, changes: Any) -> Any:
    """B with B B' = W, for a diagonal or a limited-memory metric."""
    if moves is None:
        return jnp.diag(factor)
    axes = jnp.eye(len(factor), dtype=factor.dtype)
    root = jnp.linalg.cholesky(Limited(*map(jnp.asarray, (factor, moves, changes))).gram(axes))
    return jnp.where(jnp.isfinite(root).all(), root, jnp.diag(factor))


def reverted(state: Entries, old: Mapping[str, Any]) -> Entries:
    """The state in the format of `old`, its forerunner, for a loop whose carry cannot change.

    This undoes the steps above, so an entry that is renamed or padded there needs its inverse here.
    """
    if spelled_format(old) == spelled_format(state):
        return state
    kept = {key: state.get(_renamed(key), entry) for key, entry in old.items()}
    kept |= {key: kept[key][: len(old[key])] for key in old if key.endswith(".normals")}
    narrow = tuple(key.removesuffix("columns") for key in _narrow(state))
    kept |= {key: jnp.zeros_like(entry) for key, entry in old.items() if key.startswith(narrow)}
    return kept | {"format_version": old["format_version"]}
