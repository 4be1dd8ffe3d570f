"""Branches, in the forms that suit a single solve and the lanes of a batch in step.

`vmap` makes a `cond` run both of its branches, and copies to each lane whatever they read, shared
data too. So in step a cheap branch is a `select`, and a dear one asks whether any lane needs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from . import platforms
from .arrays import LIBRARY, counter, select

T = TypeVar("T")


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set in any lane."""
    return flag


@anywhere.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def either(condition: Any, yes: Callable[..., T], no: Callable[..., T], *operands: Any) -> T:
    """`lax.cond`, for branches that most trips of a batch need both of."""
    if platforms.target().in_step:
        return select(condition, yes(*operands), no(*operands))
    return lax.cond(condition, yes, no, *operands)


def rarely(condition: Array, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` if the condition holds, and otherwise the tree. Most solves never need it.

    In step this is a loop of at most one trip. Unlike a `cond`, that copies nothing to skip it.
    """
    if not platforms.target().in_step:
        return lax.cond(condition, change, _same, tree)
    return _once(anywhere(condition), lambda _, tree: select(condition, change(tree), tree), tree)


def when(condition: Array, change: Callable[[T], T], tree: T) -> T:
    """The same for a frequent change, which is made in place if the arrays are large."""
    if _is_small(tree) or platforms.target().in_step:
        return either(condition, change, _same, tree)
    return _once(condition, lambda _, tree: change(tree), tree)


def seldom(condition: Array, change: Callable[[T], T], tree: T) -> T:
    """`when` for a change that is rare, and dear if the arrays are large.

    On a CPU, XLA would lift out of the loop, and always run, whatever part of the change does not
    depend on the tree; but it lifts nothing out of a `cond`.
    """
    if _is_small(tree):
        return when(condition, change, tree)
    if platforms.target().in_step:
        return rarely(condition, change, tree)
    return _once(condition, lambda flag, tree: lax.cond(flag, change, _same, tree), tree)


def repeated(
    needed: Callable[[T], Array], change: Callable[[T], T], tree: T, usual: int, most: int
) -> T:
    """The tree, changed as long as that is needed, but at `most` so often.

    Lanes in step make the `usual` number of turns without asking whether any needs them.
    """

    def turn(tree: T, _: None = None) -> tuple[T, None]:
        return either(needed(tree), change, _same, tree), None

    if not platforms.target().in_step:
        return lax.scan(turn, tree, length=most)[0]
    for _ in range(usual):
        tree = turn(tree)[0]
    if usual == most:
        return tree
    return loop(
        lambda carry: needed(carry[1]) & (carry[0] < most),
        lambda carry, _: (carry[0] + 1, change(carry[1])),
        (usual * counter(needed(tree)), tree),  # a constant would need a kernel of its own
    )[1]


def loop(going: Callable[[T], Array], trip: Callable[[T, Array | None], T], start: T) -> T:
    """`lax.while_loop`. In step, a trip is also told whether its lane is idle."""
    if not platforms.target().in_step:
        return lax.while_loop(going, lambda tree: trip(tree, None), start)

    def flagged(tree: T) -> tuple[Array, Array, T]:
        # `vmap` would test each lane again for each array that it keeps, and copy what that reads.
        due = going(tree)
        return anywhere(due), due, tree

    def masked(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        _, due, tree = carry
        return flagged(select(due, trip(tree, ~due), tree))

    return lax.while_loop(lambda carry: carry[0], masked, flagged(start))[2]


def _once(flag: Array, change: Callable[[Array, T], T], tree: T) -> T:
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], change(*c)), (flag, tree))[1]


def _is_small(tree: Any) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) < LIBRARY


def _same(tree: Any) -> Any:
    return tree
