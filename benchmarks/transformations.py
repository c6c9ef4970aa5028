"""Time jit, grad and vmap beside a plain program with the same result, one_call_site.py.

Each row is a fresh process with no cache of compiled programs. Times are CPU seconds.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from harness import CASES, ROOT, Run, print_row, process

CALLS = ("upper_limit", "hypotest", "significance", "interval", "densities", "1Lbb")
PARTS = (*CALLS, "parameters", "models")
MEASURES = {"jit": "jit(value_and_grad)", "grad": "grad; the second call", "vmap": "jit(vmap), 8 data sets"}
# Relative. A slope is compared with a central difference.
TOLERANCES = {"value": 1e-6, "values": 1e-6, "gradient": 1e-6, "slope": 1e-3}


def measured(*arguments: Any) -> Run:
    with tempfile.TemporaryDirectory() as cache:
        return process([ROOT / "benchmarks" / "transformed.py", *arguments], Path(cache))


def difference(found: Any, expected: Any) -> float:
    """Infinite for NaN."""
    gap = np.max(np.abs(np.subtract(found, expected))) / np.max(np.abs(expected))
    return float(np.nan_to_num(gap, nan=np.inf, posinf=np.inf))


def report(label: str, run: Run, baseline: Run, expected: dict[str, Any]) -> bool:
    """Prints the times as multiples of the baseline's too. Tells whether the numbers are those expected."""
    found, keys = run.answer, TOLERANCES.keys() & run.answer.keys() & expected.keys()
    gaps = {key: difference(found[key], expected[key]) for key in keys}
    times = [
        f"{t:.3g}" for key in ("first", "later") for t in (found[key], found[key] / baseline.answer[key])
    ]
    print_row(label, *times, f"{run.megabytes:.0f}", f"{max(gaps.values()):.1e}" if gaps else "")
    return all(gap < TOLERANCES[key] for key, gap in gaps.items())


def print_head(title: str, baseline: str) -> None:
    print()
    print_row(title, "first", f"× {baseline}", "later", f"× {baseline}", "peak MB", "difference")


def compare_call(call: str, measures: Sequence[str], baseline: Run) -> bool:
    """The small model's limit is checked against the baseline, and all else against the plain call."""
    print_head(call, "baseline")
    with tempfile.TemporaryDirectory() as folder:
        subject = [
            call,
            *(case.write_patched(Path(folder) / "w.json") for case in CASES if case.name == call),
        ]
        plain, known = measured("plain", *subject), baseline.answer if call == "upper_limit" else {}
        agreed = report("plain call", plain, baseline, known)
        for measure in measures:
            agreed &= report(MEASURES[measure], measured(measure, *subject), baseline, plain.answer | known)
    return agreed


def compare_parameters() -> bool:
    print_head("a limit with 500 priors", "array")
    array = measured("parameters", "array")
    report("in one array", array, array, {})
    return report("each with its name", measured("parameters", "named"), array, array.answer)


def compare_models(count: int, baseline: Run) -> bool:
    found = measured("models", str(count)).answer
    print()
    print_row(f"{count} models that differ in a float", "seconds", "compiled", "peak MB", "difference")
    gaps = []
    for label, part in {"the first": slice(1), "the second": slice(1, 2), "the rest": slice(2, None)}.items():
        seconds, compilations, peaks = (found[key][part] for key in ("seconds", "compilations", "megabytes"))
        gaps.append(difference(found["values"][part], baseline.answer["value"]))
        print_row(label, f"{sum(seconds):.3g}", str(sum(compilations)), f"{peaks[-1]:.0f}", f"{gaps[-1]:.1e}")
    growth = (peaks[-1] - found["megabytes"][1]) / len(peaks)
    print_row("each of the rest", f"{statistics.median(seconds):.3g}", "", f"{growth:+.2f}")
    return max(gaps) < TOLERANCES["values"]


def compare_transformations(
    parts: Sequence[str] = PARTS, measures: Sequence[str] = tuple(MEASURES), models: int = 300
) -> bool:
    if "1Lbb" in parts and not CASES[-1].background.exists():
        sys.exit("1Lbb is missing. Set JAXLIMITS_DATA to the folder of published likelihoods.")
    baseline, agreed = measured("jit", "baseline"), True
    print_head("baseline, CPU seconds", "baseline")
    report(MEASURES["jit"], baseline, baseline, {})
    for part in parts:
        if part in CALLS:
            agreed &= compare_call(part, measures, baseline)
        else:
            agreed &= compare_parameters() if part == "parameters" else compare_models(models, baseline)
    return agreed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--measure", nargs="+", choices=MEASURES, default=list(MEASURES), help="default: all")
    parser.add_argument("--models", type=int, default=300, help="the length of the loop (default: 300)")
    options = parser.parse_args()
    if options.models < 3:
        parser.error("--models must be at least 3")
    sys.stdout.reconfigure(line_buffering=True)
    if not compare_transformations(options.only, options.measure, options.models):
        sys.exit("The numbers disagree.")


if __name__ == "__main__":
    main()
