"""Where the error of the parameter of interest comes from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.checks.fitted import Fitted, constrained_coordinates
from jaxlimits.checks.refits import ONE_SIGMA, holding
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath
from jaxlimits.files.writing import write_text
from jaxlimits.intervals.interval import interval
from jaxlimits.methods import Wilks
from jaxlimits.model.binding import bind, nuisance_coordinates
from jaxlimits.model.failure import Failure, conclude, warning_if, without_warnings
from jaxlimits.model.model import Model
from jaxlimits.model.selection import as_names, matching_parameters
from jaxlimits.results.display import Row, columns, marked, text
from jaxlimits.results.exports import latex_table, latex_text, with_decimals
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, safe_sqrt


@result_class
class Errors:
    """The Hessian's `error`, and the distances `up` and `down` at which the profile −2 ln λ is 1."""

    error: Array
    up: Array
    down: Array


class _Line(NamedTuple):
    label: str
    error: Array
    up: Array
    down: Array


@result_class
class BreakdownResult(Result):
    """The result of `jl.breakdown`. No error is negative, and one that a bound cuts off is NaN.

    Attributes:
        value: The best fit of the parameter of interest.
        total: Its `error` from the Hessian, and `up` and `down` from the profile likelihood.
        statistical: The same three, with all constrained parameters held. Free factors still float.
        systematic: What that takes from `total`, in quadrature.
        error: For each of `names`, what holding that group takes from `total.error`, in quadrature.
        up: The same for `total.up`.
        down: The same for `total.down`.
        names: The groups.
        parameter: The name of the parameter of interest.
    """

    value: Array
    total: Errors
    statistical: Errors
    systematic: Errors
    error: Array
    up: Array
    down: Array
    names: tuple[str, ...] = static()
    parameter: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Errors of {self.parameter}, which is {text(self.value)}"

    def _blocks(self) -> tuple[list[_Line], list[_Line]]:
        wholes = {"total": self.total, "statistics of the data": self.statistical}
        wholes |= {"all systematics": self.systematic}
        groups = zip(self.names, *(np.asarray(a).T for a in (self.error, self.up, self.down)), strict=True)
        return [_Line(label, **vars(own)) for label, own in wholes.items()], [_Line(*own) for own in groups]

    def _rows(self) -> list[Row]:
        rows: list[Row] = []
        for head, lines in zip(("source", "group"), self._blocks(), strict=True):
            if lines:
                labels, *numbers = zip(*lines, strict=True)
                values = (np.array(own).T for own in numbers)
                rows += columns((head, "error", "up", "down"), labels, *values, spec=".3g")
        return rows

    def to_latex(self, path: FilePath | None = None, *, overwrite: bool = False) -> str:
        """The table of a paper, with the errors from the profile likelihood.

        Args:
            path: A file to write it to.
            overwrite: Whether a file that exists may be replaced.

        Returns:
            A `tabular` that needs no package.
        """

        def cell(sign: str, size: Array) -> str:
            digits = with_decimals(float(size), float(self.total.error) / 3)[0]
            return f"${sign}{digits}$" if np.isfinite(size) else "--"

        wholes, groups = (
            [[latex_text(line.label), cell("+", line.up), cell("-", line.down)] for line in lines]
            for lines in self._blocks()
        )
        head = marked(f"Error of {latex_text(self.parameter)}", self.blinded)
        source = latex_table([[head, "up", "down"]], groups, wholes[::-1])
        if path is not None:
            write_text(path, source, overwrite)
        return source


def _masks(model: Model, groups: Any, is_nuisance: np.ndarray) -> dict[str, np.ndarray]:
    layout, stated = model.parameter_layout, model.parameter_groups
    if groups is None:
        members = stated or {name: [name] for name in layout.names}
        masks = {key: layout.mask(layout.coordinates(own)) & is_nuisance for key, own in members.items()}
        return {key: mask for key, mask in masks.items() if mask.any()}
    if not isinstance(groups, Mapping):
        groups = {pattern: pattern for pattern in as_names(groups, "groups")}
    masks = {}
    for key, patterns in groups.items():
        given = as_names(patterns, f"the group {quoted(key)}")
        names = [name for pattern in given for name in matching_parameters(layout, stated, pattern)]
        masks[str(key)] = layout.mask([at for name in names for at in layout.locate(name).flat]) & is_nuisance
        if not masks[str(key)].any():
            raise InputError(f"the group {quoted(key)} holds no free nuisance parameter.")
    return masks


def breakdown(model: Model, data: Any, groups: Any = None) -> BreakdownResult:
    """The error of the parameter of interest by group, and statistical against systematic.

    A group is held at its best fit, and the error that is left is taken from the total in quadrature. The
    groups do not add up to the total where the fit correlates them.

    Args:
        model: A model with one parameter of interest.
        data: The observed data.
        groups: For each label, its names, wildcards or groups; or a list of those, which are one group each.
            By default the groups of the model, or else each parameter by itself.

    Returns:
        A `BreakdownResult`.

    Example:
        >>> parameters = {"m": jl.Parameter(0.0), "shift": jl.Parameter(0.0, prior=jl.Normal(0.0, 4.0))}
        >>> def measurement(p):
        ...     return jl.Normal(p["m"] + p["shift"], 3.0)
        >>> result = jl.breakdown(jl.Model.from_distributions(measurement, parameters, "m"), 10.0)
        >>> print(f"{result.statistical.error:.2f} {result.systematic.error:.2f} {result.total.error:.2f}")
        3.00 4.00 5.00
    """
    problem, names = bind(model, data)
    box = problem.box
    poi = problem.poi
    is_nuisance = names.layout.mask(nuisance_coordinates(model, problem))
    masks = _masks(model, groups, is_nuisance)
    fitted = Fitted.of(model, problem)
    x, failure, rows = fitted.x, fitted.failure, []
    for mask in (names.layout.mask([]), is_nuisance & constrained_coordinates(model), *masks.values()):
        held = holding(model, mask, x)
        # The search for the edges must begin in the valley of the best fit.
        held.parameter_roles = held.parameter_roles._replace(init=x)
        with without_warnings():
            found = interval(held, data, ONE_SIGMA, method=Wilks())
        error = fitted.covariance(mask)[0].errors[poi]
        up = xp.where(found.upper < box.upper[poi], found.upper - x[poi], np.nan)
        down = xp.where(found.lower > box.lower[poi], x[poi] - found.lower, np.nan)
        rows.append(xp.stack([error, up, down]))
        failure = failure.then(Failure(found.status, fitted.found.x, np.int32(0)))
    table = xp.stack(rows)
    with np.errstate(invalid="ignore"):
        parts = safe_sqrt(table[0] ** 2 - table[1:] ** 2)

    def errors(row: Array) -> Errors:
        return Errors(error=row[0], up=row[1], down=row[2])

    result = BreakdownResult(
        value=x[poi],
        total=errors(table[0]),
        statistical=errors(table[1]),
        systematic=errors(parts[0]),
        **vars(errors(parts[1:].T)),
        names=tuple(masks),
        parameter=names.layout.label(int(poi)),
        status=fitted.found.status,
        _warning_codes=warning_if(xp.isinf(table[0, 0]), WarningCode.UNDETERMINED)
        | warning_if(xp.any(xp.isnan(table[0])), WarningCode.POI_AT_BOUND),
    )
    return conclude(result, failure, problem, names)
