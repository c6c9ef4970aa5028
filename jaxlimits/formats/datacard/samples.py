"""From one column of a card to a sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.channels import Floor, Morphing, Sample
from jaxlimits.binned.modifiers import Factor, Modifier, Shift
from jaxlimits.errors import InputError, quoted
from jaxlimits.formats import formulas
from jaxlimits.formats.datacard.card import AutoMCStats, Column, Entry, Nuisance
from jaxlimits.formats.datacard.templates import Templates
from jaxlimits.model.failure import warn

# The least yield of a bin: in events with autoMCStats, and else as a share of the process.
FLOOR = 1e-9
# A floor's corner is rounded over this share of what moves the bin by 1σ.
ROUNDING = 1e-4
# Variations whose sums are both this near to the nominal one leave the sum alone.
_SAME_SUM = 1e-3

Effect = tuple[Nuisance, Entry]

# A sample gathers its shifts by the identity of their law.
_shift_law = lru_cache(1024)(laws.stretched_shift)


class Process(NamedTuple):
    sample: Sample
    is_signal: bool
    # For autoMCStats: the histogram before its floor, and its errors. Both scale with the sample's factors.
    contents: np.ndarray
    errors: np.ndarray
    edges: tuple[np.ndarray, ...] = ()


def _factor(line: Nuisance, value: Entry) -> Factor:
    if isinstance(value, tuple):
        return Factor(line.name, laws.SMOOTH_EXPONENTIAL, value[1], value[0])
    if line.kind == "gmN":
        return Factor(line.name, laws.PROPORTIONAL, 1 / max(line.arguments[0], 1.0))
    if line.kind == "gmM":
        return Factor(line.name)
    if line.kind in ("trG", "unif"):
        return Factor(line.name, laws.LINEAR_FACTOR, 1 + value, 1 - value)
    return Factor(line.name, laws.SMOOTH_EXPONENTIAL, value, 1 / value)


def _sideband_rate(effects: Sequence[Effect], rate: float, name: str) -> float | None:
    """With gmN: the yield where its parameter is N, or 1 if N is zero."""
    if not (found := [effect for effect in effects if effect[0].kind == "gmN"]):
        return None
    line, weight = found[-1]
    assert isinstance(weight, float)
    if len(found) > 1:
        raise InputError(f"{line.place}: {name} has a gmN already, and can have only one.")
    (count,) = line.arguments
    if abs(weight * count - rate) > max(0.05 * max(rate, 1.0), weight):
        raise InputError(
            f"{line.place}: gmN gives {name} {count:g} × {weight:g} = {count * weight:g} events, but its "
            f"rate is {rate:g}. Make them agree."
        )
    return weight * max(count, 1.0)


def _checked_rate(rate: float, total: float, name: str, place: str) -> float:
    """As in Combine, a negative rate is not compared with the histogram."""
    if rate > 0 and (abs(total - rate) > 0.01 * max(rate, 1.0) or total < 1e-30):
        raise InputError(
            f"{place}: {name} has the rate {rate:g}, but its histogram has the sum {total:g}. Correct it, or "
            "write -1 to take the sum."
        )
    return total if rate == -1 else rate


def _morphs(
    effects: Sequence[Effect], templates: Templates, original: np.ndarray, total: float, separates_norm: bool
) -> list[Modifier]:
    """The histograms vary `original`, and the sample has the sum `total`."""
    scales, found, before = list[float](), list[Modifier](), float(original.sum())
    for line, value in effects:
        if isinstance(value, tuple):
            raise InputError(
                f"{line.place}: {templates.name} has histograms for {quoted(line.name)}, so its entry must "
                "be one number. Write 1, or remove the histograms."
            )
        if ("N" in line.kind) != ("N" in effects[0][0].kind):
            raise InputError(f"{line.place}: {templates.name} has both shape and shapeN. Use one of them.")
        if not 1e-6 <= value <= 1e3:
            raise InputError(
                f"{line.place}: the entry of a shape must lie between 1e-6 and 1000, not {value:g}."
            )
        scales.append(value)
    width = min(1.0, *scales)
    for (line, _), scale in zip(effects, scales, strict=True):
        up, down = (histogram.values for histogram in templates.varied(line))
        what = f"{line.place}: the variations of {templates.name} for {quoted(line.name)}"
        if not up.shape == down.shape == original.shape:
            raise InputError(f"{what} have {up.size} and {down.size} bins, but it has {original.size}.")
        rise, fall = (float(up.sum()) / before, float(down.sum()) / before) if separates_norm else (1.0, 1.0)
        if not (rise > 0 and fall > 0 and scale * np.abs(np.log([rise, fall])).max() < 200):
            raise InputError(
                f"{what} have the sums {up.sum():g} and {down.sum():g}, but need positive ones near its "
                f"{before:g}. Correct them, or write - in its column."
            )
        if max(abs(rise - 1), abs(fall - 1)) >= _SAME_SUM:
            found.append(Factor(line.name, laws.SMOOTH_EXPONENTIAL, rise**scale, fall**scale))
        up, down = up.ravel() * (total / before / rise), down.ravel() * (total / before / fall)
        found.append(Shift(line.name, up, down, _shift_law(scale, width)))
    return found


def _negative_sample(shape: Sample) -> Sample:
    """The sample with its sign reversed. A floor needs positive yields, so it must act before that."""
    if shape.morphing is None:
        return replace(shape, nominal=-shape.nominal)
    sign = formulas.parse("0 * @0 - 1", "", shape.parameters).modifier(f"sign of {shape.name}")
    return replace(shape, modifiers=(*shape.modifiers, sign))


def _warn_of_lost_sign(values: np.ndarray, rate: float, has_statistics: bool, what: str) -> None:
    """Combine takes a negative template in silence, but not as it is meant."""
    if has_statistics and (rate < 0 or values.sum() < 0):
        warn(
            f"{what} is negative, but with autoMCStats it has just the positive bins of its histogram, as in "
            "Combine. To subtract it, give it a positive histogram and a rateParam that is frozen at -1."
        )
    elif values.sum() < 0 and values.size > 1:
        spread = "its positive bins" if values.max() > 0 else "all bins evenly"
        warn(
            f"{what} has a histogram with a negative sum, so its rate is spread over {spread}, as in "
            "Combine. To keep its shape, invert the histogram, and give it a rateParam that is frozen at -1."
        )


def _floored(
    name: str, nominal: np.ndarray, modifiers: list[Modifier], is_log: bool, is_absolute: bool
) -> Sample:
    """`is_absolute` with autoMCStats, where the floor is in events and the sum may grow by it."""
    level = FLOOR if is_absolute else FLOOR * float(nominal.sum())
    moves = [side - nominal for m in modifiers if isinstance(m, Shift) for side in (m.up, m.down)]
    if not moves:
        raised = np.maximum(nominal, level)
        return Sample(
            name, raised if is_absolute else raised * (nominal.sum() / raised.sum()), tuple(modifiers)
        )
    rounding = 0.0 if is_log else ROUNDING * np.abs(moves).max(axis=0)
    morphing = Morphing(is_log, Floor(level, rounding), normalised=is_log or not is_absolute)
    return Sample(name, nominal, tuple(modifiers), morphing)


def process_of(
    column: Column,
    effects: Sequence[Effect],
    factors: Sequence[Modifier],
    templates: Templates,
    statistics: AutoMCStats | None,
    place: str,
) -> Process | None:
    """None if it is empty. `factors` are its signal strength and its rateParams, and `place` its rate's.

    A process whose shape is a pdf is a single count.
    """
    modifiers, shapes = list(factors), []
    for line, value in effects:
        if line.kind.startswith("shape") and (line.kind[-1] != "?" or templates.stem_of(line) is not None):
            shapes.append((line, value))
        elif value != 1 or not line.kind.endswith("?"):
            modifiers.append(_factor(line, value))
    if templates.line is None or not templates.is_histogram():
        for line, _ in shapes:
            if templates.line is not None:
                raise InputError(
                    f"{line.place}: {templates.name} is a pdf, and pdfs are not morphed. Give it a parameter "
                    "with a param line."
                )
            templates.varied(line)
        if column.rate == -1:
            raise InputError(f"{place}: {templates.name} has the rate -1, but no histogram to take it from.")
        nominal = np.array([_sideband_rate(effects, column.rate, templates.name) or column.rate])
        return Process(
            Sample(column.process, nominal, tuple(modifiers)), column.is_signal, nominal, np.zeros(1)
        )

    values, variances, edges = templates.nominal(needs_errors=statistics is not None)
    rate = _checked_rate(column.rate, total := float(values.sum()), templates.name, place)
    sideband = _sideband_rate(effects, rate, templates.name)
    if abs(total) < 1e-30:
        if sideband is None:
            return None
        raise InputError(f"{place}: {templates.name} has a gmN, but its histogram is empty. Give it a shape.")
    if total < 0 and shapes:
        raise InputError(
            f"{shapes[0][0].place}: {templates.name} has a histogram with a negative sum, which cannot be "
            "morphed. Invert its histograms, and give it a rateParam that is frozen at -1."
        )
    _warn_of_lost_sign(values, rate, statistics is not None, f"{place}: {templates.name}")
    if total < 0 and statistics is None:
        # Combine cannot scale such a histogram to the sum 1 until it has floored it.
        values = np.maximum(values, FLOOR)
        total = float(values.sum())
    # With autoMCStats, Combine takes the histogram as it is.
    wanted = total if statistics else abs(sideband or rate)
    nominal = values.ravel() * (wanted / total)
    if shapes:
        modifiers += _morphs(
            shapes, templates, values, wanted, statistics is None or statistics.separates_norm
        )
    is_log = any("N" in line.kind for line, _ in shapes)
    sample = _floored(column.process, nominal, modifiers, is_log, statistics is not None)
    errors = np.zeros(len(nominal)) if statistics is None else np.sqrt(variances.ravel())
    if is_log:
        filled = np.maximum(nominal, 0.0)
        nominal = filled * (wanted / filled.sum())
    if statistics is None and (sideband or rate) < 0:
        return Process(_negative_sample(sample), column.is_signal, -nominal, errors, edges)
    return Process(sample, column.is_signal, nominal, errors, edges)
