"""The papers' formulas in NumPy, for tests that follow a method's calls one by one."""

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from jaxbundle._model import model

# The error of a step whose predicted decrease is within the QP's tolerance.
ROUGH = (2 * model._TOLERANCE) ** 0.5
ACCURATE = dict(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


class Exhausted(Exception):
    """All the calls that were to be followed agree."""


class Calls:
    """The first calls of a solve. `expect` checks the next one, which then joins the model."""

    def __init__(self, result, count, rough=0):
        """`rough` calls may come from a QP that stopped at its tolerance."""
        assert result.nfev >= count
        self.f, self.descent, self.x, self.g = (np.asarray(a)[:count] for a in result.history[:4])
        self.made, self.events, self.rough = 1, set(), rough

    def follow(self, algorithm, *args):
        """Run it until the calls are used up. Returns the events that it noted."""
        try:
            algorithm(self, *args)
        except Exhausted:
            return self.events

    @property
    def next(self):
        if self.made == len(self.x):
            raise Exhausted
        return self.x[self.made]

    def expect(self, centre, step):
        miss = np.linalg.norm(self.next - self.x[centre] - step) / np.linalg.norm(step)
        self.rough -= miss > 0.01
        assert miss <= ROUGH and self.rough >= 0, f"call {self.made} after {self.events}"
        self.made += 1
        return self.made - 1

    def cuts(self, centre):
        """The slopes so far, and their linearization errors at the point of that call."""
        f, x, g = (a[: self.made] for a in (self.f, self.x, self.g))
        return g, self.f[centre] - f - (g * (self.x[centre] - x)).sum(1)

    def first_metric(self):
        """The multiple of I that explains the first step. Its size is ours to choose."""
        size = np.linalg.norm(self.g[0]) / np.linalg.norm(self.x[1] - self.x[0])
        return size * np.eye(self.x.shape[1])


def multipliers(slopes, errors, M):
    """Of the minimum in d of max(slopes @ d - errors) + <M d, d> / 2."""
    scaled = np.linalg.solve(np.linalg.cholesky(M), slopes.T)
    unit = errors + (scaled**2).sum(0) / 2
    unit, w = unit[unit > 0].min(), cp.Variable(len(errors), nonneg=True)
    cost = cp.sum_squares(scaled / unit**0.5 @ w) / 2 + errors / unit @ w
    cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(**ACCURATE)
    return w.value


def proximal_step(slopes, errors, M):
    """That d, and the decrease that the model predicts there."""
    d = -np.linalg.solve(M, multipliers(slopes, errors, M) @ slopes)
    return d, -(slopes @ d - errors).max()


def fitted_metric(slopes, errors, length):
    """The multiple of I under which that d has this length."""
    identity = np.eye(slopes.shape[1])

    def miss(log):
        return np.linalg.norm(proximal_step(slopes, errors, np.exp(log) * identity)[0]) - length

    return np.exp(brentq(miss, -3, 12, xtol=1e-5)) * identity


def damped(M, u, v):
    return v + max(0.2 - u @ v / (u @ M @ u), 0) * M @ u


def diagonal(M, u, v):
    return v @ v / (v @ u) * np.eye(len(M))


def bfgs(M, u, v):
    return M + np.outer(v, v) / (v @ u) - np.outer(M @ u, M @ u) / (u @ M @ u)


def dfp(M, u, v):
    left = np.eye(len(M)) - np.outer(v, u) / (v @ u)
    return left @ M @ left.T + np.outer(v, v) / (v @ u)


def sr1(M, u, v):
    w = v - M @ u
    return M + np.outer(w, w) / (w @ u) if abs(w @ u) > 1e-7 * (u @ M @ u) else M


def psb(M, u, v):
    w, along = (v - M @ u) / (u @ u), np.outer(u, u) / (u @ u)
    new = M + np.outer(w, u) + np.outer(u, w) - (w @ u) * along
    return new if np.linalg.eigvals(np.linalg.solve(M, new)).real.min() > 1e-3 else bfgs(M, u, v)


def shor(M, v, beta):
    return M + (beta**2 - 1) * np.outer(v, v) / (v @ np.linalg.solve(M, v))
