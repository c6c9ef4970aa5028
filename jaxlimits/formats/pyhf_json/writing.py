"""A workspace in pyhf's JSON, where that has the very same likelihood."""

import copy
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.building import place_name
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import DEFAULTS, Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, correlations_among
from jaxlimits.binned.modifiers import BinFactor, Factor, Formula, Modifier, Shift
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import quoted
from jaxlimits.formats.pyhf_json.blinding import marks
from jaxlimits.formats.pyhf_json.gathering import in_pyhf_terms
from jaxlimits.formats.root_conventions import is_clipped, turns_negative_early
from jaxlimits.formats.saving import Misfit, numbers, require_fit, save
from jaxlimits.model.failure import warn
from jaxlimits.model.model import poi_names

# What pyhf gives each type by default is what these roles have.
_ROLES = {
    "normfactor": "normalisation",
    "shapefactor": "normalisation",
    "lumi": "luminosity",
    "normsys": "systematic",
    "histosys": "systematic",
    "shapesys": "statistical",
    "staterror": "statistical",
}


def _kind_of_factor(factor: Factor, declared: Declaration) -> str:
    if factor.law is laws.POLYNOMIAL_EXPONENTIAL:
        return "normsys"
    if factor.law is not laws.IDENTITY:
        raise Misfit(f"is interpolated by the law {quoted(factor.law.name)}")
    if declared.constraint is not None and declared.name != "lumi":
        raise Misfit('is a constrained factor, which only the one named "lumi" can be')
    return "normfactor" if declared.constraint is None else "lumi"


def _modifier(modifier: Modifier, declared: Declaration, bins: int) -> tuple[str, Any]:
    """The type and the data."""
    if isinstance(modifier, Factor):
        kind = _kind_of_factor(modifier, declared)
        return kind, {
            "hi": numbers(modifier.up),
            "lo": numbers(modifier.down),
        } if kind == "normsys" else None
    if isinstance(modifier, Shift):
        if modifier.law is not laws.SMOOTH_SHIFT:
            raise Misfit(f"is interpolated by the law {quoted(modifier.law.name)}")
        return "histosys", {"hi_data": numbers(modifier.up), "lo_data": numbers(modifier.down)}
    if isinstance(modifier, Formula):
        raise Misfit(f"acts through the formula {quoted(modifier.name)}")
    if not isinstance(modifier, BinFactor) or modifier.bin is not None:
        raise Misfit("acts on a single bin, or adds to the bins")
    if declared.constraint is None and declared.role != "statistical":
        return "shapefactor", None
    if declared.role != "statistical" or declared.constraint is None:
        raise Misfit("is a factor for each bin, with a constraint and a sharing of bins that no type has")
    errors = [0.0] * bins if modifier.errors is None else numbers(modifier.errors)
    return "shapesys" if isinstance(declared.constraint, PoissonConstraint) else "staterror", errors


class _Writer:
    def __init__(self, description: Description) -> None:
        self.description, self.misfits = description, dict[str, str]()
        self.unclipped: list[str] = []  # the samples whose floor at zero acts only far out
        self.kinds: dict[str, list[str]] = defaultdict(list)
        # What the parameters would be if nothing were stated but their constraints.
        bare = tuple(Declaration(*declared[:3]) for declared in description.used_parameters.values())
        self.resolved, self.bare = description.resolved, changed(description, parameters=bare)

    def sample(self, channel: Channel, sample: Sample) -> dict[str, Any]:
        modifiers, place = [], place_name(channel.name, sample.name)
        if is_clipped(sample) and not turns_negative_early(sample):
            self.unclipped.append(place)
        elif sample.morphing is not None:
            self.misfits[place] = "has a floor, or is morphed in logarithms or at a fixed sum"
        for modifier in sample.modifiers:
            for name in modifier.parameters if isinstance(modifier, Formula) else [modifier.parameter]:
                try:
                    kind, data = _modifier(modifier, self.description.used_parameters[name], channel.bins)
                except Misfit as misfit:
                    self.misfits.setdefault(f"parameter {quoted(name)}", str(misfit))
                else:
                    self.kinds[name].append(kind)
                    modifiers.append({"name": name, "type": kind, "data": data})
        for (name, kind), count in Counter((m["name"], m["type"]) for m in modifiers).items():
            if count > 1:
                self.misfits[place] = f"has the {kind} {quoted(name)} twice"
        return {"name": sample.name, "data": numbers(sample.nominal), "modifiers": modifiers}

    def channel(self, channel: Channel) -> dict[str, Any]:
        if channel.floor is not None:
            self.misfits[f"channel {quoted(channel.name)}"] = "has a floor under its rates"
        return {"name": channel.name, "samples": [self.sample(channel, sample) for sample in channel.samples]}

    def in_name_order(self, found: Resolved) -> np.ndarray:
        """pyhf sorts the channels, and so the elements of a parameter that has some for each."""
        if not found.first_element:
            return np.arange(found.size)
        spans = np.split(np.arange(found.size), list(found.first_element.values())[1:])
        return np.concatenate([span for _, span in sorted(zip(found.first_element, spans, strict=True))])

    def constraint(self, declared: Declaration, found: Resolved, kind: str) -> dict[str, Any]:
        stated, is_systematic = declared.constraint, _ROLES[kind] == "systematic"
        if isinstance(stated, PoissonConstraint) and kind == "shapesys":
            if len(self.kinds[declared.name]) > 1:
                raise Misfit("has a Poisson constraint, and acts on several samples")
            is_plain = stated.count is None and stated.tau is None
            return {} if is_plain else {"auxdata": found.auxiliary, "factors": found.tau}
        if stated is None and not is_systematic:
            return {}
        if not isinstance(stated, NormalConstraint) or stated.width_above is not None:
            raise Misfit(
                f"has {'no constraint' if stated is None else 'a constraint'} that a {kind} cannot have"
            )
        if is_systematic and any(width != 1 for width in numbers(found.width)):
            raise Misfit("has a constraint whose width is not 1")
        has_centre = stated.centre is not None or kind == "lumi" or declared.role != _ROLES[kind]
        has_width = kind == "lumi" or (stated.width is not None and not is_systematic)
        return ({"auxdata": found.auxiliary} if has_centre else {}) | (
            {"sigmas": found.width} if has_width else {}
        )

    def settings(self, declared: Declaration) -> dict[str, Any]:
        name, found, kinds = declared.name, self.resolved[declared.name], set(self.kinds[declared.name])
        if len(kinds) > 1 and kinds != {"normsys", "histosys"}:
            raise Misfit(f"would be a {' and a '.join(sorted(kinds))} at once")
        kind, order = min(kinds), self.in_name_order(found)
        columns, (start, lowest, highest) = self.constraint(declared, found, kind), DEFAULTS[_ROLES[kind]]
        init, lower, upper, fixed = (
            np.array(numbers(a)) for a in (found.init, found.lower, found.upper, found.fixed)
        )
        if name in poi_names(self.description.poi):
            # The upper bound on a parameter of interest only helps pyhf's fits.
            stated = np.inf if declared.upper is None else np.array(numbers(declared.upper))
            upper = np.where(stated < np.inf, np.maximum(stated, init), np.maximum(highest, 10 * init))
        # pyhf refuses a start outside the bounds, even if it is fixed.
        lower, upper = np.minimum(lower, init), np.maximum(upper, init)
        if not np.isfinite([lower, upper]).all():
            raise Misfit("has no finite bounds")
        if kind == "lumi" or (init != start).any():
            columns["inits"] = init
        is_stated = declared.lower is not None or declared.upper is not None
        if kind == "lumi" or is_stated or (lower != lowest).any() or (upper != highest).any():
            columns["bounds"] = np.stack([lower, upper], axis=1)
        settings = {key: np.array(numbers(column))[order].tolist() for key, column in columns.items()}
        if fixed.all() and (declared.fixed is not None or kind not in ("shapesys", "staterror")):
            settings["fixed"] = True
        elif declared.fixed is not None and (fixed != numbers(self.bare.resolved[name].fixed)).any():
            if fixed.any():
                raise Misfit("is fixed in only some of its bins")
            settings["fixed"] = False
        return settings

    def measurement(self) -> dict[str, Any]:
        description, parameters = self.description, []
        for name, declared in description.used_parameters.items():
            try:
                if (place := f"parameter {quoted(name)}") not in self.misfits and (
                    own := self.settings(declared)
                ):
                    parameters.append({"name": name, **own})
            except Misfit as misfit:
                self.misfits[place] = str(misfit)
        for correlation in correlations_among(description, description.used_parameters):
            self.misfits[f"parameter {quoted(correlation.parameters[0])}"] = "is correlated with others"
        poi = poi_names(description.poi)
        if len(poi) > 1 or (poi and poi[0] not in self.resolved and poi[0].endswith("]")):
            self.misfits["the parameter of interest"] = "must be one whole parameter; choose it with with_poi"
        return {
            "name": description.measurement,
            "config": {"poi": poi[0] if poi else "", "parameters": parameters},
        }


def write(description: Description, path: Any, overwrite: bool) -> dict[str, Any]:
    writer = _Writer(description := in_pyhf_terms(description))
    document: dict[str, Any] = {
        "channels": [writer.channel(channel) for channel in description.channels],
        "observations": [{"name": c.name, "data": numbers(c.observed)} for c in description.channels],
        "measurements": [writer.measurement()],
        "version": "1.0.0",
    }
    require_fit(writer.misfits, "pyhf's JSON")
    document["measurements"] += marks(description.channels, copy.deepcopy(document["measurements"][0]))
    for place in writer.unclipped[:1]:
        warn(
            f"{place}: beyond 1σ a histosys can make a bin negative. ROOT raises it to zero, and pyhf does "
            "not. The likelihood is the same everywhere else, so compare a result from both files."
        )
    if path is not None:
        save(document, path, overwrite)
    return document
