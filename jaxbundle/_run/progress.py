"""One progress bar for a solve, or for a whole batch of them."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def require_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install jaxbundle[progress]") from None
    return tqdm


class Bar:
    """Counts oracle calls. It opens at the first one, and can be used again once closed."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()

    def advance(self, calls: Any, value: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = require_tqdm()(desc="minimize", unit=" calls")
            self._bar.set_postfix_str(f"f={float(value):.8g}", refresh=False)
            self._bar.update(int(calls))

    def close(self, *_: Any) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def report(self, calls: Array, value: Array) -> None:
        """`advance`, from compiled code."""
        _once_per_batch(self.advance)(calls, value)

    def finish(self, nfev: Array) -> None:
        """`close`, from compiled code, once `nfev` is known."""
        _once_per_batch(self.close)(nfev, nfev)


def _once_per_batch(callback: Callable[[Any, Any], None]) -> Callable[[Array, Array], Any]:
    """A callback on the sum of the calls and the mean of the values; JAX would make one a lane."""

    @custom_vmap
    def send(calls: Array, value: Array) -> Array:
        jax.debug.callback(callback, calls, value)
        return calls

    @send.def_vmap
    def rule(size: int, batched: list[bool], calls: Array, value: Array) -> tuple[Array, bool]:
        send(jnp.broadcast_to(calls, size).sum(), jnp.mean(value))
        return calls, batched[0]

    return send
