"""Every method's limit for one count, side by side."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import jaxlimits as jl
from jaxlimits.batch.executors import finished
from jaxlimits.errors import printable
from jaxlimits.numerics.batches import cores
from jaxlimits.results.display import Row, percent, table, with_error

_LABELS = {
    "cls": "CLs",
    "classical": "classical",
    "power_constrained": "power-constrained",
    "feldman_cousins": "Feldman-Cousins",
    "feldman_cousins_hill": "Feldman-Cousins, Hill",
    "feldman_cousins_conrad": "Feldman-Cousins, Conrad",
    "bayes_flat": "Bayesian, flat prior",
    "bayes_jeffreys": "Bayesian, Jeffreys prior",
    "bayes_reference": "Bayesian, reference prior",
    "cls_asymptotic": "CLs, asymptotic",
}


def _methods(has_errors: bool) -> dict[str, Any]:
    methods = {
        "cls": jl.CLs(),
        "classical": jl.CLsb(),
        "power_constrained": jl.PowerConstrained(),
        "feldman_cousins": jl.FeldmanCousins(),
        "bayes_flat": jl.Bayesian("flat", "upper"),
        "bayes_jeffreys": jl.Bayesian("jeffreys", "upper"),
        "cls_asymptotic": jl.CLs(),
    }
    if has_errors:
        methods |= {f"feldman_cousins_{name}": jl.FeldmanCousins(name) for name in ("hill", "conrad")}
        methods["bayes_reference"] = jl.Bayesian("reference", "upper")
    return {key: methods[key] for key in _LABELS if key in methods}


def _limit(model: jl.Model, n: float, cl: float, item: tuple[str, Any]) -> dict[str, Any]:
    key, method = item
    options = {"method": method, "calculator": jl.Asymptotic() if key == "cls_asymptotic" else jl.Exact()}
    try:
        if isinstance(method, jl.FeldmanCousins | jl.Bayesian):
            found = jl.interval(model, n, cl, **options).to_dict()
        else:
            found = jl.upper_limit(model, n, cl, **options).to_dict()
            found |= {"upper": found["observed"], "upper_error": found.get("observed_error")}
    except jl.ComputationError as error:
        found = {"upper": None, "error": str(error), "warnings": []}
    return {name: found.get(name) for name in ("lower", "upper", "upper_error", "empty", "error", "warnings")}


def summarise(arguments: Namespace) -> dict[str, Any]:
    """A method that fails has its cause in `error`, and the others go on."""
    n, cl = arguments.count, arguments.cl
    if n < 0 or n % 1:
        raise jl.InputError(f"the count must be a whole number, not negative, but is {n:g}.")
    errors = {name: getattr(arguments, name) for name in ("efficiency_error", "background_error")}
    methods = _methods(any(errors.values()))
    task = partial(_limit, jl.models.counting(arguments.background, **errors), n, cl)
    # Most of the time goes to compiling. These two go last, since they reuse their neighbours' programs.
    items = sorted(methods.items(), key=lambda item: item[0] in ("feldman_cousins_conrad", "classical"))
    found = {item[0]: future.result() for item, future in finished(task, items, None, cores())}
    limits = {key: found[key] for key in methods}
    return {"count": n, "background": arguments.background, **errors, "cl": cl, "limits": limits}


def render(summary: dict[str, Any]) -> str:
    rows: list[Row] = [("method", "lower", "upper", "")]
    notes = []
    for key, found in summary["limits"].items():
        lower = "" if found["lower"] is None else f"{found['lower']:.6g}"
        upper = (
            "none"
            if found["error"]
            else with_error(*(np.float64(found[k] or 0) for k in ("upper", "upper_error")))
        )
        rows.append((_LABELS[key], lower, upper, "empty" if found["empty"] else ""))
        if key != "cls_asymptotic" or found["error"]:
            notes += [f"{_LABELS[key]}: {note}" for note in (found["error"], *found["warnings"]) if note]
        elif found["warnings"]:
            rows[-1] = (*rows[-1][:3], "too few events to be trusted")
    title = f"Limits on the signal at {percent(summary['cl'])} CL, for a count of {summary['count']:.0f}"
    return "\n".join([title, table(rows), *map(printable, notes)])
