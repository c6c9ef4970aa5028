"""The results of a scan, and their ways out into other tools."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np

from jaxlimits.batch import hepdata, storage
from jaxlimits.batch.contours import zero_lines
from jaxlimits.batch.fingerprints import is_same
from jaxlimits.batch.storage import Record
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import FilePath
from jaxlimits.likelihood.failure import warn
from jaxlimits.planning import p_to_z
from jaxlimits.results.display import Row, html_table, table
from jaxlimits.results.exports import csv_text
from jaxlimits.results.result import Bands

_Five = msgspec.Meta(min_length=5, max_length=5)
_Level = Annotated[float, msgspec.Meta(ge=0)]


class _Limit(msgspec.Struct):
    observed: float | None
    expected: Annotated[list[float | None], _Five]
    empty: bool
    method: str
    warnings: list[str]
    observed_error: float | None = None
    unconstrained: float | None = None
    threshold: float | None = None


class _Test(msgspec.Struct):
    cls: _Level | None
    expected: Annotated[list[_Level | None], _Five]
    warnings: list[str]
    cls_error: float | None = None


class _Named(msgspec.Struct):
    name: str


class _Settings(msgspec.Struct):
    cl: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    mu: float
    method: _Named


class _Line(msgspec.Struct):
    name: str
    values: list[float | bool | str]
    labels: list[str]
    limit: _Limit | None
    hypotest: _Test | None
    error: str | None
    inputs: Any
    settings: _Settings

    def __post_init__(self) -> None:
        if len(self.values) != len(self.labels) or (
            self.error is None and None in (self.limit, self.hypotest)
        ):
            raise ValueError("its fields do not go together")


FORMAT = storage.Format("jaxlimits-scan", 1, _Line)
CURVES = ("observed", *Bands._fields)


def _curves(found: Record | None, key: str) -> list[float]:
    """JSON has null for a limit that is infinite."""
    if found is None:
        return [np.nan] * 6
    values = [found[key], *found["expected"]]
    if key == "cls":
        return [np.nan if value is None else value for value in values]
    return [
        (-np.inf if found["empty"] and not i else np.inf) if v is None else v for i, v in enumerate(values)
    ]


def _warnings(point: Record) -> list[str]:
    return list(
        dict.fromkeys(w for key in ("limit", "hypotest") if point[key] for w in point[key]["warnings"])
    )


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
    def warnings(self) -> tuple[str, ...]:
        """The first failure, and each warning with the number of points that have it."""
        size, counts = len(self.points), Counter(w for point in self.points for w in _warnings(point))
        notes = [f"At {count} of {size} points: {message}" for message, count in counts.items()]
        first = [
            f"{len(self.failed)} of {size} points failed. {quoted(n)}: {e}" for n, e in self.failed.items()
        ]
        return (*first[:1], *notes)

    def to_dict(self) -> dict[str, Any]:
        """The scan as plain Python values.

        Returns:
            `points`, `ok` and `warnings`.
        """
        return {"points": self.points, "ok": self.ok, "warnings": list(self.warnings)}

    def _values(self) -> dict[str, np.ndarray]:
        columns = zip(*(point["values"] for point in self.points), strict=True)
        return {
            label: np.array(column, object if str in map(type, column) else float)
            for label, column in zip(self.labels, columns, strict=True)
        }

    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """[6, points] each: the limits and CLs of `CURVES`."""
        limits = np.array([_curves(point["limit"], "observed") for point in self.points], float)
        return limits.T, np.array([_curves(point["hypotest"], "cls") for point in self.points], float).T

    def table(self) -> dict[str, np.ndarray]:
        """The results as columns, with a row for each point, as `pandas.DataFrame` takes them.

        Returns:
            `name`, a column for each label, `limit` and `cls` with their bands from `limit_minus2` to
            `cls_plus2`, `error` and `warnings`. Where they apply, also `limit_error`, `cls_error`,
            `limit_unconstrained` and `limit_threshold`. What failed is NaN.
        """
        columns: dict[str, np.ndarray] = {}
        for stem, rows in zip(("limit", "cls"), self._levels(), strict=True):
            columns |= {stem: rows[0]} | {
                f"{stem}_{b}": row for b, row in zip(Bands._fields, rows[1:], strict=True)
            }
        extras = {"limit_error": ("limit", "observed_error"), "cls_error": ("hypotest", "cls_error")}
        extras |= {f"limit_{key}": ("limit", key) for key in ("unconstrained", "threshold")}
        for name, (part, key) in extras.items():
            if any(key in (point[part] or {}) for point in self.points):
                columns[name] = np.array([(point[part] or {}).get(key) for point in self.points], float)
        columns["error"] = np.array([point["error"] or "" for point in self.points], object)
        columns["warnings"] = np.array([" ".join(_warnings(point)) for point in self.points], object)
        head = {"name": np.array([point["name"] for point in self.points], object)}
        for label, column in self._values().items():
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
        storage.write_text(path, csv_text(rows), overwrite)

    def _plane(self, axes: Any, where: dict[str, Any] | None) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The labels that vary, which points are kept, and their coordinates."""
        values, kept = self._values(), np.ones(len(self.points), bool)
        axes = [axes] if isinstance(axes, str) else axes
        for label in [*(axes or ()), *(where or {})]:
            if label not in values:
                raise InputError(f"the points have no label {quoted(label)}. {suggestion(label, values)}")
        for label, value in (where or {}).items():
            kept &= values[label] == value
        if not kept.any():
            raise InputError("no point has the values that are asked for.")
        axes = list(axes or (label for label, column in values.items() if len(set(column[kept])) > 1))
        if len(axes) not in (1, 2) or any(values[label].dtype == object for label in axes):
            listed = ", ".join(map(quoted, axes)) or "none"
            raise InputError(
                f"this needs one or two numbers that vary, but the points vary in: {listed}. "
                "Choose the axes, or the values to hold."
            )
        places = np.stack([values[label][kept] for label in axes], axis=1)
        if len(np.unique(places, axis=0)) < len(places):
            raise InputError("several points lie at one place on these axes. Choose the values to hold.")
        return axes, kept, places

    def _exclusion(self, axes: Any, where: dict[str, Any] | None) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The labels, the places, and for each of `CURVES` a height that is positive where it excludes."""
        (labels, kept, places), settings = self._plane(axes, where), self.points[0]["settings"]
        limits, cls = self._levels()
        if settings["method"]["name"] == "CLs":
            heights = np.asarray(p_to_z(np.clip(np.nan_to_num(cls, nan=0.5), 1e-300, 1 - 1e-15)))
            heights = np.where(np.isnan(cls), np.nan, heights - float(p_to_z(1 - settings["cl"])))
        else:
            heights = -np.log(np.clip(limits / max(settings["mu"], 1e-300), 1e-3, 1e3))
        heights = heights[:, kept]
        if lost := int(np.isnan(heights[0]).sum()):
            warn(f"The contours leave out {lost} of {kept.sum()} points, which failed.")
        return labels, places, heights

    def contours(
        self, axes: str | Sequence[str] | None = None, *, where: dict[str, Any] | None = None
    ) -> dict[str, list[np.ndarray]]:
        """The lines on which the scan's `mu` is just excluded.

        Between the points they are linear in Φ⁻¹(1 − CLs), or for another method than CLs in the logarithm
        of the limit. They end where the points do.

        Args:
            axes: One or two labels. By default, those that vary among the points.
            where: Values of other labels, such as `{"m_n1": 60}`. Only the points that have them are used.

        Returns:
            For "observed" and each band from "minus2" to "plus2", a list of lines, each of the shape
            [points, axes]. With one axis, each line is a single point.
        """
        _, places, heights = self._exclusion(axes, where)
        return {name: zero_lines(places, height) for name, height in zip(CURVES, heights, strict=True)}

    def to_hepdata(
        self,
        folder: FilePath,
        axes: str | Sequence[str] | None = None,
        *,
        where: dict[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a HEPData submission with the limits and CLs, and the contours if the points lie in a plane.

        Args:
            folder: The folder to write. It must be new or empty, unless `overwrite` is set.
            axes: As for `contours`.
            where: As for `contours`. The tables of limits and CLs still hold all points.
            overwrite: Whether to replace an earlier export. Its contours that no longer exist are removed.
        """
        try:
            axes, lines = self._plane(axes, where)[0], self.contours(axes, where=where)
        except InputError:
            if axes is not None or where is not None:
                raise
            axes, lines = [], {}
        tables = hepdata.point_tables(self.points, self._values(), CURVES, *self._levels())
        if len(axes) == 2:
            tables += hepdata.contour_tables(axes, lines, self.points[0]["settings"])
        hepdata.write(folder, tables, overwrite)

    def _rows(self) -> list[Row]:
        (limits, cls), rows = self._levels(), [("point", "CLs", "expected", "limit", "expected", "")]
        for point, *numbers in zip(self.points, cls[0], cls[3], limits[0], limits[3], strict=True):
            cells = ("" if np.isnan(number) else f"{number:.6g}" for number in numbers)
            rows.append((point["name"], *cells, point["error"] or ""))  # type: ignore[arg-type]
        return list(rows)

    @property
    def _title(self) -> str:
        settings = self.points[0]["settings"]
        return f"CLs at mu = {settings['mu']:g}, and limits at {hepdata.level_of(settings)}"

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
    if not all(is_same(point[key], points[0][key]) for point in points for key in ("settings", "labels")):
        raise InputError("the file mixes scans with different settings or labels.")
    return ScanResult(
        sorted(points, key=lambda p: ([(isinstance(value, str), value) for value in p["values"]], p["name"]))
    )
