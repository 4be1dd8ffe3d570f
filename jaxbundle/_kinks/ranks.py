"""Sums of the largest or the least: of entries, of eigenvalues, or of singular values."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.operations import EVEN, Curve
from .._oracle.kinks import mirrored
from . import chains
from .graph import Node, Value
from .sets import Eigenvalues, Set, Simplex, SingularValues


class _Ordered(NamedTuple):
    """A value that holds, along `axis`, `sign` times some of the sorted `kind` of `source`."""

    source: Value
    kind: str  # "entries", "eigenvalues", "singular values", or "sizes of eigenvalues"
    axis: int
    ranks: list[int] | None  # 0 for the largest; None if all are there, in no known order
    length: int
    sign: int = 1
    lower: bool = True  # the triangle that `eigh` reads


def gathered(z: Array, axes: tuple[int, ...]) -> Array:
    """z with these axes joined into the first."""
    z = jnp.moveaxis(z, axes, range(len(axes)))
    return z.reshape(math.prod(z.shape[: len(axes)]), *z.shape[len(axes) :])


def _before_symmetrizing(value: Value) -> Value | None:
    """The a of (a + a.T) / 2, which `jnp.linalg.eigh` puts before its decomposition."""
    half = value.made_by("div")
    total = half and half.inputs[1].number() == 2 and half.inputs[0].made_by("add")
    turned = total and total.inputs[1].made_by("transpose")
    if not total or not turned or turned.inputs[0] is not total.inputs[0] or not value.real:
        return None
    *batch, rows, columns = range(len(value.shape))
    return total.inputs[0] if [*turned.params["permutation"]] == [*batch, columns, rows] else None


class Extreme(NamedTuple):
    """`sign` times the sum of the `number` largest of `side` times the ordered values."""

    ordered: _Ordered
    axes: tuple[int, ...]
    number: int
    side: int

    @property
    def source(self) -> Value:
        if self.ordered.kind == "eigenvalues":  # whose set sees only the symmetric part
            return _before_symmetrizing(self.ordered.source) or self.ordered.source
        size = self.ordered.source.made_by("abs")
        merges = size and size.inputs[0].real and self.side > 0 and self.ordered.kind == "entries"
        return size.inputs[0] if size and merges else self.ordered.source

    @property
    def bend(self) -> int:
        """1 if the sum is convex, and -1 if it is concave."""
        return self.ordered.sign * self.side

    @property
    def curve(self) -> Curve:
        """The sum as a function of `source`."""
        if self.ordered.kind != "entries":
            return Curve(self.bend, sign=None if self.ordered.kind == "eigenvalues" else self.bend)
        if self.source is self.ordered.source:
            return Curve(self.bend, self.ordered.sign)
        return Curve(self.bend, EVEN, self.bend)

    def read(self, z: Array) -> tuple[Set, Array, float]:
        """The set, the argument, and the weight of its support function."""
        kind, count, weight = self.ordered.kind, self.number, float(self.bend)
        if kind == "entries":
            z = gathered(z, self.axes)
            # The largest sizes are the largest of z and -z: one kink in place of two.
            z = self.side * z if self.source is self.ordered.source else jnp.concatenate([z, -z])
            return Simplex(count), z, weight
        if kind != "singular values" and self.source is self.ordered.source:
            z = mirrored(z, self.ordered.lower)
        if jnp.iscomplexobj(z):  # this real matrix has each value twice
            z = jnp.block([[z.real, -z.imag], [z.imag, z.real]])
            count, weight = 2 * count, weight / 2
        if kind == "eigenvalues":
            return Eigenvalues(Simplex(count)), self.side * z, weight
        tall = z if z.shape[-2] >= z.shape[-1] else z.mT
        return SingularValues(Simplex(count, at_most=True)), tall, weight


def _sorted(value: Value, node: Node) -> _Ordered | None:
    source, params, last = node.inputs[0], node.params, len(value.shape) - 1
    place = node.outputs.index(value)
    if node.name == "sort" and place == 0:
        length = value.shape[axis := params["dimension"]]
        return _Ordered(source, "entries", axis, [*range(length)][::-1], length)
    if node.name == "top_k" and place == 0:
        axis = params.get("axis", last)
        return _Ordered(source, "entries", axis, [*range(params["k"])], source.shape[axis])
    if params.get("subset_by_index") not in (None, (0, value.shape[-1])):
        return None
    ranks = [*range(value.shape[-1])]
    if node.name == "eigh" and place == 1:
        ranks = ranks[::-1] if params["sort_eigenvalues"] else None  # type: ignore[assignment]
        return _Ordered(source, "eigenvalues", last, ranks, value.shape[-1], 1, params["lower"])
    if node.name == "svd" and place == 0:
        return _Ordered(source, "singular values", last, ranks, len(ranks))
    return None


def _ordered(value: Value) -> _Ordered | None:
    node = value.node
    if node is None or not value.shape:
        return None
    if node.name in ("sort", "top_k", "eigh", "svd"):
        return _sorted(value, node)
    inner = _ordered(node.inputs[0]) if node.name in ("neg", "abs", "rev", "slice") else None
    if inner is None:
        return None
    axis, ranks, params = inner.axis, inner.ranks, node.params
    if node.name == "neg":
        return inner._replace(sign=-inner.sign)
    if node.name == "abs":
        if inner.kind == "eigenvalues" and value.shape[axis] == inner.length:
            return inner._replace(kind="sizes of eigenvalues", ranks=None, sign=1)
        return inner._replace(sign=1) if inner.kind == "singular values" else None
    if ranks is None:
        return None
    if node.name == "rev":
        return inner._replace(ranks=ranks[::-1]) if [*params["dimensions"]] == [axis] else None
    before = node.inputs[0].shape
    if (*before[:axis], *before[axis + 1 :]) != (*value.shape[:axis], *value.shape[axis + 1 :]):
        return None
    step = params["strides"][axis] if params["strides"] else 1
    chosen = slice(params["start_indices"][axis], params["limit_indices"][axis], step)
    return inner._replace(ranks=ranks[chosen])


def _sum_of(ordered: _Ordered, ranks: list[int]) -> Extreme | None:
    count, signed = len(ranks), ordered.kind in ("entries", "eigenvalues")
    if not count or (signed and count == ordered.length):  # nothing, or a plain sum
        return None
    if sorted(ranks) == [*range(count)]:
        return Extreme(ordered, (ordered.axis,), count, 1)
    if signed and sorted(ranks) == [*range(ordered.length - count, ordered.length)]:
        return Extreme(ordered, (ordered.axis,), count, -1)
    return None


def extreme(node: Node) -> Extreme | None:
    """What the node computes, if it is such a sum."""
    operand = node.inputs[0]
    if node.name == "slice":
        one = _ordered(node.outputs[0])
        return _sum_of(one, one.ranks) if one and one.ranks and len(one.ranks) == 1 else None
    ordered, axes = _ordered(operand), node.params["axes"]
    side = {"reduce_max": 1, "reduce_min": -1, "reduce_sum": 0}[node.name]
    if ordered is not None and ordered.axis in axes:
        ranks = [*range(ordered.length)] if ordered.ranks is None else ordered.ranks
        if side:
            ranks = [min(ranks) if side == ordered.sign else max(ranks)]
        if found := _sum_of(ordered, ranks):
            return found
    length = math.prod(operand.shape[axis] for axis in axes)
    if not side or length < 2:
        return None
    return Extreme(_Ordered(operand, "entries", -1, None, length), tuple(axes), 1, side)


class Weighted(NamedTuple):
    """A number that `chain` makes of sorted entries."""

    ordered: _Ordered
    chain: chains.Chain

    @property
    def sizes(self) -> bool:
        size = self.ordered.source.made_by("abs")
        return bool(size and size.inputs[0].real)

    @property
    def source(self) -> Value:
        size = self.ordered.source.made_by("abs")
        return size.inputs[0] if size and self.sizes else self.ordered.source

    def read(self, z: Array, *constants: Array) -> tuple[Array, Array]:
        """The entries in columns, and the weights of their ranks from the largest down."""
        ordered, like = self.ordered, self.chain.source.aval
        given = jax.grad(lambda s: self.chain(s, *constants))(jnp.zeros(like.shape, like.dtype))
        z, given = (
            gathered(a, (ordered.axis,)).reshape(a.shape[ordered.axis], -1) for a in (z, given)
        )
        return z, jnp.zeros_like(z).at[np.array(ordered.ranks)].set(ordered.sign * given)


def weighted(node: Node) -> Weighted | None:
    """What the node computes, if it is one sum of sorted entries with weights of their own."""
    for chain in () if node.outputs[0].shape else chains.ending_in(node.outputs[0]):
        if (
            chain.nodes
            and chain.nodes[0].name in ("reduce_sum", "slice")
            and extreme(chain.nodes[0])
        ):
            return None
        ordered = _ordered(chain.source)
        if ordered is None:
            continue
        summed = any(link.name == "cumsum" for link in chain.nodes)
        weighs = summed or any(constant.aval.size > 1 for constant in chain.constants)
        if not (
            weighs and ordered.kind == "entries" and ordered.length > 1 and chain.source.aval.size
        ):
            return None
        if negation := ordered.source.made_by("neg"):  # as in -sort(-z)
            ranks = [ordered.length - 1 - rank for rank in ordered.ranks or ()]
            ordered = ordered._replace(source=negation.inputs[0], ranks=ranks, sign=-ordered.sign)
        return Weighted(ordered, chain)
    return None


def end(value: Value, side: int) -> Extreme | None:
    """The largest (`side` 1) or the least of the sorted values that this holds."""
    ordered = _ordered(value)
    if ordered is None or not value.aval.size:
        return None
    ranks = range(ordered.length) if ordered.ranks is None else ordered.ranks
    return _sum_of(ordered, [min(ranks) if side == ordered.sign else max(ranks)])


def is_norm(value: Value) -> bool:
    """Whether this is a largest size or singular value, and so never negative."""
    node = value.made_by("reduce_max")
    found = None if node is None else extreme(node)
    if found is None or found.ordered.sign < 0:
        return False
    return found.ordered.kind == "singular values" or bool(found.ordered.source.made_by("abs"))
