"""Lagrangian duals of set covering, generalized assignment and the travelling salesman problem.

Each is negated, to be minimized. Its aux output is the solution of the relaxed problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

import jaxbundle as jb

from . import data


class Dual(NamedTuple):
    name: str
    fun: Callable[..., Any]
    x0: Array
    args: tuple[Array, ...]
    bounds: tuple[float, None] | None
    optimum: float
    program: dict[str, Any] | None  # the LP relaxation, as arguments of scipy's linprog

    def solve(self, **options: Any) -> jb.Result:
        settings = {"convex": True, "bounds": self.bounds, "has_aux": True} | options
        return jb.minimize(self.fun, self.x0, self.args, **settings)


def covering(u: Array, costs: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    reduced = costs - jnp.zeros_like(costs).at[columns].add(u[rows])
    return -u.sum() - jnp.minimum(reduced, 0).sum(), reduced < 0


def assignment(u: Array, costs: Array, uses: Array, capacities: Array) -> tuple[Array, Array]:
    priced = costs + u[:, None] * uses
    chosen = jnp.arange(len(u))[:, None] == priced.argmin(0)[None, :]
    return capacities @ u - priced.min(0).sum(), chosen


def held_karp(y: Array, distances: Array) -> tuple[Array, Array]:
    """The least 1-tree, by Prim's algorithm. The tree is a constant for the derivative."""
    n = len(y)
    priced = distances - y[:, None] - y[None, :]
    frozen, cities = lax.stop_gradient(priced), jnp.arange(n)

    def grow(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inside, nearest, parent = carry
        city = jnp.argmin(jnp.where(inside, jnp.inf, nearest))
        inside |= cities == city
        closer = ~inside & (frozen[city] < nearest)
        return inside, jnp.where(closer, frozen[city], nearest), jnp.where(closer, city, parent)

    _, _, parent = lax.fori_loop(0, n - 2, grow, (cities < 2, frozen[1], jnp.ones_like(cities)))
    # The first two cities have no parent; their entries hold the first city's two edges.
    heads = jnp.where(cities < 2, 0, cities)
    tails = parent.at[:2].set(1 + jnp.argsort(frozen[0, 1:])[:2])
    return -(distances[heads, tails] - y[heads] - y[tails]).sum() - 2 * y.sum(), tails


def load(name: str) -> Dual:
    entries = data.read_json("instances/index.json")["instances"]
    entry = next(entry for entry in entries if entry["file"].split(".")[0] == name)
    text = (data.FOLDER / "instances" / entry["file"]).read_text()
    optimum = -entry["dual_optimum"]
    if entry["kind"] == "tsp":
        table = text.split("NODE_COORD_SECTION")[1].split("EOF")[0]
        places = np.array(table.split(), float).reshape(-1, 3)[:, 1:]
        distances = np.floor(np.linalg.norm(places[:, None] - places[None], axis=2) + 0.5)
        start = jnp.zeros(len(places))
        return Dual(name, held_karp, start, (jnp.asarray(distances),), None, optimum, None)
    numbers = np.array(text.split(), int)
    (m, n), numbers = numbers[:2], numbers[2:]
    if entry["kind"] == "set_covering":
        costs, at, rows, columns = numbers[:n].astype(float), n, [], []
        for row in range(m):
            rows += [row] * numbers[at]
            columns += list(numbers[at + 1 : at + 1 + numbers[at]] - 1)
            at += 1 + numbers[at]
        matrix = scipy.sparse.csr_array((-np.ones(len(rows)), (rows, columns)), shape=(m, n))
        program = {"c": costs, "A_ub": matrix, "b_ub": -np.ones(m), "bounds": (0, 1)}
        fun, arrays = covering, (costs, np.array(rows, np.int32), np.array(columns, np.int32))
    else:
        costs, uses = numbers[: 2 * m * n].reshape(2, m, n).astype(float)
        capacities = numbers[2 * m * n :].astype(float)
        program = {
            "c": costs.ravel(),
            "A_ub": scipy.sparse.block_diag([row[None] for row in uses], format="csr"),
            "b_ub": capacities,
            "A_eq": scipy.sparse.hstack([scipy.sparse.eye_array(n)] * m),
            "b_eq": np.ones(n),
        }
        fun, arrays = assignment, (costs, uses, capacities)
    return Dual(
        name, fun, jnp.zeros(m), tuple(map(jnp.asarray, arrays)), (0, None), optimum, program
    )
