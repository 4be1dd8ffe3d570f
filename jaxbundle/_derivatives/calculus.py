"""The derivatives of `fun` that the rule needs, in whichever mode `fun` allows."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._core import compat, platforms
from .._core.problem import Prices, Problem
from .._oracle.autodiff import differentiate
from .._oracle.objective import Objective

# On a CPU, XLA can hang on batched factorizations, and give a batched FFT a layout that it refuses.
_UNBATCHED = {"cholesky", "eig", "eigh", "fft", "lu", "qr", "svd", "triangular_solve"}


class Tangents(NamedTuple):
    """What a method's multipliers say about a change of the data."""

    x: Array  # flat, and already `vouched`
    fun: Array
    point: Array  # the minimizer, at which the aux output is differentiated
    trusted: Array  # whether `fun` holds
    prices: Prices | None = None  # the multipliers, already `vouched`, if the method has theirs


def moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


class Calculus:
    """`fun` at its data, plus the constraints' violation times any `penalty`.

    A `custom_vjp` has no forward mode, so with one all is done in reverse.
    """

    def __init__(
        self, objective: Objective, data: list[Any], x: Array, penalty: Array | None
    ) -> None:
        self.data, self.program, self._penalty = data, objective.traced, penalty
        self._names = set(map(compat.name, compat.equations(objective.traced.jaxpr)))
        self.output = self._unbranched(self._penalized_output)
        # Traced once for its many uses, which must round alike at a point on a kink.
        first_order = jax.jit(self._unbranched(functools.partial(_first_order, objective)))
        self.first_order: Any = functools.partial(first_order, None, penalty)
        self._first_order_of = first_order
        self._forward = "custom_vjp_call" not in self._names
        # Whether the slope is differentiated. For an adjoint of a loop, as in a solver of
        # differential equations, that takes minutes to compile.
        self.twice = self._forward or "while" not in self._names
        try:
            self.curves = self.twice and _depends(lambda v: self.expand(x, v)[2], x)
        except (ValueError, TypeError, NotImplementedError):
            # A backward pass may hold a loop or a callback, which JAX cannot reverse.
            if self._forward:
                raise
            self.twice = self.curves = False

    def of_groups(self, groups: Array) -> "Calculus":
        """The same for the groups of terms that are marked."""
        part = copy.copy(self)
        part.first_order = functools.partial(self._first_order_of, groups, self._penalty)
        part.output = lambda *args: {
            "value": jnp.where(groups, self.output(*args)["terms"], 0).sum()
        }
        return part

    def _penalized_output(self, data: list[Any], y: Array) -> dict[str, Any]:
        output = self.program(data, y)
        if self._penalty is None:
            return output
        charge = self._penalty * output["excess"].astype(y.dtype)
        output["value"] = output["value"].astype(y.dtype) + charge
        if "terms" in output:
            output["terms"] = output["terms"].astype(y.dtype).at[-1].add(charge)
        return output

    def _unbranched(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """`fun`, with each `cond` turned into a select by a batch of one.

        JAX cannot reverse a derivative rule whose `cond` is batched only afterwards.
        """

        def batched(*args: Any) -> Any:
            batch = jax.vmap(fun)(*jax.tree.map(lambda a: jnp.asarray(a)[None], args))
            return jax.tree.map(lambda a: a[0], batch)

        return batched if "cond" in self._names else fun

    def rough(self, problem: Problem) -> bool:
        """Whether the final cuts say too little.

        Where f curves, x is off by the square root of tol. And within the tol of single precision,
        the wrong pieces often meet.
        """
        return self.curves or problem.eps > float(jnp.finfo(jnp.float64).eps)

    def each(self, fun: Callable[..., Any], *stacks: Any) -> Any:
        """`fun` at many points."""
        if self._names & _UNBATCHED and platforms.target().fuses:
            return lax.map(lambda own: fun(*own), stacks)
        return jax.vmap(fun)(*stacks)

    def value(self, data: list[Any], y: Array) -> Array:
        return self.output(data, y)["value"].astype(y.dtype)

    def slope(self, y: Array) -> Array:
        return self.first_order(self.data, y)[1]

    def expand(self, y: Array, step: Array) -> tuple[Array, Array, Array]:
        """The value and the slope at y, and the Hessian there times the step."""
        if not self.twice:
            value, slope = self.first_order(self.data, y)
            return value, slope, jnp.zeros_like(step)
        if self._forward:
            both, (_, turn) = jax.jvp(lambda y: self.first_order(self.data, y), (y,), (step,))
            return *both, turn
        slope, pull, value = jax.vjp(
            lambda y: self.first_order(self.data, y)[::-1], y, has_aux=True
        )
        return value, slope, pull(step)[0]

    def jvp(self, fun: Callable[[Any], Any], data: list[Any], d_data: list[Any]) -> tuple[Any, Any]:
        """`jax.jvp` with aux, which spends nothing on the arrays that stand still."""
        moving = [i for i, tangent in enumerate(d_data) if moves(tangent)]
        primals, tangents = [data[i] for i in moving], [d_data[i] for i in moving]

        def merged(*own: Any) -> Any:
            changed = dict(zip(moving, own, strict=True))
            return fun([changed.get(i, a) for i, a in enumerate(data)])

        if self._forward:
            return jax.jvp(merged, primals, tangents, has_aux=True)[1:]
        return _by_rows(merged, primals, tangents)


def _first_order(
    objective: Objective, groups: Array | None, penalty: Array | None, data: list[Any], y: Array
) -> tuple[Array, Array]:
    """Return the value and the slope of f, or of some groups. A penalty is part of the last one."""
    if groups is None:
        value, slope = objective.first_order(data, y)
    else:
        value, slope = objective.first_order_of(groups, data, y)
    if penalty is None:
        return value, slope
    weight = penalty if groups is None else jnp.where(groups[-1], penalty, 0)
    (excess, _), normal = differentiate(lambda y: (objective.traced(data, y)["excess"], None), y)
    return value + weight * excess.astype(y.dtype), slope + weight * normal


def zero_tangent(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return jnp.zeros(leaf.shape, jax.dtypes.float0)


def _by_rows(fun: Callable[..., Any], primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """The tangent from the rows of the Jacobian, each found in reverse; and the aux output."""
    output, pull, aux = jax.vjp(fun, *primals, has_aux=True)
    leaves, structure = jax.tree.flatten(output)
    zeros = [zero_tangent(leaf) for leaf in leaves]

    def along(index: int, unit: Array) -> Array:
        cotangent = [*zeros[:index], unit.reshape(zeros[index].shape), *zeros[index + 1 :]]
        rows = pull(jax.tree.unflatten(structure, cotangent))
        terms = [(row * tangent).real.sum() for row, tangent in zip(rows, tangents, strict=True)]
        return sum((term.astype(unit.dtype) for term in terms), jnp.zeros((), unit.dtype))

    def tangent(index: int, zero: Array) -> Array:
        if zero.dtype == jax.dtypes.float0:
            return zero
        units, each = jnp.eye(zero.size, dtype=zero.dtype), jax.vmap(along, (None, 0))
        found = each(index, units)
        if jnp.iscomplexobj(zero):
            found += 1j * each(index, -1j * units)
        return found.reshape(zero.shape)

    return jax.tree.unflatten(structure, map(tangent, range(len(zeros)), zeros)), aux


def _depends(fun: Callable[[Array], Array], x: Array) -> bool:
    """False if the code shows that the output does not depend on the input."""
    jaxpr = compat.bare(jax.make_jaxpr(fun)(x))
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return id(jaxpr.outvars[0]) in reached
