"""A `RooRealSumPdf` of histograms, as HistFactory builds it, as a `histfactory_dist`."""

import re
from functools import reduce

import numpy as np

from jaxlimits.errors import quoted
from jaxlimits.formats.formulas import MAX_STEPS
from jaxlimits.formats.rooworkspace.contents import is_constant, items, numbers
from jaxlimits.formats.rooworkspace.data import histogram_of
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.formats.rooworkspace.translation import Part, Source

_HISTOGRAMS = ("RooHistFunc", "PiecewiseInterpolation")


def _factors(own: Source, *products: Streamed) -> list[Streamed]:
    found, waiting = list[Streamed](), list(reversed(products))
    for _ in range(MAX_STEPS):
        if not waiting:
            return found
        factor = waiting.pop()
        if factor.kind == "RooProduct" and not items(factor.get("_compCSet")):
            waiting += reversed(items(factor["_compRSet"]))
        else:
            found.append(factor)
    own.fail(f"has a sample with more factors than the limit of {MAX_STEPS:,}.")


def _modifier(kind: str, parameter: object, **rest: object) -> Part:
    """The constraints are factors of the pdf, and so are read apart from the modifiers."""
    return {"type": kind, "name": parameter, "parameter": parameter, "constraints": [None], **rest}


class _Channel:
    def __init__(self, own: Source) -> None:
        self.own, self.reference = own, own.translation.reference
        self.edges: dict[object, np.ndarray] = {}  # by observable, as the first histogram has them

    def _contents(self, function: Streamed) -> np.ndarray:
        if function.kind != "RooHistFunc" or function["_intOrder"]:
            self.own.fail(f"has the {quoted(function.kind)} {quoted(function.name)} in place of a histogram.")
        histogram = histogram_of(function["_dataHist"])
        pairs = zip(items(function["_histObsList"]), items(function["_depList"]), strict=True)
        observables = {inner.name: self.reference(outer) for inner, outer in pairs}
        axes = [observables[variable.name] for variable in items(function["_dataHist"]["_vars"])]
        self.edges = self.edges or dict(zip(axes, histogram.edges, strict=True))
        if axes != list(self.edges) or not all(map(np.array_equal, histogram.edges, self.edges.values())):
            self.own.fail(f"has histograms with different bins, such as {quoted(function.name)}.")
        return histogram.values.ravel()

    def _shifts(self, interpolation: Streamed, scale: np.ndarray) -> list[Part]:
        members = ("_paramSet", "_highSet", "_lowSet", "_interpCode")
        found = []
        for parameter, *sides, code in zip(*(items(interpolation[key]) for key in members), strict=True):
            high, low = ({"contents": (scale * self._contents(side)).tolist()} for side in sides)
            data = {"hi": high, "lo": low}
            found.append(_modifier("histosys", self.reference(parameter), data=data, interpolation=int(code)))
        return found

    def _normalisations(self, interpolation: Streamed) -> list[Part]:
        ups, downs = (numbers(interpolation[key]) / interpolation["_nominal"] for key in ("_high", "_low"))
        rows = zip(
            items(interpolation["_paramList"]), ups, downs, items(interpolation["_interpCode"]), strict=True
        )
        return [
            _modifier(
                "normsys", self.reference(parameter), data={"hi": up, "lo": down}, interpolation=int(code)
            )
            for parameter, up, down, code in rows
        ]

    def _bin_factors(self, function: Streamed) -> Part:
        """Its parameters have the first axis running fastest."""
        if [self.reference(variable) for variable in items(function["_dataVars"])] != list(self.edges):
            self.own.fail(f"has other observables than its {quoted(function.name)}.")
        names = np.array([self.reference(parameter) for parameter in items(function["_paramSet"])], object)
        ordered = names.reshape([len(own) - 1 for own in self.edges.values()], order="F").ravel().tolist()
        part = {"type": "shapefactor", "name": function.name}
        return part | {"parameters": ordered, "constraints": [None] * len(ordered)}

    def sample(self, name: str, factors: list[Streamed]) -> Part:
        shape = next((own for own in factors if own.kind == "PiecewiseInterpolation"), None)
        shape = shape or next(own for own in factors if own.kind == "RooHistFunc")
        is_shifted = shape.kind == "PiecewiseInterpolation"
        nominal = self._contents(shape["_nominal"]["_arg"] if is_shifted else shape)
        # The sum is a density, so a bin holds that times its volume.
        volumes = reduce(np.multiply.outer, map(np.diff, self.edges.values())).ravel()
        scale, modifiers = volumes, []
        factors.remove(shape)
        for factor in factors:
            if factor.kind == "RooBinWidthFunction":
                scale = scale / volumes if factor["_divideByBinWidth"] else scale * volumes
            elif factor.kind == "RooHistFunc":
                scale = scale * self._contents(factor)
            elif factor.kind == "ParamHistFunc":
                modifiers.append(self._bin_factors(factor))
            elif _is_of_parameters(factor):
                scale = scale * factor["_nominal"]
                modifiers += self._normalisations(factor)
            elif factor.kind == "RooConstVar" or (
                factor.name.startswith("binWidth_") and is_constant(factor)
            ):
                scale = scale * factor["_value"]
            else:
                modifiers.append(_modifier("normfactor", self.reference(factor)))
        if is_shifted:
            modifiers += self._shifts(shape, scale)
            if shape["_positiveDefinite"]:
                self.own.translation.clipped.setdefault(self.own.name, []).append(name)
        return {"name": name, "data": {"contents": (scale * nominal).tolist()}, "modifiers": modifiers}


def _is_of_parameters(factor: Streamed) -> bool:
    """Whether it holds a sample's normalisation systematics, each of a plain parameter."""
    return (
        factor.kind == "RooStats::HistFactory::FlexibleInterpVar"
        and factor["_interpBoundary"] == 1
        and factor["_nominal"] > 0
        and all(parameter.kind == "RooRealVar" for parameter in items(factor["_paramList"]))
    )


def channel_of(own: Source) -> Part | None:
    """None if it is no extended sum of histograms."""
    functions, coefficients = items(own.stored["_funcList"]), items(own.stored["_coefList"])
    if not own.stored["_extended"] or not functions or len(functions) != len(coefficients):
        return None
    products = [_factors(own, *pair) for pair in zip(functions, coefficients, strict=True)]
    if not all(any(factor.kind in _HISTOGRAMS for factor in factors) for factors in products):
        return None
    # HistFactory names each function after its sample and its channel.
    stem = re.escape(own.stored.name.removesuffix("_model"))
    names = [re.sub(rf"^L_x_|_{stem}_(shapes|overallSyst).*", "", function.name) for function in functions]
    if len(set(names)) < len(names):
        names = [f"{name}_{index}" for index, name in enumerate(names)]
    channel = _Channel(own)
    with np.errstate(all="ignore"):
        samples = [channel.sample(name, factors) for name, factors in zip(names, products, strict=True)]
    axes = [{"name": name, "edges": edges.tolist()} for name, edges in channel.edges.items()]
    return {"type": "histfactory_dist", "axes": axes, "samples": samples}
