"""Take one measurement of transformations.py in this process, and print it as JSON.

Usage: transformed.py MEASURE SUBJECT [WORKSPACE]
"""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from one_call_site import BACKGROUND, BINS, DATA, SIGNAL, SYSTEMATICS, baseline, rates

# A name is imported on first use, so a first call includes that.
import jaxlimits as jl

jax.config.update("jax_enable_compilation_cache", False)

DATA_SETS, NAMED = 8, 500
# The number that is taken from each call.
NUMBERS: dict[str, Callable[[Any, Any], Any]] = {
    "upper_limit": lambda model, data: jl.upper_limit(model, data).expected.median,
    "hypotest": lambda model, data: jl.hypotest(model, data).cls,
    "significance": lambda model, data: jl.significance(model, data).expected_z,
    "interval": lambda model, data: jl.interval(model, data).upper,
    "densities": lambda model, data: jl.densities(model, data).limit,
}


class Analysis(NamedTuple):
    number: Callable[[Any, Any], Any]  # of the signal yields and the data
    signal: np.ndarray
    data: Any
    data_sets: Any

    def of_signal(self, signal: Any) -> Any:
        return self.number(signal, self.data)

    @property
    def direction(self) -> np.ndarray:
        """A change of the signal's size and shape, along which gradients are checked."""
        return self.signal * np.linspace(0, 1, len(self.signal))


def small_model(signal: Any, scale: float | None = None) -> Any:
    """The model of one_call_site.py. It closes over `scale` if there is one."""

    def observables(p: dict[str, Any]) -> Any:
        mu = p["mu"] if scale is None else scale * p["mu"]
        return jl.Poisson(rates(jnp.append(mu, p["a"]), signal)), jl.Normal(p["a"], 1.0)

    parameters = {"mu": jl.Parameter(1.0, lower=0.0), "a": jl.Parameter(np.zeros(SYSTEMATICS))}
    return jl.Model.from_distributions(observables, parameters, "mu")


def fluctuated(counts: Any, auxiliary: Any) -> tuple[np.ndarray, np.ndarray]:
    drawn = np.random.default_rng(1).poisson(counts, (DATA_SETS, len(counts)))
    return drawn.astype(float), np.tile(auxiliary, (DATA_SETS, 1))


def published(path: Path) -> Analysis:
    """The limit of a workspace, whose signal is the last sample of each channel. Each call loads it."""
    workspace = json.loads(path.read_text())
    samples = [channel["samples"][-1] for channel in workspace["channels"]]
    signal, ends = np.concatenate([s["data"] for s in samples]), np.cumsum([len(s["data"]) for s in samples])
    data = jax.device_get(jl.histfactory.load(path)[1])

    def limit(signal: Any, data: Any) -> Any:
        for sample, end in zip(samples, ends, strict=True):
            sample["data"] = signal[end - len(sample["data"]) : end]
        return NUMBERS["upper_limit"](jl.histfactory.load(workspace)[0], data)

    counts, auxiliary = fluctuated(data["counts"], data["auxiliary"])
    return Analysis(limit, signal, data, {"counts": counts, "auxiliary": auxiliary})


def analysis_of(subject: str, workspace: str | None = None) -> Analysis:
    if workspace is not None:
        return published(Path(workspace))
    if subject == "baseline":
        return Analysis(lambda signal, _: baseline(signal), SIGNAL, None, None)
    return Analysis(
        lambda signal, data: NUMBERS[subject](small_model(signal), data), SIGNAL, DATA, fluctuated(*DATA)
    )


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    found = jax.block_until_ready(function(*arguments))
    return time.process_time() - start, found


def first_and_later(function: Callable[[Any], Any], argument: Any, most: int = 1000) -> tuple[dict, Any]:
    """Later calls go on for two seconds, and their median is taken."""
    first, found = timed(function, argument)
    later: list[float] = []
    while len(later) < most and (len(later) < 3 or sum(later) < 2):
        later.append(timed(function, argument)[0])
    return {"first": first, "later": statistics.median(later)}, found


def plain(analysis: Analysis) -> dict[str, Any]:
    """Also the numbers that the transformed calls must agree with. The slope is a central difference."""
    times, value = first_and_later(analysis.of_signal, analysis.signal)
    up, down = (analysis.of_signal(analysis.signal + step * analysis.direction) for step in (1e-3, -1e-3))
    data_sets = (jax.tree.map(lambda leaf, k=k: leaf[k], analysis.data_sets) for k in range(DATA_SETS))
    values = [analysis.number(analysis.signal, data) for data in data_sets]
    return times | {"value": value, "slope": (up - down) / 2e-3, "values": values}


def jit(analysis: Analysis) -> dict[str, Any]:
    step = jax.jit(jax.value_and_grad(analysis.of_signal))
    times, (value, gradient) = first_and_later(step, analysis.signal)
    return times | {"value": value, "gradient": gradient, "slope": np.dot(gradient, analysis.direction)}


def grad(analysis: Analysis) -> dict[str, Any]:
    """The later call is the second, which would show a second compilation."""
    times, gradient = first_and_later(jax.grad(analysis.of_signal), analysis.signal, most=1)
    return times | {"gradient": gradient, "slope": np.dot(gradient, analysis.direction)}


def vmap(analysis: Analysis) -> dict[str, Any]:
    batched = jax.jit(jax.vmap(lambda data: analysis.number(analysis.signal, data)))
    times, values = first_and_later(batched, analysis.data_sets)
    return times | {"values": values}


def many_parameters(style: str) -> dict[str, Any]:
    """Systematics with priors, each under its own name or all in one array."""
    effect = np.random.default_rng(0).normal(0, 0.01, (NAMED, BINS))
    names = [f"a{k}" for k in range(NAMED)]

    def observables(p: dict[str, Any]) -> Any:
        pulls = p["a"] if style == "array" else jnp.stack([p[name] for name in names])
        return jl.Poisson(p["mu"] * SIGNAL + BACKGROUND * jnp.exp(pulls @ effect))

    def limit(counts: np.ndarray) -> Any:
        starts = {"a": np.zeros(NAMED)} if style == "array" else dict.fromkeys(names, 0.0)
        parameters = {name: jl.Parameter(at, prior=jl.Normal(at, 1.0)) for name, at in starts.items()}
        parameters["mu"] = jl.Parameter(1.0, lower=0.0)
        return jl.upper_limit(jl.Model.from_distributions(observables, parameters, "mu"), counts).observed

    times, value = first_and_later(limit, DATA[0], most=1)
    return times | {"value": value}


def many_models(count: str) -> dict[str, Any]:
    """Models that differ in a float. A limit times that float is the baseline's limit."""
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    found: dict[str, list[Any]] = {"seconds": [], "values": [], "megabytes": [], "compilations": []}
    for scale in np.linspace(1, 2, int(count)):
        seconds, limit = timed(lambda scale: NUMBERS["upper_limit"](small_model(SIGNAL, scale), DATA), scale)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        row = seconds, scale * float(limit), peak, sum("backend_compile" in event for event in compiled)
        compiled.clear()
        for column, entry in zip(found.values(), row, strict=True):
            column.append(entry)
    return found


def main(measure: str, *subject: str) -> None:
    if measure in ("parameters", "models"):
        found = (many_parameters if measure == "parameters" else many_models)(*subject)
    else:
        found = {"plain": plain, "jit": jit, "grad": grad, "vmap": vmap}[measure](analysis_of(*subject))
    print(json.dumps(found, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
