"""The user's function as the driver sees it: flat, traced once, and apart from its data."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints import excess
from .._core.advice import called
from .._core.problem import Answer, Minorant, first_order_answer
from .._core.sharding import replicated
from .._core.variables import Layout
from .._metrics.curvature import usable
from . import terms as sums
from .autodiff import check_scalar, differentiate, split_aux
from .host import Line
from .program import Program, Spent, trace
from .supplied import Supplied

# The user's `fun`, its `args`, and the `gaps` of the nonlinear constraints.
Parts = tuple[Callable[..., Any], tuple[Any, ...], Callable[[Any], Any] | None]


@dataclasses.dataclass(frozen=True)
class Objective:
    """`traced(data, x)` is a dict of "value", "aux", and any of "slope" and "pieces".

    With nonlinear constraints it has their "gaps", and the largest violation as "excess".
    For a sum it has the values of the groups as "terms", and supplied subgradients as "slopes".
    The data of a host oracle end with its answer at x.
    """

    traced: Program
    supplied: bool
    hosted: bool
    nonlinear: tuple[tuple[int, ...], ...]  # the shapes of those constraints
    value_dtype: Any
    needs: Collection[str]
    recover_primal: bool
    terms: int  # of a sum that is modelled apart, or 0
    groups: int  # into which they are joined

    @property
    def reusable(self) -> bool:
        return self.traced.reusable

    def __call__(self, data: list[Any], x: Array) -> tuple[Answer, Array, Any]:
        """The answer for the method, and the value and aux output for the user."""

        def value_first(x: Array) -> tuple[Array, Any]:
            output = self.traced(data, x)
            return output["value"], output

        if self.terms:
            answer, output = self._by_terms(data, x)
        else:
            if self.supplied:
                output = self.traced(data, x)
                slope = output["slope"]
            else:
                (_, output), slope = differentiate(value_first, x)
            answer = first_order_answer(x, jnp.asarray(output["value"], x.dtype), slope)
        if self.recover_primal:
            answer = answer._replace(primal=jax.tree.map(lambda a: _as_float(a, x), output["aux"]))
        if "hessian" in self.needs:
            answer = answer._replace(
                hessian=usable(jax.jacfwd(lambda x: self.first_order(data, x)[1])(x))
            )
        if "pieces" in self.needs:
            jacobian = jax.jacfwd(lambda x: self.traced(data, x)["pieces"])(x).astype(x.dtype)
            answer = answer._replace(pieces=output["pieces"].astype(x.dtype), jacobian=jacobian)
        if "excess" in output:
            (excess, _), slope = differentiate(lambda x: (self.traced(data, x)["excess"], None), x)
            finite = answer.finite & jnp.isfinite(excess) & jnp.isfinite(slope).all()
            answer = answer._replace(
                finite=finite, excess=excess.astype(x.dtype), excess_slope=slope
            )
        return answer, jnp.asarray(output["value"], self.value_dtype), output["aux"]

    def _by_terms(self, data: list[Any], x: Array) -> tuple[Answer, dict[str, Any]]:
        def terms_first(x: Array) -> tuple[Array, Any]:
            output = self.traced(data, x)
            return output["terms"], output

        if self.supplied:
            output = self.traced(data, x)
            slopes = output["slopes"]
        else:
            slopes, output = sums.jacobian(terms_first, x, self.groups)
        terms = Minorant(x, output["terms"].astype(x.dtype), slopes.astype(x.dtype))
        answer = first_order_answer(x, output["value"].astype(x.dtype), terms.slope.sum(0))
        finite = answer.finite & jnp.isfinite((terms.slope**2).sum())
        return answer._replace(finite=finite, terms=terms), output

    def first_order_of(self, groups: Array, data: list[Any], x: Array) -> tuple[Array, Array]:
        """The value and the subgradient of the sum of the groups that are marked."""

        def part(x: Array) -> tuple[Array, Any]:
            output = self.traced(data, x)
            return jnp.where(groups, output["terms"], 0).sum().astype(x.dtype), output

        if self.supplied:
            value, output = part(x)
            return value, jnp.where(groups[:, None], output["slopes"], 0).sum(0)
        (value, _), slope = differentiate(part, x)
        return value, slope

    def first_order(self, data: list[Any], x: Array) -> tuple[Array, Array]:
        """The value and the subgradient."""
        if self.supplied:
            output = self.traced(data, x)
            return jnp.asarray(output["value"], x.dtype), output["slope"]
        (value, _), slope = differentiate(lambda x: (self.traced(data, x)["value"], None), x)
        return value.astype(x.dtype), slope


@dataclasses.dataclass(frozen=True)
class Oracle:
    """What a compiled loop calls: the objective, after the host if there is one."""

    answer: Objective | Spent
    line: Line | None

    @property
    def hosted(self) -> bool:
        return self.line is not None

    @property
    def checks(self) -> bool:
        return (self.answer.traced if isinstance(self.answer, Objective) else self.answer).checks

    @property
    def reusable(self) -> bool:
        return self.answer.reusable and (self.line is None or self.line.host is None)

    def __call__(self, data: list[Any], x: Array) -> tuple[Answer, Array, Any]:
        return self.answer(data if self.line is None else self.line(data, x), x)


def _as_float(a: Array, like: Array) -> Array:
    return jnp.asarray(a, None if jnp.issubdtype(jnp.result_type(a), jnp.inexact) else like.dtype)


def build(
    parts: Callable[[list[Any]], Parts],
    given: list[Any],
    layout: Layout,
    x: Any,
    from_host: Any,
    *,
    has_aux: bool,
    recover_primal: bool,
    needs: Collection[str],
    most_groups: int,
) -> tuple[Objective, list[Any]]:
    """Trace `fun` and check what it returns. The list holds every array that it depends on.

    `from_host` has the shapes of a host oracle's value, aux and subgradient, or is None.
    `most_groups` is 0 unless `fun` returns the terms of a sum.
    """
    count = 0

    def as_sum(values: Any, slopes: Any, output: dict[str, Any]) -> Array:
        nonlocal count
        values = replicated(sums.checked(values))
        count, output["terms"] = len(values), sums.grouped(values, most_groups)
        if recover_primal:
            sums.check_aux(output["aux"], count)
        if slopes:
            rows = replicated(sums.flat_slopes(slopes[0], layout, count))
            output["slopes"], output["slope"] = sums.grouped(rows, most_groups), rows.sum(0)
        return output["terms"].sum()

    def flat(given: list[Any], answer: Any, x: Array) -> dict[str, Any]:
        fun, args, gaps = parts(given)
        tree, output = layout.unflatten(x), {}
        if answer is None:
            result = called(fun, tree, args, "pieces" if "pieces" in needs else "fun")
        else:
            result = answer[:2] if has_aux else answer[0], answer[2]
        slopes = []
        if isinstance(fun, Supplied):
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise TypeError("an oracle given as fun must return (value, subgradient)")
            result, *slopes = result
        value, output["aux"] = split_aux(result, has_aux)
        if most_groups:
            value = as_sum(value, slopes, output)
        elif slopes:
            output["slope"] = _flat_slope(slopes[0], layout)
        if "pieces" in needs:
            output["pieces"] = jnp.ravel(jnp.asarray(value))
            value = output["pieces"].max()
        if isinstance(value, int | float):
            value = jnp.asarray(value, x.dtype)
        check_scalar(value)
        if gaps is not None:
            output["gaps"] = gaps(tree)
            output["excess"] = excess(output["gaps"])
        return replicated(output | {"value": value})

    function, shapes = trace(flat, given, from_host, x)
    objective = Objective(
        traced=function.program,
        supplied="slope" in shapes,
        hosted=from_host is not None,
        nonlinear=tuple(jax.tree.leaves(sides)[0].shape for sides in shapes.get("gaps", ())),
        value_dtype=shapes["value"].dtype,
        needs=tuple(needs),
        recover_primal=recover_primal,
        terms=count,
        groups=shapes["terms"].size if count else 0,
    )
    return objective, function.data


def _flat_slope(slope: Any, layout: Layout) -> Array:
    try:
        leaves = [jnp.asarray(leaf) for leaf in layout.structure.flatten_up_to(slope)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"the subgradient from fun must be like x0: {error}") from None
    shapes = tuple(leaf.shape for leaf in leaves)
    if shapes != layout.shapes:
        raise ValueError(
            f"the subgradient from fun has shapes {shapes}, but x0 has {layout.shapes}"
        )
    return layout.flatten(layout.structure.unflatten(leaves))
