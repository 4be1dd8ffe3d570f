"""The objective as a composite of smooth maps and support functions."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from .._oracle.program import Program
from . import smoothed
from .reading import Reading


@dataclasses.dataclass(frozen=True)
class Source:
    """An objective's program, which is read when first needed."""

    program: Program

    @functools.cached_property
    def reading(self) -> Reading:
        jaxpr, structure = self.program.jaxpr, self.program.structure
        places = structure.unflatten(range(structure.num_leaves))
        varying = [False] * (len(jaxpr.invars) - 1) + [True]
        return Reading(
            jaxpr, varying, [places[key] for key in ("value", "excess") if key in places]
        )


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
