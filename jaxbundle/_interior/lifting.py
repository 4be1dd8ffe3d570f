"""A function with kinks as a smooth problem over cones, in x and some further variables.

A kink that enters the value linearly is *flat*: the method eliminates its epigraph variable. Any
other becomes a variable t, with the constraint that t is at least the kink. That is a relaxation,
and exact if the function rises with t. The final test evaluates the function itself, and so tells.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import noise
from .._core.tracing import is_concrete
from .._execute.staged import staged
from .._kinks import convexity, graph
from .._kinks.composite import Source
from .._kinks.graph import Arrays, Node, Unreadable, Value
from .._kinks.obstacles import as_failure
from .._kinks.sets import huge
from . import precision
from .marking import Mark, is_mark, marked
from .structure import Structure

# An entry that is reached by an index takes the time of this many in a dense product.
_SCATTERED = 10


class Group(NamedTuple):
    """The kinks or constraints that are of one kind, and so make one array."""

    kind: str  # "hinge", "maximum", "norm", "inequality" or "range"
    components: int  # of the argument of each; 0 if that is a number
    flat: bool
    picks: bool  # each argument depends on one variable
    affine: bool


class Values(NamedTuple):
    value: Array  # with the flat kinks exact, but held constant in a derivative
    arguments: list[Array]  # of each group
    inner: dict[bool, Array]  # the affine values of which the smooth part is a separable function
    variables: Array


def of(source: Source) -> "Lifted":
    """The lifted form of an objective. If it has none, this raises `Unreadable`."""
    if "lifted" not in vars(source):  # kept with the source, and so shared by equal programs
        with as_failure():
            vars(source)["lifted"] = Lifted(source)
    return vars(source)["lifted"]


class Lifted:
    """What can be told of the problem from the program alone.

    Attributes:
        size: The number of variables, of which x has the first.
        groups: The members of each group: a mark, or the value of a constraint, and which part.
        is_convex: Whether the function is convex if its data have the likely signs.
        has_convex_constraints: The same for the constraints. `proves_convex_constraints` is sure.
        degree: The degree of the Lagrangian as a polynomial: 1, 2, or infinite.
    """

    def __init__(self, source: Source) -> None:
        self.reading, self._sides = source.convex_reading, source.outputs.get("gaps", [])
        guessed = convexity.Analysis(self.reading, convexity.Guess())
        self.is_convex = guessed.are_convex(self.reading.outputs[:1])
        self.has_convex_constraints = guessed.are_convex(self.reading.outputs[1:])
        self._graph, marks, self._meetings = marked(self.reading)
        self._value, *self.gaps = self._graph.outputs[: len(self.reading.outputs)]
        outputs = [value for value in self._graph.outputs if value not in self._meetings]
        self._nodes = self._graph.needed(outputs)
        self.structure = found = Structure(self._graph.inputs[-1], self._nodes, outputs)

        others = [*self.gaps, *(mark.argument for mark in marks if mark.kind != "free")]
        nested = found.bent.union(*(found.of(value).marks for value in others))
        self._own = [mark for mark in marks if mark.kind == "free" or mark.value in nested]
        self.size = sum(value.aval.size for value in self._sources)
        self.groups: dict[Group, list[tuple[Any, str]]] = {}
        each = iter(self.gaps)
        self._pairs = jax.tree.map(lambda _: next(each), self._sides)
        for pair in self._pairs:
            self._add_constraint(*pair)
        for mark in marks:
            self._add_kink(mark, mark not in self._own)
        self.degree = max(found.of(self._value).degree, 1)
        if not all(group.affine for group in self.groups):
            self.degree = math.inf

    def proves_convex_constraints(self, data: Sequence[Any]) -> Array:
        """Whether each factor in the constraints has the sign that makes them convex."""
        proof = convexity.Proof(self.reading, data, precision.bound)
        analysis = convexity.Analysis(self.reading, proof)
        return jnp.asarray(analysis.are_convex(self.reading.outputs[1:]))

    @property
    def has_pieces(self) -> bool:
        """Whether it holds a function in pieces, which is smooth only for suitable data."""
        return bool(self._meetings)

    def pieces_meet(self, data: Sequence[Any]) -> Array:
        """Whether all such pieces meet with one slope. If not, `exact` is NaN."""
        return functools.reduce(jnp.logical_and, self._meet(dict(enumerate(data))), jnp.array(True))

    def _meet(self, data: dict[int, Any]) -> list[Array]:
        arrays = Arrays({self._graph.inputs[place]: array for place, array in data.items()})
        graph.evaluate(self._graph.needed(self._meetings), arrays, precision.bound)
        return [arrays[meeting] for meeting in self._meetings]

    @functools.cached_property
    def _meeting_test(self) -> tuple[list[int], Any]:
        """The places of the data that `_meet` reads, and its code for the host."""
        read = {value for node in self._graph.needed(self._meetings) for value in node.inputs}
        return [k for k, value in enumerate(self._graph.inputs) if value in read], staged(
            self._meet
        )

    def check_pieces(self, data: Sequence[Any]) -> None:
        """Raise `Unreadable` if the data are at hand, and show pieces that do not meet."""
        places, test = self._meeting_test
        if not self.has_pieces or not all(is_concrete(data[place]) for place in places):
            return
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            meet = test({place: np.asarray(data[place]) for place in places})
        for node, met in zip(self._meetings.values(), meet, strict=True):
            if not met:
                reason = "it has a branch whose sides do not join into one convex or concave curve"
                advice = "Give both sides one value and one slope there, or write jnp.maximum."
                raise Unreadable(reason, node, advice)

    @property
    def work(self) -> int:
        """The entries that one evaluation reads, as if they were all read in order."""
        return sum(
            getattr(value.aval, "size", 0) * (_SCATTERED if step.node.row.indexed else 1)
            for step in self.reading.all_steps()
            for value in step.inputs
        )

    @property
    def intermediates(self) -> int:
        """The entries of all values that vary with x."""
        return sum(value.aval.size for node in self._nodes if node.varies for value in node.outputs)

    @property
    def dtype(self) -> Any:
        """That of x."""
        return self._graph.inputs[-1].aval.dtype

    @property
    def _sources(self) -> list[Value]:
        return [self._graph.inputs[-1], *(mark.value for mark in self._own)]

    def _add(self, kind: str, count: int, flat: bool, value: Value | None, member: Any) -> None:
        dependence = self.structure.of(value or self._graph.inputs[-1])
        picks = dependence.picks and not count and member[1] != "above"
        group = Group(kind, count, flat, picks, dependence.degree <= 1)
        self.groups.setdefault(group, []).append(member)

    def _add_constraint(self, below: Value | None, above: Value | None) -> None:
        """An affine one with two limits is a range, like a row of a linear constraint."""
        if below and above and self._is_affine(above):
            self._add("range", 2, False, above, ((below, above), "range"))
            return
        for gap in filter(None, (below, above)):
            self._add("inequality", 0, False, gap, (gap, "gap"))

    def _is_affine(self, value: Value) -> bool:
        facts = self.structure.of(value)
        return facts.degree <= 1 and not facts.marks

    def _add_kink(self, mark: Mark, flat: bool) -> None:
        count = 0 if mark.kind == "hinge" else mark.argument.shape[0] + (mark.kind == "norm")
        if mark.kind == "free":
            return
        if flat or mark.kind == "norm":
            self._add(mark.kind, count, flat, mark.argument, (mark, "whole"))
            return
        self._add("inequality", 0, False, mark.argument, (mark, "above"))
        if mark.kind == "hinge":
            self._add("inequality", 0, False, None, (mark, "positive"))

    def count(self, group: Group) -> int:
        """The number of its kinks or inequalities."""

        def entries(member: Any, part: str) -> int:
            if part == "range":
                return member[0].aval.size
            value = {"gap": member, "above": getattr(member, "argument", None)}.get(part)
            return (value or member.value).aval.size

        return sum(entries(*pair) for pair in self.groups[group])

    def __call__(
        self,
        data: Sequence[Any],
        variables: Array,
        added: dict[Group, Array] | None = None,
        shifts: list[Array] | None = None,
    ) -> Values:
        """The problem at a point. If that holds x alone, each further variable is its kink.

        Zeros that are `added` to the flat kinks have their weights as derivatives. `shifts` move
        the inner values for their nonlinear uses alone.
        """
        real, found = variables.dtype, self.structure
        given = _spread(self._sources[: None if len(variables) == self.size else 1], variables)
        extra: dict[Value, Array] = {}
        moved: dict[Value, Array] = {}
        twins: dict[Value, Array] = {}
        for group, array in (added or {}).items():
            extra |= _spread([mark.value for mark, _ in self.groups[group]], array)
        for inner, array in zip(found.inner.values(), shifts or (), strict=False):
            moved |= _spread(inner, array)
        arrays = Arrays(zip(self._graph.inputs, [*data, given[self._sources[0]]], strict=True))

        def twin(value: Value) -> Any:
            array = arrays[value]
            return array + moved[value] if value in moved else twins.get(value, array)

        def apply(node: Node, operands: list[Any]) -> Sequence[Any]:
            first = node.outputs[0]
            if is_mark(node):
                held = lax.stop_gradient(precision.cast(operands[0], real))
                return [given[first] if first in given else held + extra.get(first, 0)]
            degree, _, base, _ = found.of(first)
            if degree == 1 and base in moved and base is not first:
                twins[first] = precision.apply(node, [*map(twin, node.inputs)], real)[0]
            return precision.apply(
                node, [*map(twin, node.inputs)] if degree > 1 else operands, real
            )

        def get(value: Value) -> Array:
            return precision.cast(arrays[value], real)

        graph.evaluate(self._nodes, arrays, apply)
        return Values(
            get(self._value),
            [self._joined(group, get) for group in self.groups],
            {picks: _flat(map(get, values)) for picks, values in found.inner.items()},
            _flat(map(get, self._sources)),
        )

    def masked(self, data: Sequence[Any], real: Any) -> list[Array]:
        """For each group, the entries of its argument that the data put out of reach for all x.

        Such an entry is infinite, or so far below 0 that rounding hides what x adds to it.
        """
        if not self.groups:
            return []
        far = huge(self._graph.inputs[-1].aval)
        point = noise((self.size,), 0, real)
        each = zip(self.groups, *(self._offsets(data, k * point) for k in range(2)), strict=True)
        return [
            (jnp.isinf(u) if group.kind == "hinge" else jnp.isneginf(u))
            | ((u <= -far) & (u == other) & group.affine & (group.kind != "norm"))
            for group, u, other in each
        ]

    def _offsets(self, data: Sequence[Any], variables: Array) -> list[Array]:
        """The arguments of the groups, with 1 for each nonlinear term. Only data are infinite."""
        given, real = _spread(self._sources, variables), variables.dtype

        def apply(node: Node, operands: list[Any]) -> Sequence[Any]:
            if is_mark(node) or node in self.structure.nonlinear:
                ones = (precision.cast(jnp.ones(v.shape, v.aval.dtype), real) for v in node.outputs)
                return [given.get(*pair) for pair in zip(node.outputs, ones, strict=True)]
            return precision.apply(node, operands, real)

        arrays = Arrays(zip(self._graph.inputs, [*data, given[self._sources[0]]], strict=True))
        graph.evaluate(self._nodes, arrays, apply)
        return [self._joined(g, lambda v: precision.cast(arrays[v], real)) for g in self.groups]

    def _joined(self, group: Group, get: Any) -> Array:
        def argument(member: Any, part: str) -> Array:
            if part == "gap":
                return get(member)
            if part == "range":
                return jnp.stack([*map(get, member)])
            z, t = get(member.argument), get(member.value)
            if group.kind == "norm":
                return jnp.concatenate([jnp.zeros_like(z[:1]) if group.flat else -t[None], z])
            return z if part == "whole" else -t if part == "positive" else z - t

        shape = (group.components, -1) if group.components else (-1,)
        return jnp.concatenate([argument(*pair).reshape(shape) for pair in self.groups[group]], -1)

    @property
    def constraint_shapes(self) -> list[tuple[int, ...]]:
        return [jax.tree.leaves(sides)[0].shape for sides in self._sides]

    def of_constraints(self, arrays: list[Array]) -> list[Array]:
        """The multipliers of each nonlinear constraint, from those of each group's argument."""
        found: dict[Any, list[Array]] = {}
        for members, array in zip(self.groups.values(), arrays, strict=False):
            end = 0
            for member, part in members:
                if part in ("gap", "range"):  # which come first
                    gap = member if part == "gap" else member[0]
                    start, end = end, end + gap.aval.size
                    found.setdefault(member, []).append(array[start:end].reshape(gap.shape))

        def net(below: Value | None, above: Value | None) -> Any:
            if (below, above) in found:
                return found[below, above].pop(0)
            return (found[above].pop(0) if above else 0) - (found[below].pop(0) if below else 0)

        return [net(*pair) for pair in self._pairs]

    def exact(self, data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        """The function itself at x, and the largest violation of its nonlinear constraints."""
        reading = self.reading
        value, *gaps = precision.evaluate(reading.graph, [*data, x], reading.outputs, x.dtype)
        value = jnp.where(self.pieces_meet(data), value, jnp.nan) if self.has_pieces else value
        return value, functools.reduce(jnp.maximum, [gap.max(initial=0) for gap in gaps], 0 * x[0])


def _flat(arrays: Iterable[Array]) -> Array:
    return lax.concatenate([array.ravel() for array in arrays], 0)


def _spread(values: list[Value], array: Array) -> dict[Value, Array]:
    """The inverse of `_flat`, for arrays like these values."""
    parts = lax.split(array, [value.aval.size for value in values]) if values[1:] else [array]
    return {value: part.reshape(value.shape) for value, part in zip(values, parts, strict=True)}
