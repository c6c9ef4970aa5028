"""The same analysis with more data, for projections."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.channels import Floor, Sample
from jaxlimits.binned.declarations import (
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, groups_of, with_samples
from jaxlimits.binned.modifiers import BinFactor, Factor, Formula, Modifier, Shift
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.inputs import require, scalar
from jaxlimits.model.selection import matching
from jaxlimits.tracing.trees import Value, namespace

_ADDITIVE_LAWS = (laws.LINEAR_FACTOR, laws.PARABOLIC_FACTOR)


def _positive(value: Any, what: str) -> Value:
    number = scalar(value, what)
    require((number > 0) & (number < np.inf), f"{what} must be finite and positive.")
    return number


def _shares(description: Description, factor: Value, errors: Any) -> dict[str, Value]:
    """What the relative error of a parameter is multiplied by, if that changes."""
    used, found = description.used_parameters, dict[str, Value]()
    for pattern, rule in errors.items() if isinstance(errors, Mapping) else [(None, errors)]:
        if isinstance(rule, str) and rule not in ("constant", "sqrt"):
            raise InputError(f'errors must be "constant", "sqrt" or a number, not {quoted(rule)}.')
        share = (
            (factor**-0.5 if rule == "sqrt" else None) if isinstance(rule, str) else _positive(rule, "errors")
        )
        names = used if pattern is None else matching(pattern, used, "parameter", groups_of(description))
        found |= dict.fromkeys(names, share)
    return {name: s for name, s in found.items() if s is not None and used[name].constraint is not None}


def _sized_by_constraint(description: Description) -> set[str]:
    """The parameters whose error lies in their constraint, and not in the variations of their modifiers."""
    found = set[str]()
    for modifier in (m for c in description.channels for sample in c.samples for m in sample.modifiers):
        if isinstance(modifier, Formula):
            found.update(modifier.parameters)
        elif isinstance(modifier, Factor) and modifier.law in (laws.IDENTITY, laws.PROPORTIONAL):
            found.add(modifier.parameter)
        elif isinstance(modifier, BinFactor):
            stated: Any = description.used_parameters[modifier.parameter].constraint or ()
            is_stated = any(
                value is not None for value in stated[not isinstance(stated, PoissonConstraint) :]
            )
            found.update([modifier.parameter] if is_stated or modifier.errors is None else [])
    return found


def _narrowed(declared: Declaration, resolved: Resolved, share: Value) -> Declaration:
    constraint = declared.constraint
    if isinstance(constraint, PoissonConstraint):
        constraint = PoissonConstraint(resolved.auxiliary / share**2, resolved.tau / share**2)
    elif isinstance(constraint, LogNormalConstraint):
        constraint = constraint._replace(kappa=namespace(resolved.width, share).exp(resolved.width * share))
    elif isinstance(constraint, NormalConstraint):
        width = resolved.width if constraint.width is None else constraint.width
        above = None if constraint.width_above is None else constraint.width_above * share
        constraint = constraint._replace(width=width * share, width_above=above)
    return declared._replace(constraint=constraint)


def _varied(sample: Sample, varied: Value, share: Value) -> Value:
    if not (sample.morphing and sample.morphing.logarithmic):
        return sample.nominal + share * (varied - sample.nominal)
    xp, acts = namespace(sample.nominal, varied, share), (sample.nominal > 0) & (varied > 0)
    ratio = xp.where(acts, varied, 1.0) / xp.where(acts, sample.nominal, 1.0)
    return xp.where(acts, sample.nominal * ratio**share, varied)


def _scaled(modifier: Modifier, sample: Sample, factor: Value, shares: Mapping[str, Value]) -> Modifier:
    if isinstance(modifier, Formula):
        return modifier
    share = shares.get(modifier.parameter)
    if isinstance(modifier, Factor):
        if share is None:
            return modifier
        is_additive = modifier.law in _ADDITIVE_LAWS
        up, down = (1 + share * (f - 1) if is_additive else f**share for f in (modifier.up, modifier.down))
        return modifier._replace(up=up, down=down)
    if isinstance(modifier, Shift):
        up, down = (h if share is None else _varied(sample, h, share) for h in (modifier.up, modifier.down))
        return modifier._replace(up=factor * up, down=factor * down)
    if modifier.errors is None:
        return modifier
    return modifier._replace(errors=modifier.errors * factor * (1.0 if share is None else share))


def _scaled_floor(floor: Floor | None, factor: Value) -> Floor | None:
    return floor and Floor(factor * floor.level, factor * floor.rounding)


def with_luminosity(description: Description, factor: Any, errors: Any) -> Description:
    factor = _positive(factor, "the factor")
    shares, by_constraint = _shares(description, factor, errors), _sized_by_constraint(description)
    in_modifiers = {name: share for name, share in shares.items() if name not in by_constraint}

    def of_sample(sample: Sample) -> Sample:
        modifiers = tuple(_scaled(modifier, sample, factor, in_modifiers) for modifier in sample.modifiers)
        morphing = sample.morphing and sample.morphing._replace(
            floor=_scaled_floor(sample.morphing.floor, factor)
        )
        return replace(sample, nominal=factor * sample.nominal, modifiers=modifiers, morphing=morphing)

    resolved = description.resolved
    parameters = tuple(
        _narrowed(declared, resolved[name], shares[name])
        if name in shares and name in by_constraint
        else declared
        for name, declared in description.used_parameters.items()
    )
    channels = tuple(
        replace(c, observed=factor * c.observed, floor=_scaled_floor(c.floor, factor))
        for c in with_samples(description, of_sample)
    )
    return changed(description, channels=channels, parameters=parameters)
