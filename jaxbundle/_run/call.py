"""One call of `minimize`, read as it is now: the programs that select code, and the arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _constraints
from .._core import compat, sharding
from .._core.tracing import is_staged, is_traced
from .._core.variables import Layout
from .._methods.parts.base import Method
from .._oracle import arguments
from .._oracle import objective as objectives
from .._oracle import program as programs
from .._oracle.host import Host
from .._oracle.objective import Objective, Oracle
from .._oracle.supplied import Supplied
from . import options, placement, stepping
from .placement import Load, Place
from .plan import OBJECTIVE, Inputs, Plan


class Call(NamedTuple):
    plan: Plan
    inputs: Inputs
    objective: Objective
    data: list[Any]  # of the objective
    given: list[Any]  # the arrays among `args` and the nonlinear constraints, for the checksum
    host: Host | None
    place: Place = Place("")

    def placed(self, resume: Any) -> "Call":
        """The call with its place, and with its arrays there."""
        arrays = self.inputs, self.data, self.given
        place = placement.choose((arrays, resume), self._load)
        inputs, data, given = place.brought(arrays)
        return self._replace(inputs=inputs, data=data, given=given, place=place)

    def _load(self) -> Load:
        _, functions = options.traced(self.plan.method, self.plan.layout)
        oracle, data = self.oracle()
        numbers = placement.count((self.inputs, functions))
        if self.host is None:
            numbers += max(placement.count(data), placement.count(self.given))
        else:  # The arguments of a host oracle only pass through.
            numbers += placement.count(self.data)
        return Load(numbers, [oracle.answer, *(f.program for f in functions.values())])

    def using(self, method: Method) -> "Call":
        """The call with this method, which needs no more of the objective than was read."""
        layout = self.plan.layout
        with sharding.on_mesh(self.inputs, self.data):
            method, functions = options.traced(method, layout)
        functions = self.place.brought(functions)
        if method._reads():
            functions[OBJECTIVE] = programs.Function(self.objective.traced, self.data)
        plan = dataclasses.replace(self.plan, method=method)
        if not method._manner().verbatim:  # whose code does not depend on these
            plan = dataclasses.replace(plan, equalities=(0, 0), sparse=False)
        return self._replace(plan=plan, inputs=self.inputs._replace(functions=functions))

    def held(self, sparse: bool) -> "Call":
        """The call in which the matrices of `InteriorPoint` are sparse, or dense."""
        return self._replace(plan=dataclasses.replace(self.plan, sparse=sparse))

    @property
    def flat_type(self) -> Any:
        return self.objective.traced.jaxpr.invars[-1].aval

    def oracle(self) -> tuple[Oracle, list[Any]]:
        """What the loop calls, and its data."""
        objective, data, staged = self.objective, self.data, is_staged()
        answer: Any = objective
        manual = jax.sharding.get_abstract_mesh().manual_axes
        if not objective.reusable and not staged and not manual:
            # Derivative rules cannot be compared, but the code that they give can.
            rest = [var.aval for var in objective.traced.jaxpr.invars[len(data) :]]
            with sharding.on_mesh(self.inputs, data):
                spent = programs.spend(lambda *r: objective([*self.data, *r[:-1]], r[-1]), *rest)
            answer, data = spent.program, self.place.brought(spent.data)
        if self.host is None:
            return Oracle(answer, None), data
        line, more = self.host.line(lasting=staged)
        return Oracle(answer, line), [*data, *self.place.brought(more)]


def read(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    nonlinear: list[Any],
    plan: Plan,
    inputs: Inputs,
    *,
    resumed: bool,
    **kind: Any,
) -> Call:
    """Trace the user's functions. `kind` holds the keywords of `objectives.build`."""
    layout, needs, host = plan.layout, plan.method._needs(), None
    # A new view keeps JAX from using its copy of an array that was edited since.
    inputs = jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, inputs)
    if not (isinstance(fun, Supplied) and fun.host):
        args = arguments.with_jax_sparse(args)
    given, merge = arguments.split((fun, args, arguments.with_jax_sparse(nonlinear)))
    if isinstance(fun, Supplied) and fun.host:
        if needs:
            raise ValueError(
                f"method needs the {' and '.join(needs)} of fun, but a host oracle has none"
            )
        host = Host(fun.fn, args, layout, kind["has_aux"], kind["most_groups"] > 0)
        recall = resumed or is_traced((inputs, host.arrays))
        host.learn_shapes(lambda: _first_point(plan, inputs), recall)

    def parts(traced: list[Any]) -> objectives.Parts:
        fun, args, nonlinear = merge(traced)
        return fun, args, functools.partial(_constraints.gaps, nonlinear) if nonlinear else None

    def build(x: Any) -> tuple[Objective, list[Any]]:
        shapes = None if host is None else host.shapes
        return objectives.build(parts, given, layout, x, shapes, needs=needs, **kind)

    with sharding.on_mesh(inputs, given):
        x = _flat_type(layout, sharding.varying(inputs.x0))
        objective, data = build(x)
    with sharding.on_mesh(inputs, given, data):
        # Under shard_map, a gradient in a replicated x would be summed over the devices.
        axes = sharding.varying(objective.traced.jaxpr.outvars, inputs, host and host.arrays)
        if (typed := _flat_type(layout, axes)) != x:
            objective, data = build(typed)
    eps = max(layout.eps, float(jnp.finfo(objective.value_dtype).eps))
    rows = [constraint.A.shape[:1] for constraint in inputs.linear]
    equalities = (
        _constraints.equalities(inputs.linear, rows, layout.size),
        _constraints.equalities(nonlinear, objective.nonlinear, layout.size),
    )
    plan = dataclasses.replace(
        plan,
        equalities=equalities,
        eps=eps,
        axes=axes,
        terms=objective.terms,
        nonlinear=objective.nonlinear,
    )
    given = [a.view() if isinstance(a, np.ndarray) else a for a in given]
    return Call(plan, inputs, objective, data, given, host)


def _flat_type(layout: Layout, axes: frozenset[Any]) -> Any:
    """The type of the flat x on the present mesh."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def zeros() -> jax.Array:
        return sharding.vary(sharding.replicated(jnp.zeros(layout.size, layout.dtype)), axes)

    return jax.make_jaxpr(zeros)().out_avals[0]


def _first_point(plan: Plan, inputs: Inputs) -> jax.Array:
    """Where the oracle is called first, as far as that is known while tracing."""
    x0 = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype) if is_traced(a) else a, inputs.x0)
    sides = None if is_traced(inputs.sides) else inputs.sides
    linear = [] if is_traced(inputs.linear) else inputs.linear
    tol = None if is_traced(inputs.tol) else inputs.tol
    with jax.core.eval_context(), compat.settings():
        return stepping.posed(plan, Inputs(x0, sides, linear, tol, {})).x0
