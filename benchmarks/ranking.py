"""The ranking of the ATLAS tt̄ likelihood by refits, as a whole command, against cabinetry.

cabinetry is stopped after --cap seconds of refits, and its time is extrapolated to all of them.
Run: python benchmarks/ranking.py
"""

import argparse
import json
import logging
import statistics
import sys
import tempfile
import time
from contextlib import redirect_stdout, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from harness import DATA, median, print_row, process, read

WORKSPACE = DATA / "atlas-ttbar" / "workspace.json.gz"
# cabinetry's first two refits of a parameter. The others rest on Minuit's errors, which are unreliable here.
COMPARED = ("prefit_up", "prefit_down")
# Of the largest impact. Minuit stops within about 0.01σ of a minimum.
AGREEMENT = 0.05


class Progress(logging.Handler):
    """cabinetry logs each parameter and each refit. This notes them, and ends the ranking at the cap."""

    def __init__(self, cap: float) -> None:
        super().__init__()
        self.impacts: dict[str, list[float | None]] = {}
        self.cap, self.times = cap, [time.perf_counter()]

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message.startswith("calculating impact of "):
            if self.times[-1] - self.times[0] > self.cap:
                raise TimeoutError
            self.own = self.impacts[message.removeprefix("calculating impact of ").rpartition(" on ")[0]] = []
        elif message.endswith("skipping fit"):
            self.own.append(None)
        elif message.startswith("POI is "):
            self.own.append(float(message.split()[-1]))
            self.times.append(time.perf_counter())


def with_cabinetry(backend: str, cap: float) -> dict[str, Any]:
    import cabinetry
    import pyhf

    pyhf.set_backend(backend, precision="64b")
    model, data = cabinetry.model_utils.model_and_data(read(WORKSPACE))
    # This is the default with NumPy. With JAX the default is 0, at which the fit fails.
    best = cabinetry.fit.fit(model, data, strategy=1)
    logger = logging.getLogger("cabinetry.fit")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(progress := Progress(cap))
    with suppress(TimeoutError):
        cabinetry.fit.ranking(model, data, fit_results=best, init_pars=best.bestfit.tolist(), strategy=1)
    errors = zip(best.uncertainty, cabinetry.model_utils.prefit_uncertainties(model), strict=True)
    needed = [2 * sum(map(bool, own)) for i, own in enumerate(errors) if i != model.config.poi_index]
    return {
        "impacts": progress.impacts,
        "refits": len(progress.times) - 1,
        "needed": sum(needed),
        # The median leaves out a refit that compiles.
        "each": statistics.median(end - start for start, end in pairwise(progress.times)),
    }


def largest_gap(ours: dict[str, Any], peer: dict[str, Any]) -> float:
    gaps = [
        abs(ours[side][ours["names"].index(name)] - impact)
        for name, impacts in peer["impacts"].items()
        for side, impact in zip(COMPARED, impacts, strict=False)
        if impact is not None
    ]
    return max(gaps) / max(map(abs, ours["up"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=60.0, help="seconds of cabinetry's refits")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--backends", nargs="*", default=["numpy"], help="of pyhf: numpy, jax")
    parser.add_argument("--peer", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        with redirect_stdout(sys.stderr):
            answer = with_cabinetry(options.peer, options.cap)
        return print(json.dumps(answer))

    command, runs, agreed = ["-m", "jaxlimits", "check", WORKSPACE, "impacts", "--json"], {}, True
    with tempfile.TemporaryDirectory() as folder:
        caches = [Path(folder) / str(index) for index in range(options.repeats)]
        for label in ("cache empty", "cache filled"):
            runs[label] = median([process(command, cache) for cache in caches])
            print_row(
                f"jaxlimits, {label}", f"{runs[label].seconds:.1f} s", f"{runs[label].megabytes:.0f} MB"
            )
        for backend in options.backends:
            run = process([__file__, "--peer", backend, "--cap", str(options.cap)], Path(folder) / "peer")
            peer = run.answer
            seconds = run.seconds + peer["each"] * (peer["needed"] - peer["refits"])
            gap = largest_gap(runs["cache empty"].answer, peer)
            agreed &= gap < AGREEMENT
            print_row(f"cabinetry, {backend}", f"{seconds:.0f} s", f"{run.megabytes:.0f} MB")
            print(
                f"  {peer['refits']} of {peer['needed']} refits in {run.seconds:.0f} s, difference {gap:.1e}"
            )
            print("  " + ", ".join(f"{seconds / own.seconds:.0f}× ({label})" for label, own in runs.items()))
    sys.exit(not agreed)


if __name__ == "__main__":
    main()
