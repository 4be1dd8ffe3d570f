"""The sparse matrix of a traced linear function.

Each operation of the function becomes a stage: a few arrays that JAX computes, such as the places
to which a slice moves its entries. On the host, the stages then act on the rows of an identity
matrix. So no pattern need be known while tracing, and an index may be data.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._core import compat, operations
from .._kinks.graph import Unreadable
from .._oracle import interpreter

# Beyond what the table of operations says: what only changes a type or a place, the sums whose
# transposes are moves, and the products whose constant operand is known entry by entry.
_COPIES = {"convert_element_type", "device_put", "reshard", "sharding_constraint"}
_SUMS = {"reduce_sum", "scatter-add"}
_PRODUCTS = {"dot_general", "bcoo_dot_general", "bcsr_dot_general"}
# Any other operation is taken as a dense matrix, which may have this many entries.
_MOST_DENSE = 2**22


class Filled(Exception):
    """The matrix has more entries than it was allowed."""


class Stage(NamedTuple):
    """A value of the function is `local(*arrays)` times the stacked values at these `sources`."""

    local: Callable[..., Any]
    sources: tuple[int, ...]


class _Varying(NamedTuple):
    """What stands for a value that depends on the argument: the number of its stage."""

    place: int
    aval: Any


def stages(linear: Callable[[Array], Array], like: Array) -> tuple[list[Stage], list[Any]]:
    """The stages of a linear function, and the arrays of each. The last one gives its result."""
    found: list[Stage] = []
    arrays: list[Any] = []

    def add(aval: Any, sources: Sequence[_Varying], local: Any, *own: Array) -> _Varying:
        width = sum(source.aval.size for source in sources)
        places = tuple(source.place for source in sources)
        found.append(Stage(functools.partial(local, (aval.size, width)), places))
        arrays.append(own)
        return _Varying(len(found), aval)

    def walk(jaxpr: Any, *inputs: Any) -> list[Any]:
        return interpreter.walk(apply, compat.bare(jaxpr), compat.consts(jaxpr), *inputs)

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if not any(isinstance(operand, _Varying) for operand in operands):
            return compat.bind(equation.primitive, operands, equation.params)
        if (inner := compat.called(equation)) is not None:
            return walk(inner, *operands)
        return _Operation(equation, operands, add).outputs()

    closed = jax.make_jaxpr(linear)(like)
    (output,) = walk(closed, _Varying(0, closed.in_avals[0]))
    aval = closed.out_avals[0]
    if isinstance(output, _Varying):
        add(aval, [output], _picking, _numbers(aval, 1, like.dtype))
    else:
        add(aval, [_Varying(0, closed.in_avals[0])], _picking, jnp.zeros(aval.size, like.dtype))
    return found, arrays


def assembled(found: Sequence[Stage], size: int, arrays: Any, most: float = math.inf) -> Any:
    """The matrix of the stages, in SciPy's CSR form. None on the way may have over `most` entries.

    Missing data that no mask has dropped give zeros.
    """
    from scipy import sparse  # which JAX depends on

    matrices = {0: sparse.eye_array(size, format="csr")}
    last_use = {source: place for place, stage in enumerate(found, 1) for source in stage.sources}
    for place, (stage, own) in enumerate(zip(found, arrays, strict=True), 1):
        parts = [matrices[source] for source in stage.sources]
        stacked = sparse.vstack(parts, format="csr") if parts[1:] else parts[0]
        local = stage.local(*own)
        if np.diff(stacked.indptr)[local.indices].sum() > most:
            raise Filled
        matrices[place] = local @ stacked
        matrices = {
            k: matrix for k, matrix in matrices.items() if last_use.get(k, math.inf) > place
        }
    matrix = matrices[len(found)]
    matrix.data[np.isnan(matrix.data)] = 0
    return matrix


def _numbers(aval: Any, first: int, dtype: Any) -> Array:
    if first + aval.size > 1 / jnp.finfo(dtype).eps:
        raise Unreadable(f"its sparse Jacobian has more rows than {dtype} can count")
    return (first + lax.iota(dtype, aval.size)).reshape(aval.shape)


class _Operation:
    """One equation, which is linear in the operands that vary."""

    def __init__(self, equation: JaxprEqn, operands: list[Any], add: Callable[..., Any]) -> None:
        self._equation, self._operands, self._add = equation, operands, add
        self._sources = [operand for operand in operands if isinstance(operand, _Varying)]
        self._avals: list[Any] = [var.aval for var in equation.outvars]

    def outputs(self) -> list[Any]:
        name, avals = compat.name(self._equation), [s.aval for s in self._sources] + self._avals
        if not all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in avals):
            raise Unreadable(f"it has no sparse Jacobian, since {name} acts on complex numbers")
        if name in _COPIES:
            return [source._replace(aval=self._avals[0]) for source in self._sources]
        if (row := operations.row(name)).moves:
            return self._move()
        if row.elementwise:
            return self._elementwise()
        if name in _SUMS:
            return self._sum()
        return self._product() if name in _PRODUCTS else self._dense()

    def _run(self, *values: Array) -> Sequence[Array]:
        given = iter(values)
        operands = [next(given) if isinstance(a, _Varying) else a for a in self._operands]
        return compat.bind(self._equation.primitive, operands, self._equation.params)

    def _filled(self, values: Iterable[float]) -> list[Array]:
        pairs = zip(self._sources, values, strict=True)
        return [jnp.full(s.aval.shape, value, s.aval.dtype) for s, value in pairs]

    def _move(self) -> list[Any]:
        """Run on the entries' numbers, it tells where each result comes from."""
        firsts = np.cumsum([1, *(source.aval.size for source in self._sources)]).tolist()
        pairs = zip(self._sources, firsts, strict=False)
        moved = self._run(*(_numbers(s.aval, first, s.aval.dtype) for s, first in pairs))
        each = zip(self._avals, moved, strict=True)
        return [self._add(aval, self._sources, _picking, numbers) for aval, numbers in each]

    def _elementwise(self) -> list[Any]:
        factors = [self._run(*self._filled(row))[0] for row in np.eye(len(self._sources))]
        local = functools.partial(_scaling, [source.aval.shape for source in self._sources])
        return [self._add(self._avals[0], self._sources, local, *factors)]

    def _sum(self) -> list[Any]:
        """Its transpose is a move, which tells where each entry goes."""
        (aval,), zeros = self._avals, self._filled([0] * len(self._sources))
        targets = jax.vjp(self._run, *zeros)[1]([_numbers(aval, 1, aval.dtype)])
        return [self._add(aval, self._sources, _pooling, *targets)]

    def _product(self) -> list[Any]:
        params, side = self._equation.params, int(isinstance(self._operands[-1], _Varying))
        constants = self._operands[:-1] if side else self._operands[1:]
        entries: Any = _of_dense
        if "lhs_spinfo" in params:
            shape = params["lhs_spinfo"].shape
            if not side or constants[0].ndim > 1:  # its entries vary, or it has batches or blocks
                return self._dense()
            entries = functools.partial(_of_coo if len(constants) == 2 else _of_csr, shape)
        axes, own = params["dimension_numbers"], self._sources[0].aval.shape
        local = functools.partial(_contracting, entries, axes, side, own)
        return [self._add(self._avals[0], self._sources, local, *constants)]

    def _dense(self) -> list[Any]:
        width = sum(source.aval.size for source in self._sources)
        if width * max(width, *(aval.size for aval in self._avals)) > _MOST_DENSE:
            name = compat.name(self._equation)
            raise Unreadable(f"it has no sparse Jacobian, since {name} may join all of its entries")
        zeros = self._filled([0] * len(self._sources))
        blocks = jax.jacfwd(self._run, range(len(zeros)))(*zeros)
        each = zip(self._avals, blocks, strict=True)
        return [self._add(aval, self._sources, _joining, *row) for aval, row in each]


# Each of these runs on the host. It takes the shape of a stage's own matrix, and returns that.


def from_entries(shape: tuple[int, int], rows: Any, columns: Any, values: Any) -> Any:
    from scipy import sparse

    kept = (values != 0) & (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    return sparse.csr_array((values[kept].astype(float), (rows[kept], columns[kept])), shape)


def _places(numbers: np.ndarray) -> np.ndarray:
    """The places of the entries with these numbers; -1 for padding, which is 0 or NaN."""
    return np.where(numbers > 0, numbers - 1, -1).astype(int).ravel()


def _picking(shape: tuple[int, int], numbers: np.ndarray) -> Any:
    return from_entries(shape, np.arange(shape[0]), _places(numbers), np.ones(shape[0]))


def _pooling(shape: tuple[int, int], *numbers: np.ndarray) -> Any:
    rows = np.concatenate([*map(_places, numbers)])
    return from_entries(shape, rows, np.arange(shape[1]), np.ones(shape[1]))


def _scaling(shapes: list[tuple[int, ...]], shape: tuple[int, int], *factors: np.ndarray) -> Any:
    columns, first = [], 0
    for own, factor in zip(shapes, factors, strict=True):
        places = first + np.arange(math.prod(own)).reshape(own)
        columns.append(np.broadcast_to(places, factor.shape).ravel())
        first += places.size
    rows = np.tile(np.arange(shape[0]), len(factors))
    return from_entries(shape, rows, np.concatenate(columns), np.ravel(factors))


def _of_dense(array: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """The shape of an array, the coordinates of its entries along each axis, and their values."""
    return array.shape, np.argwhere(array).T, array[array != 0]


def _of_coo(shape: Any, values: np.ndarray, indices: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    inside = (indices < np.array(shape)).all(1)  # the others are padding
    return shape, indices[inside].T, values[inside]


def _of_csr(shape: Any, values: Any, columns: Any, starts: Any) -> tuple[Any, Any, np.ndarray]:
    rows = np.repeat(np.arange(shape[0]), np.diff(starts))
    return _of_coo(shape, values[: len(rows)], np.c_[rows, columns[: len(rows)]])


def _contracting(
    entries: Any, axes: Any, side: int, own: Any, shape: tuple[int, int], *constants: np.ndarray
) -> Any:
    """The matrix of a product, whose operand on this side varies and has the shape `own`."""

    def groups(rank: int, side: int) -> list[list[int]]:
        """The batch axes, the free ones, and the contracted ones."""
        inner, batch = axes[0][side], axes[1][side]
        return [[*batch], [k for k in range(rank) if k not in (*inner, *batch)], [*inner]]

    def joined(group: list[int]) -> np.ndarray:
        found = np.zeros(len(values), int)
        for axis in group:
            found = found * extents[axis] + coordinates[axis]
        return found

    extents, coordinates, values = entries(*constants)
    batch, free, inner = map(joined, groups(len(extents), 1 - side))
    order = groups(len(own), side)
    batches, moving, _ = sizes = [math.prod(own[k] for k in group) for group in order]
    places = np.arange(shape[1]).reshape(own).transpose([*itertools.chain(*order)]).reshape(sizes)
    results = np.arange(shape[0]).reshape(batches, *((-1, moving) if side else (moving, -1)))
    rows = results[batch, free] if side else results[batch, :, free]
    columns = places[batch, :, inner]
    return from_entries(shape, rows.ravel(), columns.ravel(), np.repeat(values, moving))


def _joining(shape: tuple[int, int], *blocks: np.ndarray) -> Any:
    from scipy import sparse

    return sparse.csr_array(np.hstack([block.reshape(shape[0], -1) for block in blocks]))
