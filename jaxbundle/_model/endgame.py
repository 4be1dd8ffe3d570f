"""How far the proof of a stop has come since f last fell by a real amount.

A solve passes through these phases, and a real fall of f sends it back to the first.

1. Descending: the model promises more than the aim, and the method's own t is used.
2. Probing: it does not, so the search raises t. Calls made while the test holds are *probes*.
3. Confirming, where distant cuts may mislead: the test must hold again with nearby cuts.

In any phase a call may be *futile*: what it promises is lost in rounding or noise. As those add
up, the search dares a larger t, the test settles for less, and at last the solve gives up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter
from .._core.problem import Minorant, Problem
from .._core.stored import stored
from . import vicinity as vicinities
from .gauge import Accuracy
from .stopping import Verdict
from .vicinity import Vicinity

# The failed probes that a stop needs at least.
_PROBES = 2
# Futile calls after which: the test settles for what `tol` strictly promises; the search dares a
# larger t; the test settles for the least; distant cuts are suspected of causing the stall.
_SETTLE, _DARE, _LAST_RESORT, _SUSPECT = 3, 4, 5, 12


@stored("probing probes futile vicinity")
class Endgame(NamedTuple):
    probing: Array
    probes: Array
    futile: Array
    vicinity: Vicinity

    @property
    def confirming(self) -> Array:
        return self.vicinity.confirming

    @property
    def begun(self) -> Array:
        return self.probing | (self.futile > 0)

    @property
    def suspicious(self) -> Array:
        return self.futile >= _SUSPECT

    def probed(self, more: int = 0) -> Array:
        return self.probes >= _PROBES + more

    def fatigue(self, problem: Problem) -> Array:
        """The futile calls, as a share of those after which the solve gives up."""
        return self.futile.astype(problem.x0.dtype) / (20 + 2 * min(problem.size, 50))

    def daring(self, like: Array) -> Array:
        """The verdict holds for any multipliers. So it is worth trying, in turns, values of t at
        which the QP's rounding blurs the errors, since they resolve a smaller G.
        """
        return jnp.where(self.futile >= _DARE, 1 << (2 * (self.futile % 5)), 1).astype(like.dtype)

    def accepts(self, verdict: Verdict, aim: Array, levels: Accuracy) -> Array:
        settled = jnp.where(self.futile >= _LAST_RESORT, 6, 1.5) * levels.acceptable
        enough = (self.futile >= _SETTLE) & (verdict.bound <= jnp.maximum(aim, settled))
        return verdict.certified | enough

    def proposed(self, raised: Array, holds: Array, futile: Array, recheck: Array) -> "Endgame":
        """After a candidate, for which t was `raised`, or the test `holds`.

        A `recheck` of the centre starts the counts again; one probe then confirms a stop.
        """
        probes = jnp.where(recheck & self.confirming, _PROBES - 1, self.probes + counter(holds))
        return self._replace(
            probing=(self.probing | raised) & ~recheck,
            probes=probes,
            futile=jnp.where(recheck, 0, self.futile + counter(futile)),
        )

    def wasted(self, call: Array) -> "Endgame":
        return self._replace(futile=self.futile + counter(call))

    def observed(self, gain: Array, aim: Array, rounding: Array) -> "Endgame":
        """After a call that lowered the centre's value by `gain`."""
        return self._replace(
            probing=self.probing & (gain <= aim),
            probes=jnp.where(gain > aim, 0, self.probes),
            futile=jnp.where(gain > jnp.maximum(4 * rounding, aim / 4), 0, self.futile),
        )


def start(centre: Minorant) -> Endgame:
    return Endgame(jnp.asarray(False), counter(), counter(), vicinities.start(centre))
