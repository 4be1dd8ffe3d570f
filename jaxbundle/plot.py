"""Figures of a solve. They need matplotlib, which the extra `plot` installs.

Each function draws on `ax`, or on a new figure, and returns the Axes. Filled dots are the start
and the descent steps; rings are the other calls, which a bundle method calls null steps.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._core.variables import Layout
from ._methods.parts.base import check_count, check_real
from ._oracle.supplied import Supplied
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "model", "path"]

_DESCENT: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "zorder": 3}
_NULL: dict[str, Any] = _DESCENT | {"markerfacecolor": "none", "markeredgewidth": 0.8, "zorder": 2}


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    optimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the distance of each call's value from the optimum, on a logarithmic scale.

    A line follows the descent steps. A distance of zero is drawn a decade below all others.

    Args:
        results: A result with `history`, a list of them, or a dict of them by label.
        optimum: The optimal value. By default the lowest `fun` of the results stands in for it.
        ax: The Axes to draw on.
    """
    labelled = _labelled(results)
    runs = [_calls(result, name) for name, _, result in labelled]
    if optimum is None:
        ends = np.array([float(result.fun) for _, _, result in labelled])
        level = min(ends[np.isfinite(ends)], default=0.0)
    else:
        level = np.asarray(optimum).item() if np.size(optimum) == 1 else optimum
        check_real("optimum", level, above=-np.inf)
    gaps = [np.abs(run.value - level) for run in runs]
    floor = min((gap for gap in np.concatenate(gaps) if 0 < gap < np.inf), default=1.0) / 10

    ax = _axes(ax)
    for (_, label, _), run, gap in zip(labelled, runs, gaps, strict=True):
        count, gap = np.arange(1, gap.size + 1), np.maximum(gap, floor)
        (line,) = ax.plot(count, gap[run.centre], drawstyle="steps-post", label=label, zorder=3)
        # The marks of a long run would bury the lines.
        size = np.clip(40 / np.sqrt(gap.size + 1), 1.5, 4)
        marks = {"color": line.get_color(), "markersize": size}
        ax.plot(count[run.descent], gap[run.descent], **_DESCENT | marks)
        ax.plot(count[~run.descent], gap[~run.descent], **_NULL | marks, alpha=size / 6)
    ax.set_yscale("log")
    ax.set_xlabel("oracle calls")
    ax.set_ylabel("|f - best value|" if optimum is None else "|f - optimum|")
    ax.grid(True, color="0.92")
    _legend(ax, line.get_color() if len(runs) == 1 else "0.3")
    return ax


def path(
    fun: Callable[..., Any], result: Result, args: Any = (), *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the steps of a solve in two variables over the contours of `fun`.

    The window holds the descent steps with a margin, unless the limits of `ax` are set already.
    `fun` is evaluated all over it, whatever the bounds of the solve were.

    Args:
        fun: The function or oracle that was minimized.
        result: Its result, with `history="path"`.
        args: The `args` of the solve.
        ax: The Axes to draw on.
    """
    run = _calls(result, "result", variables=2)
    values = _evaluator(fun, result, args)
    centres, best = run.x[run.descent], _rows(result.x, 1)
    framed = np.concatenate([centres, best])

    ax = _axes(ax)
    count = 50 if _hosted(fun) else 300
    u = np.linspace(*_window(framed[:, 0], ax.get_xlim(), ax.get_autoscalex_on()), count)
    v = np.linspace(*_window(framed[:, 1], ax.get_ylim(), ax.get_autoscaley_on()), count)
    heights = values(np.stack(np.meshgrid(u, v), -1).reshape(-1, 2)).reshape(count, count)
    if np.isfinite(heights).any():
        # Levels by the area below them spread evenly, however fast f grows.
        levels = np.unique(np.nanquantile(heights, np.linspace(0, 1, 18)[1:-1] ** 2))
        ax.contour(u, v, heights, levels, colors="0.72", linewidths=0.7, linestyles="-", zorder=1)

    (line,) = ax.plot(*centres.T, zorder=3)
    colour, nulls = line.get_color(), run.x[~run.descent]
    spokes = np.stack([run.x[run.centre][~run.descent], nulls, np.full_like(nulls, np.nan)], 1)
    ax.plot(*spokes.reshape(-1, 2).T, color=colour, linestyle=":", linewidth=0.8)
    ax.plot(*centres.T, color=colour, **_DESCENT)
    ax.plot(*nulls.T, color=colour, **_NULL)
    ax.plot(*run.x[:1].T, "s", color="black", markersize=5, label="start", zorder=4)
    ax.plot(*best.T, "*", color="black", markersize=10, label="best point", zorder=4)
    ax.set(xlim=(u[0], u[-1]), ylim=(v[0], v[-1]), xlabel="$x_1$", ylabel="$x_2$")
    _legend(ax, colour)
    return ax


def model(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    calls: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a function of one variable, its cuts, and their maximum: the cutting-plane model.

    The cuts are shown as the oracle gave them, though a method may drop, merge or tilt some. The
    window holds all points of the solve with a margin, unless the limits of `ax` are set already.
    `fun` is evaluated all over it, whatever the bounds of the solve were.

    Args:
        fun: The function or oracle that was minimized.
        result: Its result, with `history="path"`.
        args: The `args` of the solve.
        calls: Show the model after this many calls, and where the next one went. By default, all.
        ax: The Axes to draw on.
    """
    run = _calls(result, "result", variables=1)
    values = _evaluator(fun, result, args)
    check_count("calls", calls, 1)
    if calls is not None and calls > run.value.size:
        raise ValueError(f"calls must be at most result.nfev = {run.value.size}, not {calls}")
    shown = run.value.size if calls is None else calls
    x, value, slope, descent = (
        a[:shown] for a in (run.x[:, 0], run.value, run.subgradient[:, 0], run.descent)
    )

    ax = _axes(ax)
    grid = np.linspace(*_window(run.x[:, 0], ax.get_xlim(), ax.get_autoscalex_on()), 600)
    heights = values(grid[:, None])
    # f may soar in the margin.
    framed = np.append(run.value, heights[heights < float(result.fun)])
    vertical = _window(framed, ax.get_ylim(), ax.get_autoscaley_on())
    usable = np.isfinite(value) & np.isfinite(slope)
    cuts = value[usable] + slope[usable] * (grid[:, None] - x[usable])

    ax.plot(grid, heights, color="black", linewidth=1.2, label="f", zorder=2.5)
    ax.plot(grid, cuts, color="0.72", linewidth=0.7, label="cuts", zorder=1)
    (line,) = ax.plot(grid, cuts.max(1, initial=-np.inf), linewidth=2.2, label="model")
    marks: dict[str, Any] = {"color": line.get_color(), "markersize": 7}
    ax.plot(x[descent], value[descent], **_DESCENT | marks)
    ax.plot(x[~descent], value[~descent], **_NULL | marks)
    if shown < run.value.size:
        ax.axvline(run.x[shown, 0], color="0.3", linestyle=":", linewidth=1, label="next call")
    ax.set(xlim=(grid[0], grid[-1]), ylim=vertical, xlabel="$x$")
    _legend(ax, line.get_color())
    return ax


class _Calls(NamedTuple):
    """A history cut to `nfev`, with the points as flat rows."""

    value: np.ndarray
    descent: np.ndarray  # the start counts as one
    centre: np.ndarray  # the index of the latest descent step
    x: np.ndarray
    subgradient: np.ndarray


def _labelled(results: Any) -> list[tuple[str, str | None, Any]]:
    """For each result, its name in an error message and its label in the legend."""
    if not isinstance(results, Mapping | list | tuple):
        return [("results", None, results)]
    if not results:
        raise ValueError("results is empty")
    items = results.items() if isinstance(results, Mapping) else enumerate(results)
    return [(f"results[{key!r}]", str(key), result) for key, result in items]


def _calls(result: Any, name: str, variables: int | None = None) -> _Calls:
    """The calls of one solve; with their points if it must have a given number of `variables`."""
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a Result, not a {type(result).__name__}")
    history = result.history
    if history is None or (variables is not None and history.x is None):
        wanted = "True" if variables is None else '"path"'
        raise ValueError(f"{name} lacks the history to plot; solve with history={wanted}")
    if np.ndim(result.nfev) != 0:
        raise ValueError(f"{name} is a batch; pick one with jax.tree.map(lambda a: a[i], {name})")
    value = np.asarray(history.value, float)[: int(result.nfev)]
    index = np.arange(value.size)
    descent = np.asarray(history.descent)[index] | (index == 0)
    x = subgradient = np.empty((value.size, 0))
    if variables is not None:
        x, subgradient = (_rows(a, len(history.value)) for a in (history.x, history.subgradient))
        if x.shape[1] != variables:
            wanted = "one variable" if variables == 1 else "two variables"
            raise ValueError(f"{name} must have {wanted} for this plot, not {x.shape[1]}")
    centre = np.maximum.accumulate(index * descent)
    return _Calls(value, descent, centre, x[index], subgradient[index])


def _rows(tree: Any, count: int) -> np.ndarray:
    """`count` stacked pytrees as the rows of a matrix."""
    return np.hstack([np.asarray(a, float).reshape(count, -1) for a in jax.tree.leaves(tree)])


def _hosted(fun: Any) -> bool:
    return isinstance(fun, Supplied) and fun.host


def _evaluator(fun: Any, result: Result, args: Any) -> Callable[[np.ndarray], np.ndarray]:
    """`fun` on the rows of a matrix, with NaN for whatever is not finite."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not a {type(fun).__name__}")
    layout, args = Layout.of(result.x), args if isinstance(args, tuple) else (args,)

    def value(x: Any) -> Any:
        # The value comes before the aux output and a supplied subgradient.
        return jax.tree.leaves(fun(x, *args))[0]

    def values(points: np.ndarray) -> np.ndarray:
        rows = jnp.asarray(points.astype(layout.dtype))
        if _hosted(fun):
            trees = jax.vmap(layout.unflatten)(rows)
            leaves = zip(*map(np.array, jax.tree.leaves(trees)), strict=True)
            found = [value(layout.structure.unflatten(map(np.array, own))) for own in leaves]
        else:
            # In chunks, since fun may work on large data.
            found = jax.lax.map(lambda row: value(layout.unflatten(row)), rows, batch_size=300)
        heights = np.asarray(found, float)
        return np.where(np.isfinite(heights), heights, np.nan)

    return values


def _window(points: np.ndarray, limits: tuple[float, float], free: bool) -> tuple[float, float]:
    """The range of the finite points with a margin, or the limits if the user has set them."""
    points = points[np.isfinite(points)]
    if not free or points.size == 0:
        return limits
    low, high = points.min(), points.max()
    # A coordinate that stood still, but for rounding, gives no scale.
    moved = high - low > 1e-6 * abs(high)
    margin = 0.2 * (high - low if moved else abs(high) or 1)
    return low - margin, high + margin


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxbundle.plot needs matplotlib: install it, or jaxbundle with the extra [plot]"
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _legend(ax: "Axes", colour: Any) -> None:
    """Each label of the Axes once, and the key to the marks."""
    from matplotlib.lines import Line2D

    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    entries["descent step"] = Line2D([], [], color=colour, **_DESCENT)
    entries["null step"] = Line2D([], [], color=colour, **_NULL)
    ax.legend(list(entries.values()), list(entries), loc="best", fontsize="small", framealpha=0.9)
