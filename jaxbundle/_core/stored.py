"""The names under which the parts of a state are saved.

They are spelled apart from the fields, so that renaming a field is no change of format.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Record = TypeVar("Record", bound=type)

_KEYS: dict[type, list[str]] = {}


def stored(*keys: str) -> Callable[[Record], Record]:
    """Give the fields of a named tuple, in their order, the keys that these words spell."""

    def register(record: Any) -> Any:
        _KEYS[record] = " ".join(keys).split()
        assert len(set(_KEYS[record])) == len(record._fields), record
        return record

    return register


def keys_of(tree: Any, prefix: str = "") -> Iterator[str]:
    """The key of each leaf, in the order of `jax.tree.leaves`. A user's pytree keeps its paths."""
    if type(tree) in _KEYS:
        for key, part in zip(_KEYS[type(tree)], tree, strict=True):
            yield from keys_of(part, f"{prefix}{key}.")
        return
    assert not (isinstance(tree, tuple) and type(tree).__module__.startswith("jaxbundle._")), tree
    for path, _ in jax.tree.leaves_with_path(tree):
        yield (prefix + jax.tree_util.keystr(path, simple=True, separator=".")).removesuffix(".")
