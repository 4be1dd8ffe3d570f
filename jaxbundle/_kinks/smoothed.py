"""Evaluate a function that has been read, with each kink replaced by its shifted envelope.

With a multiplier l and a width mu, h(z) becomes <p, z> - mu |p - l|^2 / 2, where p projects
l + z / mu onto the kink's set. That lies below h, and has the gradient p.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import compat, sharding
from .._core.operations import CONVEX
from .._oracle import interpreter
from . import curvature, graph, squares
from .graph import Arrays, Value
from .reading import Loop, Reading, Step
from .rules import Kinks, Rewrite
from .sets import Caution, Eigenvalues, Interval, Linear, Set, clipped, huge


class Site(NamedTuple):
    """What the envelopes of one array of kinks depend on."""

    multiplier: Array
    width: Array
    caution: Caution | None = None
    bump: Array | None = None  # zeros added to the envelopes, whose derivatives are their weights


class Record(NamedTuple):
    """One array of kinks at a point."""

    argument: Array
    multiplier: Array  # p
    gap: Array  # of each kink above its envelope
    margin: Array  # of each from a tie
    spread: Array
    pinned: Array | None  # where p says that the argument, a variable itself, is 0
    spectral: tuple[()] | None  # None unless the argument is a matrix; no tracer, unlike a bool


def is_entry(entry: Any) -> bool:
    return isinstance(entry, Site | Record)


def entries(tree: Any) -> list[Any]:
    """The sites or the records in order. Those of a scan are a list in the list."""
    return jax.tree.leaves(tree, is_leaf=is_entry)


def evaluate(
    reading: Reading,
    inputs: Sequence[Any],
    sites: list[Any] | None,
    audit: Array | None = None,
    convex: bool = False,
    masked: bool = False,
    shifts: Sequence[Array] = (),
) -> tuple[list[Any], list[Any]]:
    """The outputs and the records. Without sites the kinks are exact, and p is a subgradient.

    The derivative in `audit`, a zero, is positive if an adjoint has the wrong sign for a cut. If
    the function is promised to be `convex`, that asks only about the kinks and what follows them.
    Any `shifts` are added to the values of the reading's frontier.
    """
    arrays = Arrays(zip(reading.inputs, inputs, strict=True))
    tape, below_masks = _Tape(sites, arrays), reading.below_masks(masked)
    shift = dict(zip(reading.frontier, shifts, strict=True)) if shifts else {}
    moved: dict[int, Array] = {}

    def shifted(value: Value, array: Any) -> Any:
        """Each array is shifted once, since hinges know their twins by identity."""
        return moved.setdefault(id(array), array + shift[value]) if value in shift else array

    def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
        trusted = convex and step.node not in reading.after_kinks
        tape.audit = None if trusted and not isinstance(step.how, Rewrite) else audit
        if step.node not in reading.affine:
            operands = [*map(shifted, step.inputs, operands)]
        return tape.apply(step, operands, step.node in below_masks)

    graph.evaluate(reading.steps, arrays, apply)
    return [arrays[value] for value in reading.outputs], tape.records


def squared(reading: Reading, inputs: Sequence[Any]) -> list[Array]:
    """The values of the frontier, if each coefficient on the way there were squared."""
    arrays = Arrays(zip(reading.inputs, inputs, strict=True))

    def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.node.varies and step.node.name in ("neg", "sub"):
            operands[-1] = -operands[-1]
        if step.node.scales:
            pairs = zip(step.inputs, operands, strict=True)
            operands = [a * a if v.inexact and not v.varies else a for v, a in pairs]
        return _Tape(None, arrays).apply(step, operands, False)

    graph.evaluate((step for step in reading.steps if step.node in reading.affine), arrays, apply)
    return [arrays[value] for value in reading.frontier]


class _Tape(Kinks):
    """Hands each kink its site, in the order in which they are met."""

    def __init__(self, sites: list[Any] | None, arrays: Arrays) -> None:
        super().__init__()
        self.sites, self._arrays = sites, arrays
        self.audit: Array | None = None  # of the present step
        self.records: list[Any] = []
        self._pins = False  # of the present step
        self._wholes: dict[int, tuple[Any, Any]] = {}

    def _next(self) -> Any:
        return None if self.sites is None else self.sites[len(self.records)]

    def apply(self, step: Step, operands: list[Any], masked: bool) -> Sequence[Any]:
        node, how, self._pins = step.node, step.how, step.pins
        if isinstance(how, Loop):
            return self._scan(how, node.params, operands, masked)
        if how is not None:
            aval = node.outputs[0].aval
            return [sharding.placed(how(self, [*map(self._whole, operands)], aval), aval)]
        operands = sharding.vary(operands, sharding.varying(operands))
        if masked and node.varies:
            operands = interpreter.spared(node.equation, operands)
        if node.name == "logaddexp":
            return [self._audited(jnp.logaddexp(*operands), CONVEX)]
        if not node.varies:
            return node(*operands)
        sign: Any = curvature.of(node)
        # Their guards would report a slope of 0 where it is infinite, and so a false cut.
        steep = sign is not None and node.name in ("log", "sqrt", "pow")
        if steep and not (node.name == "sqrt" and squares.components(node.inputs[0])):
            outputs = node(*operands)
        else:
            with node.equation.ctx.manager:
                outputs = interpreter.apply(
                    node.equation, operands, masked and any(compat.inner(node.equation))
                )
        if (factor := curvature.factor_of_square(node)) is not None:
            return [self._audited(outputs[0], jnp.sign(self._arrays[factor]))]
        return [self._audited(output, sign) for output in outputs] if sign else outputs

    def _whole(self, operand: Any) -> Any:
        """The operand on every device, as the multipliers are."""
        return self._wholes.setdefault(id(operand), (sharding.replicated(operand), operand))[0]

    def _audited(self, output: Array, sign: Any) -> Array:
        if self.audit is None:
            return output
        return _tap(output, self.audit, jnp.asarray(sign, output.dtype))

    def finite(self, z: Array) -> Array:
        return clipped(z)

    def _hinge(self, z: Array, of_pair: bool) -> Array:
        return self.support(Interval(), z)

    def support(self, set: Set, z: Array) -> Array:
        # Missing data may be NaN, and masked later. They go into the value and nowhere else.
        missing = lax.stop_gradient(jnp.where(z == z, 0, z))
        site, fixed = self._next(), lax.stop_gradient(clipped(jnp.where(z == z, z, 0)))
        z = jnp.where(jnp.abs(z) <= huge(z), z, fixed)  # one mask, since each product applies it
        shape = set.shape(fixed)
        if site is None:
            width = jnp.finfo(z.dtype).eps ** 0.5 * jnp.where(shape.spread > 0, shape.spread, 1)
            p, value = set.project(set.centre(z) + set.reduced(fixed) / width)[0], shape.value
        else:
            width = site.width.astype(z.dtype)
            y = site.multiplier + set.reduced(z) / width
            p, derivative = set.project(lax.stop_gradient(y), site.caution)
            # A set that moves changes the value by the shift of its face along the normal y - p.
            moved = set.moves and set.inner(lax.stop_gradient(y - p), p - lax.stop_gradient(p))
            p += _tangent(derivative, y)
            value = _envelope(set)(p, z, site.multiplier, width)
            value = value + width * moved if set.moves else value
        gap = shape.value - lax.stop_gradient(value)
        pinned = set.pinned(p) if self._pins else None
        spectral = () if isinstance(set, Eigenvalues) else None
        self.records.append(Record(z, p, gap, shape.margin, shape.spread, pinned, spectral))
        value += set.inner(missing, missing)
        if site is not None and site.bump is not None:
            value += site.bump
        return self._audited(value, CONVEX)

    def _scan(
        self, loop: Loop, params: dict[str, Any], operands: list[Any], masked: bool
    ) -> list[Any]:
        constants, whole = operands[: loop.constants], loop.constants + loop.carried
        sites, length = self._next(), params["length"]

        def stacked(site: Site) -> Site:
            def each(scalar: Array) -> Array:
                return jnp.broadcast_to(scalar, (length, *scalar.shape))

            caution = site.caution and site.caution._replace(least=each(site.caution.least))
            return site._replace(width=each(site.width), caution=caution)

        def body(carry: list[Any], slices: Any) -> tuple[list[Any], Any]:
            inputs = [*constants, *carry, *slices[0]]
            outputs, records = evaluate(loop.body, inputs, slices[1], self.audit, masked=masked)
            return outputs[: loop.carried], (outputs[loop.carried :], records)

        carry, (stacks, records) = lax.scan(
            body,
            operands[loop.constants : whole],
            (operands[whole:], jax.tree.map(stacked, sites, is_leaf=is_entry)),
            length=length,
            reverse=params["reverse"],
        )
        self.records.append(records)
        return [*carry, *stacks]


def _tangent(linear: Linear, y: Array) -> Array:
    """`linear(y - stop_gradient(y))`, without the work of mapping those zeros."""
    traced = jax.make_jaxpr(linear)(y)
    opened = compat.bare(traced)  # a rule must not close over tracers

    @jax.custom_jvp
    def zeros(y: Array, held: Sequence[Any]) -> Array:
        return jnp.zeros_like(y)

    @zeros.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        return zeros(*primals), jax.core.eval_jaxpr(opened, primals[1], tangents[0])[0]

    return zeros(y, lax.stop_gradient(list(compat.consts(traced))))


def _envelope(set: Set) -> Callable[..., Array]:
    @jax.custom_jvp
    def envelope(p: Array, z: Array, multiplier: Array, width: Array) -> Array:
        return set.inner(p, z) - width / 2 * set.inner(p - multiplier, p - multiplier)

    @functools.partial(envelope.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        # p maximizes, so its own change does not count.
        p, dz = primals[0], tangents[1]
        value = envelope(*primals)
        still = isinstance(dz, jax.custom_derivatives.SymbolicZero)
        return value, jnp.zeros_like(value) if still else set.inner(p, dz)

    return envelope


@jax.custom_vjp
def _tap(output: Array, audit: Array, sign: Array) -> Array:
    """The output. Its adjoint passes to `audit`, wherever that has not this sign."""
    return output


def _tap_back(kept: tuple[Array, Array], adjoint: Array) -> tuple[Array, Array, None]:
    audit, sign = kept
    return adjoint, (sign * adjoint < 0).any().astype(audit.dtype), None


_tap.defvjp(lambda output, audit, sign: (output, (audit, sign)), _tap_back)
