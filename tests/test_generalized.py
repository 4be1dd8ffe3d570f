"""The methods of Chretien and Hero (1998), and the regularizers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import jaxbundle as jb
from benchmarks import constant_modulus, data, luksan_vlcek, sensitivity
from jaxbundle import GeneralizedBundle, ProximalPoint
from jaxbundle._methods import proximal_point
from jaxbundle.regularizers import L1, KullbackLeibler, Log, PhiDivergence, Quadratic

from . import papers

METHODS = [GeneralizedBundle, ProximalPoint]
STANDARD = ["CB2", "RosenSuzuki", "Maxquad", "Rosenbrock", "Crescent", "Shor"]


def standard(x, index):
    """The standard problems as one function of ten variables, so that they share a compilation."""
    problems = map(luksan_vlcek.get, STANDARD if data.available() else STANDARD[:-1])
    return jax.lax.switch(index, [lambda x, p=p: p.fun(x[: p.x0.size]) for p in problems], x)


def solve_standard(name, method, convex, max_evals=20_000):
    if name == "Shor" and not data.available():
        pytest.skip(data.MISSING)
    problem = luksan_vlcek.get(name)
    x0, index = np.pad(problem.x0, (0, 10 - problem.x0.size)), np.int32(STANDARD.index(name))
    res = jb.minimize(standard, x0, (index,), method=method, convex=convex, max_evals=max_evals)
    return res, (res.fun - problem.optimum) / (1 + abs(problem.optimum))


def iterates(res):
    return jax.tree.map(lambda a: np.asarray(a)[np.asarray(res.history.descent)], res.history.x)


def distance(x, target, scale):
    return scale * jnp.abs(x - target).sum()


# The regularizers


def test_regularizers_have_their_values_on_pytrees():
    x, y = np.random.default_rng(0).uniform(0.1, 2, (2, 7))
    centre, point = ({"a": v[:6].reshape(2, 3), "b": (v[6],)} for v in (x, y))
    expected = {
        Quadratic(): np.sum((x - y) ** 2) / 2,
        L1(): np.linalg.norm(x - y, 1),
        Log(): np.log(np.prod(1 + np.abs(x - y))),
        KullbackLeibler(): scipy.special.kl_div(x, y).sum(),
        PhiDivergence(): scipy.special.kl_div(y, x).sum(),
        PhiDivergence(lambda t: (t - 1) ** 2): np.sum((y - x) ** 2 / x),
    }
    for regularizer, value in expected.items():
        assert regularizer(centre, point) == pytest.approx(value, rel=1e-12)
        assert regularizer(centre, centre) == 0


def test_divergences_at_the_edge_of_their_domain():
    edge, inside, outside = jnp.array([0.0, 1.0]), jnp.array([2.0, 1.0]), jnp.array([-1.0, 1.0])
    assert KullbackLeibler()(edge, inside) == pytest.approx(2)
    assert PhiDivergence()(inside, edge) == pytest.approx(2)
    assert KullbackLeibler()(inside, edge) == PhiDivergence()(edge, inside) == jnp.inf
    assert not jnp.isfinite(KullbackLeibler()(inside, outside))
    assert not jnp.isfinite(PhiDivergence()(inside, outside))


@pytest.mark.parametrize("kind", METHODS)
def test_equal_settings_are_equal(kind):
    def settings():
        ready = [Quadratic(), L1(), Log(), KullbackLeibler(), PhiDivergence()]
        ready += [KullbackLeibler(jax.nn.log_softmax), PhiDivergence(jnp.square)]
        return {kind(regularizer=r, weight=w) for r in ready for w in (None, 0.5)}

    assert settings() == settings()
    assert len(settings()) == 14


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("regularizer", "l1", TypeError),
        ("regularizer", L1, TypeError),
        ("regularizer", lambda x, y: (x - y) ** 2, ValueError),
        ("regularizer", lambda x, y: (x.sum(), y.sum()), TypeError),
        ("weight", 0.0, ValueError),
        ("weight", float("nan"), ValueError),
        ("weight", "auto", TypeError),
        ("weight", lambda k: jnp.ones(2), ValueError),
    ],
)
def test_bad_options_are_named(kind, name, value, error):
    with pytest.raises(error, match=name):
        jb.minimize(distance, np.zeros(2), (1.0, 1.0), method=kind(**{name: value}))


def test_bad_settings_of_divergences_are_named():
    with pytest.raises(TypeError, match="log_probabilities"):
        KullbackLeibler(np.ones(2))
    with pytest.raises(TypeError, match="phi"):
        PhiDivergence("entropy")


# Convergence and certificates


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CB2", "RosenSuzuki", "Shor", "Maxquad"])
@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("kind", METHODS)
def test_convex_problems(kind, convex, name):
    res, error = solve_standard(name, kind(), convex)
    assert res.success
    assert abs(error) <= 1e-5


@pytest.mark.parametrize("name", ["Rosenbrock", "Crescent"])
@pytest.mark.parametrize("kind", METHODS)
def test_nonconvex_problems(kind, name):
    res, error = solve_standard(name, kind(), convex=False)
    assert res.success
    assert abs(error) <= 1e-5


@pytest.mark.parametrize("kind", METHODS)
def test_the_certificate_bounds_f_wherever_the_solve_is_cut_off(kind):
    index = STANDARD.index("RosenSuzuki")
    values = jax.jit(jax.vmap(lambda y: standard(y, index)))
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(500, 10)) * np.logspace(-4, 1, 500)[:, None]
    for max_evals in [*range(1, 40, 3), 20_000]:
        res, _ = solve_standard("RosenSuzuki", kind(), True, max_evals)
        assert np.isfinite(res.error) == (max_evals > 1)
        bounds = res.fun + offsets @ res.subgradient - res.error
        assert (values(res.x + offsets) >= bounds - 1e-10).all()
    assert res.error <= 1e-4


def test_merged_inner_cuts_remain_cuts_of_f(monkeypatch):
    monkeypatch.setattr(proximal_point, "_SOLVER", jb.ProximalBundle(capacity=3))
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(12, 4)), rng.normal(size=12)

    def fun(x):
        return jnp.abs(a @ x - b).sum()

    for max_evals in range(5, 400, 15):
        res = jb.minimize(
            fun, np.ones(4), method=ProximalPoint(weight=3.0), convex=True, max_evals=max_evals
        )
        # The least value of f less the certificate's linear part, as a linear program.
        lowest = scipy.optimize.linprog(
            np.append(-res.subgradient, np.ones(12)),
            np.block([[a, -np.eye(12)], [-a, -np.eye(12)]]),
            np.append(b, -b),
            bounds=(None, None),
        )
        assert lowest.fun >= res.fun - res.subgradient @ res.x - res.error - 1e-7


@pytest.mark.parametrize(
    ("method", "convex"),
    [
        (GeneralizedBundle(regularizer=L1(), weight=1.0), True),
        (GeneralizedBundle(regularizer=Log(), weight=1.0), False),
        (ProximalPoint(regularizer=L1(), weight=1.0), True),
    ],
)
def test_a_pinned_centre_is_set_free(method, convex):
    """With slopes below the weight every point is a fixed point, as in section 3.1."""
    target, scales = np.array([0.2, -0.1, 0.05]), (0.5, 0.05, 0.002)
    for scale in scales:
        res = jb.minimize(distance, np.zeros(3), (target, scale), method=method, convex=convex)
        assert res.success
        np.testing.assert_allclose(res.x, target, atol=1e-6)


@pytest.mark.parametrize("kind", METHODS)
def test_the_domain_of_the_regularizer_does_not_bind(kind):
    method = kind(regularizer=KullbackLeibler())
    for x0, target in [([1.0, 2.0], [3.0, 0.01]), ([1.0, 2.0], [3.0, -1.0]), ([-1.0, 0.0], [3, 1])]:
        args = (np.array(target, float), 1.0)
        res = jb.minimize(distance, np.array(x0), args, method=method, convex=True)
        assert res.success
        np.testing.assert_allclose(res.x, target, atol=1e-5)


def test_long_steps_do_not_jam_at_the_edge_of_the_domain():
    def fun(x, a, target):
        inside = jnp.abs(x - target).max() < 1.01 * jnp.abs(target).max()
        return jnp.where(inside, 10 * jnp.abs(a @ (x - target)).sum(), jnp.nan)

    def solve(*args):
        return jb.minimize(fun, np.zeros(5), args, method=method, convex=True)

    method, rng = GeneralizedBundle(regularizer=L1(), weight=1.0), np.random.default_rng(0)
    a, targets = rng.normal(size=(20, 7, 5)), rng.normal(size=(20, 5))
    # Keep the instances whose steepest descent leads from the start into the domain.
    slopes = jax.vmap(jax.grad(fun), (None, 0, 0))(np.zeros(5), a, targets)
    inward = np.take_along_axis(-slopes * targets, np.abs(targets).argmax(1)[:, None], 1)[:, 0] > 0
    assert inward.sum() >= 10
    res = jax.jit(jax.vmap(solve))(a[inward], targets[inward])
    assert res.success.all()
    np.testing.assert_allclose(res.x, targets[inward], atol=1e-5)


# The iterates


def test_algorithm_1_takes_the_steps_of_its_model():
    """Each trial point solves (24), with the regularizer's cuts taken at the present centre."""
    weight, curvatures = 3.0, np.array([1.0, 4.0])

    def fun(x):
        return jnp.abs(x[0] - 1) + 2 * (x[0] + x[1]) ** 2

    def psi(x, y):
        return curvatures @ (y - x) ** 4

    method = GeneralizedBundle(regularizer=psi, weight=weight)
    res = jb.minimize(fun, np.array([-1.0, 2.0]), method=method, convex=True, history="path")
    f, descent, y, g = (np.asarray(field)[:8] for field in res.history[:4])
    assert descent[1:].any() and not descent[1:].all()
    for k in range(1, 8):
        x = y[np.flatnonzero(descent[:k]).max(initial=0)]
        values = f[:k] + weight * (y[:k] - x) ** 4 @ curvatures
        slopes = g[:k] + weight * 4 * curvatures * (y[:k] - x) ** 3
        levels = values - (slopes * y[:k]).sum(1)
        step = scipy.optimize.minimize(
            lambda z, x=x: z[2] + weight * np.sum((z[:2] - x) ** 2) / 2,
            np.append(x, 100.0),
            method="SLSQP",
            constraints=scipy.optimize.LinearConstraint(np.c_[-slopes, np.ones(k)], levels),
            tol=1e-13,
        )
        np.testing.assert_allclose(y[k], step.x[:2], atol=1e-5)


def test_algorithm_2_lowers_the_regularized_function_and_only_f_over_the_weight_matters():
    a, x0 = np.array([[1.0, 0.4], [-0.3, 0.8]]), np.array([2.0, 1.5])
    direct, scaled = (
        jb.minimize(
            constant_modulus.modulus,
            x0,
            (a, divisor),
            method=GeneralizedBundle(regularizer=Log(), weight=weight),
            history="path",
        )
        for weight, divisor in [(0.25, 1.0), (1.0, 0.25)]
    )
    np.testing.assert_allclose(direct.history.x[:15], scaled.history.x[:15], rtol=1e-8)
    centres = np.vstack([x0, iterates(direct)])
    values = np.abs(1 - (centres @ a.T) ** 2).sum(1)
    penalties = 0.25 * np.log1p(np.abs(np.diff(centres, axis=0))).sum(1)
    early = values[:-1] > 1e-4
    assert early.sum() >= 4
    assert (-np.diff(values) > penalties)[early].all()


def algorithm_2(calls, weight):
    """With the regularizer `Log`, and the constants of Table 1."""
    f, x, g = calls.f, calls.x, calls.g
    centre, threshold, kept = 0, 1, [0]

    def cuts(js):
        """The slopes s_j, the errors of section 6.1, and F."""
        way = x[js] - x[centre]
        psi, h = np.log1p(np.abs(way)).sum(-1), np.sign(way) / (1 + np.abs(way))
        own = np.abs(f[centre] - f[js] + (g[js] * way).sum(-1))
        errors = own + weight * np.abs((h * way).sum(-1) - psi)
        return g[js] + weight * h, errors, f[js] + weight * psi

    def direction():
        return papers.proximal_step(*cuts(kept)[:2], weight * np.eye(x.shape[1]))

    while True:
        first, decrease = d, decrease = direction()
        while 0.01 * (a := np.linalg.norm(x[kept] - x[centre], axis=1)).max() >= np.linalg.norm(d):
            kept.pop(a.argmax())  # step 4
            d, decrease = direction()
        if decrease < 1e-6:
            raise papers.Exhausted
        low, t, high = 0, 1, 1
        while True:  # Procedure 1
            kept.append(k := calls.expect(centre, t * d))
            if np.linalg.norm(d - first) > 0.1 * np.linalg.norm(d):
                calls.events.add("reset")
            s, alpha, value = cuts(k)
            fall = f[centre] - value
            descent = fall > 0.1 * t * decrease and (t >= threshold or alpha > 0.15 * decrease)
            assert calls.descent[k] == descent
            if descent:
                calls.events.add("short descent" if t < 1 else "descent")
                centre, threshold = k, 1
                break
            if t <= threshold and s @ d - alpha >= -0.3 * decrease:
                calls.events.add("short null" if t < 1 else "null")
                threshold *= 0.8
                break
            low, high = (t, high) if fall > 0.125 * t * decrease else (low, t)
            t = (low + high) / 2


@pytest.mark.slow
def test_algorithm_2_takes_the_steps_of_the_paper():
    """Idle variables give the bundle room for every cut."""
    method, events = GeneralizedBundle(regularizer=Log(), weight=0.25), set()
    for a, x0 in np.random.default_rng(0).normal(size=(4, 2, 2, 2)):
        a, x0 = np.pad(a, ((0, 0), (0, 28))), np.pad(x0[0], (0, 28))
        res = jb.minimize(
            constant_modulus.modulus, x0, (a, 1.0), method=method, tol=1e-12, history="path"
        )
        events |= papers.Calls(res, min(res.nfev, 40)).follow(algorithm_2, 0.25)
    assert events == {"descent", "short descent", "null", "short null", "reset"}


def test_the_end_of_a_check_is_no_iterate():
    """At weight 1 the start is its own iterate, and at 0.1 the next is the minimizer."""
    target, method = np.array([3.0, -2.0, 0.0]), ProximalPoint(regularizer=L1(), weight=1.0)
    res = jb.minimize(
        distance, np.zeros(3), (target, 0.5), method=method, convex=True, history="path"
    )
    found = iterates(res)
    assert res.success and res.nit == len(found) >= 2
    np.testing.assert_allclose(found, [0 * target] + [target] * (len(found) - 1), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "convex", "calls"),
    [
        (GeneralizedBundle(), True, 500),
        (GeneralizedBundle(), False, 500),
        (ProximalPoint(), True, 1500),
        (jb.EpsilonDescent(conjugate=True), True, 1500),
    ],
    ids=["Algorithm 1", "Algorithm 2", "ProximalPoint", "conjugate"],
)
def test_the_defaults_suit_a_fit_whose_columns_differ_in_scale(method, convex, calls):
    family = sensitivity.FAMILIES["L1"]
    for A, y, c in zip(*sensitivity.instances(5, shape=(60, 20))[0], strict=True):
        args = A * np.logspace(-1, 1, 20), y, c
        res = jb.minimize(family.loss, np.zeros(20), args, method=method, convex=convex)
        assert res.success and res.nfev <= calls
        np.testing.assert_allclose(res.fun, family.loss(family.reference(*args), *args), rtol=1e-6)


def test_proximal_point_follows_a_schedule():
    """The proximal point of the L1 norm is soft thresholding by 1 / weight."""
    x0 = np.array([5.0, -2.0, 0.4])
    method = ProximalPoint(weight=lambda k: 4 / (k + 1))
    res = jb.minimize(distance, x0, (0.0, 1.0), method=method, convex=True, history="path")
    shrinkage = np.cumsum(np.arange(1, 7) / 4)[:, None]
    expected = np.sign(x0) * np.maximum(np.abs(x0) - shrinkage, 0)
    np.testing.assert_allclose(iterates(res)[:6], expected, atol=3e-3)
    assert res.success


def test_the_default_weight_follows_algorithm_5_1():
    h, x0 = np.array([1.0, 3.0, 10.0]), np.array([3.0, -2.0, 1.0])
    res = jb.minimize(
        lambda x: h @ x**2 / 2, x0, method=ProximalPoint(), convex=True, tol=1e-12, history="path"
    )
    found = iterates(res)
    x, mu = x0, h[0] * found[0, 0] / (x0[0] - found[0, 0])
    for k in range(4):
        dx = mu * x / (h + mu) - x
        x, v = x + dx, h * dx
        mu = 1 / (1 / mu + v @ dx / (v @ v))  # (25)
        np.testing.assert_allclose(found[k], x, atol=1e-4)
    assert res.success


def test_kullback_leibler_with_weight_1_gives_the_em_iterates():
    rng = np.random.default_rng(0)
    sample = np.concatenate([rng.normal(-1, 0.7, 25), rng.normal(1.5, 1, 35)])

    def joint(p):
        log_shares = jax.nn.log_sigmoid(jnp.stack([p["logit"], -p["logit"]]))
        densities = jax.scipy.stats.norm.logpdf(sample[:, None], p["mean"], jnp.exp(p["log_sd"]))
        return log_shares + densities

    posterior = KullbackLeibler(lambda p: jax.nn.log_softmax(joint(p)))
    res = jb.minimize(
        lambda p: -jax.nn.logsumexp(joint(p), axis=1).sum(),
        {"logit": 0.0, "mean": np.array([-0.3, 0.4]), "log_sd": np.zeros(2)},
        method=ProximalPoint(regularizer=posterior, weight=1.0),
        tol=1e-11,
        max_evals=1500,
        history="path",
    )
    found = iterates(res)
    share, mean, sd = np.array([0.5, 0.5]), np.array([-0.3, 0.4]), np.ones(2)
    for k in range(8):
        r = share * scipy.stats.norm.pdf(sample[:, None], mean, sd)
        r /= r.sum(1, keepdims=True)
        share, mean = r.mean(0), sample @ r / r.sum(0)
        sd = np.sqrt((r * (sample[:, None] - mean) ** 2).sum(0) / r.sum(0))
        np.testing.assert_allclose(scipy.special.expit(found["logit"][k]), share[0], atol=1e-4)
        np.testing.assert_allclose(found["mean"][k], mean, atol=1e-4)
        np.testing.assert_allclose(np.exp(found["log_sd"][k]), sd, atol=1e-4)


@pytest.mark.parametrize("kind", METHODS)
def test_the_phi_divergence_multiplier_method_solves_a_convex_program(kind):
    """Example 2: project c on {x: Ax <= b}. Optimality holds by construction."""
    a = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -2.0], [-1.0, 0.5, 1.0]])
    solution, prices = np.array([1.0, -0.5, 0.25]), np.array([2.0, 0.5, 0.0])
    b, c = a @ solution + np.array([0, 0, 1]), solution + prices @ a

    def negative_dual(p):
        x = c - p @ a
        return -((x - c) @ (x - c) / 2 + p @ (a @ x - b)), x

    res = jb.minimize(
        negative_dual,
        np.ones(3),
        method=kind(regularizer=PhiDivergence(), weight=2.0),
        convex=True,
        bounds=(0, None),
        tol=1e-10,
        has_aux=True,
        recover_primal=True,
        history="path",
    )
    assert res.success
    np.testing.assert_allclose(res.x, prices, atol=1e-4)
    np.testing.assert_allclose(res.primal, solution, atol=1e-4)
    if kind is ProximalPoint:
        # Each multiplier grows by the exponential of its constraint's violation.
        p = np.vstack([np.ones(3), iterates(res)[:4]])
        np.testing.assert_allclose(
            p[1:], p[:-1] * np.exp(((c - p[1:] @ a) @ a.T - b) / 2), atol=1e-3
        )


@pytest.mark.slow
def test_the_constant_modulus_experiment():
    for name in constant_modulus.REGULARIZERS:
        counts = constant_modulus.calls(name, instances=3)
        assert counts.shape == (16, 3)
        assert np.isfinite(counts).all() and np.median(counts) <= 50
    lines = constant_modulus.table(instances=1).splitlines()
    assert lines[2].startswith("| 0.05 |")
    assert lines[2].split("|")[2].strip() == f"{constant_modulus.calls('quadratic', 1)[0, 0]:g}"
    assert {line.count("|") for line in lines} == {8}
