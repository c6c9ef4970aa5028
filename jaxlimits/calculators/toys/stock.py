"""The toys of a limit, by the signal that they test. More can be added at each. For plain calls only."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.toys.draws import Draws, ToyTally
from jaxlimits.model.problem import Problem
from jaxlimits.statistics.definitions import Statistic
from jaxlimits.statistics.evaluation import SIGNAL


def in_pools(numbers: range, sizes: Sequence[int]) -> list[range]:
    """The toys of each pool that go with these toys of the first. All pools keep their proportions."""
    return [range(*(-(-end * size // sizes[0]) for end in (numbers.start, numbers.stop))) for size in sizes]


class Batch(NamedTuple):
    """Some toys of the test of `mu`."""

    mu: float
    truths: np.ndarray
    numbers: range


class Rows(NamedTuple):
    """The statistic of the data, and a row for each toy of each pool.

    A row holds the toy's statistic. If toys are reweighted, its two weights follow, times the size of a pool.
    """

    observed: float
    pools: list[np.ndarray]

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(parts[0].observed, list(map(np.concatenate, zip(*(p.pools for p in parts), strict=True))))

    def cut(self, own: range, wanted: range, sizes: Sequence[int]) -> "Rows":
        """The toys with the `wanted` numbers, if these have the numbers `own`."""
        ranges = zip(self.pools, in_pools(own, sizes), in_pools(wanted, sizes), strict=True)
        return self._replace(
            pools=[pool[part.start - whole.start : part.stop - whole.start] for pool, whole, part in ranges]
        )


class Fitter(NamedTuple):
    """The sizes of `draws` are the most that will be asked for."""

    draws: Draws
    problem: Problem
    statistic: Statistic

    def __call__(self, batch: Batch) -> Rows:
        sizes = self.draws.sizes
        pools = in_pools(batch.numbers, sizes)
        places = [1 + sum(sizes[:k]) + np.arange(pool.start, pool.stop) for k, pool in enumerate(pools)]
        wanted = np.concatenate([[0], *places])
        values, weights = self.draws.rows(self.problem, self.statistic, batch.truths, wanted)
        table = values[:, None] if weights is None else np.column_stack([values, weights * sizes[0]])
        return Rows(float(values[0]), np.split(table[1:], np.cumsum(list(map(len, pools)))[:-1]))


# Gives the rows of each batch: by fitting them here, on other machines, or from a file.
Supplier = Callable[[Fitter, list[Batch]], list[Rows]]


def fitted_here(fitter: Fitter, batches: list[Batch]) -> list[Rows]:
    return [fitter(batch) for batch in batches]


class Stock:
    def __init__(self, draws: Draws, statistic: Statistic, supplier: Supplier) -> None:
        self.draws, self._statistic, self._supplier = draws, statistic, supplier
        self._rows: dict[float, Rows] = {}

    @property
    def sizes(self) -> dict[float, int]:
        """The toys of each hypothesis, by the signal."""
        return {mu: len(rows.pools[SIGNAL]) for mu, rows in self._rows.items()}

    @property
    def failed(self) -> int:
        return sum(int(np.isnan(pool[:, 0]).sum()) for rows in self._rows.values() for pool in rows.pools)

    def grow(self, problem: Problem, wanted: Mapping[float, tuple[Any, int]]) -> None:
        """`wanted` has the truths and the least size for some signals."""
        sizes = self.sizes
        batches = [Batch(mu, truths, range(sizes.get(mu, 0), size)) for mu, (truths, size) in wanted.items()]
        batches = [batch for batch in batches if batch.numbers]
        found = self._supplier(Fitter(self.draws, problem, self._statistic), batches)
        for (mu, *_), rows in zip(batches, found, strict=True):
            self._rows[mu] = Rows.joined([self._rows[mu], rows]) if mu in sizes else rows

    def tally(self, mu: float, size: int) -> ToyTally:
        observed, pools = self._rows[mu].cut(range(size), range(size), self.draws.sizes)
        weights = [pool[:, 1:] / size for pool in pools] if self.draws.wants_best_fit else None
        return ToyTally(np.float64(observed), [pool[:, 0] for pool in pools], weights)

    def source(self, size: int) -> "Stocked":
        return Stocked(self.draws.averaged, size, self.draws.batching, self, [])


@dataclass(frozen=True)
class Stocked(Source):
    """So many toys of a stock at every signal. It is no pytree."""

    stock: Stock
    tested: list[float]

    is_random = True
    what = Draws.what

    @property
    def wants_best_fit(self) -> bool:
        return self.stock.draws.wants_best_fit

    def tally(self, problem: Problem, statistic: Statistic, truths: Any) -> ToyTally:
        self.tested.append(mu := float(truths[SIGNAL, problem.poi]))
        self.stock.grow(problem, {mu: (truths, self.capacity)})
        return self.stock.tally(mu, self.capacity)
