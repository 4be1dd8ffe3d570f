"""A solve outside any transformation: Python calls the compiled oracle and step in turn.

The step is nearly all of the compile time. It knows only shapes, so every function shares it.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.sharding import NamedSharding, PartitionSpec

from .._core import sharding
from .._core.problem import Problem
from .._oracle.objective import Oracle
from .._oracle.program import Function
from .._result import Result
from . import driver, fusion, outcome, solve
from . import state as states
from .cache import cached
from .call import Call
from .driver import Run
from .packing import Packed, Packing
from .plan import Plan, starter
from .progress import Bar

_checksum = jax.jit(solve.checksum)
# Up to this many variables a step takes less time than calling it from Python. On a CPU it is then
# compiled without LLVM's optimizer, which is half of the wait for a first answer.
_FEW = 10


def run(
    call: Call, oracle: Oracle, data: list[Any], state: Any, limit: int, bar: Bar | None
) -> Result:
    """Go on from `state`, or from x0, until the method stops or `limit` calls are made in all."""
    plan, inputs, host = call.plan, call.inputs, call.host
    bare = inputs._replace(functions={})
    problem, checksum = starter(plan)(bare), _checksum(call.given, bare._replace(x0=None, tol=None))
    if (home := _home((inputs, data, state))) is not None:
        problem, checksum = jax.device_put((problem, checksum), home)
    if host is not None:
        data = data[: len(data) - len(host.arrays) - 1]
    data, functions = _on_device((data, inputs.functions))

    asker = cached(_Asker, oracle.answer, keep=oracle.answer.reusable)
    fixed, structure = jax.tree.flatten((problem, functions))
    key = plan, structure, asker.reply, _shapes(fixed), plan.settings(), jnp.result_type(float)
    stepper = cached(_Stepper, *key, keep=inputs.reusable)
    aux = None if state is None else states.restore(state, asker.no_aux(), states.AUX)
    fixed[0], cap, carry, point, signal = stepper.begin(fixed, state, np.int32(limit))
    due, known = np.asarray(signal)[0], state is not None
    try:
        while due:
            answer = () if host is None else host(point, host.arrays)
            reply, latest = asker.ask(*data, *answer, point)
            carry, point, signal = stepper.step(fixed, carry, reply, cap)
            due, improved, value = np.asarray(signal).tolist()
            if improved:
                aux, known = latest, True
            if bar is not None:
                bar.advance(1, value)
    finally:
        if bar is not None:
            bar.close()
    result = stepper.finish(fixed, *carry, checksum)
    aux = _on_device(aux if known else asker.no_aux())
    return dataclasses.replace(
        result, aux=aux, state=result.state | states.entries(aux, states.AUX)
    )


def _home(tree: Any) -> Any:
    """Where the solver's arrays belong, if the user has placed some."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            place = leaf.sharding
            return NamedSharding(place.mesh, PartitionSpec()) if hasattr(place, "mesh") else place
    return None


def _on_device(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    placed = iter(jax.device_put([a for a in leaves if isinstance(a, np.ndarray)]))
    return jax.tree.unflatten(
        structure, [next(placed) if isinstance(a, np.ndarray) else a for a in leaves]
    )


def _shapes(leaves: list[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


def _raising(checked: Callable[..., Any], *arrays: Array) -> Any:
    """A failed `checkify.check` raises, as it does in a plain call of `fun`."""
    error, output = checked(*arrays)
    error.throw()
    return output


class _Asker:
    """The compiled oracle. Its aux output bypasses the step, which so fits any aux."""

    def __init__(self, answer: Any) -> None:
        program = getattr(answer, "traced", answer)
        types = [var.aval for var in program.jaxpr.invars]

        @jax.jit
        def reply(*arrays: Array) -> driver.Reply:
            with sharding.on_mesh(arrays):
                return answer(list(arrays[:-1]), arrays[-1])

        def ask(*arrays: Array) -> tuple[Packed, Any]:
            *parts, aux = reply(*arrays)
            with sharding.on_mesh(arrays):
                return Packing(parts).pack(parts), aux

        with sharding.on_mesh(types):
            *parts, self._aux = jax.make_jaxpr(reply, return_shape=True)(*types)[1]
        leaves, structure = jax.tree.flatten(parts)
        self.reply = structure, _shapes(leaves)
        self.ask: Callable[..., Any] = jax.jit(ask)
        if program.checks:
            self.ask = functools.partial(_raising, jax.jit(checkify.checkify(ask)))

    def no_aux(self) -> Any:
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._aux)


class _Stepper:
    """The compiled parts of a solve but the oracle. `fixed` lists the leaves of the problem and of
    the method's functions, x0 first, and `carry` is the packed run.
    """

    def __init__(self, plan: Plan, structure: Any, reply: Any, *_: Hashable) -> None:
        self._plan, self._structure = plan, structure
        self._reply = reply[0].unflatten(reply[1])
        self._packing: Packing  # known once `begin` is traced
        functions = structure.children()[1].num_leaves  # whose data may be of any size

        few = plan.layout.size <= _FEW and plan.terms <= _FEW and not functions
        quick = few and jax.default_backend() == "cpu"
        effort = {"xla_backend_optimization_level": 0} if quick else None

        def compiled(name: str, **options: Any) -> Callable[..., Any]:
            @functools.wraps(part := getattr(self, name))
            def on_mesh(*args: Any) -> Any:
                with sharding.on_mesh(args):
                    return part(*args)

            return jax.jit(on_mesh, compiler_options=effort, **options)

        self.begin = compiled("_begin")
        self.step = compiled("_step", donate_argnums=1)
        self.finish = compiled("_finish", donate_argnums=2)

    def _opened(self, fixed: list[Array]) -> tuple[Problem, dict[str, Function]]:
        return self._structure.unflatten(fixed)

    def _begin(self, fixed: list[Array], state: Any, limit: Array) -> tuple[Any, ...]:
        plan = self._plan
        method, problem = plan.equipped(*self._opened(fixed))
        method._check(problem)
        answer, value = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self._reply)
        run = driver.start(
            method, problem, (answer, value, None), plan.history, plan.history_length
        )
        if state is not None:
            problem, run = states.unpack(sharding.replicated(state), problem, run)
        self._packing = Packing(jax.tree.map(lambda a: _shapes([a])[0], run))
        return problem.x0, limit, *self._handed(run, limit, False)

    def _step(self, fixed: list[Array], carry: Packed, reply: Packed, limit: Array) -> Any:
        leaves, structure = jax.tree.flatten((fixed, carry, reply, limit))

        @jax.jit
        def step(*leaves: Array) -> tuple[Packed, Array, Array]:
            fixed, carry, reply, limit = jax.tree.unflatten(structure, leaves)
            answer, value = Packing(self._reply).unpack(reply)
            # In the place of aux, a flag tells whether this point became the best.
            run = _with_aux(self._packing.unpack(carry), jnp.asarray(False))
            method, problem = self._plan.equipped(*self._opened(fixed))
            run = driver.step(method, problem, run, (answer, value, jnp.asarray(True)))
            return self._handed(_with_aux(run, None), limit, run.progress.best.aux)

        return fusion.fused(step, *leaves)

    def _handed(self, run: Run, limit: Array, improved: Any) -> tuple[Packed, Array, Array]:
        """The carry, the next point, and what Python needs to know."""
        point = driver.next_point(run.progress)
        signal = driver.due(run.progress, limit), improved, run.progress.best.value
        return (
            self._packing.pack(run),
            point,
            jnp.stack([jnp.asarray(a, point.dtype) for a in signal]),
        )

    def _finish(self, fixed: list[Array], small: Any, large: Any, checksum: Array) -> Result:
        method, problem = self._plan.equipped(*self._opened(fixed))
        run = self._packing.unpack((small, large))
        state = states.pack(self._plan.settings(), problem, run, checksum)
        report = method._report(problem, run.progress.method)
        return outcome.result(problem, run, report, state, self._plan.terms)


def _with_aux(run: Run, aux: Any) -> Run:
    return run._replace(progress=run.progress._replace(best=run.progress.best._replace(aux=aux)))
