"""The README's figure. Run `python -m benchmarks.figure` to write docs/figure.png."""

import io
from pathlib import Path

import jax
from matplotlib.figure import Figure
from PIL import Image

import jaxbundle as jb

TARGET = Path(__file__).parents[1] / "docs" / "figure.png"
METHODS = {
    "ProximalBundle": jb.ProximalBundle(),
    "VariableMetricBundle": jb.VariableMetricBundle(),
    "RAlgorithm": jb.RAlgorithm(),
    "Subgradient": jb.Subgradient(),
}


def valley(x: jax.Array) -> jax.Array:
    return 4 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def figure() -> Figure:
    drawing = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = drawing.subplots(1, 2, width_ratios=(4, 5))

    jb.plot.path(valley, jb.minimize(valley, [-1.2, 1.0], history="path"), ax=left)
    left.set_title("$4\\,|x_2 - x_1^2| + (1 - x_1)^2$")

    maxquad = jb.problems.get("Maxquad")
    results = {
        name: jb.minimize(
            maxquad.fun, maxquad.x0, method=method, convex=True, max_evals=300, history=True
        )
        for name, method in METHODS.items()
    }
    jb.plot.convergence(results, optimum=maxquad.optimum, ax=right)
    right.set_title("Maxquad: the largest of 5 quadratics in 10 variables")
    return drawing


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    png = io.BytesIO()
    figure().savefig(png, dpi=140)
    # A palette makes the file much smaller.
    Image.open(png).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(
        TARGET, optimize=True
    )
    print(f"{TARGET}: {TARGET.stat().st_size / 1000:.0f} kB")
