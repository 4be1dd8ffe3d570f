"""A solve outside any transformation: Python calls the oracle and the step in turn.

The step of a method that sees only answers is compiled, and every function of one size shares it.
On a CPU all else is `staged`, since it runs too seldom to repay its compilation.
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

from .._core import devices, sharding
from .._core.problem import Problem
from .._execute import fusion
from .._execute.cache import cached
from .._execute.packing import Packed, pack, unpack
from .._execute.staged import on_host, staged
from .._methods.parts.base import Report
from .._oracle.host import Host
from .._oracle.objective import Objective
from .._result import Result
from . import driver, multipliers
from .driver import Run, Saved
from .plan import OBJECTIVE, Inputs, Plan, checksum, pose
from .progress import Bar

# Up to this many variables a step takes less time than calling it from Python. On a CPU it is then
# compiled without LLVM's optimizer, which is half of the wait for a first answer.
_FEW = 10


def run(
    plan: Plan,
    answer: Any,
    host: Host | None,
    bar: Bar | None,
    inputs: Inputs,
    data: list[Any],
    given: list[Any],
    saved: Saved | None,
    limit: int,
    traced: tuple[Objective, list[Any]],
) -> Result:
    """Go on from `saved`, or from x0, until the method stops or `limit` calls are made in all.

    `traced` is the objective with its data, from which `answer` was made.
    """
    asker = cached(_Asker, answer, keep=answer.reusable)
    home = _home((inputs, data, saved))
    plain = _is_plain(home) and not asker.checks
    problem = posed(plan, inputs, plain)
    total = _once(checksum, (), plain, given, inputs._replace(x0=None, tol=None, functions={}))
    if home is not None and not plain:
        problem, total = jax.device_put((problem, total), home)
    data = on_device(data)
    fixed, structure = jax.tree.flatten((problem, inputs.functions))
    fixed = _held(fixed, plain)
    key = plan, structure, asker.reply, plain, _shapes(fixed), plan.settings(), *_flags()
    stepper = cached(_Stepper, *key, keep=inputs.reusable)

    aux = asker.no_aux() if saved is None else saved.progress.best.aux
    saved = None if saved is None else _held(_with_aux(saved, None), plain)
    fixed[0], prepared, carry, point, signal = stepper.begin(fixed, saved, np.int32(limit))
    held = stepper.held((fixed, prepared, np.int32(limit)))
    due, called, _, _ = np.asarray(signal).tolist()
    try:
        while due:
            reply, latest = asker.nothing(), aux
            if called:
                outside = () if host is None else host.directly(point)
                reply, latest = asker.ask(*data, *outside, point)
            carry, point, signal = stepper.step(held, carry, reply, bool(called))
            calls, (due, called, improved, value) = called, np.asarray(signal).tolist()
            aux = latest if improved else aux
            if bar is not None:
                bar.advance(calls, value)
    finally:
        if bar is not None:
            bar.close()
    result, report = stepper.finish(fixed, _held(carry, plain), total)
    if report is not None and host is None:
        (objective, own), end = traced, (result.multipliers, result.status, result.fun)
        arrays, keep = (problem, own, report, end), objective.reusable
        found = _once(multipliers.under_penalty, (objective,), plain, *arrays, keep=keep)
        result = dataclasses.replace(result, multipliers=found)
    return dataclasses.replace(result, aux=aux, state=_with_aux(result.state, aux))


def posed(plan: Plan, inputs: Inputs, plain: bool = False) -> Problem:
    bare = dataclasses.replace(plan, history=False, history_length=0)
    return _once(pose, (bare,), plain, inputs._replace(functions={}))


def _once(
    fun: Callable[..., Any],
    static: tuple[Hashable, ...],
    plain: bool,
    *args: Any,
    keep: bool = True,
) -> Any:
    """`fun(*static, *args)`, for a function that a solve calls once."""
    args = _held(args, plain)
    shapes = _shapes(jax.tree.leaves(args)) if plain else None
    return cached(_runner, fun, static, shapes, *_flags(), keep=keep)(*args)


def _runner(fun: Callable[..., Any], static: Any, shapes: Any, *_: Hashable) -> Any:
    return (jax.jit if shapes is None else staged)(functools.partial(fun, *static))


def _flags() -> tuple[Hashable, ...]:
    return jnp.result_type(float), jax.sharding.get_abstract_mesh(), devices.is_cpu()


def _home(tree: Any) -> Any:
    """Where the solver's arrays belong, if the user has placed some."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            place = leaf.sharding
            return NamedSharding(place.mesh, PartitionSpec()) if hasattr(place, "mesh") else place
    return None


def _is_plain(home: Any) -> bool:
    """Whether all arrays are in this process's memory, where NumPy can work on them."""
    alone = home is None and jax.sharding.get_abstract_mesh().empty
    return alone and devices.is_cpu()


def _held(tree: Any, plain: bool) -> Any:
    """The tree as `staged` takes it, or else as `jit` does without a transfer at each call."""
    if not plain:
        return on_device(tree)

    def canonical(a: Any) -> Any:
        return on_host(a if isinstance(a, jax.Array) else np.asarray(a, jax.typeof(a).dtype))

    return jax.tree.map(canonical, tree)


def on_device(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    hosted = [isinstance(a, np.ndarray | np.generic) for a in leaves]
    placed = iter(jax.device_put([a for a, flag in zip(leaves, hosted, strict=True) if flag]))
    return jax.tree.unflatten(
        structure, [next(placed) if flag else a for a, flag in zip(leaves, hosted, strict=True)]
    )


def _shapes(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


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
                return pack(parts), aux

        with sharding.on_mesh(types):
            packed, self._aux = jax.make_jaxpr(ask, return_shape=True)(*types)[1]
        leaves, structure = jax.tree.flatten(packed)
        self.reply, self.checks = (structure, _shapes(leaves)), program.checks
        self.nothing = functools.cache(functools.partial(_zeros, *self.reply))
        self.ask: Callable[..., Any] = jax.jit(ask)
        if program.checks:
            self.ask = functools.partial(_raising, jax.jit(checkify.checkify(ask)))

    def no_aux(self) -> Any:
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._aux)


def _zeros(structure: Any, shapes: Any) -> Any:
    return jax.tree.unflatten(structure, [np.zeros(*pair) for pair in shapes])


class _Stepper:
    """The parts of a solve but the oracle. It is never changed, so threads can share it.

    `fixed` lists the leaves of the problem and of the method's functions, x0 first.
    """

    def __init__(self, plan: Plan, structure: Any, reply: Any, plain: bool, *_: Hashable) -> None:
        self._plan, self._opened, self._reply = plan, structure.unflatten, reply
        functions = structure.children()[1]  # whose data may be of any size
        self._staged = plain and OBJECTIVE in functions.node_data()[1]
        few = plan.layout.size <= _FEW and plan.terms <= _FEW and not functions.num_leaves
        quick = few and devices.is_cpu()
        effort = {"xla_backend_optimization_level": 0} if quick else None

        def compiled(part: Callable[..., Any], **options: Any) -> Callable[..., Any]:
            @functools.wraps(part)
            def on_mesh(*args: Any) -> Any:
                with sharding.on_mesh(args):
                    return part(*args)

            return jax.jit(on_mesh, compiler_options=effort, **options)

        self.begin = (staged if plain else compiled)(self._begin)
        self.finish = (staged if plain else compiled)(self._finish)
        self._run = staged(self._step) if self._staged else compiled(self._fused, donate_argnums=1)

    def held(self, constants: Any) -> Any:
        return constants if self._staged else on_device(constants)

    def step(self, held: Any, carry: Any, reply: Packed, called: bool) -> tuple[Any, Array, Array]:
        flag = np.bool(called) if self._plan.method._manner().verbatim else None
        return self._run(held, carry, jax.tree.map(on_host, reply) if self._staged else reply, flag)

    def _begin(self, fixed: list[Array], saved: Saved | None, limit: Array) -> tuple[Any, ...]:
        problem, functions = self._opened(fixed)
        answer, value = unpack(jax.tree.map(jnp.asarray, _zeros(*self._reply)))
        run = self._plan.start(problem, functions, (answer, value, None))
        if saved is not None:
            problem, run = driver.resumed(sharding.replicated(saved), problem, run)
        prepared = self._plan.prepared(problem, functions)
        return problem.x0, prepared, *self._handed(problem, run, limit, False)

    def _step(self, held: Any, carry: Any, reply: Packed, called: Array | None) -> Any:
        (fixed, prepared, limit), (answer, value) = held, unpack(reply)
        problem, functions = self._opened(fixed)
        # In the place of aux, a flag tells whether this point became the best.
        run, flagged = _with_aux(unpack(carry), jnp.asarray(False)), (answer, value, np.True_)
        run = self._plan.step(
            problem, functions, prepared, run, flagged, True if called is None else called
        )
        return self._handed(problem, _with_aux(run, None), limit, run.progress.best.aux)

    def _fused(self, held: Any, *others: Any) -> Any:
        leaves, structure = jax.tree.flatten((others, held))  # the limit comes last

        @jax.jit
        def step(*leaves: Array) -> Any:
            others, held = jax.tree.unflatten(structure, leaves)
            return self._step(held, *others)

        return fusion.fused(step, *leaves)

    def _handed(self, problem: Problem, run: Run, limit: Array, improved: Any) -> tuple[Any, ...]:
        """The carry, the next point, and what Python needs to know."""
        progress, point = run.progress, driver.next_point(run.progress)
        called = driver.shown(self._plan.method, problem, progress)
        signal = driver.due(progress, limit), called, improved, progress.best.value
        carry = run if self._staged else pack(run)
        return carry, point, jnp.stack([jnp.asarray(a, point.dtype) for a in signal])

    def _finish(self, fixed: list[Array], carry: Any, total: Array) -> tuple[Result, Report | None]:
        """Return the result, and the report if it is that of a penalty."""
        problem, functions = self._opened(fixed)
        result, report = self._plan.finish(problem, functions, unpack(carry), total)
        return result, None if report.penalty is None else report


def _with_aux(run: Any, aux: Any) -> Any:
    return run._replace(progress=run.progress._replace(best=run.progress.best._replace(aux=aux)))
