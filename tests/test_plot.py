import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import jaxbundle as jb

# Any history will do, and this method compiles fastest.
OPTIONS = {"method": jb.Subgradient(), "max_evals": 60, "history": "path"}


def valley(x, weight):
    return weight * jnp.abs(x["v"] - x["u"] ** 2) + jnp.abs(1 - x["u"]), x["u"]


def bowl(x):
    return x**2 / 2 + 2 * jnp.abs(x - 1)


def descend(u, v):
    return jb.minimize(valley, {"u": u, "v": v}, 3.0, has_aux=True, **OPTIONS)


@pytest.fixture(scope="module")
def plane():
    return descend(-1.0, 2.0)


@pytest.fixture(scope="module")
def line():
    return jb.minimize(bowl, -3.0, **OPTIONS)


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def marks(ax):
    """The points drawn as dots, and those drawn as rings."""
    dots, rings = (line for line in ax.lines if line.get_marker() == "o")
    assert rings.get_markerfacecolor() == "none" != dots.get_markerfacecolor()
    return dots.get_xydata(), rings.get_xydata()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def steps(result):
    """The indices of the start and the descent steps, and of the null steps."""
    descents = np.union1d(0, np.flatnonzero(np.asarray(result.history.descent)))
    return descents, np.setdiff1d(np.arange(int(result.nfev)), descents)


def test_convergence_tells_descent_from_null_steps(plane, ax):
    assert jb.plot.convergence(plane, optimum=-1, ax=ax) is ax
    gaps = np.asarray(plane.history.value) + 1
    for drawn, index in zip(marks(ax), steps(plane), strict=True):
        assert index.size > 1
        np.testing.assert_allclose(drawn, np.column_stack([index + 1, gaps[index]]))
    calls, centres = ax.lines[0].get_data()
    assert calls[-1] == plane.nfev
    np.testing.assert_array_equal(np.unique(centres), np.unique(gaps[steps(plane)[0]]))
    assert ax.get_yscale() == "log"


def test_several_results_are_measured_from_the_lowest(plane, line, ax):
    jb.plot.convergence({"bowl": line, "valley": plane}, ax=ax)
    assert legend(ax) == ["bowl", "valley", "descent step", "null step"]
    last = max(labelled(ax, name).get_ydata()[-1] for name in ("bowl", "valley"))
    assert last == pytest.approx(abs(float(line.fun) - float(plane.fun)))
    assert labelled(ax, "bowl").get_color() != labelled(ax, "valley").get_color()
    # The lowest call has the distance zero, and still shows.
    assert all((drawn.get_ydata() > 0).all() for drawn in ax.lines)
    assert legend(jb.plot.convergence([line, plane], ax=Figure().subplots()))[:2] == ["0", "1"]


def test_path_lies_over_the_contours_of_fun(plane, ax):
    assert jb.plot.path(valley, plane, (3.0,), ax=ax) is ax
    points = np.column_stack([plane.history.x["u"], plane.history.x["v"]])
    for drawn, index in zip(marks(ax), steps(plane), strict=True):
        np.testing.assert_array_equal(drawn, points[index])
    assert labelled(ax, "best point").get_xydata().tolist() == [[plane.x["u"], plane.x["v"]]]
    assert all(ax.viewLim.contains(*point) for point in marks(ax)[0])
    (contours,) = (c for c in ax.collections if isinstance(c, ContourSet))
    assert len(contours.levels) > 10
    for level, curve in zip(contours.levels, contours.get_paths(), strict=True):
        u, v = curve.vertices.T
        np.testing.assert_allclose(3 * abs(v - u**2) + abs(1 - u), level, atol=0.06)


def test_limits_that_are_set_confine_the_calls_of_a_host_oracle(plane, ax):
    seen = []

    def host(x):
        assert isinstance(x["u"], np.ndarray)
        seen.append((x["u"], x["v"]))
        return (abs(x["u"]) + abs(x["v"]), None), x

    ax.set(xlim=(0, 1), ylim=(2, 3))
    jb.plot.path(jb.oracle(host, host=True), plane, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 1), (2, 3))
    np.testing.assert_array_equal([np.min(seen, 0), np.max(seen, 0)], [[0, 2], [1, 3]])


def test_model_is_below_a_convex_function_and_exact_at_its_points(line, ax):
    assert jb.plot.model(bowl, line, ax=ax) is ax
    grid, f = labelled(ax, "f").get_data()
    model = labelled(ax, "model").get_ydata()
    np.testing.assert_allclose(f, grid**2 / 2 + 2 * abs(grid - 1))
    assert (model <= f + 1e-12).all()
    x, value = np.concatenate(marks(ax)).T
    assert x.size == line.nfev
    np.testing.assert_allclose(np.interp(x, grid, model), value, atol=2 * (grid[1] - grid[0]))
    assert legend(ax) == ["f", "cuts", "model", "descent step", "null step"]


def test_model_after_one_call_is_the_tangent(line, ax):
    jb.plot.model(bowl, line, calls=1, ax=ax)
    grid, model = labelled(ax, "model").get_data()
    np.testing.assert_allclose(model, 12.5 - 5 * (grid + 3))
    assert labelled(ax, "next call").get_xdata()[0] == line.history.x[1]


@pytest.mark.parametrize("start", [(1.0, 1.0), (np.nan, 0.0), (1e200, 0.0)])
def test_solves_that_go_nowhere_are_drawn(start):
    result, (left, right) = descend(*start), Figure().subplots(1, 2)
    jb.plot.convergence(result, ax=left)
    jb.plot.path(valley, result, 3.0, ax=right)
    left.figure.draw_without_rendering()
    assert sum(map(len, marks(left))) == sum(map(len, marks(right))) == result.nfev


def test_a_new_figure_is_made_without_ax(line):
    pyplot.switch_backend("agg")
    ax = jb.plot.convergence(line)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_mistakes_name_the_argument(plane, line):
    bare = dataclasses.replace(line, history=None)
    values = dataclasses.replace(line, history=line.history._replace(x=None, subgradient=None))
    batch = jax.tree.map(lambda a: np.stack([a, a]), line)
    for error, message, call in [
        (ValueError, "results lacks .* history=True", lambda: jb.plot.convergence(bare)),
        (ValueError, r"results\['b'\] is a batch", lambda: jb.plot.convergence({"b": batch})),
        (ValueError, "results is empty", lambda: jb.plot.convergence([])),
        (TypeError, r"results\[1\] must be a Result", lambda: jb.plot.convergence([line, 3])),
        (ValueError, "optimum", lambda: jb.plot.convergence(line, optimum=np.nan)),
        (TypeError, "optimum", lambda: jb.plot.convergence(line, optimum=[0, 1])),
        (TypeError, "ax must", lambda: jb.plot.convergence(line, ax=Figure().subplots(2))),
        (ValueError, 'result lacks .* history="path"', lambda: jb.plot.model(bowl, values)),
        (ValueError, "result is a batch", lambda: jb.plot.model(bowl, batch)),
        (ValueError, "result must have one variable", lambda: jb.plot.model(valley, plane)),
        (ValueError, "result must have two variables", lambda: jb.plot.path(bowl, line)),
        (TypeError, "fun must", lambda: jb.plot.path(None, plane)),
        (ValueError, "calls must be at least", lambda: jb.plot.model(bowl, line, calls=0)),
        (ValueError, "calls must be at most", lambda: jb.plot.model(bowl, line, calls=10**6)),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not pyplot.get_fignums()


def test_missing_matplotlib_is_explained(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"needs matplotlib.*\[plot\]"):
        jb.plot.convergence(line)


def test_the_package_imports_without_matplotlib(pytestconfig):
    code = "import sys; sys.modules['matplotlib'] = None; import jaxbundle; jaxbundle.plot.path"
    run = subprocess.run([sys.executable, "-c", code], cwd=pytestconfig.rootpath, check=False)
    assert run.returncode == 0
