"""One channel's file."""

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.binned.modifiers import BinFactor, Factor, Modifier, Shift
from jaxlimits.errors import quoted
from jaxlimits.formats.histfactory_xml.elements import Element
from jaxlimits.formats.histfactory_xml.histograms import Histograms
from jaxlimits.formats.histfactory_xml.parameters import Parameters
from jaxlimits.formats.root_conventions import SHAPE_FACTOR_BOUND, bin_parameters, clipping, relative_errors

_IS_POISSON = {"Poisson": True, "Pois": True, "Gaussian": False, "Gauss": False}
_DEFAULT_THRESHOLD = 0.05


def _is_poisson(element: Element, default: str) -> bool:
    if (kind := element.attributes.get("ConstraintType", default)) not in _IS_POISSON:
        element.fail(f"ConstraintType must be Gaussian or Poisson, not {quoted(kind)}.")
    return _IS_POISSON[kind]


def _inherited(outer: dict[str, str], element: Element) -> dict[str, str]:
    own = {key: element.attributes[key] for key in ("InputFile", "HistoPath") if key in element.attributes}
    return outer | {key: value for key, value in own.items() if value or key == "HistoPath"}


class ChannelReader:
    def __init__(self, element: Element, histograms: Histograms, parameters: Parameters) -> None:
        self.element, self.histograms, self.parameters = element, histograms, parameters
        self.name, self.inherited = element.word("Name"), _inherited({}, element)
        # The yields and the errors of the samples that have a `StatError`.
        self.simulated: list[tuple[np.ndarray, np.ndarray]] = []

    def _names(self, stem: str) -> list[str]:
        return bin_parameters(stem, self.histograms.shape)

    def _shape_sys(self, element: Element, inherited: dict[str, str]) -> list[Modifier]:
        names, is_poisson = self._names(element.word("Name")), _is_poisson(element, "Gaussian")
        for name, error in zip(names, self.histograms.read(element, inherited).values.tolist(), strict=True):
            width = error if error > 1e-100 else 1.0
            constraint = PoissonConstraint(tau=width**-2) if is_poisson else NormalConstraint(width=width)
            declaration = Declaration(name, "statistical", constraint, fixed=None if width == error else True)
            self.parameters.declare(declaration, element)
            first = self.parameters.declared[name]
            if type(first.constraint) is not type(constraint) or first != declaration:
                element.fail("has other errors than the ShapeSys of that name before it. Rename one of them.")
        return [BinFactor(name, bin=index) for index, name in enumerate(names)]

    def _shape_factor(self, element: Element, inherited: dict[str, str]) -> list[Modifier]:
        names, is_fixed = self._names(element.word("Name")), element.flag("Const", False)
        lower, upper = element.number("Low", 0.0), element.number("High", SHAPE_FACTOR_BOUND)
        starts = np.full(len(names), element.number("Val", 1.0))
        if element.attributes.get("HistoName"):
            starts = self.histograms.read(element, inherited).values
        if not ((lower <= starts) & (starts <= upper)).all():
            element.fail(f"its start must lie between {lower:g} and {upper:g} in each bin.")
        for name, start in zip(names, starts.tolist(), strict=True):
            declaration = Declaration(name, "normalisation", None, (), start, lower, upper, is_fixed or None)
            self.parameters.declare(declaration, element)
        return [BinFactor(name, bin=index) for index, name in enumerate(names)]

    def _sample(self, element: Element) -> Sample:
        inherited, read, parameters = _inherited(self.inherited, element), self.histograms, self.parameters
        needs_errors = any(own.flag("Activate", False) for own in element.all("StatError"))
        nominal, variances, _ = read.yields(element, inherited, needs_errors=needs_errors)
        if len(nominal) > limits.MAX_BINS:
            element.fail(f"has more bins than the limit of {limits.MAX_BINS:,}.")
        follows_luminosity = element.flag("NormalizeByTheory", True)
        scale = 1.0 if follows_luminosity else parameters.luminosity
        modifiers: list[Modifier] = [Factor("Lumi")] if follows_luminosity else []
        seen = set[tuple[str, str]]()
        for child in element.children:
            if (key := (child.tag, child.attributes.get("Name", ""))) in seen:
                child.fail("appears twice in one Sample.")
            seen.add(key)
            if child.tag == "NormFactor":
                modifiers.append(parameters.norm_factor(child))
            elif child.tag == "OverallSys":
                modifiers += parameters.overall(child)
            elif child.tag == "HistoSys":
                up, down = (scale * read.yields(child, inherited, side).values for side in ("High", "Low"))
                modifiers.append(Shift(parameters.systematic(child), up, down))
            elif child.tag == "ShapeSys":
                modifiers += self._shape_sys(child, inherited)
            elif child.tag == "ShapeFactor":
                modifiers += self._shape_factor(child, inherited)
            elif child.flag("Activate", False):
                errors = np.sqrt(variances)
                if child.attributes.get("HistoName"):
                    # Here, and only here, ROOT takes an empty path for none.
                    child.attributes = {key: value for key, value in child.attributes.items() if value}
                    errors = abs(read.read(child, inherited).values * nominal)
                self.simulated.append((nominal, errors))
                pairs = enumerate(
                    zip(self._names(f"stat_{self.name}"), (scale * errors).tolist(), strict=True)
                )
                modifiers += [BinFactor(name, error, index) for index, (name, error) in pairs]
        return Sample(
            element.word("Name"), scale * nominal, tuple(modifiers), clipping(scale * nominal, modifiers)
        )

    def _declare_statistical(self, samples: tuple[Sample, ...]) -> None:
        config = self.element.single("StatErrorConfig") or Element("StatErrorConfig", {}, self.element.place)
        threshold, is_poisson = (
            config.number("RelErrorThreshold", _DEFAULT_THRESHOLD),
            _is_poisson(config, "Poisson"),
        )
        if not self.simulated:
            return
        names, errors = self._names(f"stat_{self.name}"), relative_errors(*np.stack(self.simulated, axis=1))
        # An open width follows edits of the samples. But ROOT sums their errors before Lumi scales them.
        is_theory = {Factor("Lumi") in s.modifiers[:1] for s in samples if names[0] in s.parameters}
        is_stated = len(is_theory) > 1 and self.parameters.luminosity != 1
        for name, error in zip(names, errors.tolist(), strict=True):
            width = error if is_stated and error > 1e-100 else None
            count = width and width**-2
            constraint = PoissonConstraint(count, count) if is_poisson else NormalConstraint(width=width)
            if name in self.parameters.declared:
                self.element.fail(f"its StatError needs the name {quoted(name)}, which is taken.")
            fixed = error < threshold or error == 0 or None
            self.parameters.declare(Declaration(name, "statistical", constraint, fixed=fixed), self.element)

    def _observed(self) -> np.ndarray | None:
        """Further data sets have names, and are no part of ROOT's observed data."""
        sets = self.element.all("Data")
        if len(unnamed := [data for data in sets if not data.attributes.get("Name")]) > 1:
            unnamed[1].fail("appears twice in one Channel. Further data sets need a Name.")
        if sets and not unnamed:
            sets[0].fail("the observed data must have no Name.")
        # ROOT writes an empty element for a channel without data.
        if not unnamed or unnamed[0].attributes.get("HistoName") == "":
            return None
        counts = self.histograms.yields(unnamed[0], self.inherited).values
        if (counts < 0).any():
            unnamed[0].fail(f"bin {np.argmax(counts < 0)} has a negative count.")
        return counts

    def read(self) -> tuple[Channel, bool]:
        """Also whether it has data. If not, its counts are zero."""
        samples, names = tuple(map(self._sample, self.element.all("Sample"))), set[str]()
        if not samples:
            self.element.fail("has no Sample.")
        for element, sample in zip(self.element.all("Sample"), samples, strict=True):
            if sample.name in names:
                element.fail("appears twice in one Channel.")
            names.add(sample.name)
        self._declare_statistical(samples)
        observed = self._observed()
        counts = np.zeros(len(samples[0].nominal)) if observed is None else observed
        return Channel(self.name, samples, counts, self.histograms.edges), observed is not None
