"""The statistical errors of the templates, as Combine's `autoMCStats` chooses their parameters.

Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219; one parameter for a whole bin is due to Conway,
arXiv:1103.0354.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxlimits.binned.channels import Floor, Sample
from jaxlimits.binned.declarations import Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.binned.modifiers import BinFactor, BinShift, Modifier, PooledShift
from jaxlimits.formats.datacard.card import AutoMCStats
from jaxlimits.formats.datacard.parameters import LEAST_COUNT
from jaxlimits.formats.datacard.samples import FLOOR, ROUNDING, Process

_GROUPS = ("autoMCStats",)


def _normal(name: str) -> Declaration:
    return Declaration(name, "statistical", NormalConstraint(0.0, 1.0), _GROUPS, 0.0, -7.0, 7.0)


def _unweighted(content: float, error: float) -> float:
    """The number of events of equal weight that would have this relative error."""
    return float(math.floor(min(abs(content / error), 1e100) ** 2 + 0.5))


def _of_process(
    name: str, content: float, error: float, at: int, threshold: float
) -> tuple[Modifier, Declaration]:
    if content < 0.999 * error or (count := _unweighted(content, error)) > threshold:
        return BinShift(name, error, at), _normal(name)
    declared = Declaration(
        name, "statistical", PoissonConstraint(count, 1.0), _GROUPS, count, LEAST_COUNT, math.inf
    )
    return BinFactor(name, bin=at, unit=count), declared


def with_statistics(
    channel: str, processes: Sequence[Process], starts: Sequence[float], settings: AutoMCStats
) -> tuple[list[Sample], list[Declaration], Floor]:
    """`starts` are the products of the factors of each process, where the parameters start."""
    # Combine chooses by the floored histograms, so a negative bin counts as empty, and keeps its error.
    contents = np.maximum([process.contents for process in processes], FLOOR)
    errors = np.array([process.errors for process in processes])
    weights = np.array(starts) * [settings.includes_signal or not p.is_signal for p in processes]
    totals, total_errors = weights @ contents, np.hypot.reduce(np.abs(weights)[:, None] * errors)
    added, declared = [list[Modifier]() for _ in processes], []
    for at in np.flatnonzero(total_errors > 0).tolist() if settings.threshold >= 0 else ():
        name, uncertain = f"prop_bin{channel}_bin{at}", np.flatnonzero(errors[:, at]).tolist()
        if _unweighted(float(totals[at]), float(total_errors[at])) > settings.threshold:
            declared.append(_normal(name))
            for index in uncertain:
                added[index].append(PooledShift(name, float(errors[index, at]), at))
            continue
        for index in uncertain:
            own = (
                f"{name}_{processes[index].sample.name}",
                float(contents[index, at]),
                float(errors[index, at]),
            )
            modifier, declaration = _of_process(*own, at, settings.threshold)
            added[index].append(modifier)
            declared.append(declaration)
    samples = [
        replace(process.sample, modifiers=(*process.sample.modifiers, *own))
        for process, own in zip(processes, added, strict=True)
    ]
    return samples, declared, Floor(FLOOR, ROUNDING * total_errors)
