"""Time the first and the later steps of training on a limit, beside the plain program one_call_site.py.

Each row is a fresh process with no cache of compiled programs. Times are CPU seconds. The target for a first
step is three times the baseline's.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Run, print_row, process
from one_call_site import BINS, DATA, SIGNAL, baseline
from transformed import first_and_later, small_model

import jaxlimits as jl

RNG = np.random.default_rng(0)
SIGNAL_X, BACKGROUND_X = RNG.beta(4, 1, 2000), RNG.beta(1, 3, 2000)


def signal_in_bins(log_widths: Any) -> Any:
    """For equal bins, about the signal of one_call_site.py."""
    x, edges = np.linspace(0, 1, 100 * BINS), jl.soft.edges(log_widths, 0.0, 1.0)
    return jl.soft.histogram(x, edges, np.repeat(SIGNAL, 100) / 100, width=0.01, hard=True).values()


def same_model(log_widths: Any) -> Any:
    return jl.upper_limit(
        small_model(signal_in_bins(log_widths)), DATA, calculator=jl.Asymptotic()
    ).expected.median


def workspace(log_widths: Any) -> Any:
    """With a shape systematic and the statistics of the simulation."""

    def fill(x: Any, weight: float, extra: float) -> Any:
        edges = jl.soft.edges(log_widths, 0.0, 1.0)
        return jl.soft.histogram(x, edges, weight, width=0.02, hard=True, extra_events=extra)

    nominal, up, down = (fill(BACKGROUND_X * scale, 0.5, 1) for scale in (1.0, 1.03, 0.97))
    samples = {"signal": fill(SIGNAL_X, 0.01, 0), "background": nominal}
    made = jl.Workspace(samples, systematics={"scale": {"background": (up, down)}})
    return jl.upper_limit(*made.model(), calculator=jl.Asymptotic()).expected.median


def few_events(log_widths: Any, calculator: Any) -> Any:
    edges = jl.soft.edges(log_widths, 0.3, 1.0)
    signal, background = (
        jl.soft.histogram(x, edges, weight, width=0.02).values()
        for x, weight in ((SIGNAL_X, 0.0015), (BACKGROUND_X, 0.005))
    )
    parameters = {"mu": jl.Parameter(1.0, lower=0.0)}
    model = jl.Model.from_distributions(lambda p: jl.Poisson(p["mu"] * signal + background), parameters, "mu")
    return jl.upper_limit(model, np.zeros(len(log_widths)), calculator=calculator).expected_mean


# The loss, and the number of bins whose widths it takes.
LOSSES = {
    "baseline": (lambda signal: baseline(SIGNAL + signal), BINS),
    "same-model": (same_model, BINS),
    "workspace": (workspace, 5),
    "exact": (lambda logs: few_events(logs, jl.Exact(tolerance=1e-6, max_outcomes=2048)), 2),
    "toys": (lambda logs: few_events(logs, jl.Toys(2000)), 2),
}


def measure(name: str, mode: str) -> dict[str, Any]:
    loss, bins = LOSSES[name]
    step = jax.value_and_grad(loss)
    times, (value, gradient) = first_and_later(jax.jit(step) if mode == "jit" else step, jnp.zeros(bins), 3)
    return times | {"numbers": [float(value), *gradient.tolist()]}


def measured(name: str, mode: str) -> Run:
    with tempfile.TemporaryDirectory() as cache:
        return process([__file__, "--worker", name, mode], Path(cache))


def compare_training(names: list[str]) -> bool:
    """Tells whether a bare gradient and a compiled one agree."""
    peer, agreed = measured("baseline", "jit"), True
    print_row("a step of training", "first", "× baseline", "later", "peak MB")

    def show(label: str, run: Run) -> None:
        first, later = run.answer["first"], run.answer["later"]
        print_row(
            label,
            f"{first:.3g}",
            f"{first / peer.answer['first']:.2f}",
            f"{later:.3g}",
            f"{run.megabytes:.0f}",
        )

    show("baseline, jit", peer)
    for name in names:
        runs = {mode: measured(name, mode) for mode in ("jit", "bare")}
        for mode, run in runs.items():
            show(f"{name}, {mode}", run)
        agreed &= np.allclose(*(run.answer["numbers"] for run in runs.values()), rtol=1e-3, atol=1e-6)
    return agreed


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), list(LOSSES)[1:]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if options.worker:
        print(json.dumps(measure(*options.worker)))
    elif not compare_training(options.only):
        sys.exit("The bare and the compiled gradients disagree.")


if __name__ == "__main__":
    main()
