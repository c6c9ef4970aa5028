"""Which per-bin parameters meet in a bin. With many small groups of them, the Hessian is an arrow."""

from typing import NamedTuple

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.numerics.solver.matrices import MAX_DENSE, Groups
from jaxlimits.numerics.trees import Array

# With fewer per-bin parameters a dense matrix is as fast, and compiles sooner.
_FEWEST_FOR_ARROW = 64


class Seating(NamedTuple):
    groups: Groups
    seat: Array  # [B, K]: the flat place in `groups.member` of each slot of each bin


def _leaders(slot: np.ndarray, is_used: np.ndarray, size: int) -> np.ndarray:
    """For each coordinate, one that stands for all that it is linked to through bins."""
    parent = list(range(size))

    def leader(coordinate: int) -> int:
        while parent[coordinate] != coordinate:
            parent[coordinate] = parent[parent[coordinate]]
            coordinate = parent[coordinate]
        return coordinate

    bins, slots = np.nonzero(is_used[:, 1:])
    for first, other in zip(slot[bins, 0].tolist(), slot[bins, slots + 1].tolist(), strict=True):
        parent[leader(other)] = leader(first)
    return np.array([leader(coordinate) for coordinate in range(size)])


def seat(slot: np.ndarray, shared: int, size: int) -> Seating | None:
    """None where a dense matrix serves better. An unused slot holds 0, and may get any seat."""
    if size - shared >= _FEWEST_FOR_ARROW and shared <= MAX_DENSE:
        leaders = _leaders(slot, slot >= shared, size)[shared:]
        _, group, counts = np.unique(leaders, return_inverse=True, return_counts=True)
        order, width = np.argsort(group, kind="stable"), counts.max()
        if len(counts) * width**2 < min(size, MAX_DENSE) ** 2 / 2:
            seats = np.empty(len(group), int)
            seats[order] = (
                group[order] * width + np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
            )
            # Rounded up, like the other sizes.
            member = np.full((-(-len(counts) // 8) * 8, width), size)
            member.flat[seats] = np.arange(shared, size)
            return Seating(Groups(member, seats), seats[np.maximum(slot - shared, 0)])
    if size > MAX_DENSE:
        raise InputError(f"the workspace couples {size:,} parameters, above the limit of {MAX_DENSE:,}.")
    return None
