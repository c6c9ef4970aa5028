"""Write the invented histograms of resonance.txt. It needs the package hist."""

from pathlib import Path

import hist
import numpy as np
import uproot

EDGES = [250, 350, 450, 550, 700, 900, 1100, 1400]
EVENTS = 4000
# The events of each process, and the slope in GeV of each background.
YIELDS = {
    "inclusive": {"ggX": 60, "qqX": 8, "top": 2400, "diboson": 500},
    "dijet": {"ggX": 5, "qqX": 14, "top": 260, "diboson": 90},
}
SLOPES = {"top": 170.0, "diboson": 300.0}


def filled(masses: np.ndarray, weights: np.ndarray | float) -> hist.Hist:
    return hist.Hist(hist.axis.Variable(EDGES), storage=hist.storage.Weight()).fill(masses, weight=weights)


def varied(name: str, masses: np.ndarray, weight: float) -> dict[str, hist.Hist]:
    found = {name: filled(masses, weight)}
    for side, sign in (("Up", 1), ("Down", -1)):
        found[f"{name}_scale{side}"] = filled(masses * (1 + 0.015 * sign), weight)
        if name.endswith("top"):
            found[f"{name}_top_slope{side}"] = filled(masses, weight * (masses / 400) ** (0.15 * sign))
    return found


def main() -> None:
    rng, histograms = np.random.default_rng(5), {}
    for channel, yields in YIELDS.items():
        for process, slope in SLOPES.items():
            masses = 200 + rng.exponential(slope, 10 * EVENTS)
            histograms |= varied(f"{channel}/{process}", masses, yields[process] / len(masses))
        for process in ("ggX", "qqX"):
            for mass in (400, 600, 800, 1000, 1200):
                masses = rng.normal(mass, 0.08 * mass, EVENTS)
                histograms |= varied(f"{channel}/{process}{mass}", masses, yields[process] / EVENTS)
        background = sum(histograms[f"{channel}/{process}"].values() for process in SLOPES)
        histograms[f"{channel}/data_obs"] = rng.poisson(background).astype(float), np.array(EDGES, float)
    with uproot.recreate(Path(__file__).with_name("resonance.root")) as file:
        file.update(histograms)


if __name__ == "__main__":
    main()
