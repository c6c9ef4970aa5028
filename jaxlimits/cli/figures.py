"""The figure that `--plot` draws for each command."""

import io
from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import jaxlimits as jl
from jaxlimits.arguments import with_interest
from jaxlimits.batch.plane import plane_of
from jaxlimits.calculators.auto import as_chosen
from jaxlimits.cli.batches import held_values
from jaxlimits.cli.options import calculator_of
from jaxlimits.errors import quoted, suggestion
from jaxlimits.files.writing import as_path, write_bytes
from jaxlimits.plot.axes import finish
from jaxlimits.plot.layout import new_axes

_CHECKS = {"goodness": "data", "limit-impacts": "impacts"}


def _type_of(path: str) -> str:
    return as_path(path).suffix[1:].lower()


def require_known_type(path: str) -> None:
    """Before the work, which may be long."""
    if (kind := _type_of(path)) not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise jl.InputError(
            f"--plot cannot write the type {quoted(kind)}. {suggestion(kind, ('png', 'pdf', 'svg'))}"
        )


def _chosen(arguments: Namespace, result: Any) -> Any:
    """A figure is made as its result was, whatever `auto` would choose for each of its points."""
    calculator = as_chosen(calculator_of(arguments), result)
    return calculator if result.failed_toys is None else getattr(calculator, "toys", calculator)


def _cls_curve(arguments: Namespace, problem: Any, result: Any, ax: Any, values: list[float]) -> None:
    calculator = _chosen(arguments, result)
    end = 1.15 * max((value for value in values if 0 < value < np.inf), default=10.0)
    steps = 30 if isinstance(calculator, jl.Asymptotic) else 10
    options = {"statistic": arguments.test_stat, "calculator": calculator}
    model, data = problem
    tests = [jl.hypotest(model, data, mu, **options) for mu in np.linspace(0, end, steps + 1)]
    jl.plot.cls(tests, ax, cl=getattr(arguments, "cl", 0.95))


def _scan(arguments: Namespace, result: Any, ax: Any) -> None:
    axes, where = getattr(arguments, "axes", None), held_values(getattr(arguments, "where", []))
    if result.labels and len(plane_of(result.points, axes, where).labels) == 2:
        jl.plot.contours(result, ax, axes=axes, where=where, boundary=getattr(arguments, "boundary", None))
    else:
        jl.plot.limits(result, ax, x=axes, where=where)


def _profile(model: jl.Model, data: Any, ax: Any, *included: float) -> tuple[float, float]:
    """Draws it over a wide interval, and returns the ends."""
    wide = jl.interval(model, data, 0.995, method=jl.Wilks())
    ends = np.array([wide.lower, wide.upper, wide.best_fit, *included])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    jl.plot.profile(jl.profile(model, data, np.linspace(low, high, 41)), ax)
    return low, high


def _significance(arguments: Namespace, problem: Any, result: Any, ax: Any) -> None:
    calculator, (model, data) = _chosen(arguments, result), problem
    if isinstance(calculator, jl.Toys) and not calculator.importance:
        jl.plot.toys(jl.toy_statistics(model, data, arguments.mu, statistic="q0", calculator=calculator), ax)
    else:
        _profile(model, data, ax, 0.0)
    ax.set_title(f"Z {'>' if result.is_bound else '='} {float(result.z):.2f} ({result.calculator})")


def _draw(arguments: Namespace, problem: Any, result: Any, ax: Any) -> None:
    match arguments.command, getattr(arguments, "method", None):
        case "scan" | "export", _:
            _scan(arguments, result, ax)
        case "limit" | "interval", "bayes":
            options = {
                "calculator": calculator_of(arguments),
                "parameter": getattr(arguments, "parameter", None),
            }
            jl.plot.posterior(jl.posterior(*problem, prior=arguments.prior or "flat", **options), ax)
        case "limit", _:
            _cls_curve(arguments, problem, result, ax, [result.observed, *result.expected])
            if arguments.method != "cls" and np.isfinite(result.observed):
                ax.axvline(result.observed, color="tab:blue", label=f"{result.method} limit")
                finish(ax, "upper right")
        case "cls", _:
            _cls_curve(arguments, problem, result, ax, [1.75 * arguments.test_poi])
        case "interval", _:
            ends = _profile(with_interest(problem[0], arguments.parameter), problem[1], ax)
            ax.axvspan(*np.clip([result.lower, result.upper], *ends), alpha=0.2, linewidth=0)
        case "significance", _:
            _significance(arguments, problem, result, ax)
        case "yields", _:
            jl.plot.yields(result, ax, summary=arguments.summed)
        case "check", _ if getattr(result, "toys", None) is not None:
            jl.plot.toys(result, ax)
        case "check", _:
            getattr(jl.plot, _CHECKS.get(arguments.check, arguments.check))(result, ax)
        case "fit", _:
            jl.plot.correlations(result, ax)
        case "densities", _:
            jl.plot.densities(result, ax)
        case _:
            jl.plot.toys(result, ax)


def write(arguments: Namespace, problem: Any, result: Any) -> None:
    figure = Figure()
    _draw(arguments, problem, result, new_axes(figure))
    content = io.BytesIO()
    figure.savefig(content, format=_type_of(arguments.plot), dpi=150)
    write_bytes(arguments.plot, content.getvalue(), arguments.overwrite)
