"""What a step would cost with dense matrices and with sparse ones, in dense multiplications."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import devices, memory
from .._core.arrays import IMAGES, noise
from .._core.tracing import is_concrete
from .._execute.hosted import Shelf, digest
from .._execute.staged import staged
from .._kinks.graph import Unreadable
from . import dense, jacobians, model, sparse, sparsity
from .lifting import Lifted

# A dense step passes over its matrices many times, which takes as long as this many
# multiplications for each entry.
_PASSES = 100
# A sparse step costs this much for its calls to the host, for each entry or row of its matrix,
# and for each multiplication of its factor.
_CALLS, _ENTRY, _FILL = 2e7, 5e3, 10
# On an accelerator those calls also stall the device, and a dense step is far cheaper.
_ELSEWHERE = 300
# A step that costs more than this would take minutes, so its matrix is not built to the end.
_HOPELESS = 1e12

_SURVEYS = Shelf(32)


class Algebra(NamedTuple):
    """The cheaper way to take a step."""

    sparse: bool
    # The cost that grows faster than the problem. It is infinite if the pattern is traced.
    cost: float


class Constraints(NamedTuple):
    """The matrices of the linear constraints, and how many rows of any kind may be equalities."""

    matrices: list[Any]
    equalities: int
    many: bool  # so that no other method would do well


def weigh(
    lifted: Lifted, data: Sequence[Any], constraints: Constraints, wanted: bool | None
) -> Algebra:
    """Sparse or dense, as `wanted` if that is said. If neither can run, this raises."""
    if wanted:
        return Algebra(True, math.inf)
    cost, shape = _dense(lifted, constraints)
    remedy = (
        "With sparse=False its matrices are dense" if wanted is False else "Its matrices are dense"
    )
    objection = memory.objection("its step", shape, np.float64, remedy)
    limit = math.inf if objection else cost / (1 if devices.is_cpu() else _ELSEWHERE)
    placed = not all(jax.typeof(a).sharding.mesh.empty for a in data if isinstance(a, jax.Array))
    if wanted is None and limit > _CALLS and not placed and jax.sharding.get_abstract_mesh().empty:
        found = _sparse(lifted, data, constraints, min(limit, _HOPELESS))
        if found is not None:
            return found
    if objection:
        raise Unreadable(objection.removesuffix("."))
    return Algebra(False, cost)


def _dense(lifted: Lifted, constraints: Constraints) -> tuple[float, tuple[int, int]]:
    """The cost, and the shape of an array that is as large as the few that a step holds."""
    size, found = lifted.size, lifted.structure
    groups, inner = [g for g in lifted.groups if not g.picks], found.inner.get(False, ())
    rows = sum((1 if g.kind == "range" else max(g.components, 1)) * lifted.count(g) for g in groups)
    rows += sum(u.aval.size for u in inner) + sum(map(len, constraints.matrices))
    wide = dense.is_wide(size, rows) and not found.coupled
    side, kept = (rows, 0) if wide else (size, constraints.equalities)
    cost = (rows + kept) * size * side + side**3 / 3 + kept**2 * (size + kept / 3)
    cost += _PASSES * (rows * size + side**2)
    shape = 2 * max(rows, side), size
    if found.coupled:  # The Hessian takes an evaluation for each variable, several at a time.
        cost += size * lifted.work
        shape = max(shape, (2 * IMAGES, lifted.intermediates), key=math.prod)
    return cost, shape


def _sparse(
    lifted: Lifted, data: Sequence[Any], constraints: Constraints, limit: float
) -> Algebra | None:
    """None unless a sparse step costs less than the limit. Traced numbers count as ones."""
    leaves, structure = jax.tree.flatten((list(data), constraints.matrices))
    if not all(isinstance(jax.typeof(leaf).dtype, np.dtype) for leaf in leaves):
        return None
    arrays = [_at_hand(leaf) for leaf in leaves]
    most = (limit - _CALLS) / _ENTRY
    # Large data are nearly always coefficients, which saves dense problems the survey.
    if any(a.ndim > 1 and a.size > most and np.count_nonzero(a) > most for a in arrays):
        return None
    patterns = (a if a.dtype.kind in "iu" else np.packbits(a != 0) for a in arrays)
    key = (
        lifted,
        structure,
        digest(patterns),
        tuple(a.shape for a in arrays),
        limit,
        constraints.many,
    )
    data, matrices = jax.tree.unflatten(structure, arrays)
    survey = functools.partial(_survey, lifted, data, matrices, limit, constraints.many)
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        linear, fill = _SURVEYS.get(key, survey)
    if _CALLS + linear + fill > limit:
        return None
    traced = [leaf for leaf in leaves if not is_concrete(leaf)]
    known = not any(jnp.issubdtype(leaf.dtype, jnp.integer) and leaf.size > 1 for leaf in traced)
    return Algebra(True, fill if known else math.inf)


def _at_hand(leaf: Any) -> np.ndarray:
    if is_concrete(leaf):
        with jax.transfer_guard("allow"):
            return np.asarray(leaf)
    return np.broadcast_to(np.ones((), leaf.dtype), leaf.shape)


def _survey(
    lifted: Lifted, data: Any, matrices: list[Any], limit: float, thorough: bool
) -> tuple[float, float]:
    """The cost of the matrix's entries and that of its fill; infinite if it has too many."""
    try:
        held = staged(functools.partial(_matrices, lifted))(data)
        given = [j and j.matrix.build(*j.matrix.inputs, most=limit / _ENTRY) for j in held]
    except (Unreadable, sparsity.Filled):
        return math.inf, math.inf
    *given, hessian = given
    cones = [
        lifted.count(g) * (g.kind in ("maximum", "norm")) for g in lifted.groups if not g.picks
    ]
    given += [jacobians.converted((len(a), lifted.size), a) for a in matrices]
    blocks = list(zip(given, cones + [0] * (len(given) - len(cones)), strict=True))
    rows, columns, count = sparse.pattern(lifted.size, blocks, hessian)
    fill = _band(rows, columns, count)
    if thorough and _FILL * fill > _ENTRY * len(rows):
        fill = min(fill, _eliminated(rows, columns, count, limit / _FILL))
    return _ENTRY * len(rows), _FILL * fill


def _band(rows: np.ndarray, columns: np.ndarray, count: int) -> float:
    """The multiplications of a factor in the order of Cuthill and McKee (1969).

    That is a bound which is quick to find, and tells a chain from an image.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph, left = sparse.thinned(rows, columns, count)
    widths: Any = np.zeros(0)
    crowded = count - left.sum()
    if left.any():
        places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return ((widths + crowded) ** 2.0).sum() + crowded**3.0 / 3


def _eliminated(rows: np.ndarray, columns: np.ndarray, count: int, most: float) -> float:
    """The same in the order that the solver takes; infinite if there are more than `most`."""
    places = np.argsort(sparse.minimum_degree(rows, columns, count))
    neighbours: dict[int, set[int]] = collections.defaultdict(set)
    for row, column in zip(places[rows].tolist(), places[columns].tolist(), strict=True):
        if row > column:
            neighbours[column].add(row)
    total = 0
    for node in range(count):
        if later := neighbours.pop(node, None):  # The first of them inherits the others.
            if (total := total + len(later) ** 2) > most:
                return math.inf
            later.remove(parent := min(later))
            neighbours[parent] |= later
    return total


def _matrices(lifted: Lifted, data: list[Any]) -> list[Any]:
    """The sparse Jacobians and then the Hessian or None, at a point without pattern."""
    v = 0.5 + noise((lifted.size,), 0, lifted.dtype) / 4
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        groups = [k for k, group in enumerate(lifted.groups) if not group.picks]
        found = [model.group_jacobian(lifted, data, v, k, sparse=True) for k in groups]
        if False in lifted.structure.inner:
            found.append(model.inner_jacobian(lifted, data, v, picks=False, sparse=True))
        if not lifted.structure.coupled:
            return [*found, None]
        weights = [jnp.ones(u.size, v.dtype) for u in lifted(data, v).arguments]
        return [*found, model.curvature_at(lifted, data, v, weights, sparse=True).matrix]
