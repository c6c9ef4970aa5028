# ruff: noqa: E501
"""Write invented RooWorkspaces, and what ROOT makes of them. Run it in this folder, with PyROOT."""

import json
from pathlib import Path

import ROOT

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
ROOT.RooAbsReal.defaultIntegratorConfig().setEpsRel(1e-10)
ROOT.RooAbsReal.defaultIntegratorConfig().setEpsAbs(1e-10)

PEAK = "Gaussian::peak(x, m[5, 4, 6], sigma[0.5, 0.1, 2])"
FALLING = "Exponential::falling(x, c[-0.2, -2, 2])"
TOTAL = "SUM::model(s[40, 0, 500] * peak, b[100, 0, 500] * falling)"
PEAKS = {
    "gaussian": PEAK,
    "crystal_ball": "CBShape::peak(x, m[5, 4, 6], sigma[0.5, 0.1, 2], alpha[-1.2, -3, -0.5], n[3, 1, 9])",
    "two_tails": "CrystalBall::peak(x, m[5, 4, 6], left[0.5, 0.1, 2], 0.7, alpha[1.2, 0.5, 3], 3, 1.5, n[4, 1, 9])",
    "one_width": "CrystalBall::peak(x, m[5, 4, 6], sigma[0.5, 0.1, 2], alpha[1.2, 0.5, 3], 3, 1.5, n[4, 1, 9])",
    "bifurcated": "BifurGauss::peak(x, m[5, 4, 6], left[0.5, 0.1, 2], right[0.9, 0.1, 2])",
    "breit_wigner": "BreitWigner::peak(x, m[5, 4, 6], width[0.5, 0.1, 2])",
    "voigt": "Voigtian::peak(x, m[5, 4, 6], width[0.5, 0.1, 2], sigma[0.3, 0.1, 2])",
    "landau": "Landau::peak(x, m[3, 2, 6], sigma[0.3, 0.1, 2])",
    "gamma": "Gamma::peak(x, shape[4, 1, 9], scale[0.7, 0.1, 2], 0.5)",
    "log_normal": "Lognormal::peak(x, m[5, 4, 6], k[1.2, 1.05, 2])",
    "johnson": "Johnson::peak(x, m[5, 4, 6], width[0.5, 0.1, 2], skew[0.3, -2, 2], tails[1.1, 0.5, 3])",
    "novosibirsk": "Novosibirsk::peak(x, m[5, 4, 6], width[0.5, 0.1, 2], tail[0.05, 0.01, 1])",
    "fractions": "RSUM::peak(f[0.5, 0, 1] * Gaussian(x, m[5, 4, 6], 0.3), g[0.6, 0, 1] * Gaussian(x, m, 0.6), "
    "Gaussian(x, PolyVar::moved(m, {0.2, 1.0}), prod::wide(0.25, sum::both(m, f))))",
}
BACKGROUNDS = {
    "chebyshev": "Chebychev::falling(x, {c1[-0.4, -1, 1], c2[0.1, -1, 1]})",
    "bernstein": "Bernstein::falling(x, {1, c1[0.4, 0, 3], c2[0.7, 0, 3]})",
    "polynomial": "Polynomial::falling(x, {c1[-0.05, -0.1, 1], c2[0.002, 0, 1]})",
    "argus": "ArgusBG::falling(x, 10.5, c[-2, -9, 0])",
    "uniform": "Uniform::falling(x)",
    "power_sum": "PowerSum::falling(x, {1, a[0.2, 0, 1]}, {p[-1.5, -4, 0], 0.5})",
    "exp_poly": "LegacyExpPoly::falling(x, {c1[-0.3, -1, 1], c2[0.01, -1, 1]}, 1)",
    "formula": "EXPR::falling('(x < edge ? 1 : 0.4) * pow(x, p)', x, edge[6.7], p[-0.5, -3, 1])",
    "product": "PROD::falling(Exponential(x, c[-0.2, -2, 2]), Chebychev(x, {c1[0.3, -1, 1]}))",
    "efficiency": "EffProd::falling(Exponential(x, c[-0.2, -2, 2]), expr::on('1 - exp(-@0 / @1)', x, t[2, 1, 5]))",
    "sum_of_functions": "ASUM::falling(a[0.3, 0, 1] * expr::steep('1 / x', x), expr::level('0.1 + 0 * x', x))",
}
WIDTHS = "y[0.2, 0.8]", "Gaussian::errors(y, 0.4, spread[0.2, 0.1, 1])"
MODELS = {name: [shape, FALLING, TOTAL] for name, shape in PEAKS.items()}
MODELS |= {name: [PEAK, shape, TOTAL] for name, shape in BACKGROUNDS.items()}
MODELS |= {
    "constrained": [
        PEAK,
        FALLING,
        "SUM::events(prod::signal(s[40, 0, 500], k[1, 0.5, 1.5]) * peak, b[100, 0, 500] * falling)",
        "PROD::model(events, Gaussian(k0[1.02], k, 0.1), Poisson(n0[90], b))",
    ],
    "extended": [
        PEAK,
        FALLING,
        "ExtendPdf::signal(peak, s[40, 0, 500])",
        "ExtendPdf::background(falling, b[30, 0, 500], 'core')",
        "AddPdf::model({signal, background})",
    ],
    "conditional": [
        *WIDTHS,
        "PROD::peak(Gaussian::core(x, m[5, 4, 6], prod::sigma(y, k[1.1, 0.5, 2]))|y, errors)",
        f"PROD::flat({FALLING}, Uniform(y))",
        "SUM::model(s[40, 0, 500] * peak, b[100, 0, 500] * flat)",
    ],
    "joint": [
        *WIDTHS,
        "PROD::peak(Gaussian::core(x, m[5, 4, 6], prod::sigma(y, k[1.1, 0.5, 2])), errors)",
        "ExtendPdf::model(peak, s[90, 0, 500])",
    ],
    "decay": [
        "Decay::peak(x, tau[1.5, 0.5, 4], GaussModel(x, bias[2, 1, 3], sigma[0.4, 0.1, 1]), SingleSided)",
        FALLING,
        TOTAL,
    ],
    "decay_with_errors": [
        *WIDTHS,
        "Decay::time(x, tau[1.5, 0.5, 4], GaussModel(x, bias[5, 4, 6], k[1.1, 0.5, 2], 1, y), DoubleSided)",
        "ExtendPdf::model(PROD::peak(time|y, errors), s[90, 0, 500])",
    ],
    "convolution": [
        "FCONV::peak(x, BreitWigner(x, m[5, 4, 6], width[0.1, 0.01, 2]), Gaussian(x, 0, sigma[0.3, 0.1, 1]))",
        FALLING,
        TOTAL,
    ],
    "histogram": [PEAK, "HistPdf::falling(x, template)", TOTAL],
    "binned": [PEAK, FALLING, TOTAL],
    "weighted": [PEAK, FALLING, TOTAL],
    "tree": [PEAK, FALLING, TOTAL],
    "simultaneous": [
        PEAK,
        FALLING,
        "SUM::first(s[40, 0, 500] * peak, b[100, 0, 500] * falling)",
        "SUM::second(prod::half(s, 0.5) * peak, other[30, 0, 500] * Uniform(x))",
        "SIMUL::model(run[early=3, late=7], early=first, late=second)",
    ],
    "unknown_class": ["BukinPdf::peak(x, m[5, 4, 6], 0.5, 0.1, 0, 0)", FALLING, TOTAL],
}


def data_of(name, workspace, observables):
    model = workspace["model"]
    if name == "binned":
        return model.generateBinned(observables, Extended=True, Name="data")
    data = model.generate(observables, Extended=True, Name="data")
    if name == "tree":
        data.convertToTreeStore()
    if name != "weighted":
        return data
    weighted = ROOT.RooDataSet("data", "", observables, WeightVar="weight")
    for index in range(data.numEntries()):
        weighted.add(data.get(index), (-0.3, 0.6, 2.4)[index % 3])
    return weighted


def workspace_of(name):
    workspace = ROOT.RooWorkspace("w")
    x = workspace.factory("x[1, 10]")
    x.setBins(18)
    x.setBins(20_000, "cache")
    x.setRange("core", 4, 7)
    if name == "histogram":
        template = ROOT.RooDataHist("template", "", [x])
        for index in range(18):
            template.set(index, 20.0 - index + index % 3, 1.0)
        workspace.Import(template)
    for line in MODELS[name]:
        if not workspace.factory(line):
            raise SystemExit(f"{name}: {line}")
    observables = ROOT.RooArgSet([workspace[own] for own in ("x", "y", "run") if workspace.arg(own)])
    workspace.Import(data_of(name, workspace, observables))
    config = ROOT.RooStats.ModelConfig("ModelConfig", workspace)
    config.SetPdf("model")
    config.SetParametersOfInterest("s")
    config.SetObservables(observables)
    if name == "constrained":
        config.SetGlobalObservables("k0,n0")
    workspace.Import(config)
    return workspace


def reference_of(name, workspace):
    model, data = workspace["model"], workspace["data"]
    free = [own for own in model.getParameters(data) if not own.isConstant()]
    # ROOT's default way to evaluate misses the closed form of this one.
    backend = "legacy" if name == "joint" else "cpu"
    nll = model.createNLL(data, Extended=True, EvalBackend=backend)
    before = nll.getVal()
    for index, own in enumerate(free):
        own.setVal(own.getVal() * (1.03 if index % 2 else 0.96))
    found = {"point": {own.GetName(): own.getVal() for own in free}, "change": 2 * (nll.getVal() - before)}
    if name == "weighted":
        model.fitTo(data, Extended=True, AsymptoticError=True, PrintLevel=-1, Strategy=2)
        found["fit"] = {own.GetName(): [own.getVal(), own.getError()] for own in free}
    return found


if __name__ == "__main__":
    values = {}
    with ROOT.TFile("models.root", "RECREATE", "", 209) as file:
        for name in MODELS:
            ROOT.RooRandom.randomGenerator().SetSeed(1)
            workspace = workspace_of(name)
            workspace.SetName(name)
            file.WriteObject(workspace, name)
            # The tree holds the events of the first model.
            if name != "tree":
                values[name] = reference_of(name, workspace)
    with ROOT.TFile("plain.root", "RECREATE", "", 0) as file:
        file.WriteObject(workspace_of("constrained"), "w")
        # Only the descriptions of the classes are compressed.
        file.SetCompressionSettings(209)
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in values.items())
    Path("models.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
