"""The saved form of a solve: a flat dict of arrays, which any file format can hold.

Each entry has the key that `stored` gives it. A change to those keys, or to shapes or meanings,
needs a new FORMAT and a step in `migration`, since saved states must open in every release.
"""

import ast
import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import counter, select
from .._core.problem import Problem
from .._core.stored import keys_of
from .._status import RUNNING, Status
from .driver import Run
from .migration import FORMAT, MARK, migrated

T = TypeVar("T")

# The settings are spelled in a key, so that they can be checked under `jit` too.
_SETTINGS = "settings: "
AUX = "progress.best.aux."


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
        # XLA would store all the words for a plain sum. It streams them into a pair of sums.
        zeros, axes = (np.uint32(0), np.uint32(0)), range(words.ndim)
        low, high = lax.reduce((words, words >> 16), zeros, _add_pairs, tuple(axes))
        total = total * np.uint32(31) + (low ^ high)
    return total


def _add_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] + b[1]


def entries(tree: Any, prefix: str = "") -> dict[str, Array]:
    """Empty arrays are left out, since checkpoint libraries refuse them."""
    pairs = zip(keys_of(tree, prefix), jax.tree.leaves(tree), strict=True)
    return {key: leaf for key, leaf in pairs if jnp.size(leaf)}


def flatten(tree: Any, settings: str) -> dict[str, Array]:
    return entries(tree) | {"format_version": counter(FORMAT), MARK: counter(), settings: counter()}


def restore(state: Mapping[str, Any], like: T, prefix: str = "") -> T:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(keys_of(like, prefix), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [state[key] if jnp.size(leaf) else leaf for key, leaf in pairs]
    )


def pack(settings: str, problem: Problem, run: Run, checksum: Array) -> dict[str, Array]:
    return flatten(run, settings) | {"x0": problem.x0, "tol": problem.tol, "checksum": checksum}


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


def discarded(state: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """The state, made blank unless `keep` holds."""
    return {**state, "progress.nfev": jnp.where(keep, state["progress.nfev"], 0)}


def unpack(state: Mapping[str, Any], problem: Problem, fresh: Run) -> tuple[Problem, Run]:
    """The saved run; or the fresh one, if the state is blank."""
    saved = restore(state, fresh)
    valid = (saved.progress.nfev > 0) & (state["format_version"] == FORMAT)
    # A verdict holds for its own tolerance only.
    status = saved.progress.status
    judged = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    status = jnp.where(judged & (state["tol"] != problem.tol), RUNNING, status)
    saved = saved._replace(progress=saved.progress._replace(status=status))
    # The first call sets the method's state, whatever it was.
    fresh = fresh._replace(progress=fresh.progress._replace(method=saved.progress.method))
    x0 = jnp.where(valid, state["x0"], problem.x0)
    return dataclasses.replace(problem, x0=x0), select(valid, saved, fresh)
