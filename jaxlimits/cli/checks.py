"""The commands `yields` and `check`."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import numpy as np

import jaxlimits as jl
from jaxlimits.binned.edits.editing import channel_names
from jaxlimits.cli.sources import NO_WORKSPACE, edited, split_names
from jaxlimits.formats.loaded import Loaded
from jaxlimits.model.model import is_of_interest
from jaxlimits.results.result import Result

# The checks that take each option.
_OPTIONS = {
    "method": ("impacts", "limit-impacts"),
    "fit": ("pulls",),
    "fit_channels": ("pulls",),
    "groups": ("breakdown", "compatibility"),
    "calculator": ("goodness", "compatibility"),
    "toys": ("goodness",),
    "seed": ("goodness",),
    "latex": ("breakdown",),
}


def _require_valid(arguments: Namespace) -> None:
    """Before the work, which may be long."""
    if arguments.command == "check":
        for option, checks in _OPTIONS.items():
            if getattr(arguments, option) is not None and arguments.check not in checks:
                raise jl.InputError(f"--{option.replace('_', '-')} applies only to {' and '.join(checks)}.")
        if arguments.seed is not None and arguments.toys is None:
            raise jl.InputError("--seed needs --toys.")
        if arguments.calculator and arguments.toys is not None:
            raise jl.InputError("--toys does not go with --calculator asymptotic.")
    if arguments.fit == "prefit" and arguments.fit_channels:
        raise jl.InputError("--fit-channels does not go with --prefit.")


def _with_channels(content: jl.Workspace | Loaded) -> jl.Workspace:
    if isinstance(content, Loaded):
        raise jl.InputError(NO_WORKSPACE)
    return content


def _chosen_fit(arguments: Namespace, content: jl.Workspace | Loaded) -> Any:
    """Blinded counts measure nothing, so by default only the open channels are fitted."""
    kind, channels = arguments.fit, arguments.fit_channels
    if kind == "prefit":
        return kind
    if channels is None and arguments.inject is None and kind != "best":
        channels = arguments.unblind
    if channels is not None:
        workspace = _with_channels(content)
        content = workspace.select(channels=split_names(channels, channel_names(workspace)))
    elif kind != "background":
        return None
    model, data = content.model()
    is_signal = is_of_interest(model) & ~model.parameter_roles.fixed & (kind != "best")
    labels = map(model.parameter_layout.label, np.flatnonzero(is_signal).tolist())
    return jl.fit(model, data, fixed=dict.fromkeys(labels, 0.0))


def _groups(items: list[str] | None, whole: Collection[str]) -> dict[str, Any] | None:
    """From LABEL=NAME,NAME, or from names that are a group each."""
    if items is None:
        return None
    groups: dict[str, Any] = {}
    for item in items:
        label, separator, members = item.partition("=")
        if separator and item not in whole:
            groups.setdefault(label, []).extend(split_names([members], whole) or ())
        else:
            groups |= {name: [name] for name in split_names([item], whole) or ()}
    return groups


def _check(arguments: Namespace, content: jl.Workspace | Loaded, model: Any, data: Any) -> Result:
    calculator = jl.Asymptotic() if arguments.calculator else None
    match arguments.check:
        case "pulls":
            return jl.pulls(model, data, fit=_chosen_fit(arguments, content))
        case "impacts":
            return jl.impacts(model, data, method=arguments.method or "refit")
        case "limit-impacts":
            return jl.impacts(model, data, on="limit", method=arguments.method or "linear")
        case "breakdown":
            groups = _groups(arguments.groups, {*model.parameter_layout.names, *model.parameter_groups})
            return jl.breakdown(model, data, groups)
        case "compatibility":
            return jl.compatibility(model, data, calculator=calculator)
    if arguments.toys is not None:
        return jl.goodness_of_fit(model, data, calculator=jl.Toys(arguments.toys, arguments.seed or 0))
    return jl.goodness_of_fit(model, data, calculator=calculator)


def compute(arguments: Namespace) -> tuple[Any, Result]:
    """The model and its data, and the result."""
    _require_valid(arguments)
    content = edited(arguments)
    is_compared = arguments.command == "check" and arguments.check == "compatibility"
    if is_compared and (arguments.groups or not isinstance(content.poi, tuple)):
        workspace = _with_channels(content)
        content = workspace.split_poi(_groups(arguments.groups, channel_names(workspace)))
    model, data = content.model()
    if arguments.command == "yields":
        fit = _chosen_fit(arguments, content)
        return (model, data), jl.yields(model, data, fit=fit, method=arguments.method)
    return (model, data), _check(arguments, content, model, data)


def export(arguments: Namespace, result: Any) -> None:
    options = {"overwrite": arguments.overwrite}
    if arguments.command == "yields":
        if arguments.hepdata:
            result.to_hepdata(arguments.hepdata, **options)
        options["summed"] = arguments.summed
        if arguments.csv:
            result.to_csv(arguments.csv, **options)
    if arguments.latex:
        result.to_latex(arguments.latex, **options)
