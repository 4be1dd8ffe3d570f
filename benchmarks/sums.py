"""Sums of subproblems that are solved on the host, each with a subgradient of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import jaxbundle as jb

from . import data

# Minus the Lagrangian bounds, and the calls to 1e-6 of ConicBundle 1.a.2 by term.
KNAPSACKS = {
    "d05100": (-6349.921173, 145),
    "d10200": (-12425.614596, 178),
    "c20400": (-4780.184561, 140),
}


class Sum(NamedTuple):
    """`terms(x)` gives the values, the subproblems' solutions and the subgradients, row by row."""

    terms: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    size: int
    bounds: tuple[float, None] | None
    optimum: float

    def solve(self, sum_terms: bool, **options: Any) -> jb.Result:
        def fun(x: np.ndarray) -> Any:
            values, solutions, slopes = self.terms(x)
            if not sum_terms:
                values, slopes = values.sum(), slopes.sum(0)
            return (values, solutions), slopes

        settings = {"convex": True, "bounds": self.bounds, "has_aux": True} | options
        oracle = jb.oracle(fun, host=True)
        return jb.minimize(oracle, np.zeros(self.size), sum_terms=sum_terms, **settings)


def knapsack(profits: np.ndarray, weights: np.ndarray, capacity: int) -> np.ndarray:
    """The most profitable items that fit, by dynamic programming."""
    items = np.flatnonzero((profits > 0) & (weights <= capacity))
    best, taken = np.zeros(capacity + 1), np.zeros((len(items), capacity + 1), bool)
    for row, item in zip(taken, items, strict=True):
        weight = weights[item]
        gained = best[:-weight] + profits[item]
        row[weight:] = gained > best[weight:]
        np.maximum(best[weight:], gained, out=best[weight:])
    chosen = np.zeros(len(profits))
    for row, item in zip(taken[::-1], items[::-1], strict=True):
        if row[capacity]:
            chosen[item], capacity = 1, capacity - weights[item]
    return chosen


def knapsacks(name: str) -> Sum:
    """Generalized assignment with a price on each job, which leaves a knapsack for each machine."""
    entries = data.read_json("instances/index.json")["instances"]
    file = next(entry["file"] for entry in entries if entry["file"].split(".")[0] == name)
    m, n, *numbers = map(int, (data.FOLDER / "instances" / file).read_text().split())
    (costs, uses), capacities = np.reshape(numbers[:-m], (2, m, n)), numbers[-m:]

    def terms(prices: np.ndarray) -> Any:
        chosen = np.array(list(map(knapsack, prices - costs, uses, capacities)))
        return (chosen * (prices - costs)).sum(1) - prices.sum() / m, chosen, chosen - 1 / m

    return Sum(terms, n, None, KNAPSACKS[name][0])


def two_stage(sites: int = 20, scenarios: int = 200, seed: int = 0) -> Sum:
    """Capacity is built before the demands are known. Each customer can be served from three
    sites, and what is not served is fined.
    """
    rng, customers = np.random.default_rng(seed), sites
    building, demands = rng.uniform(1, 2, sites), rng.gamma(3, 2, (scenarios, customers))
    sources = (np.arange(customers)[:, None] + [0, 1, 5]).ravel() % sites
    costs = np.r_[rng.uniform(1, 4, sources.size), np.full(customers, 10.0)] / scenarios
    sent = np.c_[np.eye(sites)[sources].T, np.zeros((sites, customers))]
    received = np.c_[np.repeat(np.eye(customers), 3, 1), np.eye(customers)]
    sent, received = (
        sparse.kron(sparse.eye(scenarios), sparse.csr_array(a)) for a in (sent, received)
    )
    all_costs = np.tile(costs, scenarios)

    def terms(capacity: np.ndarray) -> Any:
        # The scenarios are independent, and one call of HiGHS is quicker than one for each.
        stages = linprog(all_costs, sent, np.tile(capacity, scenarios), received, demands.ravel())
        flows, prices = (a.reshape(scenarios, -1) for a in (stages.x, stages.ineqlin.marginals))
        return flows @ costs + building @ capacity / scenarios, flows, prices + building / scenarios

    whole = linprog(
        np.r_[building, all_costs],
        sparse.hstack([np.tile(-np.eye(sites), (scenarios, 1)), sent]),
        np.zeros(scenarios * sites),
        sparse.hstack([sparse.csr_array((demands.size, sites)), received]),
        demands.ravel(),
    )
    return Sum(terms, sites, (0, None), whole.fun)


def multicommodity(side: int = 6, commodities: int = 20, seed: int = 0) -> Sum:
    """Flows share the arcs of a grid. With a toll on each arc, each takes its shortest path."""
    rng, grid = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    ends = (
        np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()],
        np.r_[grid[:, 1:].ravel(), grid[1:].ravel()],
    )
    tails, heads = np.concatenate(ends), np.concatenate(ends[::-1])
    arcs = {pair: arc for arc, pair in enumerate(zip(tails, heads, strict=True))}
    lengths, amounts = rng.uniform(1, 10, len(arcs)), rng.uniform(1, 5, commodities)
    pairs = np.array([rng.choice(grid.size, 2, replace=False) for _ in amounts])

    def routed(lengths: np.ndarray) -> np.ndarray:
        graph = sparse.csr_matrix((lengths, (tails, heads)))
        trees = dijkstra(graph, indices=pairs[:, 0], return_predecessors=True)[1]
        flows = np.zeros((commodities, len(arcs)))
        for flow, tree, (source, node), amount in zip(flows, trees, pairs, amounts, strict=True):
            while node != source:
                flow[arcs[tree[node], node]], node = amount, tree[node]
        return flows

    # A mean of other routings fits, so the problem is feasible and the short arcs are congested.
    capacities = 0.1 + np.mean([routed(rng.uniform(1, 10, len(arcs))).sum(0) for _ in range(8)], 0)

    def terms(tolls: np.ndarray) -> Any:
        flows = routed(lengths + tolls)
        slopes = capacities / commodities - flows
        return slopes @ tolls - flows @ lengths, flows, slopes

    nodes = np.eye(grid.size)
    whole = linprog(
        np.tile(lengths, commodities),
        sparse.hstack(commodities * [sparse.eye(len(arcs))]),
        capacities,
        sparse.kron(sparse.eye(commodities), sparse.csr_array((nodes[tails] - nodes[heads]).T)),
        (amounts[:, None] * (nodes[pairs[:, 0]] - nodes[pairs[:, 1]])).ravel(),
    )
    return Sum(terms, len(arcs), (0, None), -whole.fun)
