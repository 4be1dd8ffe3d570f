"""The linear system by SciPy's SuperLU, on the host. No row is squared:

    [ H + D + r    J'                     ] [step]
    [ J          -1 / stiffness        -A ] [pull]
    [             -A'              corner ] [    ]

The matrix is scaled by the natural stiffnesses, and has one more row for each coupled cone. Since
the factor may pivot, r can be tiny, and a few steps of iterative refinement take it out again.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execute.hosted import Hosted, Shelf
from .equations import Equations, Factor, Term
from .jacobians import Matrix, Sparse

# This keeps the matrix regular where nothing holds a variable.
_REGULARIZATION = 1e-14
# Redundant rows cancel to a pivot that is only rounding, so the whole diagonal is shifted by about
# as much. If a pivot is still exactly 0, it is shifted by more.
_SHIFTS = (1e-16, 1e-13, 1e-9)
# A diagonal entry is the pivot unless it is below this share of its column's largest. The first
# share keeps the factor sparse. The second is for a solve whose residual stays above `_ROUGH`.
_PIVOTS, _ROUGH = (1e-6, 0.1), 1e-10
# Refinement ends at this relative residual, after this many steps, or when it stops halving.
_RESOLVED, _REFINEMENTS = 1e-14, 5
# A row with no stiffness gets this compliance.
_SLACK = 1e60
# A node with this many times the root of their number as neighbours is eliminated last.
_CROWDED = 10

# Each thread needs the factor of its present step only.
_FACTORS, _ORDERS = Shelf(4), Shelf(4)


def factor(equations: Equations, own: Array) -> Factor:
    """The solves are NaN if the matrix is singular. `own` is added to the diagonal of H."""

    def matrix(jacobian: Any) -> Any:
        assert isinstance(jacobian, Sparse)
        return jacobian.matrix

    terms = [term._replace(jacobian=matrix(term.jacobian)) for term in equations.terms]
    hessian = equations.hessian and matrix(equations.hessian)
    inputs = terms, hessian, own, equations.natural
    hosted = Hosted.of(functools.partial(_LU, equations.softness), _FACTORS, *inputs)
    counts = [len(own), *(len(term.stiffness) for term in terms)]

    def solve(force: Array, misses: list[Array | None]) -> tuple[Array, list[Array]]:
        each = zip(terms, misses, strict=True)
        parts = [jnp.zeros_like(term.stiffness) if miss is None else miss for term, miss in each]
        found = hosted.apply(_LU.solve, _LU.solve, -jnp.concatenate([force, *parts]), sum(counts))
        step, *pulls = lax.split(found, counts)
        return step, pulls

    return Factor(solve, jnp.asarray(False))


def is_semidefinite(hessian: Sparse, like: Array) -> Array:
    """A factor that pivots would also lead to a saddle, so the Hessian is tested by itself."""
    return (
        hessian.matrix.apply(_if_semidefinite, _if_semidefinite, jnp.ones_like(like[:1]), 1)[0] > 0
    )


def _if_semidefinite(matrix: Matrix, vector: np.ndarray) -> np.ndarray:
    """The vector, or zeros unless the pivots on the diagonal are all positive."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    if matrix.is_semidefinite is None:
        diagonal = matrix.csr.diagonal()
        # The data may have been rounded to float32.
        ridge = np.finfo(np.float32).eps * (np.diff(matrix.csr.indptr) + 1) * diagonal
        raised = matrix.csr + diags_array(np.where(diagonal == 0, _REGULARIZATION, ridge))
        try:
            found = splu(raised.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            symmetric = (found.perm_r == found.perm_c).all()
            matrix.is_semidefinite = bool(symmetric and (found.U.diagonal() > 0).all())
        except RuntimeError:
            matrix.is_semidefinite = False
    return vector * matrix.is_semidefinite


class _Keeper:
    """The thread that makes and frees each factor. SciPy leaks one that another thread frees."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "jaxbundle-superlu")
        self._held: list[tuple[weakref.ref[Any], Any]] = []

    def made(self, owner: Any, make: Callable[[], Any]) -> Any:
        """`make()`, which is freed by a later call once its owner is gone."""

        def in_thread() -> Any:
            self._held = [pair for pair in self._held if pair[0]() is not None]
            self._held.append((weakref.ref(owner), found := make()))
            return found

        return self._thread.submit(in_thread).result()


_KEEPER = _Keeper()


class _LU:
    """The factored matrix. The Jacobians of its terms are of the type `Matrix`."""

    def __init__(
        self, softness: float, terms: list[Term], hessian: Matrix | None, own: Any, natural: Any
    ) -> None:
        from scipy.sparse import csc_array

        scale = natural.astype(float) ** -0.5
        blocks = [_Scaled(term, scale, softness) for term in terms]
        diagonal = [own * scale**2, *(-b.compliance for b in blocks), *(b.corner for b in blocks)]
        self._scale = np.concatenate([scale, *(b.scale for b in blocks)])
        self._live = np.concatenate([np.ones(len(own)), *(b.live for b in blocks)])
        below = [part for b in blocks for part in (b.entries, b.ties)]
        values = [*below, *below, *diagonal]
        if hessian is not None:
            values.append(hessian.csr.data * scale[hessian.rows] * scale[hessian.csr.indices])

        key = hessian and hessian.pattern, len(own), *((b.matrix.pattern, b.cones) for b in blocks)
        order = _ORDERS.get(key, lambda: _Order(len(own), blocks, hessian))
        data = np.bincount(order.slots, np.concatenate(values), len(order.indices))
        self._places, self._size = order.places[: len(self._scale)], len(order.places)
        self._exact = csc_array((data, order.indices, order.indptr), (self._size,) * 2)
        self._sizes, self._diagonal = abs(self._exact), order.diagonal[: len(self._scale)]
        self._of_rows = np.arange(len(self._scale)) >= len(own)
        self._factors: dict[float, Any] = {}

    def solve(self, right: np.ndarray) -> np.ndarray:
        b = np.zeros(self._size)
        b[self._places] = self._scale * right
        for pivot in _PIVOTS:
            if pivot not in self._factors:
                self._factors[pivot] = _KEEPER.made(self, functools.partial(self._factor, pivot))
            x, error = self._refined(self._factors[pivot], b)
            if error <= _ROUGH:
                break
        return self._live * self._scale * x[self._places]

    def _factor(self, pivot: float) -> Any:
        from scipy.sparse.linalg import splu

        for shift in _SHIFTS:
            shifted = self._exact.copy()
            shifted.data[self._diagonal] += np.where(self._of_rows, -shift, _REGULARIZATION + shift)
            with contextlib.suppress(RuntimeError):
                # Supernodes and panels of one column are quickest where there is little fill.
                return splu(shifted, "NATURAL", pivot, 1, 1, {"SymmetricMode": True}).solve
        return functools.partial(np.multiply, np.nan)

    def _refined(self, solve: Any, b: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution, and its largest residual relative to the terms of that equation."""
        x = solve(b)
        terms = self._sizes @ np.abs(x) + np.abs(b)
        terms += _ROUGH * terms.max() + np.finfo(float).tiny
        left = b - self._exact @ x
        error = (np.abs(left) / terms).max()
        for _ in range(_REFINEMENTS):
            if not error > _RESOLVED:
                break
            better = x + solve(left)
            left = b - self._exact @ better
            before, error = error, (np.abs(left) / terms).max()
            x = better if error < before else x
            if error > before / 2:
                break
        return x, error


class _Scaled:
    """A term's part of the matrix, with rows of length 1."""

    def __init__(self, term: Any, columns: np.ndarray, softness: float) -> None:
        self.matrix = matrix = term.jacobian
        lengths = np.sqrt(matrix.form(2, False) @ columns**2)
        self.scale = 1 / np.where(lengths > 0, lengths, lengths.max(initial=0) or 1)
        self.entries = matrix.csr.data * self.scale[matrix.rows] * columns[matrix.csr.indices]
        self.live = term.stiffness != 0
        self.compliance = np.clip(self.scale**2 / term.stiffness, -_SLACK, _SLACK)
        if term.equalities is not None:
            self.live |= term.equalities.mask
            self.compliance[term.equalities.mask] = softness
        self.ties, self.corner, self.cones = np.zeros(0), np.zeros(0), 0
        if term.coupling is not None:
            direction, corner = term.coupling
            ties = direction * self.scale.reshape(direction.shape)
            largest = np.abs(ties).max(0)
            self.ties = -(ties / np.where(largest > 0, largest, 1)).ravel()
            self.corner, self.cones = np.where(largest > 0, corner / largest**2, 1), len(corner)


class _Order:
    """An order of elimination for a pattern, and where each entry lies in the ordered matrix."""

    def __init__(self, size: int, blocks: list[_Scaled], hessian: Matrix | None) -> None:
        rows, columns, count = pattern(size, [(b.matrix, b.cones) for b in blocks], hessian)
        self.places = np.argsort(minimum_degree(rows, columns, count))
        keys = self.places[columns].astype(np.int64) * count + self.places[rows]
        unique, self.slots = np.unique(keys, return_inverse=True)
        self.indices = (unique % count).astype(np.int32)
        self.indptr = np.searchsorted(unique, np.arange(count + 1) * count).astype(np.int32)
        self.diagonal = np.searchsorted(unique, self.places.astype(np.int64) * (count + 1))


def pattern(
    size: int, blocks: list[tuple[Matrix, int]], hessian: Matrix | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """The places of the matrix's entries, and its size. A block is a Jacobian and its cones."""
    first, tie = size, size + sum(matrix.csr.shape[0] for matrix, _ in blocks)
    rows, columns = [], []
    for matrix, cones in blocks:
        own = np.arange(matrix.csr.shape[0] if cones else 0)
        rows += [first + matrix.rows, tie + own % max(cones, 1)]
        columns += [matrix.csr.indices, first + own]
        first, tie = first + matrix.csr.shape[0], tie + cones
    rows, columns = [*rows, *columns, np.arange(tie)], [*columns, *rows, np.arange(tie)]
    if hessian is not None:
        rows, columns = [*rows, hessian.rows], [*columns, hessian.csr.indices]
    return np.concatenate(rows), np.concatenate(columns), tie


def thinned(rows: np.ndarray, columns: np.ndarray, count: int) -> tuple[Any, np.ndarray]:
    """The graph of a pattern without its few dense rows, and the mask of the rows that are left."""
    from scipy.sparse import csc_array

    graph = csc_array((np.ones(len(rows)), (rows, columns)), (count, count))
    left = np.diff(graph.indptr) <= _CROWDED * count**0.5
    return graph[left][:, left], left


def minimum_degree(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """SciPy offers this order only with a factor, so it is asked for one that drops all fill."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    graph, left = thinned(rows, columns, count)
    nodes = np.flatnonzero(left)
    if len(nodes):
        dominant = (graph + 2 * len(rows) * eye_array(len(nodes))).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        nodes = nodes[np.argsort(spilu(dominant, 1, 1, diag_pivot_thresh=0, **options).perm_c)]
    return np.append(nodes, np.flatnonzero(~left))
