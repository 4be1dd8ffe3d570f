"""A method as an optax transformation: the training loop takes the place of the driver."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._core import bounds as boxes
from ._core import compat, sharding
from ._core.arrays import blank, select
from ._core.problem import Answer, Problem, default_tol, first_order_answer
from ._core.tracing import is_eager
from ._core.variables import Layout
from ._methods.parts.base import Method
from ._methods.parts.confirmed import lost
from ._minimize import check_flag, checked_method
from ._model import trial
from ._model.gauge import magnitude
from ._run import driver
from ._run.driver import Progress
from ._status import RUNNING
from ._store import migration
from ._store import state as states

if TYPE_CHECKING:
    import optax


class BundleState(NamedTuple):
    solver: dict[str, Array]  # in the saved form of `_store.state`
    best_params: Any


def as_optax(
    method: Method | None = None, *, convex: bool = False, bounds: Any = None
) -> "optax.GradientTransformationExtraArgs":
    """A method as an optax optimizer, with `update(grads, state, params, *, value)`.

    Each update is one oracle call. The objective must not change between steps, so use the full
    batch. The parameters are trial points, some of them bad: `best_params` has the best one, and
    the parameters come to rest there when the method stops. If the value then changes, the method
    starts again from there.

    Args:
        method: Any method that needs only values and subgradients.
        convex: As for `minimize`.
        bounds: As for `minimize`. Parameters that start outside are moved inside by the first step.
    """
    import optax

    check_flag("convex", convex)
    method = checked_method(method, bounds=bounds is not None)
    if method._needs():
        raise ValueError(f"method needs more than values and subgradients: {method!r}")
    settings = states.settings(method, bool(convex))

    def problem_at(params: Any) -> Problem:
        layout = Layout.of(params, "params")
        sides = boxes.as_sides(bounds, layout)
        method._check_bounds(sides)
        box = boxes.as_box(sharding.replicated(sides), layout)
        x0 = layout.flatten(sharding.replicated(params))
        tol = jnp.asarray(default_tol(layout.eps), layout.dtype)
        return Problem(x0, tol, box, None, bool(convex), layout.eps, layout, frugal=True)

    def begin(problem: Problem) -> Progress:
        x0, zero = trial.clip(problem, problem.x0), jnp.zeros_like(problem.tol)
        answer = first_order_answer(x0, zero, x0)
        return driver.begin(method, problem.starting_at(x0), answer, zero, None)

    def packed(problem: Problem, progress: Progress) -> BundleState:
        solver = states.flatten(progress, settings) | {"x0": problem.x0}
        return BundleState(solver, problem.layout.unflatten(progress.best.point))

    @jax.jit
    @compat.settings()
    def init(params: Any) -> BundleState:
        with sharding.on_mesh(params):
            problem = problem_at(params)
            method._check(problem)
            return packed(problem, sharding.vary(begin(problem), sharding.varying(params)))

    @jax.jit
    def step(*arrays: Any) -> tuple[Any, BundleState]:
        with sharding.on_mesh(arrays):
            return learn(*sharding.replicated(arrays))

    def learn(grads: Any, solver: Any, params: Any, value: Array) -> tuple[Any, BundleState]:
        problem = problem_at(params)
        layout, x = problem.layout, problem.x0
        like = blank(begin, problem)
        solver = states.fitted(solver, packed(problem, like).solver, "state")
        progress = states.restore(solver, like)
        # The cut is taken where the parameters are, which rounding or a chain may have changed.
        answer = first_order_answer(x, jnp.asarray(value, x.dtype), layout.flatten(grads))
        changed = _changed(problem, progress, answer)
        progress = progress._replace(
            status=jnp.where(changed, RUNNING, progress.status),
            nfev=jnp.where(changed, 0, progress.nfev),
            afresh=changed | progress.afresh,
        )
        problem = problem.starting_at(jnp.where(progress.nfev == 0, x, solver["x0"]))
        inside = (trial.clip(problem, x) == x).all()

        @sharding.uniformly
        def advance(problem: Problem, progress: Progress, answer: Any, inside: Array) -> Progress:
            best = driver.keep_best(
                method._manner(), problem, progress, (answer, answer.value, None)
            )
            progress = select(inside, progress._replace(best=best), progress)
            return lax.cond(
                inside & (progress.status == RUNNING),
                lambda: driver.advance(method, problem, progress, answer),
                lambda: progress,
            )

        progress = advance(problem, progress, answer, inside)
        target = jnp.where(progress.status == RUNNING, progress.point, progress.best.point)
        target = jnp.where(inside, target, trial.clip(problem, x))
        return layout.unflatten(target - x), packed(problem, progress)

    @compat.settings()
    def update(
        grads: Any, state: BundleState, params: Any = None, *, value: Any, **_: Any
    ) -> tuple[Any, BundleState]:
        if params is None:
            raise ValueError("this optimizer needs params: update(grads, state, params, value=...)")
        if jnp.ndim(value) != 0:
            raise ValueError(f"value must be a scalar, not an array of shape {jnp.shape(value)}")
        migration.format_of(state.solver, "state")
        updates, new = step(grads, dict(state.solver), params, value)
        if is_eager():
            return updates, new
        # This may be the body of a loop, which must return a state like the one that it took.
        return updates, new._replace(solver=migration.reverted(new.solver, state.solver))

    return optax.GradientTransformationExtraArgs(init, update)


def _changed(problem: Problem, progress: Progress, answer: Answer) -> Array:
    """Whether the parameters rest at the best point, and the objective has a new value there."""
    best = progress.best
    resting = (progress.status != RUNNING) & lost(problem, answer.point - best.point, best.point)
    size = magnitude(best.value, progress.first_value - best.value)
    same = jnp.abs(answer.value - best.value) <= problem.tol * size
    return resting & answer.finite & ~(same & jnp.isfinite(best.value))


def best_params(state: Any) -> Any:
    """The best parameters so far, from the state of `as_optax` or of a chain that holds it."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, BundleState))
    found = [node for node in nodes if isinstance(node, BundleState)]
    if len(found) != 1:
        raise ValueError(f"state must hold one state of as_optax, but holds {len(found)}")
    return found[0].best_params
