"""Netlib's linear programs and the quadratic ones of Maros and Meszaros, against Clarabel."""

import functools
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
        def fun(x: Any) -> Any:
            return self.q @ x + self.r + (0 if self.P is None else x @ self.P @ x / 2)

        rows = jb.LinearConstraint(self.A, self.lo, self.hi)
        options |= {"convex": True, "bounds": (self.l, self.u), "constraints": rows}
        return jb.minimize(fun, jnp.zeros(len(self.q)), **options)

    def inequalities(self) -> tuple[np.ndarray, ...]:
        """As E x = e and G x <= h, with the bounds among them."""
        rows = np.vstack([self.A, np.eye(len(self.q))])
        low, high = np.append(self.lo, self.l), np.append(self.hi, self.u)
        equal, limits = low == high, np.append(high, -low)
        kept = np.tile(~equal, 2) & (limits < 1e20)
        return rows[equal], high[equal], np.vstack([rows, -rows])[kept], limits[kept]


def matrix(stored: Any, name: str) -> Any:
    entries = stored[f"{name}_val"], (stored[f"{name}_row"], stored[f"{name}_col"])
    return scipy.sparse.coo_array(entries, shape=stored[f"{name}_shape"])


def load(name: str) -> tuple[Program, float]:
    stored = np.load(data.FOLDER / "programs" / f"{name}.npz")
    P = matrix(stored, "P").toarray() if len(stored.get("P_val", ())) else None
    limits = (stored[key] for key in ("lo", "hi", "l", "u"))
    program = Program(P, stored["q"], stored["r"], matrix(stored, "A").toarray(), *limits)
    return program, data.read_json("programs/index.json")[name]["optimum"]


def _clarabel(program: Program) -> Any:
    """Its native interface, with the time to set up and without that of cvxpy."""
    import clarabel

    E, e, G, h = program.inequalities()
    P = np.zeros((len(program.q),) * 2) if program.P is None else np.triu(program.P)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
    P, rows = scipy.sparse.csc_matrix(P), scipy.sparse.csc_matrix(np.vstack([E, G]))
    parts = P, program.q, rows, np.append(e, h), cones, settings
    return lambda: clarabel.DefaultSolver(*parts).solve().iterations


def table() -> str:
    rows, ratios = [], []
    for name in NAMES:
        program, optimum = load(name)
        with jax.enable_x64(False):
            single = load(name)[0].solve()
        run = functools.partial(jax.jit(Program.solve), jax.device_put(program))
        result = run()
        ours, theirs = 1e3 * seconds(run, _clarabel(program))
        ratios.append(ours / theirs)
        errors = (
            f"{status(r)}, {abs(relative_error(r.fun, optimum)):.0e}" for r in (result, single)
        )
        shape = " x ".join(map(str, program.A.shape))
        rows.append(
            [name, shape, int(result.state["progress.method.steps"]), *errors, ours, theirs]
        )
    header = ["", "rows x variables", "steps", "float64", "float32", "ms", "Clarabel, ms"]
    mean = np.exp(np.log(ratios).mean())
    return (
        f"{markdown(header, rows)}\n\nThe geometric mean of the ratios of the times is {mean:.1f}."
    )


def batch(count: int = 256) -> str:
    """Copies of HS118 with costs that differ by a few percent. It needs qpax and Moreau."""
    import moreau
    import qpax

    program, _ = load("HS118")
    E, e, G, h = program.inequalities()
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
