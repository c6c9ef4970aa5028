"""The results of a scan, and their ways out into other tools."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlimits.batch import hepdata, storage
from jaxlimits.batch.fingerprints import is_same
from jaxlimits.batch.plane import contour_lines, plane_of
from jaxlimits.batch.records import (
    FORMAT,
    any_blinded,
    as_compared,
    calculators_of,
    levels_of,
    values_of,
    warnings_of,
)
from jaxlimits.batch.storage import Record
from jaxlimits.batch.theory import Theory, with_theory
from jaxlimits.calculators.auto import CHOSEN
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath
from jaxlimits.files.writing import write_text
from jaxlimits.results.display import Row, html_table, marked, table
from jaxlimits.results.exports import csv_text
from jaxlimits.results.result import Bands


def _with_bands(stem: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip([stem, *(f"{stem}_{band}" for band in Bands._fields)], rows, strict=True))


@dataclass(frozen=True, repr=False)
class ScanResult:
    """The limits and tests of the points of a scan. It prints as a table, and is no pytree.

    Attributes:
        points: A dict for each point, as in a line of the stored file: its `name` and `values`, the
            `limit` and the `hypotest` as dicts, and the `error` if it failed.

    Example:
        >>> result = jl.scan(lambda sigma: (jl.models.gaussian(sigma), 0.0), [0.4, 0.5, 0.6])
        >>> print(result.ok, result.contours()["observed"][0].round(2))
        True [[0.51]]
    """

    points: list[Record]

    @property
    def labels(self) -> list[str]:
        """The name of each value of a point, such as its masses."""
        return self.points[0]["labels"]

    @property
    def failed(self) -> dict[str, str]:
        """The cause, by the name of each point that failed."""
        return {point["name"]: point["error"] for point in self.points if point["error"] is not None}

    @property
    def ok(self) -> bool:
        """Whether no point failed."""
        return not self.failed

    @property
    def blinded(self) -> bool:
        """Whether any point is of a blinded workspace. What is called observed is then of expected counts."""
        return any_blinded(self.points)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The first failure, and each warning with the number of points that have it."""
        size, counts = len(self.points), Counter(w for point in self.points for w in warnings_of(point))
        notes = [f"At {count} of {size} points: {message}" for message, count in counts.items()]
        first = [
            f"{len(self.failed)} of {size} points failed. {quoted(n)}: {e}" for n, e in self.failed.items()
        ]
        if len({point["release"] for point in self.points}) > 1:
            notes.append("The points were computed by different releases of jaxlimits. Scan them all again.")
        return (*first[:1], *notes)

    def to_dict(self) -> dict[str, Any]:
        """The scan as plain Python values.

        Returns:
            `points`, `ok` and `warnings`, and `blinded` if that is true.
        """
        mark = {"blinded": True} if self.blinded else {}
        return {"points": self.points, "ok": self.ok, "warnings": list(self.warnings), **mark}

    def table(self) -> dict[str, np.ndarray]:
        """The results as columns, with a row for each point, as `pandas.DataFrame` takes them.

        Returns:
            `name`, a column for each label, `limit` and `cls` with their bands from `limit_minus2` to
            `cls_plus2`, `error` and `warnings`. Where they apply, also `limit_error`, `cls_error`,
            `limit_unconstrained` and `limit_threshold`. What failed is NaN. After `with_theory`, also
            `theory`, its relative errors `theory_up` and `theory_down`, and `cross_section_limit` with its
            bands. After `jl.best_expected`, also `region`. With `jl.Auto()`, also the `calculator` that it
            chose. A blinded scan has the column `blinded`.
        """
        limits, cls = levels_of(self.points)
        columns = _with_bands("limit", limits) | _with_bands("cls", cls)
        extras = {"limit_error": ("limit", "observed_error"), "cls_error": ("hypotest", "cls_error")}
        extras |= {f"limit_{key}": ("limit", key) for key in ("unconstrained", "threshold")}
        for name, (part, key) in extras.items():
            if any(key in (point[part] or {}) for point in self.points):
                columns[name] = np.array([(point[part] or {}).get(key) for point in self.points], float)
        if (theory := Theory.of(self.points)) is not None:
            if theory.cross_section is not None:
                columns |= _with_bands("cross_section_limit", limits * theory.reference)
                columns["theory"] = theory.cross_section
            columns |= {"theory_up": theory.up, "theory_down": theory.down}
        if self._is_automatic:
            columns["calculator"] = np.array(list(map(calculators_of, self.points)), object)
        if "region" in self.points[0]:
            columns["region"] = np.array([point["region"] for point in self.points], object)
        if self.blinded:
            columns["blinded"] = np.array([point.get("blinded", False) for point in self.points])
        columns["error"] = np.array([point["error"] or "" for point in self.points], object)
        columns["warnings"] = np.array([" ".join(warnings_of(point)) for point in self.points], object)
        head = {"name": np.array([point["name"] for point in self.points], object)}
        for label, column in values_of(self.points).items():
            while label in head | columns or label == "format_version":
                label = f"value_{label}"
            head[label] = column
        return head | columns

    def to_csv(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write `table()` with full precision. Text that a spreadsheet would run gets a leading `'`.

        Args:
            path: The file to write.
            overwrite: Whether a file that exists may be replaced.
        """
        columns = self.table() | {"format_version": np.ones(len(self.points), int)}
        rows = [list(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
        write_text(path, csv_text(rows), overwrite)

    def with_theory(
        self,
        cross_section: Any = None,
        error: Any = None,
        *,
        reference: Any = None,
        unit: str | None = None,
        along: str | None = None,
    ) -> "ScanResult":
        """The scan with a theory's prediction, which its table, contours, exports and plots then show.

        Each of the first three arguments is a number, a list with one for each point, a function of a point's
        values, a dict by the name or the values of each point, or a dict by mass. The last is interpolated in
        the logarithm, and not extrapolated.

        Args:
            cross_section: The predicted cross section. Or the path of a table with the mass, the cross
                section and perhaps its error. Without it, the limits stay on the signal strength.
            error: Its relative error, such as 0.1, or a tuple (up, down).
            reference: The cross section that the model's signal was normalised to. By default the predicted.
            unit: That of the cross sections, for labels. By default that of the table, or else "pb".
            along: The label that a table by mass goes by. By default the first.

        Returns:
            A new scan.
        """
        return ScanResult(with_theory(self.points, cross_section, error, reference, unit, along))

    def contours(
        self,
        axes: str | Sequence[str] | None = None,
        *,
        where: dict[str, Any] | None = None,
        smooth: bool = False,
        boundary: float | Callable[[float], float] | None = None,
    ) -> dict[str, list[np.ndarray]]:
        """The lines on which the scan's `mu`, or the cross section of its theory, is just excluded.

        Between the points they are linear in Φ⁻¹(1 − CLs). For another method than CLs, or with a theory,
        they are linear in the logarithm of the limit. They end where the points do.

        Args:
            axes: One or two labels. By default, those that vary among the points.
            where: Values of other labels, such as `{"m_n1": 60}`. Only the points that have them are used.
            smooth: Whether to give the lines of the figures, from a spline through the log of the limit.
            boundary: The kinematic boundary, as a mass difference x − y or as a function y(x). It makes the
                lines smooth, and closes them between the last points and itself.

        Returns:
            For "observed" and each band from "minus2" to "plus2", a list of lines, each of the shape
            [points, axes]. With one axis, each line is a single point. A theory's error adds "theory_minus1"
            and "theory_plus1": the observed lines with the cross section lowered and raised by it.
        """
        return contour_lines(self.points, plane_of(self.points, axes, where), smooth, boundary)

    def to_hepdata(
        self,
        folder: FilePath,
        axes: str | Sequence[str] | None = None,
        *,
        where: dict[str, Any] | None = None,
        overwrite: bool = False,
        smooth: bool = False,
        boundary: float | Callable[[float], float] | None = None,
    ) -> None:
        """Write a HEPData submission with the limits and CLs, and the contours if the points lie in a plane.

        Args:
            folder: The folder to write. It must be new or empty, unless `overwrite` is set.
            axes: As for `contours`.
            where: As for `contours`. The tables of limits and CLs still hold all points.
            overwrite: Whether to replace an earlier export. Its contours that no longer exist are removed.
            smooth: As for `contours`.
            boundary: As for `contours`.
        """
        try:
            plane = plane_of(self.points, axes, where)
            axes, lines = plane.labels, contour_lines(self.points, plane, smooth, boundary)
        except InputError:
            if any(option is not None for option in (axes, where, boundary)):
                raise
            axes, lines = [], {}
        tables = hepdata.point_tables(self.points)
        if len(axes) == 2:
            tables += hepdata.contour_tables(list(axes), lines, self.points)
        hepdata.write(folder, tables, overwrite, self.blinded)

    @property
    def _is_automatic(self) -> bool:
        return any(
            CHOSEN in str((point[key] or {}).get("calculator"))
            for point in self.points
            for key in ("limit", "hypotest")
        )

    def _rows(self) -> list[Row]:
        columns, theory = self.table(), Theory.of(self.points)
        shown = [("CLs", "cls"), ("expected", "cls_median"), ("limit", "limit"), ("expected", "limit_median")]
        if theory is not None and theory.cross_section is not None:
            shown += [
                (f"limit [{theory.unit}]", "cross_section_limit"),
                (f"theory [{theory.unit}]", "theory"),
            ]
        shown = [
            ("point", "name"),
            *shown,
            *[("region", "region")] * ("region" in self.points[0]),
            *[("calculator", "calculator")] * self._is_automatic,
            ("", "error"),
        ]
        cells = (
            [
                cell if isinstance(cell, str) else "" if np.isnan(cell) else f"{cell:.6g}"
                for cell in columns[key]
            ]
            for _, key in shown
        )
        return [tuple(title for title, _ in shown), *zip(*cells, strict=True)]

    @property
    def _title(self) -> str:
        settings = self.points[0]["settings"]
        title = f"CLs at mu = {settings['mu']:g}, and limits at {hepdata.level_of(settings)}"
        return marked(title, self.blinded)

    def _table(self) -> str:
        return f"{table([(self._title,)])}\n{table(self._rows())}"

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(table([(f"Warning: {message}",)]) for message in self.warnings)])

    def _repr_html_(self) -> str:
        return html_table(self._title, self._rows(), [f"Warning: {message}" for message in self.warnings])


def read_scan(path: FilePath) -> ScanResult:
    """Read the file of a scan, which may still be running.

    Args:
        path: The `output` of `jl.scan` or of the command `jaxlimits scan`.

    Returns:
        The points that have finished, in the order of their values.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/scan.jsonl"
        ...     _ = jl.scan(lambda sigma: (jl.models.gaussian(sigma), 0.0), [2, 1], output=path)
        ...     print(jl.read_scan(path).table()["limit"].round(2))
        [1.96 3.92]
    """
    points = storage.read(path, FORMAT)
    if len({point["name"] for point in points}) < len(points):
        raise InputError("the file holds a point twice.")
    compared = [as_compared(point, points[-1]["settings"]) for point in points]
    if not all(is_same(point[key], compared[0][key]) for point in compared for key in ("settings", "labels")):
        raise InputError("the file mixes scans with different settings or labels.")
    return ScanResult(
        sorted(points, key=lambda p: ([(isinstance(value, str), value) for value in p["values"]], p["name"]))
    )
