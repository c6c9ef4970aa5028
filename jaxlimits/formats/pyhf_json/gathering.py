"""Bring ROOT's way to write a HistFactory model into pyhf's: one parameter for all bins, and "lumi"."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, interest_of
from jaxlimits.binned.edits.renaming import with_parameter_names
from jaxlimits.binned.modifiers import BinFactor, Modifier, Shift
from jaxlimits.formats.saving import numbers, stem_of

# A sample in its channel, with its factors on single bins that have one stem.
_Use = tuple[Channel, Sample, list[BinFactor]]


def _errors(description: Description, names: list[str], uses: list[_Use]) -> list[np.ndarray] | None:
    """For each sample, absolute errors from which pyhf finds the same constraint. None if there are none."""
    resolved = [description.resolved[name] for name in names]
    init, fixed, data = (
        np.array([numbers(getattr(p, key))[0] for p in resolved]) for key in ("init", "fixed", "auxiliary")
    )
    scales = np.array([numbers(p.width if p.tau is None else p.tau)[0] for p in resolved])
    widths, centres = (scales, data) if resolved[0].tau is None else (scales**-0.5, data / scales)
    yields = np.array([numbers(sample.nominal) for _, sample, _ in uses])
    total = yields.sum(axis=0)
    is_shifted = any(isinstance(modifier, Shift) for _, sample, _ in uses for modifier in sample.modifiers)
    # pyhf holds a factor without errors at 1. That is the same if it is held here too, or has no effect.
    is_held = (fixed > 0) & (init == 1) | (yields == 0).all(axis=0) & (not is_shifted)
    if len({channel.name for channel, _, _ in uses}) > 1 or not np.allclose(centres, 1, rtol=1e-14, atol=0):
        return None
    if (~is_held & ((total <= 0) | (fixed > 0))).any():
        return None
    own = np.array([[numbers(0.0 if f.errors is None else f.errors) for f in row] for _, _, row in uses])
    shares = np.where(own.any(axis=0), own, abs(yields))
    size = np.where(is_held, 1.0, np.hypot.reduce(abs(shares), axis=0))
    return list(np.where(is_held, 0.0, shares * (widths * total / size)))


def _gathered(
    description: Description, stem: str, uses: list[_Use]
) -> tuple[Declaration, list[BinFactor]] | None:
    """The one parameter, and its factor on each sample. None if they do not add up to one."""
    names = [factor.parameter for factor in max((row for _, _, row in uses), key=len)]
    declared = [description.used_parameters[name] for name in names]
    for channel, _, row in uses:
        if [(f.parameter, f.bin) for f in row] != list(zip(names, range(channel.bins), strict=False)):
            return None
        if len(row) != channel.bins or any(factor.unit != 1 for factor in row):
            return None
    kinds = {type(own.constraint) for own in declared}
    if len(kinds) > 1 or stem in description.used_parameters or set(names) & set(interest_of(description)):
        return None

    def column(key: str) -> np.ndarray | None:
        values = [numbers(getattr(description.resolved[name], key))[0] for name in names]
        return None if all(getattr(own, key) is None for own in declared) else np.array(values)

    made = Declaration(stem, "normalisation", None, (), column("init"), column("lower"), column("upper"))
    if (constraint := declared[0].constraint) is None:
        return made._replace(fixed=column("fixed")), [BinFactor(stem)] * len(uses)
    is_plain = isinstance(constraint, PoissonConstraint | NormalConstraint) and not any(constraint[2:])
    if not is_plain or (errors := _errors(description, names, uses)) is None:
        return None
    return made._replace(role="statistical", constraint=type(constraint)()), [
        BinFactor(stem, e) for e in errors
    ]


def in_pyhf_terms(description: Description) -> Description:
    """The same likelihood, up to the constant terms of held parameters. What does not fit stays as it is."""
    luminosities = [name for name, own in description.used_parameters.items() if own.role == "luminosity"]
    if len(luminosities) == 1 and "lumi" not in description.used_parameters:
        description = with_parameter_names(description, {luminosities[0]: "lumi"})
    uses: dict[str, list[_Use]] = defaultdict(list)
    for channel in description.channels:
        for sample in channel.samples:
            rows = defaultdict(list)
            for factor in (m for m in sample.bin_modifiers if isinstance(m, BinFactor) and m.bin is not None):
                rows[stem_of(factor.parameter)].append(factor)
            for stem, row in rows.items():
                uses[stem].append((channel, sample, sorted(row, key=lambda factor: factor.bin or 0)))
    declared, gone, added = [], set[str](), defaultdict[tuple[str, str], list[Modifier]](list)
    for stem, own in uses.items():
        if found := _gathered(description, stem, own):
            declared.append(found[0])
            for (channel, sample, row), factor in zip(own, found[1], strict=True):
                gone.update(single.parameter for single in row)
                added[channel.name, sample.name].append(factor)

    def of_sample(channel: Channel, sample: Sample) -> Sample:
        kept = (m for m in sample.modifiers if not (isinstance(m, BinFactor) and m.parameter in gone))
        return replace(sample, modifiers=(*kept, *added[channel.name, sample.name]))

    if not declared:
        return description
    channels = tuple(
        replace(c, samples=tuple(of_sample(c, s) for s in c.samples)) for c in description.channels
    )
    return changed(
        description, channels=channels, parameters=(*description.used_parameters.values(), *declared)
    )
