"""An interval in several pieces: the rows that a search collects, and the pieces between its gaps."""

from typing import TypeVar

import jax
import numpy as np

from jaxlimits.tracing.backend import is_eager, known_tree, select, xp
from jaxlimits.tracing.trees import Array, Value

T = TypeVar("T")
# Under `jit` and `vmap`, where arrays have a fixed size; and in a plain call.
TRACED_PIECES, _PLAIN_PIECES = 32, 128


def most_pieces() -> int:
    return _PLAIN_PIECES if is_eager() else TRACED_PIECES


def no_rows(blank: T, capacity: int, least: int = 0) -> T:
    """A table of `blank` rows: `least` in a plain call, where it grows, and else `capacity`."""
    size = least if is_eager() else capacity
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (size, *np.shape(leaf))), blank)


def appended(table: T, count: Value, row: T, wanted: Value) -> tuple[T, Value]:
    """The table with `row` after its first `count`, if that is `wanted`; and the new count."""
    if table is not None and not is_eager():
        place = xp.where(wanted, count, len(jax.tree.leaves(table)[0]))
        table = jax.tree.map(lambda rows, new: rows.at[place].set(new, mode="drop"), table, row)
    elif table is not None and wanted:
        table = jax.tree.map(
            lambda rows, new: np.concatenate([rows[:count], np.asarray(new)[None]]), table, row
        )
    return table, count + select(wanted, np.int32(1), np.int32(0))


def packed(spans: Array, is_kept: Array) -> Array:
    """[k, 2]: the kept spans in ascending order, and then rows of NaN."""
    order = xp.argsort(xp.where(is_kept, spans[:, 0], np.nan))
    return xp.where(is_kept[order, None], spans[order], np.nan)


def padded(spans: Array, size: int) -> Array:
    """Packed spans, cut or filled to `size` rows."""
    return xp.concatenate([spans[:size], np.full((max(size - len(spans), 0), 2), np.nan)])


def fitted(pieces: Array, size: int) -> Array:
    """`size` rows. If there are more pieces, the last row spans the rest."""
    if len(pieces) <= size:
        return padded(pieces, size)
    return xp.concatenate([pieces[: size - 1], xp.stack([pieces[size - 1, 0], pieces[-1, 1]])[None]])


def gaps_within(gaps: Array | None, ends: Array) -> Array:
    if gaps is None:
        return np.zeros((0, 2))
    return packed(gaps, (ends[0] <= gaps[:, 0]) & (gaps[:, 0] < gaps[:, 1]) & (gaps[:, 1] <= ends[1]))


def pieces_of(ends: Array, gaps: Array, empty: Value) -> Array:
    """From packed gaps. Where their number is hidden there are `TRACED_PIECES` rows."""
    is_gap = ~xp.isnan(gaps[:, 0])
    if (seen := known_tree((is_gap, empty, ends))) is not None:
        count = int(np.sum(seen[0]))
        return xp.concatenate([ends[:1], gaps[:count].ravel(), ends[1:]]).reshape(-1, 2)[
            : 0 if seen[1] else None
        ]
    gaps = padded(gaps, TRACED_PIECES - 1)
    rows, count = np.arange(TRACED_PIECES), xp.sum(~xp.isnan(gaps[:, 0]))
    lower, upper = (
        xp.append(ends[0], gaps[:, 1]),
        xp.where(rows == count, ends[1], xp.append(gaps[:, 0], np.nan)),
    )
    return xp.where(((rows <= count) & ~empty)[:, None], xp.stack([lower, upper], axis=1), np.nan)
