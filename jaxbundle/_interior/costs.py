"""What a step costs, as far as the shapes tell."""

from typing import Any

from . import matrices
from .lifting import Lifted


def _dense_rows(lifted: Lifted, spans: Any) -> int:
    """The rows of all Jacobians that are held as dense matrices."""
    small, found = lifted.size <= matrices.SMALL, lifted.structure
    groups = [g for g in lifted.groups if small or not g.picks]
    inner = [u for picks, values in found.inner.items() if small or not picks for u in values]
    rows = sum(max(group.components, 1) * lifted.count(group) for group in groups)
    return rows + sum(u.aval.size for u in inner) + sum(span[0] for span in spans)


def _side(lifted: Lifted, rows: int) -> int:
    """Of the matrix that is factored."""
    wide = matrices.is_wide(lifted.size, rows) and not lifted.structure.coupled
    return rows if wide else lifted.size


def largest_array(lifted: Lifted, spans: Any) -> tuple[int, int]:
    """A step holds several arrays of this shape, which is counted twice."""
    rows = _dense_rows(lifted, spans)
    return 2 * max(rows, _side(lifted, rows)), lifted.size


def multiplications(lifted: Lifted, spans: Any) -> float:
    rows = _dense_rows(lifted, spans)
    side = _side(lifted, rows)
    return rows * lifted.size * side + side**3 / 3
