"""The objective as a composite of smooth maps and support functions."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from .._oracle.program import Program
from . import entropies, obstacles, pieces, rules, smoothed
from .graph import Graph, Node
from .reading import Reading


@dataclasses.dataclass(frozen=True)
class Source:
    """An objective's program, which is read when first needed."""

    program: Program

    @functools.cached_property
    def graph(self) -> Graph:
        jaxpr = self.program.jaxpr
        obstacles.check_state(jaxpr)
        return Graph(jaxpr, [False] * (len(jaxpr.invars) - 1) + [True])

    @property
    def outputs(self) -> dict[str, Any]:
        """The graph's outputs, by the names that `Objective` gives them."""
        return self.program.structure.unflatten(self.graph.outputs)

    @functools.cached_property
    def reading(self) -> Reading:
        """The value and the violation of the constraints, with an envelope for every kink."""
        outputs = [self.outputs[key] for key in ("value", "excess") if key in self.outputs]
        return Reading(self.graph, outputs, rules.rewrite)

    @functools.cached_property
    def convex_reading(self) -> Reading:
        """The value and each constraint's gaps, with entropies and smooth pieces seen as such."""
        outputs = [self.outputs["value"], *jax.tree.leaves(self.outputs.get("gaps"))]
        return Reading(self.graph, outputs, _kink_or_smooth)


def _kink_or_smooth(node: Node) -> rules.Rewrite | None:
    return rules.rewrite(node) or entropies.rewrite(node) or pieces.rewrite(node)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Composite:
    source: Source = dataclasses.field(metadata={"static": True})
    data: list[Any]
    penalty: Array | None = None  # the weight of the nonlinear constraints' violation

    def __call__(
        self, x: Array, sites: list[Any] | None, **options: Any
    ) -> tuple[Array, list[Any]]:
        """The value with these envelopes, or with exact kinks for None; and their records.

        The options are those of `smoothed.evaluate`.
        """
        inputs = [*self.data, x]
        outputs, records = smoothed.evaluate(self.source.reading, inputs, sites, **options)
        value, *excess = (jax.numpy.asarray(output, x.dtype) for output in outputs)
        return value + self.penalty * excess[0] if self.penalty is not None else value, records
