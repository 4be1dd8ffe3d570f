"""Oracles in plain Python, and Ctrl-C."""

import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbundle as jb


class Simulator:
    """The distance to a target. It counts its calls, and can be told to misbehave at one."""

    def __init__(self):
        self.reset()

    def reset(self, at=None, instead=None):
        self.points, self.at, self.instead = [], at, instead

    def __call__(self, x, target):
        assert type(x) is type(target) is np.ndarray
        self.points.append(x.copy())
        if len(self.points) == self.at:
            return self.instead()
        x -= target
        return (np.abs(x).sum(), {"miss": x}), np.sign(x)


SIMULATOR, TARGET = Simulator(), np.array([1.0, -2, 30])


def solve(target=TARGET, **options):
    oracle = jb.oracle(SIMULATOR, host=True)
    return jb.minimize(oracle, [-1, 0, 0], (target,), has_aux=True, bounds=(0, 20), **options)


def raising(error):
    def instead():
        raise error

    return instead


@pytest.mark.parametrize("max_evals", [None, 1, 4])
def test_nfev_is_the_number_of_calls(max_evals):
    SIMULATOR.reset()
    result = solve(max_evals=max_evals)
    assert result.nfev == len(SIMULATOR.points)
    assert np.min(SIMULATOR.points) >= 0 and np.max(SIMULATOR.points) <= 20
    assert_allclose(result.aux["miss"], result.x - TARGET)
    assert result.nfev == max_evals or (result.success and np.allclose(result.x, [1, 0, 20]))


@pytest.mark.parametrize("error", [KeyError("licence"), ValueError("no"), KeyboardInterrupt()])
@pytest.mark.parametrize("at", [1, 3])
def test_an_exception_arrives_as_itself(error, at, capfd):
    SIMULATOR.reset(at, raising(error))
    with pytest.raises(type(error)) as caught:
        solve()
    assert caught.value is error and len(SIMULATOR.points) == at
    assert capfd.readouterr().err == ""
    SIMULATOR.reset()
    assert solve().success


def test_a_batch_counts_exactly_and_raises_the_same():
    targets = np.stack([TARGET, -TARGET, TARGET / 2])
    SIMULATOR.reset()
    solve()  # which learns the shapes of aux
    SIMULATOR.reset()
    results = jax.vmap(solve)(targets)
    assert_allclose(results.x, targets.clip(0, 20), atol=1e-5)
    assert results.nfev.sum() == len(SIMULATOR.points)
    SIMULATOR.reset(5, raising(KeyError("licence")))
    with pytest.raises(KeyError, match="licence"):
        jax.vmap(solve)(targets)


def test_resuming_repeats_no_call():
    SIMULATOR.reset()
    result = solve(resume=solve(max_evals=3).state)
    assert result.success and result.nfev == len(SIMULATOR.points)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (((1.0, {"miss": TARGET}), np.ones(2)), "misshapen subgradient"),
        (((TARGET, {"miss": TARGET}), TARGET), "misshapen value"),
        (((1.0, {}), TARGET), "misshapen aux"),
        (1.0, r"must return \(value, subgradient\)"),
    ],
)
def test_a_misshapen_answer_is_named(answer, message):
    SIMULATOR.reset(2, lambda: answer)
    with pytest.raises((TypeError, ValueError), match=message):
        solve()


ENDLESS = """
import signal, jax.numpy as jnp, jaxbundle as jb
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(calls):
    return jb.minimize(fun, jnp.zeros(2000), method=jb.Subgradient(), max_evals=calls)
def fun(x):
    return jnp.abs(x - jnp.arange(2000)).sum()
solve(3000)
try:
    print("compiled", flush=True)
    solve(2_000_000_000)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_solve_that_would_take_hours():
    command, root = [sys.executable, "-c", ENDLESS], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            process.kill()
