"""What each class of RooFit and of Combine is in the terms of HS3. docs/rooworkspaces.md lists them."""

import math
from collections.abc import Callable

from jaxlimits.errors import quoted
from jaxlimits.formats.formulas import folded, parse
from jaxlimits.formats.rooworkspace import histfactory
from jaxlimits.formats.rooworkspace.contents import ends_of, items, numbers
from jaxlimits.formats.rooworkspace.data import histogram_of
from jaxlimits.formats.rooworkspace.translation import Classes, Part, Reference, Source

_SPLINES = {"CSPLINE": "poly3", "LINEAR": "lin"}
_Z_DEFAULTS = {"b": 0.0, "c": 2.0, "m": 91.2, "w": 2.5}
# The full width at half maximum of a normal distribution, in σ.
_FULL_WIDTH = 2 * math.sqrt(math.log(4))


def _plain(kind: str, *same: str, **members: str) -> Callable[[Source], Part]:
    """A class whose arguments are those of a type. `same` have one name in both."""
    members |= dict(zip(same, same, strict=True))
    return lambda own: {"type": kind, **{key: own.one(member) for key, member in members.items()}}


def _require_own_range(own: Source, member: str) -> None:
    named = own.stored.get(member)
    if named is not None and (named.kind != "string" or items(named)):
        own.fail("refers to a named range, which is not supported.")


def _exponential(own: Source) -> Part:
    slope = own.one("c")
    if own.stored.get("_negateCoefficient"):
        slope = own.function("slope", "-c", c=slope)
    return {"type": "exponential_dist", "x": own.one("x"), "c": slope}


def _log_normal(own: Source) -> Part:
    if own.stored.get("_useStandardParametrization"):
        return _plain("lognormal_dist", "x", mu="m0", sigma="k")(own)
    return _plain("lognormal_dist", "x", "m0", "k")(own)


def _poisson(own: Source) -> Part:
    return _plain("poisson_dist", "x", "mean")(own) | {"integer": not own.stored["_noRounding"]}


def _crystal_ball(own: Source) -> Part:
    if not own.has("alphaR_"):
        return _plain("crystalball_dist", m="x_", m0="x0_", sigma="sigmaL_", alpha="alphaL_", n="nL_")(own)
    sides = {f"{key}_{side}": f"{key}{side}_" for key in ("sigma", "alpha", "n") for side in "LR"}
    return _plain("crystalball_doublesided_dist", m="x_", m0="x0_", **sides)(own)


def _johnson(own: Source) -> Part:
    scaled = own.function(
        "scaled", "(x - mu) / w", x=own.one("_mass"), mu=own.one("_mu"), w=own.one("_lambda")
    )
    text = "exp(-0.5 * (g + d * asinh(z))^2) / sqrt(1 + z^2)"
    parts = {"z": scaled, "g": own.one("_gamma"), "d": own.one("_delta")}
    if (start := own.stored["_massThreshold"]) > -1e30:
        text, parts = f"x < start ? 0 : {text}", parts | {"x": own.one("_mass"), "start": start}
    return {"type": "generic_dist", "expression": own.expression(text, **parts)}


def _novosibirsk(own: Source) -> Part:
    """Ikeda et al., Nucl. Instrum. Meth. A 441 (2000) 401. Without a tail, it is a normal distribution."""
    tail = own.function("tail", "abs(t) < 1e-7 ? 1e-7 : t", t=own.one("tail"))
    step = own.function(
        "step", "(m - x) * t / w", x=own.one("x"), m=own.one("peak"), w=own.one("width"), t=tail
    )
    text = "u > 1e-7 - 1 ? exp(-0.125 * (log(u > 1e-7 - 1 ? 1 + u : 1) * k / asinh(t * k / 2))^2) : 0"
    return {"type": "generic_dist", "expression": own.expression(text, u=step, t=tail, k=_FULL_WIDTH)}


def _on_range(kind: str, *first: float) -> Callable[[Source], Part]:
    """A polynomial on the range of its observable, with these coefficients before its own."""

    def part(own: Source) -> Part:
        _require_own_range(own, "_refRangeName")
        return {"type": kind, "x": own.one("_x"), "coefficients": [*first, *own.each("_coefList")]}

    return part


def _powers(kind: str, constant: float) -> Callable[[Source], Part]:
    """A polynomial that has this `constant` term, unless its coefficients start with one."""

    def part(own: Source) -> Part:
        if not 0 <= (lowest := own.stored["_lowestOrder"]) <= 100:
            own.fail("must start with a power from 0 to 100.")
        missing: list[Reference] = [constant, *[0.0] * (lowest - 1)] if lowest else []
        return {"type": kind, "x": own.one("_x"), "coefficients": missing + own.each("_coefList")}

    return part


def _power_sum(own: Source) -> Part:
    lists = {"coefficients": own.each("_coefList"), "exponents": own.each("_expList")}
    return {"type": "power_sum_dist", "x": own.one("_x"), **lists}


def _formula(kind: str) -> Callable[[Source], Part]:
    def part(own: Source) -> Part:
        arguments, place = (
            items(own.stored["_actualVars"]),
            f"the {own.stored.kind} {quoted(own.stored.name)}",
        )
        formula = parse(own.stored["_formExpr"], place, [argument.name for argument in arguments])
        known = {
            argument.name: folded("+", [own.translation.reference(argument)])
            for argument in arguments
            if argument.name in formula.names
        }
        return {"type": kind, "expression": formula.substituted(known, place)}

    return part


def _mixture(own: Source) -> Part:
    _require_own_range(own, "_refCoefRangeName")
    stored = own.stored
    is_extended = bool(stored["_allExtendable"] or (stored["_haveLastCoef"] and not stored["_recursive"]))
    lists = {"summands": own.each("_pdfList"), "coefficients": own.each("_coefList")}
    return {"type": "mixture_dist", "extended": is_extended, **lists}


def _product(own: Source) -> Part:
    """With each factor, RooFit keeps the observables that it is normalised over, or those that it is not."""
    factors, translation = own.each("_pdfList"), own.translation
    for index, stated in enumerate(items(own.stored["_pdfNSetList"])):
        names = {variable.name for variable in items(stated)}
        observables = translation.leaves[factors[index]].intersection(translation.observables)
        given = observables & names if stated["_name"] == "cset" else observables - names
        if names and given:
            conditional = {"type": "conditional_dist", "pdf": factors[index], "given": sorted(given)}
            factors[index] = own.distribution(f"factor {index}", conditional)
    return {"type": "product_dist", "factors": factors}


def _extended(own: Source) -> Part:
    part = _plain("extend_pdf", pdf="_pdf", norm="_n")(own)
    if (named := own.stored.get("_rangeName")) is None:
        return part
    translation, axes = own.translation, []
    for name in sorted(translation.leaves[part["pdf"]].intersection(translation.observables)):
        ranges = items(translation.stored_variables[name]["shared"]["_altBinning"])
        ranges = ranges if isinstance(ranges, dict) else {binning.name: binning for binning in ranges}
        if named.name in ranges:
            lower, upper = ends_of(ranges[named.name])
            axes.append({"name": name, "min": lower, "max": upper})
    label = f"{named.name} of {own.name}"
    translation.domains[label] = {"name": label, "axes": axes}
    return part | {"range": label}


def _sum_of_functions(own: Source) -> Part:
    if (channel := histfactory.channel_of(own)) is not None:
        return channel
    if own.stored.get("_doFloor"):
        own.fail("is raised to zero where it is negative, which is not supported.")
    lists = {"samples": own.each("_funcList"), "coefficients": own.each("_coefList")}
    return {"type": "weighted_sum_dist", "extended": bool(own.stored["_extended"]), **lists}


def _histogram(own: Source) -> Part:
    observables, histogram = own.each("_pdfObsList"), histogram_of(own.stored["_dataHist"])
    if own.stored["_intOrder"] or len(observables) != 1 or len(histogram.edges) != 1:
        own.fail("is interpolated or has several observables, which is not supported.")
    axis = {"name": observables[0], "edges": histogram.edges[0].tolist()}
    return {"type": "histogram_dist", "data": {"axes": [axis], "contents": histogram.values.tolist()}}


def _resolution(own: Source) -> Part:
    """A Gaussian, whose mean and width each have a factor."""
    mean = own.function("mean", "a * b", a=own.one("mean"), b=own.one("msf"))
    sigma = own.function("sigma", "a * b", a=own.one("sigma"), b=own.one("ssf"))
    return {"type": "gaussian_dist", "x": own.one("x"), "mean": mean, "sigma": sigma}


def _decay(own: Source) -> Part:
    model = own.stored["_model"]["_arg"]
    if model.kind != "RooGaussModel" or model["_flatSFInt"] or model["_asympInt"]:
        own.fail(f"has the resolution {quoted(model.name)}. Only a plain RooGaussModel is supported.")
    part = _resolution(Source(model, own.name, own.translation)) | {"type": "gauss_model_function"}
    rest = {"resolutionModel": own.distribution("resolution", part), "decayType": own.stored["_type"]}
    return _plain("decay_dist", t="_t", tau="_tau")(own) | rest


def _convolution(own: Source) -> Part:
    stored = own.stored
    middle = sum(ends_of(stored["_x"]["_arg"]["_binning"])) / 2
    is_centred = stored["_shift1"] == 0 and math.isclose(stored["_shift2"], middle, abs_tol=1e-12)
    if stored["_bufStrat"] or own.has("_xprime") or not is_centred:
        own.fail("has a shift, a buffer strategy or a transformed observable, which is not supported.")
    return _plain("fft_conv_pdf", conv_var="_x", pdf1="_pdf1", pdf2="_pdf2")(own) | {
        "buffer": stored["_bufFrac"]
    }


def _choice(own: Source) -> Part:
    index, pdfs = own.one("x"), items(own.stored["c"])
    if not isinstance(index, str):
        return {"type": "product_dist", "factors": [own.translation.reference(pdfs[int(index)])]}
    if own.translation.variables[index]["choices"] != len(pdfs):
        own.fail(f"has {len(pdfs)} pdfs, but its index {quoted(index)} has another number of states.")
    penalties = [own.stored["cFactor"] * count["_value"] for count in items(own.stored["corr"])]
    return {"type": "CMS::multi_pdf", "index": index, "pdfs": own.each("c"), "penalties": penalties}


def _free_histogram(own: Source) -> Part:
    if own.stored.get("_hasMorphs"):
        own.fail("has morphs, which are not supported. Put them into the formulas of its bins.")
    lists = {"edges": numbers(own.stored["bins"]).tolist(), "contents": own.each("pars")}
    return {"type": "CMS::parametric_hist", "x": own.one("x"), **lists}


def _two_exponentials(own: Source) -> Part:
    summands = [own.distribution(key, _plain("exponential_dist", "x", c=key)(own)) for key in ("a1", "a2")]
    return {"type": "mixture_dist", "summands": summands, "coefficients": [own.one("f")]}


def _z_tail(own: Source) -> Part:
    """The tail of the Z peak, as a Breit-Wigner with a free power, times an exponential."""
    # Other versions of the class have flags for their optional arguments, and other formulas.
    if items(own.stored["bernCoef"]) or "fixb" in own.stored.members:
        own.fail("has a polynomial, or is not Combine's version of that class. Write it as a RooGenericPdf.")
    parts = {key: own.one(key) if own.has(key) else default for key, default in _Z_DEFAULTS.items()}
    text = "exp(a * x + b * x^2) / (pow(x^2 - m^2, c) + pow(w * m, c))"
    expression = own.expression(text, x=own.one("x"), a=own.one("a"), **parts)
    return {"type": "generic_dist", "expression": expression, "is_smooth": True}


def _product_of_functions(own: Source) -> Part:
    if items(own.stored.get("_compCSet")):
        own.fail("has a category as a factor, which is not supported.")
    return {"type": "product", "factors": own.each("_compRSet") or [1.0]}


def _recursive_fraction(own: Source) -> Part:
    first, *others = own.each("_list")
    rests = [own.function(f"rest {index}", "1 - f", f=other) for index, other in enumerate(others)]
    return {"type": "product", "factors": [first, *rests]}


def _linear(own: Source) -> Part:
    parts = {key: own.one(f"_{key}") for key in ("slope", "var", "offset")}
    return {"type": "generic_function", "expression": own.expression("slope * var + offset", **parts)}


def _interpolation(own: Source) -> Part:
    stored = own.stored
    lists = {"low": "_low", "high": "_high", "interpolationCodes": "_interpCode"}
    if stored["_interpBoundary"] != 1:
        own.fail("changes its law elsewhere than at ±1, which is not supported.")
    part = {"type": "interpolation0d", "vars": own.each("_paramList"), "nom": stored["_nominal"]}
    return part | {key: numbers(stored[member]).tolist() for key, member in lists.items()}


def _spline(own: Source) -> Part:
    kind = items(own.stored["type_"])
    knots = {"x0": numbers(own.stored["x_"]).tolist(), "y0": numbers(own.stored["y_"]).tolist()}
    return {"type": "spline", "x": own.one("xvar_"), "interpolation": _SPLINES.get(kind, kind), **knots}


_TAILS = {"alpha_L": "alpha1", "n_L": "n1", "alpha_R": "alpha2", "n_R": "n2"}
CLASSES = Classes(
    distributions={
        "RooGaussian": _plain("gaussian_dist", "x", "mean", "sigma"),
        "RooBifurGauss": _plain("bifurkated_gaussian_dist", "x", "mean", "sigmaL", "sigmaR"),
        "RooCBShape": _plain("crystalball_dist", "m", "m0", "sigma", "alpha", "n"),
        "RooCrystalBall": _crystal_ball,
        "RooBreitWigner": _plain("breit_wigner_dist", "x", "mean", "width"),
        "RooVoigtian": _plain("voigtian_dist", "x", "mean", "width", "sigma"),
        "RooLandau": _plain("landau_dist", "x", "mean", "sigma"),
        "RooGamma": _plain("gamma_dist", "x", "gamma", "beta", "mu"),
        "RooLognormal": _log_normal,
        "RooPoisson": _poisson,
        "RooJohnson": _johnson,
        "RooNovosibirsk": _novosibirsk,
        "RooExponential": _exponential,
        "RooArgusBG": _plain("argus_dist", mass="m", resonance="m0", slope="c", power="p"),
        "RooUniform": lambda own: {"type": "uniform_dist", "x": own.each("x")},
        "RooChebychev": _on_range("chebychev_dist"),
        "RooBernstein": _on_range("bernstein_poly_dist"),
        "RooPolynomial": _powers("polynomial_dist", 1.0),
        "RooLegacyExpPoly": _powers("legacy_exp_poly_dist", 0.0),
        "RooPowerSum": _power_sum,
        "RooGenericPdf": _formula("generic_dist"),
        "RooHistPdf": _histogram,
        "RooAddPdf": _mixture,
        "RooProdPdf": _product,
        "RooExtendPdf": _extended,
        "RooEffProd": _plain("efficiency_product_pdf_dist", pdf="_pdf", eff="_eff"),
        "RooRealSumPdf": _sum_of_functions,
        "RooGaussModel": _resolution,
        "RooDecay": _decay,
        "RooFFTConvPdf": _convolution,
        "RooMultiPdf": _choice,
        "RooParametricHist": _free_histogram,
        "RooDoubleCBFast": _plain(
            "crystalball_doublesided_dist", m="x", m0="mean", sigma_L="width", sigma_R="width", **_TAILS
        ),
        "RooBernsteinFast": _on_range("bernstein_poly_dist", 1.0),
        "RooSumTwoExpPdf": _two_exponentials,
        "RooModZPdf": _z_tail,
    },
    functions={
        "RooFormulaVar": _formula("generic_function"),
        "RooProduct": _product_of_functions,
        "RooAddition": lambda own: {"type": "sum", "summands": own.each("_set") or [0.0]},
        "RooPolyVar": _powers("polynomial", 0.0),
        "RooLinearVar": _linear,
        "RooRecursiveFraction": _recursive_fraction,
        "RooStats::HistFactory::FlexibleInterpVar": _interpolation,
        "RooSpline1D": _spline,
    },
)
