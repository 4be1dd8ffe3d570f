"""The saved form of a solve: a flat dict of arrays, which any file format can hold.

Each entry has the key that `stored` gives it. A change to those keys, or to shapes or meanings,
needs a new format and a step in `migration`, since saved states must open in every release.
"""

import ast
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import LIBRARY
from .._core.stored import keys_of
from .._core.tracing import is_traced
from .migration import migrated, spelled_format, stamped, without_wide_factor

T = TypeVar("T")

# The settings are spelled in a key, so that they can be checked under `jit` too.
_SETTINGS = "settings: "
# The entries of the method's own state, and the prefix of those of a method that may take over.
_OWN, _SECOND = "progress.method.", "then."


class Second(NamedTuple):
    """What is saved of the method that takes over when the first one stalls."""

    state: Any
    begun: Any
    until: Any  # the count of calls at which it gives up


def settings(method: Any, convex: bool) -> str:
    return f"{_SETTINGS}{_describe(method)}, convex={convex}"


def saved_settings(state: Mapping[str, Any]) -> list[str]:
    return [key for key in state if key.startswith(_SETTINGS)]


def saved_method(state: Mapping[str, Any], kinds: Mapping[str, Any]) -> Any:
    """The method that `settings` described, or None if that takes more than these classes."""
    text = "".join(saved_settings(state)).removeprefix(_SETTINGS).rpartition(", convex=")[0]

    def build(node: Any) -> Any:
        if isinstance(node, ast.Call):
            options = {str(option.arg): build(option.value) for option in node.keywords}
            return kinds[ast.unparse(node.func)](**options)
        try:
            return ast.literal_eval(node)
        except ValueError:  # a choice, which is spelled without quotes
            return ast.get_source_segment(text, node)

    try:
        return build(ast.parse(text, mode="eval").body)
    except (SyntaxError, KeyError, TypeError, ValueError):
        return None


def _describe(method: Any) -> str:
    """Like repr, without defaults, so that a new option leaves older descriptions valid."""
    options = []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if value == field.default:
            continue
        if dataclasses.is_dataclass(value) and not callable(value):
            value = _describe(value)
        options.append(f"{field.name}={'function' if callable(value) else value}")
    return f"{type(method).__name__}({', '.join(options)})"


def checksum(tree: Any) -> Array:
    """A hash of arrays that is the same on every device, and blind to the rounding of float64."""
    total = jnp.zeros((), jnp.uint32)
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        words = lax.bitcast_convert_type(jnp.real(leaf).astype(jnp.float32), jnp.uint32)
        for axis in range(words.ndim):
            words += lax.broadcasted_iota(jnp.uint32, words.shape, axis) * np.uint32(0x9E3779B1)
            words = (words ^ (words >> 15)) * np.uint32(0x85EBCA6B)
        if words.size < 16 * LIBRARY:
            low, high = words.sum(dtype=jnp.uint32), (words >> 16).sum(dtype=jnp.uint32)
        else:  # XLA would store all the words for a plain sum. It streams them into a pair of sums.
            zeros, axes = (np.uint32(0), np.uint32(0)), range(words.ndim)
            low, high = lax.reduce((words, words >> 16), zeros, _add_pairs, tuple(axes))
        total = total * np.uint32(31) + (low ^ high)
    return total


def _add_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] + b[1]


def entries(tree: Any, prefix: str = "") -> dict[str, Array]:
    """Empty arrays are left out, since checkpoint libraries refuse them."""
    pairs = zip(keys_of(tree, prefix), jax.tree.leaves(tree), strict=True)
    return {key: leaf for key, leaf in pairs if leaf.size}


def flatten(tree: Any, settings: str, second: Second | None = None) -> dict[str, Any]:
    """The entries that this adds to those of the tree are NumPy's."""
    state = entries(tree) | {settings: np.int32(0)}
    if second is not None:
        state |= entries(second.state, _SECOND + _OWN)
        state |= {f"{_SECOND}begun": second.begun, f"{_SECOND}until": second.until}
    return stamped(state)


def restore(state: Mapping[str, Any], like: T, prefix: str = "") -> T:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(keys_of(like, prefix), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [state[key] if a.size else np.zeros(a.shape, a.dtype) for key, a in pairs]
    )


def opened(state: Mapping[str, Any], like: T, settings: str) -> T:
    """The saved tree, which must have these settings and shapes."""
    first = {key: entry for key, entry in state.items() if not key.startswith(_SECOND)}
    found = fitted(first, flatten(like, settings))
    if is_traced(version := found["format_version"]):  # too late to raise, so it is made blank
        known = version == spelled_format(found)
        found["progress.nfev"] = jnp.where(known, found["progress.nfev"], 0)
    return restore(found, like)


def opened_without_method(state: Mapping[str, Any], like: T, settings: str) -> T:
    """The saved tree, with zeros for the state of whichever method saved it."""
    kept = {k: v for k, v in state.items() if not k.startswith((_OWN, _SETTINGS))}
    own = {k: np.zeros(a.shape, a.dtype) for k, a in entries(like).items() if k.startswith(_OWN)}
    return opened(kept | own | {settings: np.int32(0)}, like, settings)


def has_second(state: Mapping[str, Any]) -> bool:
    return f"{_SECOND}begun" in state


def second(state: Mapping[str, Any], like: Any) -> Second:
    """`like` has the shapes of that method's state."""
    wanted = entries(like, _SECOND + _OWN)
    own = _conformed(without_wide_factor(state, wanted), wanted, "resume")
    begun, until = state[f"{_SECOND}begun"], state[f"{_SECOND}until"]
    return Second(restore(own, like, _SECOND + _OWN), begun, until)


def fitted(
    state: Mapping[str, Any], like: Mapping[str, Any], name: str = "resume"
) -> dict[str, Any]:
    """The state with exactly the entries of `like`, or an error that says how it differs.

    Only the history may differ: it is cut, padded or left out as the new call asks.
    """
    saved, wanted = saved_settings(state), saved_settings(like)
    if saved != wanted:
        raise ValueError(f"{name} comes from other {' '.join(saved)}; this call has {wanted[0]}")
    state = migrated(state, like, name)
    differing = [key for key in {*state} ^ {*like} if not key.startswith("history.")]
    if differing:
        raise ValueError(f"{name} does not fit this call: only one has {min(differing)}")
    return _conformed(state, like, name)


def _conformed(state: Mapping[str, Any], like: Mapping[str, Any], name: str) -> dict[str, Any]:
    found = {}
    for key, model in like.items():
        entry = state.get(key)
        if key.startswith("history."):
            entry = _history(entry, model)
        entry = entry if isinstance(entry, jax.Array) else np.asarray(entry)
        if (entry.shape, entry.dtype) != (model.shape, model.dtype):
            raise ValueError(
                f"{name} does not fit this call: its {key} is {entry.dtype}{list(entry.shape)}, "
                f"and not {model.dtype}{list(model.shape)}"
            )
        found[key] = entry
    return found


def _history(saved: Any, model: Any) -> Any:
    if saved is not None and saved.shape == model.shape:
        return saved
    empty = jnp.full(model.shape, False if model.dtype == bool else jnp.nan, model.dtype)
    if saved is None or saved.shape[1:] != model.shape[1:]:
        return empty
    return empty.at[: len(saved)].set(saved[: len(empty)])
