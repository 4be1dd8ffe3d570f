"""All 25 Luksan-Vlcek problems: those of the package, and the five that need tables."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbundle import problems

from . import data


def _table(name: str, like: Array) -> dict[str, Any]:
    table = data.read_json("luksan_vlcek.json")["tables"][name]
    return {key: jnp.asarray(value, like.dtype) for key, value in table.items()}


def _shor(x: Array) -> Array:
    t = _table("shor", x)
    return jnp.max(t["b"] * ((x[None, :] - t["a"]) ** 2).sum(1))


def _colville1(x: Array) -> Array:
    t = _table("colville", x)
    violation = jnp.maximum(jnp.max(t["b"] - t["A"] @ x), 0)
    return t["d"] @ x**3 + x @ t["C"] @ x + t["e"] @ x + 50 * violation


def _steiner2(x: Array) -> Array:
    t, z = _table("steiner2", x), x.reshape(2, 6).T
    ends = jnp.linalg.norm(z[0] - t["first"]) + jnp.linalg.norm(z[-1] - t["last"])
    links = t["q"] @ jnp.linalg.norm(z[1:] - z[:-1], axis=1)
    return ends + links + t["p"] @ jnp.linalg.norm(z - t["a"], axis=1)


def _tr48(x: Array) -> Array:
    t = _table("tr48", x)
    return t["d"] @ jnp.max(x[:, None] - t["a"], axis=0) - t["s"] @ x


def _shell_dual(x: Array) -> Array:
    t, u, y = _table("colville", x), x[:5], x[5:]
    r = y @ t["A"] - 2 * t["C"] @ u - t["e"] - 3 * t["d"] * u**2
    penalty = jnp.maximum(r, 0).sum() + jnp.maximum(-x, 0).sum()
    return 2 * jnp.abs(t["d"] @ u**3) + u @ t["C"] @ u - t["b"] @ y + 100 * penalty


_TABULATED = {
    "Shor": _shor,
    "Colville1": _colville1,
    "Steiner2": _steiner2,
    "TR48": _tr48,
    "ShellDual": _shell_dual,
}


def get(name: str) -> problems.Problem:
    if name not in _TABULATED:
        return problems.get(name)
    entry = data.read_json("luksan_vlcek.json")["problems"][name]
    x0 = jnp.asarray(entry["x0"], float)
    return problems.Problem(name, _TABULATED[name], x0, entry["f_star"], entry["convex"])


def everything() -> list[problems.Problem]:
    return [get(name) for name in data.read_json("luksan_vlcek.json")["problems"]]
