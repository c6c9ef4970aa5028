"""The objects that the options stand for."""

from argparse import Namespace
from typing import Any

import jaxlimits as jl

_OF_TOYS = {"toys": "n", "seed": "key"} | {name: name for name in ("precision", "importance", "nuisance")}
# The class of each calculator, and its keyword for each option.
_CALCULATORS: dict[str, tuple[str, dict[str, str]]] = {
    "asymptotic": ("Asymptotic", {"sigma": "sigma", "nuisance": "nuisance", "bands": "bands"}),
    "exact": ("Exact", {}),
    "toys": ("Toys", _OF_TOYS),
    "auto": ("Toys", _OF_TOYS),
}


def method_of(arguments: Namespace) -> Any:
    name, min_power, shortest = arguments.method, arguments.min_power, getattr(arguments, "shortest", None)
    if name != "bayes" and (arguments.prior or shortest):
        raise jl.InputError(f"--{'shortest' if shortest else 'prior'} needs --method bayes.")
    method = {
        None: None,
        "cls": jl.CLs(),
        "clsb": jl.CLsb(),
        "pcl": jl.PowerConstrained(),
        "bayes": jl.Bayesian(arguments.prior or "flat", "shortest" if shortest else "central"),
        "wilks": jl.Wilks(),
        "central": jl.Central(),
        "upper": jl.OneSided("upper"),
        "lower": jl.OneSided("lower"),
        "fc": jl.FeldmanCousins(),
    }[name]
    if min_power is None:
        return method
    if arguments.command != "interval" and name not in ("pcl", "fc"):
        raise jl.InputError("--min-power needs --method pcl or fc.")
    return jl.PowerConstrained(min_power, method=None if name == "pcl" else method)


def calculator_of(arguments: Namespace) -> Any:
    options = {option for _, own in _CALCULATORS.values() for option in own}
    given = {
        option: value for option in sorted(options) if (value := vars(arguments).get(option)) is not None
    }
    has_size = bool(given.keys() & {"toys", "precision"})
    if arguments.calculator is None and not given:
        return None
    has_formula_option = bool(given.keys() & {"sigma", "bands"}) or given.get("nuisance") == "prefit"
    name = arguments.calculator or ("toys" if has_size else "asymptotic" if has_formula_option else "auto")
    make, keywords = _CALCULATORS[name]
    for option in given:
        if option not in keywords:
            raise jl.InputError(f"--{option} does not apply to --calculator {name}.")
    if name == "auto" and not has_size:
        given["precision"] = jl.Auto().toys.precision
    made = getattr(jl, make)(**{keywords[option]: value for option, value in given.items()})
    return jl.Auto(made) if name == "auto" else made
