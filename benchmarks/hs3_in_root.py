"""Convert workspaces to HS3, and compare their likelihood in ROOT, and when read back, with the original's.

Usage: python benchmarks/hs3_in_root.py FILE... It needs ROOT, from the extra `benchmark`. For each file it
prints the largest difference in −2 ln L over random points, each relative to the start.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import ROOT

import jaxlimits as jl
from jaxlimits.formats.hs3.written_parameters import Names, Parameters

POINTS = 5
Point = dict[str, float]


def points_of(workspace: jl.Workspace) -> list[dict[str, np.ndarray]]:
    """The start, and points that lie some tenths of each constraint's width from it."""
    rng, points = np.random.default_rng(0), [dict[str, np.ndarray]() for _ in range(POINTS + 1)]
    for name, found in workspace.resolved.items():
        width = 0.1 if found.auxiliary is None else found.width if found.tau is None else found.tau**-0.5
        for index, point in enumerate(points):
            step = 0.3 * width * rng.normal(size=found.size) * ~found.fixed * (index > 0)
            moved = np.where(found.fixed, found.init, np.clip(found.init + step, found.lower, found.upper))
            point[name] = moved.reshape(found.shape)
    return points


def in_jaxlimits(workspace: jl.Workspace) -> Callable[[dict], float]:
    model, data = workspace.model()
    logpdf = jax.jit(model.logpdf)
    return lambda point: -2 * float(logpdf(point, data))


def in_root(path: Path) -> Callable[[Point], float]:
    workspace = ROOT.RooWorkspace()
    ROOT.RooJSONFactoryWSTool(workspace).importJSON(str(path))
    # Normalised over data that have no range, a constraint is not truncated by its parameter's range.
    pdf, data = workspace["ModelConfig"].GetPdf(), workspace["obsData"]
    observed = [variable for variable in workspace.allVars() if variable.GetName().startswith("nom_")]
    for datum in observed:
        datum.removeMax()
        # The datum of a log-normal constraint must stay positive.
        if not any(client.InheritsFrom("RooLognormal") for client in datum.clients()):
            datum.removeMin()
    nll = pdf.createNLL(data, GlobalObservables=ROOT.RooArgSet(*observed))

    def twice_nll(point: Point) -> float:
        for name, value in point.items():
            workspace[name].setVal(value)
        return 2 * nll.getVal()

    return twice_nll


def changes(twice_nll: Callable[[dict], float], points: list[dict]) -> np.ndarray:
    values = np.array(list(map(twice_nll, points)))
    return values - values[0]


def compare(source: str, folder: Path) -> None:
    original = jl.Workspace.read(source)
    document = original.to_hs3(path := folder / "converted.json", overwrite=True)
    names, points = Parameters(original, Names()).elements, points_of(original)
    renamed = [
        {new: float(x) for name, own in names.items() for new, x in zip(own, point[name].flat, strict=True)}
        for point in points
    ]
    # ROOT raises a shifted bin of a sample to zero, and so does our reader for a file of ROOT's.
    metadata = {"packages": [{"name": "ROOT", "version": ROOT.gROOT.GetVersion()}]}
    as_of_root = jl.Workspace.read(document | {"metadata": metadata})
    ours, root = changes(in_jaxlimits(original), points), changes(in_root(path), renamed)
    back, clipped = (changes(in_jaxlimits(own), renamed) for own in (jl.Workspace.read(path), as_of_root))
    print(
        f"{source}: {len(renamed[0])} parameters; read back {abs(back - ours).max():.1e}, "
        f"ROOT {abs(root - ours).max():.1e}, or {abs(root - clipped).max():.1e} with its floor at zero"
    )


if __name__ == "__main__":
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
    with tempfile.TemporaryDirectory() as directory:
        for argument in sys.argv[1:]:
            try:
                compare(argument, Path(directory))
            except jl.InputError as error:
                print(f"{argument}: {error}")
