"""Which per-bin parameters meet in a bin. With many small groups of them, the Hessian is an arrow."""

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.numerics.matrices import MAX_DENSE, Groups, Nesting

# With fewer per-bin parameters a dense matrix is as fast, and compiles sooner.
_FEWEST_FOR_ARROW = 64
# The same for the shared parameters that act in only one panel.
_FEWEST_FOR_NESTING = 256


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
    return Groups(member, seat, columns, None if columns is None else _nested(columns, shared))


def _first(is_chosen: np.ndarray) -> np.ndarray:
    """The places of the chosen ones in each row, padded with the length of a row."""
    count = -(-max(is_chosen.sum(axis=1).max(), 1) // 8) * 8
    return np.sort(np.where(is_chosen, np.arange(is_chosen.shape[1]), is_chosen.shape[1]))[:, :count]


def _nested(columns: np.ndarray, shared: int) -> Nesting | None:
    is_own = np.bincount(columns.ravel(), minlength=shared + 1) == 1
    is_own[shared] = False
    if not _FEWEST_FOR_NESTING <= is_own.sum() < shared:
        return None
    order, size = np.argsort(is_own[:shared], kind="stable"), shared - is_own.sum()
    own, common = _first(is_own[columns]), _first(~is_own[columns] & (columns < shared))
    places = np.append(np.argsort(order), shared)[np.pad(columns, ((0, 0), (0, 1)), constant_values=shared)]
    member, coupled = (np.take_along_axis(places, at, axis=1) for at in (own, common))
    seat = np.argsort(member, axis=None, kind="stable")[: shared - size]
    return Nesting(order, Groups(member, seat, np.minimum(coupled, size)), own, common)
