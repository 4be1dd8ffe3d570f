"""The constant-modulus experiment of Chretien and Hero (1998), section 7 and Table 2.

Algorithm 2 minimizes the sum of |1 - <a_i, x>^2| in two variables, for 16 weights and three
regularizers. The paper gives neither its a_i nor its start, so these are drawn from a seed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbundle as jb
from jaxbundle import regularizers

from .report import markdown

LEVEL = 1e-4
MAX_EVALS = 2000
WEIGHTS = (0.05, *(k / 20 for k in range(3, 18)))
REGULARIZERS = {
    "quadratic": regularizers.Quadratic(),
    "L1": regularizers.L1(),
    "log": regularizers.Log(),
}
# The calls of Table 2, one for each weight.
PAPER = {
    "quadratic": (278, 314, 360, 336, 257, 141, 208, 287, 139, 154, 186, 267, 269, 203, 158, 179),
    "L1": (353, 180, 137, 194, 172, 245, 267, 219, 254, 222, 127, 186, 163, 199, 145, 129),
    "log": (347, 164, 227, 280, 149, 166, 229, 148, 288, 161, 147, 186, 127, 108, 210, 129),
}


def modulus(x: Array, a: Array, divisor: float) -> Array:
    return jnp.abs(1 - (a @ x) ** 2).sum() / divisor


def calls(name: str, instances: int = 11, seed: int = 0) -> np.ndarray:
    """The calls until f <= LEVEL, or infinity: a row for each weight, a column for each instance.

    A method's options select its compiled program, while `args` do not. The weight w on f gives
    the same steps as the weight 1 on f / w, so one program serves all weights.
    """
    method = jb.GeneralizedBundle(regularizer=REGULARIZERS[name], weight=1.0)
    rng = np.random.default_rng(seed)
    counts = np.full((len(WEIGHTS), instances), np.inf)
    for column in range(instances):
        a, x0 = rng.normal(size=(2, 2)), rng.normal(size=2)
        for row, weight in enumerate(WEIGHTS):
            with jax.enable_x64():
                res = jb.minimize(
                    modulus, x0, (a, weight), method=method, max_evals=MAX_EVALS, history=True
                )
            reached = weight * np.asarray(res.history.value) <= LEVEL
            if reached.any():
                counts[row, column] = reached.argmax() + 1
    return counts


def table(instances: int = 11, seed: int = 0) -> str:
    """A Markdown table of the median calls over the instances, beside the paper's calls."""
    weights = (f"{w:.2f}" for w in WEIGHTS)
    columns = [["first weight", *weights, "median", "worst", "runs that get there"]]
    for name, paper in PAPER.items():
        counts = calls(name, instances, seed)
        figures = [*np.median(counts, axis=1), np.median(counts), counts.max()]
        solved = f"{np.isfinite(counts).sum()} of {counts.size}"
        columns.append([name, *(f"{figure:g}" for figure in figures), solved])
        figures = [*paper, np.median(paper), max(paper)]
        columns.append([f"{name}, paper", *(f"{figure:g}" for figure in figures), ""])
    header, *rows = zip(*columns, strict=True)
    return markdown(header, rows)
