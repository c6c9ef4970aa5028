"""Which per-bin parameters meet in a bin. With many small groups of them, the Hessian is an arrow."""

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.numerics.solver.matrices import MAX_DENSE, Groups

# With fewer per-bin parameters a dense matrix is as fast, and compiles sooner.
_FEWEST_FOR_ARROW = 64


def ranks(keys: np.ndarray) -> np.ndarray:
    """For each key, how many equal ones come before it."""
    order, found = np.argsort(keys, kind="stable"), np.empty(len(keys), int)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


def linked(size: int, items: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Numbers from 0 for `size` items, equal for all that are joined through equal `ties`."""
    parent = list(range(size))

    def leader(item: int) -> int:
        while parent[item] != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    _, first, inverse = np.unique(ties, return_index=True, return_inverse=True)
    partners = items[first[inverse]]
    for one, other in zip(*(a[partners != items].tolist() for a in (partners, items)), strict=True):
        parent[leader(other)] = leader(one)
    return np.unique(np.array([leader(item) for item in range(size)], int), return_inverse=True)[1]


def group(bins: np.ndarray, coordinates: np.ndarray, shared: int, size: int) -> np.ndarray | None:
    """The group of each coordinate past the shared ones. None where a dense matrix serves better."""
    if size - shared >= _FEWEST_FOR_ARROW and shared <= MAX_DENSE:
        found = linked(size - shared, coordinates - shared, bins)
        counts = np.bincount(found)
        if len(counts) * counts.max() ** 2 < min(size, MAX_DENSE) ** 2 / 2:
            return found
    if size > MAX_DENSE:
        raise InputError(f"the workspace couples {size:,} parameters, above the limit of {MAX_DENSE:,}.")
    return None


def seated(groups: np.ndarray, panel: np.ndarray, shared: int, columns: np.ndarray | None) -> Groups:
    """`panel` is that of each group. Each panel gets as many groups, rounded up like the other sizes."""
    width, each = np.bincount(groups).max(), -(-np.bincount(panel).max() // 8) * 8
    seat = (panel * each + ranks(panel))[groups] * width + ranks(groups)
    member = np.full((each * (1 if columns is None else len(columns)), width), shared + len(groups))
    member.flat[seat] = shared + np.arange(len(groups))
    return Groups(member, seat, columns)
