"""Invented models in HistFactory XML and HS3, and what ROOT gives for them.

ROOT 6.40 built the models of `invented.json` and wrote the HS3 files beside it. The data of its normal
constraints had no range, so that they are not truncated. `published.json` is from ROOT 6.34.
"""

import json

import hist
import jax
import numpy as np
import uproot

from tests.support.files import DATA

FOLDER = DATA / "root"
INVENTED, PUBLISHED = (
    json.loads((FOLDER / f"{name}.json").read_text()) for name in ("invented", "published")
)

ROWS = {"s": [2, 5, 3], "b": [30, 20, 2], "up": [33, 21, 5], "down": [28, 18, 0.5], "q": [8, 4, 3]}
ROWS |= {"d": [80, 55, 12], "rel": [0.1, 0, 0.3], "short": [1, 2], "below": [28, 18, -1]}
PLANES = {"B": [10, 20, 30, 40, 50, 60], "D": [25, 39, 66, 75, 110, 118], "Q": [1, 2, 3, 4, 5, 6]}
PLANES |= {
    "U": [11, 20, 33, 41, 55, 61],
    "L": [9, 19, 28, 40, 44, 60],
    "R": [0.05, 0.1, 0.15, 0.2, 0.25, 0.3],
}
ERRORS = {"b": [1, 3, 0.5], "q": [1, 1, 1], "B": [1, 3, 5, 7, 11, 17]}

TOP = """<!DOCTYPE Combination SYSTEM 'HistFactorySchema.dtd'>
<Combination OutputFilePrefix="out">
  <Input>./config/SR.xml</Input>
  <Measurement Name="first" Lumi="2" LumiRelErr=".125">
    <POI>mu</POI>
  </Measurement>
</Combination>
"""
SR = """<Channel Name="SR" InputFile="data/h.root">
  <Data HistoName="d"/>
  <Sample Name="s" HistoName="s">
    <NormFactor Name="mu" Val="1" Low="0" High="10"/>
  </Sample>
  <Sample Name="b" HistoName="b">
    <StatError Activate="True"/>
    <OverallSys Name="x" Low=".8" High="1.3"/>
    <HistoSys Name="j" HistoNameLow="down" HistoNameHigh="up"/>
  </Sample>
  <Sample Name="q" HistoName="q">
    <StatError Activate="True"/>
    <ShapeSys Name="r" HistoName="rel" ConstraintType="Poisson"/>
  </Sample>
</Channel>
"""
CR = """<Channel Name="CR" InputFile="data/h.root" HistoPath="planes">
  <Data HistoName="D"/>
  <Sample Name="b" HistoName="B">
    <StatError Activate="True"/>
    <HistoSys Name="j" HistoNameLow="L" HistoNameHigh="U"/>
    <ShapeSys Name="r2" HistoName="R"/>
  </Sample>
  <Sample Name="q" HistoName="Q"><ShapeFactor Name="sf"/></Sample>
</Channel>
"""
WITH_CR = ("<Input>", "<Input>config/CR.xml</Input><Input>")
GAUSSIAN = ('<Data HistoName="d"/>', '<Data HistoName="d"/><StatErrorConfig ConstraintType="Gaussian"/>')


def in_measurement(text):
    return "<POI>mu</POI>", f"<POI>mu</POI>{text}"


def write_histograms(folder):
    (folder / "data").mkdir()
    plane = hist.axis.Regular(2, 0, 2), hist.axis.Regular(3, 0, 3)
    with uproot.recreate(folder / "data" / "h.root") as file:
        for name, values in (ROWS | PLANES).items():
            axes = plane if name in PLANES else [hist.axis.Variable([0, 1, 3, 4][: len(values) + 1])]
            made, errors = (
                hist.Hist(*axes, storage="weight"),
                np.array(ERRORS.get(name, np.zeros(len(values)))),
            )
            made[...] = np.stack([values, errors**2], axis=-1).reshape(*made.shape, 2)
            file["planes/" * (name in PLANES) + name] = made


def write_xml(folder, *changes, encode=str.encode):
    """The path of the top file. Each change replaces its first text, once, by its second."""
    texts = {"top": TOP, "SR": SR, "CR": CR}
    for old, new in changes:
        name = next(name for name, text in texts.items() if old in text)
        texts[name] = texts[name].replace(old, new, 1)
    (folder / "config").mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / "config" / f"{name}.xml").write_bytes(encode(text))
    return folder / "config" / "top.xml"


def hs3(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def twice_nll_change(model, data, values):
    """From the start to these values."""
    logpdf, start = jax.jit(model.logpdf), {name: float(value) for name, value in model.init.items()}
    return -2 * float(logpdf(start | values, data) - logpdf(start, data))


def change_at(row, model, data):
    """ROOT's free parameters must be ours, with the same starts."""
    free = {name: float(p.init) for name, p in model.parameters.items() if not p.fixed}
    assert free == {name: start for name, (start, _) in row["point"].items()}
    return twice_nll_change(model, data, {name: value for name, (_, value) in row["point"].items()})
