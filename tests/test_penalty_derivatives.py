"""Multipliers and derivatives under nonconvex constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbundle as jb

METHODS = pytest.mark.parametrize("method", [None, jb.SemismoothNewton()], ids=["cuts", "newton"])


def around(radius, goal, **options):
    """The point nearest to the goal, outside the first of two discs and on a level."""

    def squares(x):
        return jnp.stack([x[:2] @ x[:2], (x[0] + 9) ** 2 + x[1] ** 2])

    constraints = [
        jb.NonlinearConstraint(squares, lower=radius**2),
        jb.NonlinearConstraint(lambda x: x[2] ** 2, radius**2, radius**2),
    ]
    return jb.minimize(
        lambda x: ((x - goal) ** 2).sum(), np.array([3.0, 1, 1]), constraints=constraints, **options
    )


GOAL = np.array([0.6, 0.8, 5])


def check_multipliers(found):
    discs, level = found.constraints
    assert_allclose(discs, [-0.5, 0], atol=2e-3)
    assert_allclose(level, 1.5, rtol=2e-3)


@METHODS
def test_an_obstacle_and_a_curved_equality(method):
    def outputs(radius):
        result = around(radius, GOAL, method=method)
        return (result.x, result.fun, result.multipliers.constraints[1]), result.multipliers

    (x, value, price), found = jax.jit(jax.jacrev(outputs, has_aux=True))(2.0)
    assert_allclose(x, [0.6, 0.8, 1], rtol=1e-4)
    assert_allclose(value, 2 * (2 - 1) + 2 * (2 - 5), rtol=1e-4)
    assert np.isnan(price)
    check_multipliers(found)


def test_multipliers_outside_jit_are_nan_without_success():
    check_multipliers(around(2.0, GOAL).multipliers)
    stopped = around(2.0, GOAL, max_evals=3)
    assert all(np.isnan(a).all() for a in stopped.multipliers.constraints)
