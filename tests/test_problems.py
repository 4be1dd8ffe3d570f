"""The test problems against the values and gradients of their authors' programs."""

import jax
import numpy as np
import pytest

import jaxbundle as jb
from benchmarks import data, luksan_vlcek
from jaxbundle import problems

from .support import needs_data


@needs_data
def test_luksan_vlcek():
    entries = data.read_json("luksan_vlcek.json")["problems"]
    for problem in luksan_vlcek.everything():
        entry, oracle = entries[problem.name], jax.jit(jb.value_and_subgrad(problem.fun))
        assert problem.x0.tolist() == pytest.approx(entry["x0"])
        assert (problem.optimum, problem.convex) == (
            pytest.approx(entry["f_star"]),
            entry["convex"],
        )
        for probe in entry["probes"]:
            value, slope = oracle(np.array(probe["x"]))
            np.testing.assert_allclose(value, probe["f"], 1e-9, err_msg=problem.name)
            np.testing.assert_allclose(slope, probe["g"], 1e-8, 1e-9, err_msg=problem.name)


@pytest.mark.parametrize(("k", "value"), [(0, 13.595673835), (1, 19.3203314613), (2, 1.5307677312)])
def test_ferrier(k, value):
    problem = problems.get(problems.FERRIER[k], 10)
    assert float(problem.fun(problem.x0)) == pytest.approx(value, 1e-10)


@pytest.mark.parametrize(
    ("word", "arguments"),
    [("name", ("Unknown",)), ("needs n", ("Brown2",)), ("n must", ("CB2", 5))],
)
def test_mistakes_are_named(word, arguments):
    with pytest.raises(ValueError, match=word):
        problems.get(*arguments)
