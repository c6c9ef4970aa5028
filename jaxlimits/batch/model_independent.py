"""Limits on the events of any new process in a signal region, as ATLAS's searches tabulate them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlimits.batch.records import any_blinded
from jaxlimits.binned.channels import Sample
from jaxlimits.binned.declarations import Declaration
from jaxlimits.binned.edits.editing import changed, channel_names, interest_of
from jaxlimits.binned.edits.summing import with_channel_summed
from jaxlimits.binned.modifiers import Factor
from jaxlimits.binned.workspace import Workspace
from jaxlimits.calculators.auto import as_chosen
from jaxlimits.calculators.base import Calculator
from jaxlimits.errors import ComputationError, InputError, quoted
from jaxlimits.files.text import FilePath
from jaxlimits.files.writing import write_text
from jaxlimits.limits.hypotest import hypotest
from jaxlimits.limits.significance import significance
from jaxlimits.limits.upper_limit import upper_limit
from jaxlimits.model.failure import issue_warnings, without_warnings
from jaxlimits.model.inputs import require, scalar
from jaxlimits.model.model import Model, poi_names
from jaxlimits.model.selection import matching
from jaxlimits.results.display import Row, html_table, marked, percent, table
from jaxlimits.results.exports import csv_text, latex_table, latex_text
from jaxlimits.results.result import Bands
from jaxlimits.tracing.shortcuts import refuse_tracing


def _scientific(number: float, digits: int) -> str:
    """For LaTeX's math mode."""
    mantissa, _, power = f"{number:#.{digits}g}".partition("e")
    return mantissa.rstrip(".").replace("inf", r"\infty") + (rf" \times 10^{{{int(power)}}}" if power else "")


@dataclass(frozen=True, repr=False)
class ModelIndependentResult:
    """The result of `jl.model_independent`. It prints as a table, and is no pytree.

    Attributes:
        regions: A dict for each signal region, with the columns of `table()` and its `warnings`.
        cl: The confidence level.
        luminosity: In fb⁻¹, or None.
        calculator: A few words on how it was computed.
    """

    regions: list[dict[str, Any]]
    cl: float
    luminosity: float | None
    calculator: str

    @property
    def blinded(self) -> bool:
        """Whether expected counts stand in for the data of any region that was fitted."""
        return any_blinded(self.regions)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each warning, with the regions that have it."""
        found: dict[str, list[str]] = {}
        for row in self.regions:
            for message in row["warnings"]:
                found.setdefault(message, []).append(quoted(row["region"]))
        return tuple(f"In {', '.join(names)}: {message}" for message, names in found.items())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values.

        Returns:
            The attributes, with `ok` and `warnings`. `blinded` is there only if it is true.
        """
        mark = {"blinded": True} if self.blinded else {}
        return vars(self) | mark | {"ok": True, "warnings": list(self.warnings)}

    def table(self) -> dict[str, np.ndarray]:
        """Columns as `pandas.DataFrame` takes them, with a row for each region.

        Returns:
            `region`; its `observed` events, which are NaN if it is blinded; the limit `s95` on the signal
            events, with its expected bands from `s95_minus2` to `s95_plus2`; with a luminosity, the limit
            `visible_cross_section` in fb; `clb` at the limit; and `p0` with its `z`. Where toys were too few
            to measure `p0`, it is an upper bound, and `p0_is_bound` says so. A blinded table has the column
            `blinded`, which says for each row whether its region or a control region is.
        """
        keys = (key for key in self.regions[0] if key != "warnings")
        return {
            key: np.array([row[key] for row in self.regions], object if key == "region" else None)
            for key in keys
        }

    def to_csv(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write `table()` with full precision. Text that a spreadsheet would run gets a leading `'`.

        Args:
            path: The file to write.
            overwrite: Whether a file that exists may be replaced.
        """
        columns = self.table()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_text(path, csv_text([list(columns), *rows]), overwrite)

    def to_latex(self, path: FilePath | None = None, *, overwrite: bool = False) -> str:
        """The table of a paper.

        Args:
            path: A file to write it to.
            overwrite: Whether a file that exists may be replaced.

        Returns:
            LaTeX that needs no package.
        """
        level, rows = percent(self.cl)[:-1], []
        head = [rf"$\sigma_\mathrm{{vis}}^{{{level}}}$ [fb]"] * (self.luminosity is not None)
        kinds = ("pseudo" if self.blinded else "obs", "exp")
        head += [rf"$S_\mathrm{{{kind}}}^{{{level}}}$" for kind in kinds] + [
            r"CL$_b$",
            "$p_0$ ($Z$)",
        ]
        for row in self.regions:
            median, below, above = (row[f"s95_{band}"] for band in ("median", "minus1", "plus1"))
            cells = [_scientific(row["visible_cross_section"], 2)] if self.luminosity is not None else []
            cells += [
                f"{row['s95']:.1f}",
                f"{median:.1f}^{{+{above - median:.1f}}}_{{-{median - below:.1f}}}",
            ]
            less, more = ("< ", "> ") if row["p0_is_bound"] else ("", "")
            cells += [f"{row['clb']:.2f}", rf"{less}{_scientific(row['p0'], 2)}\ ({more}{row['z']:.2f})"]
            label = marked(row["region"], row.get("blinded", False))
            rows.append([latex_text(label), *(f"${cell}$" for cell in cells)])
        text = latex_table([["Signal region", *head]], rows)
        if path is not None:
            write_text(path, text, overwrite)
        return text

    def _rows(self) -> list[Row]:
        name, has_luminosity = f"S{percent(self.cl)[:-1]}", self.luminosity is not None
        rows = [("region", "events", *["visible [fb]"] * has_luminosity, name, "expected", "CLb", "p0", "Z")]
        for row in self.regions:
            median, below, above = (row[f"s95_{band}"] for band in ("median", "minus1", "plus1"))
            cells = ["blinded" if np.isnan(row["observed"]) else f"{row['observed']:g}"]
            cells += [f"{row['visible_cross_section']:.3g}"] if has_luminosity else []
            cells += [f"{row['s95']:.1f}", f"{median:.1f} +{above - median:.1f} -{median - below:.1f}"]
            less, more = ("< ", "> ") if row["p0_is_bound"] else ("", "")
            rows.append(
                (
                    row["region"],
                    *cells,
                    f"{row['clb']:.2f}",
                    f"{less}{row['p0']:.2g}",
                    f"{more}{row['z']:.2f}",
                )
            )
        return rows

    @property
    def _title(self) -> str:
        title = f"Model-independent limits at {percent(self.cl)} CL (CLs; {self.calculator})"
        return marked(title, self.blinded)

    def _table(self) -> str:
        return f"{table([(self._title,)])}\n{table(self._rows())}"

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(table([(f"Warning: {message}",)]) for message in self.warnings)])

    def _repr_html_(self) -> str:
        return html_table(self._title, self._rows(), [f"Warning: {message}" for message in self.warnings])


def _without_signal(workspace: Workspace) -> Workspace:
    """Its samples go, since they may share a statistical error. Failing that, it is held at zero."""
    factors = [Factor(name) for name in poi_names(workspace.poi)]
    is_signal: dict[str, bool] = {}
    for sample in (sample for channel in workspace.channels for sample in channel.samples):
        is_scaled = any(
            isinstance(m, Factor) and m[:2] == own[:2] for m in sample.modifiers for own in factors
        )
        is_signal[sample.name] = is_signal.get(sample.name, True) and is_scaled
    if all(any(not is_signal[sample.name] for sample in channel.samples) for channel in workspace.channels):
        workspace = workspace.drop(samples=[name for name in is_signal if is_signal[name]])
    interest = zip(poi_names(workspace.poi), interest_of(workspace), strict=True)
    left = [name for name, whole in interest if whole in workspace.used_parameters]
    return workspace.fix(dict.fromkeys(left, 0.0)) if left else workspace


def _with_free_events(workspace: Workspace, region: str, control: list[str]) -> tuple[Model, Any]:
    """The control regions and this one, whose only signal is a free number of events."""
    part = with_channel_summed(_without_signal(workspace.select(channels=[*control, region])), region)
    (channel,), name = (c for c in part.channels if c.name == region), "signal_events"
    while name in {declared.name for declared in part.parameters} | {
        sample.name for sample in channel.samples
    }:
        name += "_"
    signal = Sample(name, np.ones(1), (Factor(name),))
    channels = tuple(
        replace(c, samples=(*c.samples, signal)) if c.name == region else c for c in part.channels
    )
    made = changed(
        part, channels=channels, parameters=(*part.parameters, Declaration(name, "normalisation")), poi=name
    )
    return made.model()


def _row(workspace: Workspace, region: str, control: list[str], cl: float, calculator: Any) -> dict[str, Any]:
    model, data = _with_free_events(workspace, region, control)
    (channel,) = (channel for channel in workspace.channels if channel.name == region)
    limit = upper_limit(model, data, cl, calculator=calculator)
    calculator = as_chosen(calculator, limit)
    test = hypotest(model, data, limit.observed, calculator=calculator)
    excess = significance(model, data, mu=limit.observed, calculator=calculator)
    is_deficit = bool(excess.p_value >= 0.5)
    return {
        "region": region,
        "observed": np.nan if channel.is_blinded else float(np.sum(channel.observed)),
        "s95": float(limit.observed),
        **{f"s95_{band}": float(value) for band, value in zip(Bands._fields, limit.expected, strict=True)},
        "clb": float(test.clb),
        "p0": 0.5 if is_deficit else float(excess.p_value),
        "z": 0.0 if is_deficit else float(excess.z),
        "p0_is_bound": bool(excess.is_bound),
        "warnings": list(dict.fromkeys((*limit.warnings, *test.warnings, *excess.warnings))),
        "calculator": limit.calculator,
        "blinded": limit.blinded,
    }


def model_independent(
    workspace: Workspace,
    regions: str | Iterable[str],
    *,
    control: str | Iterable[str] | None = None,
    luminosity: float | None = None,
    cl: float = 0.95,
    calculator: Calculator | None = None,
) -> ModelIndependentResult:
    """For each signal region, the CLs limit on the events of any new process, with CL_b and p₀.

    Each region is fitted alone with the control regions, as one bin with the sum of its own. The new events
    have no systematic error, and none fall in a control region. A signal that the workspace has is left
    out. CL_b is that of the test at the limit, and p₀ is capped at 0.5. Baak et al., "HistFitter software
    framework for statistical data analysis", Eur. Phys. J. C 75 (2015) 153.

    Args:
        workspace: The analysis, with or without a signal.
        regions: The names of the signal regions, or wildcards.
        control: Those of the control regions. By default all channels that are not among `regions`, so give
            it if there are further signal or validation regions.
        luminosity: In fb⁻¹. It adds the limit on the visible cross section, in fb.
        cl: The confidence level.
        calculator: By default `jl.Auto()`, which chooses for each region.

    Returns:
        A table with a row for each region, which also goes to CSV and LaTeX.

    Example:
        >>> workspace = jl.Workspace({"SR": {"top": [100.0]}}, {"SR": [110]}, signal=None)
        >>> result = jl.model_independent(workspace, "SR", luminosity=139.0)
        >>> print(result.table()["s95"].round(1), result.table()["visible_cross_section"].round(2))
        [29.2] [0.21]
    """
    refuse_tracing("a model-independent table cannot be traced. Use jl.upper_limit on a model instead.")
    if not isinstance(workspace, Workspace):
        raise InputError(
            f"this takes a jl.Workspace, as jl.Workspace.read gives it, not a {type(workspace).__name__}."
        )
    names, cl = channel_names(workspace), float(scalar(cl, "cl"))
    if not (chosen := matching(regions, names, "channel")):
        raise InputError("name at least one signal region.")
    others = (
        [name for name in names if name not in chosen]
        if control is None
        else matching(control, names, "channel")
    )
    if both := [name for name in others if name in chosen]:
        raise InputError(f"{quoted(both[0])} cannot be both a signal region and a control region.")
    if luminosity is not None:
        luminosity = float(scalar(luminosity, "luminosity"))
        require(np.bool_(0 < luminosity < np.inf), "luminosity must be positive, in inverse femtobarns.")
    rows, descriptions = [], dict[str, list[str]]()
    for region in chosen:
        try:
            with without_warnings():
                row = _row(workspace, region, others, cl, calculator)
        except ComputationError as error:
            raise ComputationError(f"the region {quoted(region)}: {error}") from None
        descriptions.setdefault(row.pop("calculator"), []).append(region)
        rows.append(row | ({} if luminosity is None else {"visible_cross_section": row["s95"] / luminosity}))
    description = "; ".join(
        text if len(descriptions) == 1 else f"{', '.join(names)}: {text}"
        for text, names in descriptions.items()
    )
    if not any_blinded(rows):
        for row in rows:
            del row["blinded"]
    result = ModelIndependentResult(rows, cl, luminosity, description)
    issue_warnings(result.warnings)
    return result
