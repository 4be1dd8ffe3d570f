"""The generalized proximal point method: Chretien and Hero (1998), recursion (11)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._model import bundle as bundles
from .._model import gauge as gauges
from .._model.bundle import Bundle
from .._model.gauge import Gauge
from .._status import RUNNING
from .parts.base import Proposal, Report
from .parts.regularized import REAL_GAIN, RELIEF, Regularized, first_weight
from .proximal_bundle import ProximalBundle

_SOLVER = ProximalBundle()
# The most that is left of the default weight after an iterate on a kink.
_AT_A_KINK = 0.25


@stored("value slope moment primal")
class _Share(NamedTuple):
    """The part of an inner cut that belongs to f.

    It travels as the cut's `primal`, and so through eviction and merging. Subtracting the
    regularizer instead would drown f in rounding under a large weight.
    """

    value: Array
    slope: Array
    moment: Array  # <slope, point - x0>, which gives the value of a merged cut
    primal: Any


@stored("inner iterate centre gauge nominal relief checking solved calls iterations")
class State(NamedTuple):
    inner: Any  # the solver's state on f + weight * psi(iterate, .)
    iterate: Answer
    centre: Answer  # about f, at the solver's centre
    gauge: Gauge  # of f
    nominal: Array  # the weight before any relief
    relief: Array
    checking: Array  # the inner problem is f itself, until that shows a real gain
    solved: Array  # the inner problem is solved, and the call is at its solution
    calls: Array  # spent on the inner problem
    iterations: Array

    @property
    def weight(self) -> Array:
        return jnp.where(self.checking, 0, self.relief * self.nominal)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProximalPoint(Regularized[State]):
    """Each iterate minimizes f + weight * regularizer(previous iterate, .), by a bundle method.

    `nit` counts the iterates, and `history.descent` marks the calls made at them. Where the
    iterates come to rest at a point that is not stationary for f, the weight is lowered.

    Attributes:
        regularizer: A JAX function of the centre and the point, both like x0; see
            `jaxbundle.regularizers`. The default is `Quadratic()`.
        weight: A positive number, or a JAX function of the iteration 0, 1, ... such as an optax
            schedule. The default is the rule of Lemarechal and Sagastizabal (1993), Algorithm 5.1.
    """

    def _init(self, problem: Problem, answer: Answer) -> State:
        state = State(
            inner=None,
            iterate=answer,
            centre=answer,
            gauge=gauges.start(answer),
            nominal=self._weight(counter(), first_weight(problem, answer)),
            relief=jnp.ones_like(answer.value),
            checking=~self._penalty(problem, answer.point, answer.point).finite,
            solved=jnp.asarray(False),
            calls=counter(),
            iterations=counter(),
        )
        return state._replace(inner=_SOLVER._init(problem, self._inner(problem, state, answer)))

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        inner, proposal = _SOLVER._propose(problem, state.inner)
        # An inner problem is only a step, and must not use up the calls of the whole solve.
        enough = state.calls >= 200 + 30 * problem.size
        solved = ((proposal.status != RUNNING) | enough) & (state.weight > 0)
        point = jnp.where(solved, inner.model.centre.point, proposal.point)
        status = jnp.where(solved, RUNNING, proposal.status)
        return state._replace(inner=inner, solved=solved), Proposal(point, status, state.iterations)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        inner = _SOLVER._observe(problem, state.inner, self._inner(problem, state, answer))
        moved = inner.model.descents > state.inner.model.descents
        # Each inner problem ends with distant probes, whose values would loosen the tolerance.
        telling = moved | (state.centre.value == state.gauge.first_value)
        gauge = select(telling, gauges.update(state.gauge, answer), state.gauge)
        state = state._replace(
            inner=inner._replace(model=inner.model._replace(gauge=gauge)),
            centre=select(moved, answer, state.centre),
            gauge=gauge,
            calls=state.calls + 1,
        )
        old = state.iterate
        aim = gauges.accuracy(problem, state.gauge, old.point, old.value, old.slope).aim
        gained = state.centre.value < old.value - REAL_GAIN * aim
        return either(
            state.solved | (state.checking & gained),
            lambda: self._advance(problem, state, gained),
            lambda: state,
        )

    def _report(self, problem: Problem, state: State) -> Report:
        bundle = _cuts_of_f(problem, state.inner.model.bundle)
        mean = bundles.aggregate(bundle, state.centre.point, state.centre.value)
        # The solver's certificate has the normal cone too, but speaks of f at weight 0 only.
        certificate = _SOLVER._report(problem, state.inner).minorant
        return Report(select(state.weight == 0, certificate, mean), bundle)

    def _inner(self, problem: Problem, state: State, answer: Answer) -> Answer:
        """The answer of the inner problem's oracle."""
        point, value, slope = answer.point, answer.value, answer.slope
        penalty = self._penalty(problem, state.iterate.point, point)
        total = slope + state.weight * penalty.slope
        inside = penalty.finite | (state.weight == 0)
        return answer._replace(
            value=value + state.weight * penalty.value,
            slope=total,
            finite=answer.finite & inside & jnp.isfinite(dot(total, total)),
            primal=_Share(value, slope, dot(slope, point - problem.x0), answer.primal),
        )

    def _advance(self, problem: Problem, state: State, gained: Array) -> State:
        """Move to the next iterate, and pose its inner problem with the cuts of f known so far."""
        iterate, nominal = state.centre, state.nominal
        # The point at which a check ends solves no inner problem, and is only a new start.
        iterations = state.iterations + state.solved.astype(jnp.int32)
        if self.weight is None:
            updated = _reversal(state.weight, state.iterate, iterate) / state.relief
            # At a kink the oracle's slope does not balance the regularizer's. Its change is then a
            # jump, which the formula would take for a curvature that justifies any weight.
            kink = norm(state.inner.model.centre.slope) > norm(iterate.slope) / 2
            updated = jnp.where(kink, jnp.minimum(updated, _AT_A_KINK * nominal), updated)
            nominal = jnp.where(state.solved & gained, updated, nominal)
        state = state._replace(
            iterate=iterate,
            nominal=self._weight(iterations, nominal),
            relief=jnp.where(state.checking, RELIEF, 1) * state.relief,
            checking=~gained | ~self._penalty(problem, iterate.point, iterate.point).finite,
            calls=counter(),
            iterations=iterations,
        )
        bundle = state.inner.model.bundle
        own = _cuts_of_f(problem, bundle).cuts
        penalties = self._penalties(problem, iterate.point, bundle)
        cuts = bundle.cuts._replace(
            value=own.value + state.weight * penalties.value,
            slope=own.slope + state.weight * penalties.slope,
        )
        inner = _SOLVER._init(problem, self._inner(problem, state, iterate))
        model = inner.model._replace(bundle=bundle._replace(cuts=cuts), gauge=state.gauge)
        return state._replace(inner=inner._replace(model=model))


def _reversal(weight: Array, old: Answer, new: Answer) -> Array:
    """The next weight of Algorithm 5.1. At 0 the inner problem is f itself, and is the last."""
    v = new.slope - old.slope
    curvature = dot(v, new.point - old.point + ratio(v, weight))
    return jnp.where(curvature > 0, ratio(dot(v, v), curvature), 0)


def _cuts_of_f(problem: Problem, bundle: Bundle) -> Bundle:
    cuts, share = bundle.cuts, bundle.cuts.primal
    terms = share.slope * (cuts.point - problem.x0[None, :])
    rounding = 4 * jnp.finfo(terms.dtype).eps * (jnp.abs(terms).sum(1) + jnp.abs(share.moment))
    value = share.value + jnp.where(cuts.spread > 0, terms.sum(1) - share.moment - rounding, 0)
    return bundle._replace(cuts=cuts._replace(value=value, slope=share.slope, primal=share.primal))
