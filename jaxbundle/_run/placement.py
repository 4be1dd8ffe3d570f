"""Where a solve runs outside a transformation: a small one on the host, and others where they are.

Only on the host can most of a solve run in NumPy. Elsewhere all of it must first be compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import checkify

from .._core import compat, devices
from .._core.tracing import is_eager, is_traced
from .._execute.cache import cached
from .._oracle.objective import Objective
from .._oracle.program import Program

T = TypeVar("T")

# A problem is small up to this many numbers. The host then usually solves it in less time than
# compiling the whole solve takes, which no faster arithmetic could make up for.
_SMALL = 100_000


class Load(NamedTuple):
    """What a solve computes with."""

    numbers: int  # among its variables and data
    functions: list[Objective | Program]


class Place(NamedTuple):
    words: str  # for `explain`
    device: Any = None  # the default device during the solve, if that needs saying
    moves: bool = False  # whether the arrays go there, and the result comes back

    def brought(self, tree: T) -> T:
        return devices.moved(tree, self.device) if self.moves else tree

    def returned(self, result: T, x0: Any) -> T:
        """The result, placed as x0 is; on the default device if x0 holds no JAX array."""
        if not self.moves:
            return result
        arrays = _arrays(x0)
        if (committed := _committed_to(arrays)) is not None:
            with jax.transfer_guard("allow"):
                return jax.device_put(result, committed)
        return devices.moved(result, devices.of(arrays[0]) if arrays else devices.default())


def choose(tree: Any, load: Callable[[], Load]) -> Place:
    """The place of a solve with these arrays. On a plain CPU it need not weigh the load."""
    if not is_eager() or is_traced(arrays := _arrays(tree)):
        return Place("that of the transformation around the solve")
    if not jax.sharding.get_abstract_mesh().empty or any(map(_is_sharded, arrays)):
        return Place("those of the mesh, on which the arrays stay")
    host, own = devices.host(), _committed_to(arrays) or devices.default()
    if host is None:
        return Place(f"{own}, since JAX has no CPU backend", own)
    if own == host == devices.default() and all(devices.of(a) == host for a in arrays):
        return Place("the host")
    numbers, functions = load()
    numbers = max([numbers, *map(_largest, functions)])
    if numbers > _SMALL:
        return Place(f"{own}, since the problem is large ({numbers:,} numbers)", own)
    if not all(cached(_compiles, f, host, keep=f.reusable) for f in functions):
        return Place(f"{own}, since an operation cannot be compiled for the host", own)
    words = f"the host, since the problem is small ({numbers:,} numbers)"
    return Place(f"{words}. The result is put where x0 is", host, moves=True)


def count(tree: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _is_sharded(array: jax.Array) -> bool:
    """A mesh of one device counts too, since it is part of the types in a traced program."""
    return len(array.sharding.device_set) > 1 or not jax.typeof(array).sharding.mesh.empty


def _committed_to(arrays: list[Any]) -> Any:
    return next((devices.of(array) for array in arrays if array.committed), None)


def _program(function: Objective | Program) -> Program:
    return function.traced if isinstance(function, Objective) else function


def _largest(function: Objective | Program) -> int:
    """The size of the largest array that it computes. Few data can make many, as by sampling."""
    made = (var for e in compat.equations(_program(function).jaxpr) for var in e.outvars)
    return max((getattr(var.aval, "size", 0) for var in made), default=0)


def _compiles(function: Objective | Program, device: Any) -> bool:
    """Only trying tells, since a call of a foreign kernel lowers for any platform."""

    def call(*arrays: Any) -> Any:
        return function(list(arrays[:-1]), arrays[-1])

    program = _program(function)
    effort = {"xla_backend_optimization_level": 0}
    run = jax.jit(checkify.checkify(call) if program.checks else call, compiler_options=effort)
    try:
        with devices.as_default(device):
            run.lower(*(var.aval for var in program.jaxpr.invars)).compile()
    except Exception:  # If the platform is not its cause, the solve will raise it again.
        return False
    return True
