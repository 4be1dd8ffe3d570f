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
from jax import Array, lax

from .._kinks import convexity
from .._kinks.composite import Source
from .._kinks.graph import Graph, Value
from .._kinks.obstacles import unless_unreadable
from .._kinks.reading import Reading
from .._oracle.program import Program
from . import precision
from .marking import Mark, is_mark, marked
from .structure import Structure

# An entry that is reached by an index takes the time of this many in a dense product.
_INDEXED, _SCATTERED = ("gather", "scatter-add", "bcoo_dot_general"), 10


class Group(NamedTuple):
    """The kinks or constraints that are of one kind, and so make one array."""

    kind: str  # "hinge", "maximum", "norm" or "inequality"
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
    """It raises `Unreadable`, with the reason."""
    if "lifted" not in vars(source):  # kept with the source, and so shared by equal programs
        with unless_unreadable():
            vars(source)["lifted"] = Lifted(source.program)
    return vars(source)["lifted"]


class Lifted:
    """What can be told of the problem from the program alone.

    Attributes:
        size: The number of variables, of which x has the first.
        groups: The members of each group: a mark, or the value of a constraint, and which part.
        is_convex: Whether the function is spelled as a convex one.
        degree: Of the Lagrangian as a polynomial: 1, 2, or infinite.
    """

    def __init__(self, program: Program) -> None:
        jaxpr, structure = program.jaxpr, program.structure
        places = structure.unflatten(range(structure.num_leaves))
        self._sides = places.get("gaps", [])
        self._places = [places["value"], *jax.tree.leaves(self._sides)]
        self._jaxpr, self._varying = jaxpr, [False] * (len(jaxpr.invars) - 1) + [True]
        self.reading = Reading(jaxpr, self._varying, self._places)
        self.is_convex, *convex = convexity.of_outputs(self.reading)
        self.has_convex_constraints = all(convex)
        self._graph, marks = marked(self.reading)
        self._value, *self.gaps = self._graph.outputs[: len(self._places)]
        self._nodes = precision.needed(self._graph, self._graph.outputs)
        self.structure = found = Structure(self._graph.inputs[-1], self._nodes, self._graph.outputs)

        others = [*self.gaps, *(mark.argument for mark in marks if mark.kind != "free")]
        nested = found.bent.union(*(found.of(value).marks for value in others))
        self._own = [mark for mark in marks if mark.kind == "free" or mark.value in nested]
        self.size = sum(value.aval.size for value in self._sources)
        self.groups: dict[Group, list[tuple[Any, str]]] = {}
        for gap in self.gaps:
            self._add("inequality", 0, False, gap, (gap, "gap"))
        for mark in marks:
            self._add_kink(mark, mark not in self._own)
        self.degree = max(found.of(self._value).degree, 1)
        if not all(group.affine for group in self.groups):
            self.degree = math.inf

    @property
    def work(self) -> int:
        """The entries that one evaluation reads, as if they were all read in order."""
        return sum(
            getattr(value.aval, "size", 0) * (_SCATTERED if step.node.name in _INDEXED else 1)
            for step in self.reading.all_steps()
            for value in step.operands
        )

    @property
    def _sources(self) -> list[Value]:
        return [self._graph.inputs[-1], *(mark.value for mark in self._own)]

    def _add(self, kind: str, count: int, flat: bool, value: Value | None, member: Any) -> None:
        facts = self.structure.of(value or self._graph.inputs[-1])
        picks = facts.picks and not count and member[1] != "above"
        group = Group(kind, count, flat, picks, facts.degree <= 1)
        self.groups.setdefault(group, []).append(member)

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
        values = dict(zip(self._graph.inputs, [*data, given[self._sources[0]]], strict=True))
        read = precision.reader(values)

        def twin(value: Value) -> Any:
            return read(value) + moved[value] if value in moved else twins.get(value, read(value))

        for node in self._nodes:
            first = node.outputs[0]
            operands = map(twin if found.of(first).degree > 1 else read, node.inputs)
            if not is_mark(node):
                values.update(
                    zip(node.outputs, precision.apply(node, [*operands], real), strict=True)
                )
            elif first in given:
                values[first] = given[first]
            else:
                values[first] = lax.stop_gradient(precision.cast(next(operands), real))
                values[first] += extra.get(first, 0)
            facts = found.of(first)
            if facts.degree == 1 and facts.base in moved and facts.base is not first:
                twins[first] = precision.apply(node, [*map(twin, node.inputs)], real)[0]

        def get(value: Value) -> Array:
            return precision.cast(read(value), real)

        return Values(
            get(self._value),
            [self._joined(group, get) for group in self.groups],
            {picks: _flat(map(get, values)) for picks, values in found.inner.items()},
            _flat(map(get, self._sources)),
        )

    def _joined(self, group: Group, get: Any) -> Array:
        def argument(member: Any, part: str) -> Array:
            if part == "gap":
                return get(member)
            z, t = get(member.argument), get(member.value)
            if group.kind == "norm":
                return jnp.concatenate([jnp.zeros_like(z[:1]) if group.flat else -t[None], z])
            return z if part == "whole" else -t if part == "positive" else z - t

        shape = (group.components, -1) if group.components else (-1,)
        return jnp.concatenate([argument(*pair).reshape(shape) for pair in self.groups[group]], -1)

    @property
    def constraint_shapes(self) -> list[tuple[int, ...]]:
        places = [jax.tree.leaves(sides)[0] for sides in self._sides]
        return [self._jaxpr.outvars[place].aval.shape for place in places]

    def of_constraints(self, arrays: list[Array]) -> list[Array]:
        """The multipliers of each nonlinear constraint, from those of each group's argument."""
        found: dict[Value, list[Array]] = {}
        for (group, members), array in zip(self.groups.items(), arrays, strict=False):
            end = 0
            for gap, part in members if group.kind == "inequality" else ():
                if part == "gap":  # which come first
                    start, end = end, end + gap.aval.size
                    found.setdefault(gap, []).append(array[start:end])
        each = iter(self.gaps)
        sides = jax.tree.map(
            lambda _: found[gap := next(each)].pop(0).reshape(gap.shape), self._sides
        )
        return [
            -below if above is None else above - (0 if below is None else below)
            for below, above in sides
        ]

    @functools.cached_property
    def _plain(self) -> Graph:
        return Graph(self._jaxpr, self._varying)

    def exact(self, data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        """The function itself at x, and the largest violation of its nonlinear constraints."""
        outputs = [self._plain.outputs[place] for place in self._places]
        value, *gaps = precision.evaluate(self._plain, [*data, x], outputs, x.dtype)
        return value, functools.reduce(jnp.maximum, [gap.max(initial=0) for gap in gaps], 0 * x[0])


def _flat(arrays: Iterable[Array]) -> Array:
    return lax.concatenate([array.ravel() for array in arrays], 0)


def _spread(values: list[Value], array: Array) -> dict[Value, Array]:
    """The inverse of `_flat`, for arrays like these values."""
    parts = lax.split(array, [value.aval.size for value in values]) if values[1:] else [array]
    return {value: part.reshape(value.shape) for value, part in zip(values, parts, strict=True)}
