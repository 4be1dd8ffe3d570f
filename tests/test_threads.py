"""Solves on several threads are independent, whether or not they share an oracle."""

import concurrent.futures
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb


def distance(x, number):
    """To the solve's own number. An odd one fails, once the solve is under way."""
    if number % 2 and x[0] != 0:
        raise KeyError(f"solve {int(number)} failed")
    return np.abs(x - number).sum(), np.sign(x - number)


SHARED = jb.oracle(distance, host=True)


def shared(number):
    return jb.minimize(SHARED, np.zeros(1), (number,), convex=True)


def own(number):
    return jb.minimize(jb.oracle(lambda x: distance(x, number), True), np.zeros(1), convex=True)


def batched(number):
    return jax.vmap(shared)(np.array([number]))


def outcomes(solve, count):
    def outcome(number):
        try:
            result = solve(float(number))
            return round(result.x.item(), 2) if result.success.all() else result.message
        except Exception as error:
            return error

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        return list(pool.map(outcome, range(count)))


@pytest.mark.parametrize(
    ("solve", "count"),
    [(shared, 600), (own, 600), (batched, 100), (jax.jit(shared), 600)],
    ids=["one oracle", "many oracles", "vmap", "jit"],
)
def test_each_solve_gets_its_own_outcome(solve, count, caplog):
    caplog.set_level(logging.CRITICAL, "jax")
    found = outcomes(solve, count)
    assert found[::2] == list(range(0, count, 2))
    for number in range(1, count, 2):
        assert f"solve {number} failed" in str(found[number])
        # Out of the user's jit, JAX passes on only the text.
        assert isinstance(found[number], KeyError) or hasattr(solve, "lower")


def test_closures_over_different_data_share_code_and_nothing_else():
    def solve(number):
        return jb.minimize(lambda x: jnp.abs(x - number).sum(), np.zeros(1), convex=True)

    assert outcomes(solve, 200) == list(range(200))
