"""Netlib's linear programs and the quadratic ones of Maros and Meszaros, against Clarabel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxbundle as jb

from . import data
from .report import markdown, relative_error, seconds, status

NAMES = "afiro adlittle share2b sc205 scagr7 bandm CVXQP1_S DUAL1 HS118".split()  # noqa: SIM905


class Program(NamedTuple):
    """Minimize x'Px/2 + q'x + r so that lo <= Ax <= hi and l <= x <= u."""

    P: Any
    q: Any
    r: Any
    A: Any
    lo: Any
    hi: Any
    l: Any  # noqa: E741
    u: Any

    def solve(self, **options: Any) -> jb.Result:
        def fun(x: Any, P: Any) -> Any:
            return self.q @ x + self.r + (0 if P is None else x @ (P @ x) / 2)

        rows = jb.LinearConstraint(self.A, self.lo, self.hi)
        options |= {"convex": True, "bounds": (self.l, self.u), "constraints": rows}
        return jb.minimize(fun, jnp.zeros(len(self.q)), (self.P,), **options)

    def inequalities(self) -> tuple[Any, ...]:
        """As E x = e and G x <= h, with sparse matrices and the bounds among the rows."""
        parts = scipy.sparse.csr_array(self.A), scipy.sparse.eye_array(len(self.q))
        rows = scipy.sparse.vstack(parts, format="csr")
        low, high = np.append(self.lo, self.l), np.append(self.hi, self.u)
        equal, limits = low == high, np.append(high, -low)
        kept = np.tile(~equal, 2) & (limits < 1e20)
        return (
            rows[equal],
            high[equal],
            scipy.sparse.vstack([rows, -rows]).tocsr()[kept],
            limits[kept],
        )


def matrix(stored: Any, name: str) -> Any:
    entries = stored[f"{name}_val"], (stored[f"{name}_row"], stored[f"{name}_col"])
    return scipy.sparse.coo_array(entries, shape=stored[f"{name}_shape"])


def load(name: str, folder: str = "programs") -> tuple[Program, float]:
    """The matrices of the nine `programs` are dense, and those of the `collection` sparse."""
    stored = np.load(data.FOLDER / folder / f"{name}.npz")

    def held(key: str) -> Any:
        return (
            matrix(stored, key).toarray() if folder == "programs" else matrix(stored, key).tocsr()
        )

    P = held("P") if len(stored.get("P_val", ())) else None
    limits = (stored[key] for key in ("lo", "hi", "l", "u"))
    program = Program(P, stored["q"], stored["r"], held("A"), *limits)
    return program, data.read_json(f"{folder}/index.json")[name]["optimum"]


def _clarabel(program: Program) -> Any:
    """Its native interface, with the time to set up and without that of cvxpy."""
    import clarabel

    E, e, G, h = program.inequalities()
    P = scipy.sparse.csc_matrix((len(program.q),) * 2 if program.P is None else program.P)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
    P, rows = scipy.sparse.triu(P, format="csc"), scipy.sparse.vstack([E, G], format="csc")
    parts = P, program.q, rows, np.append(e, h), cones, settings
    return lambda: clarabel.DefaultSolver(*parts).solve().iterations


def table() -> str:
    rows, ratios = [], []
    for name in NAMES:
        program, optimum = load(name)
        with jax.enable_x64(False):
            single = load(name)[0].solve()
        run = jax.jit(program.solve)
        result = run()
        ours, theirs = 1e3 * seconds(run, _clarabel(program))
        ratios.append(ours / theirs)
        errors = (
            f"{status(r)}, {abs(relative_error(r.fun, optimum)):.0e}" for r in (result, single)
        )
        shape = " x ".join(map(str, program.A.shape))
        rows.append([name, shape, int(result.nit), *errors, ours, theirs])
    header = ["", "rows x variables", "steps", "float64", "float32", "ms", "Clarabel, ms"]
    mean = np.exp(np.log(ratios).mean())
    return (
        f"{markdown(header, rows)}\n\nThe geometric mean of the ratios of the times is {mean:.1f}."
    )


def collection(large: int = 2000) -> str:
    """104 programs by the default, outside `jit`. Those beyond this many variables are timed."""
    rows, ratios, steps, failed, false = [], [], [], [], []
    for name in data.read_json("collection/index.json"):
        program, optimum = load(name, "collection")
        result = program.solve()
        error = abs(relative_error(result.fun, optimum))
        steps.append(int(result.nit))
        failed += [name] * (not (result.success and error <= 1e-6))
        verdict = status(result) in ("INFEASIBLE", "UNBOUNDED")
        false += [name] * bool(verdict or (result.success and not error <= 1e-5))
        if len(program.q) > large:
            ours, theirs = seconds(program.solve, _clarabel(program), rounds=1)
            ratios.append(ours / theirs)
            shape = " x ".join(map(str, program.A.shape))
            rows.append([name, shape, steps[-1], f"{error:.0e}", ours, theirs])
    return (
        f"{markdown(['', 'rows x variables', 'steps', 'error', 's', 'Clarabel, s'], rows)}\n\n"
        f"The geometric mean of the ratios of the times is {np.exp(np.log(ratios).mean()):.1f}. "
        f"Of {len(steps)} programs, in {np.median(steps):.0f} steps in the median and at most "
        f"{max(steps)}, these fail: {failed}. These have a false success or verdict: {false}."
    )


def batch(count: int = 256) -> str:
    """Copies of HS118 with costs that differ by a few percent. It needs qpax and Moreau."""
    import moreau
    import qpax

    program, _ = load("HS118")
    E, e, G, h = (a.toarray() if a.ndim == 2 else a for a in program.inequalities())
    costs = program.q * (1 + 0.03 * np.random.default_rng(0).normal(size=(count, len(program.q))))
    ours = jax.jit(jax.vmap(lambda q: program._replace(q=q).solve().x))
    peer = jax.jit(jax.vmap(lambda q: qpax.solve_qp(program.P, q, E, e, G, h, solver_tol=1e-7)[0]))
    P, rows = scipy.sparse.csr_array(program.P), scipy.sparse.csr_array(G)
    native = moreau.CompiledSolver(
        *(len(program.q), len(h), P.indptr, P.indices, rows.indptr, rows.indices),
        cones=moreau.Cones(num_nonneg_cones=len(h)),
        settings=moreau.Settings(batch_size=count, device="cpu"),
    )
    native.setup(P.data, rows.data)
    limits = np.tile(h, (count, 1))
    runs = [lambda: ours(costs), lambda: peer(costs), lambda: native.solve(costs, limits).x]
    apart = [f"{np.abs(np.asarray(run()) - runs[0]()).max():.0e}" for run in runs]
    times = 1e6 * seconds(*runs) / count
    rows = [["us for each", *times], ["largest distance from our x", *apart]]
    return markdown([f"{count} copies of HS118", "jaxbundle", "qpax", "Moreau"], rows)
