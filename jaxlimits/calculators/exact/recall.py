"""The free fits of the outcomes of one tally, for the next. They do not depend on the tested signal."""

import numpy as np

from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Array


def keys_of(counts: Array) -> np.ndarray:
    """A whole number for each row, in an order that does not depend on the other rows."""
    columns = np.ascontiguousarray(counts.T, int)
    places = columns - columns.min(axis=1, keepdims=True)
    widths = places.max(axis=1) + 1
    return (np.cumprod(widths) // widths) @ places


class Recall:
    """For plain calls. Rows of counts come in the order of their keys."""

    def __init__(self) -> None:
        self._last: tuple[Box, Array, Array] | None = None

    def keep(self, box: Box, counts: Array, fits: Array) -> None:
        self._last = box, counts, fits

    def fits(self, box: Box, counts: Array, size: int) -> Array:
        """[rows, size], with NaN for counts that were not fitted in this box."""
        if self._last is None or not np.array_equal(box, self._last[0]):
            return np.full((len(counts), size), np.nan)
        _, earlier, fits = self._last
        old, new = np.split(keys_of(np.vstack([earlier, counts])), [len(earlier)])
        at = np.minimum(np.searchsorted(old, new), len(old) - 1)
        found = np.asarray(fits).take(at, axis=0)
        found[old[at] != new] = np.nan
        return found
