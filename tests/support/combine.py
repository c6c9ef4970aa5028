"""Combine's likelihood, slowly and in NumPy, and cards to try it on. It shares nothing with the package."""

from fnmatch import fnmatch

import hist
import numpy as np
import uproot
from scipy.special import xlogy


def step(x):
    return (3 * x**5 - 10 * x**3 + 15 * x) / 8 if abs(x) < 1 else np.sign(x)


def power(theta, down, up):
    a, b = np.log(up), -np.log(down)
    return np.exp(theta * ((a + b) / 2 + step(2 * theta) * (a - b) / 2))


def log_ratio(varied, nominal):
    is_filled = (varied > 0) & (nominal > 0)
    return np.log(np.where(is_filled, varied, 1) / np.where(is_filled, nominal, 1))


class PlainCard:
    """A tidy template card. `histogram(channel, process, suffix)` gives the contents and the variances."""

    def __init__(self, text, histogram):
        rows = [line.split() for line in text.splitlines() if len(line.split()) > 1]
        end = next(index for index, row in enumerate(rows) if row[0] == "rate")
        self.columns = list(zip(*(row[1:] for row in rows[end - 3 : end + 1]), strict=True))
        self.rows, self.histogram = rows[end + 1 :], histogram

    def process(self, index, p, has_statistics):
        """The product of its factors, and its histogram."""
        channel, name, number, rate = self.columns[index]
        nominal = self.histogram(channel, name, "")[0]
        factor, shapes = p["r"] if int(number) <= 0 else 1.0, []
        for key, kind, *rest in self.rows:
            if kind == "rateParam" and fnmatch(channel, rest[0]) and fnmatch(name, rest[1]):
                factor *= p[key]
            elif kind == "lnN" and rest[index] != "-":
                sides = [float(side) for side in rest[index].split("/")]
                factor *= power(p[key], *sides) if len(sides) == 2 else sides[0] ** p[key]
            elif kind.startswith("shape") and rest[index] != "-":
                shapes.append((key, kind == "shapeN", float(rest[index])))
        total, width, is_log = 0, min([1, *(c for *_, c in shapes)]), False
        for key, is_log, c in shapes:
            sides = [self.histogram(channel, name, f"_{key}{side}")[0] for side in ("Down", "Up")]
            ratios = np.sum(sides, axis=1) / nominal.sum()
            factor *= power(p[key], *ratios**c) if max(abs(ratios - 1)) >= 1e-3 else 1
            d, u = (log_ratio(h, nominal) if is_log else h - nominal for h in sides / ratios[:, None])
            total += c * p[key] / 2 * (u - d + step(c * p[key] / width) * (u + d))
        shape = np.maximum(nominal, 0) * np.exp(total) if is_log else nominal + total
        shape = shape * nominal.sum() / shape.sum() if is_log else shape
        if has_statistics:
            return factor, np.maximum(shape, 1e-9)
        shape = np.maximum(shape, 1e-9 * nominal.sum())
        return factor, shape / shape.sum() * (nominal.sum() if rate == "-1" else float(rate))

    def channel(self, channel, p):
        """Its rates, and −2 ln of the constraints of its autoMCStats. Each rateParam must start at 1."""
        own = [index for index, column in enumerate(self.columns) if column[0] == channel]
        line = next((row for row in self.rows if row[1] == "autoMCStats" and fnmatch(channel, row[0])), None)
        factors, shapes = map(np.array, zip(*(self.process(i, p, line) for i in own), strict=True))
        rates, penalty = factors @ shapes, 0.0
        if line is None:
            return rates, penalty
        y, v = np.transpose([self.histogram(channel, self.columns[i][1], "") for i in own], (1, 2, 0))
        y = np.maximum(y, 1e-9)
        counted = [int(self.columns[i][2]) > 0 or line[3:4] == ["1"] for i in own]
        for j in np.flatnonzero(v @ counted):
            name = f"prop_bin{channel}_bin{j}"
            if round((y[j] @ counted) ** 2 / (v[j] @ counted)) > float(line[2]):
                rates[j] += p[name] * np.sqrt(factors**2 @ v[j])
                penalty += p[name] ** 2
                continue
            for i in np.flatnonzero(v[j] > 0):
                x, n = p[f"{name}_{self.columns[own[i]][1]}"], round(y[j, i] ** 2 / v[j, i])
                if y[j, i] >= 0.999 * np.sqrt(v[j, i]) and n <= float(line[2]):
                    rates[j] += factors[i] * shapes[i, j] * (x / n - 1)
                    penalty += 2 * (x - n * np.log(x))
                else:
                    rates[j] += factors[i] * x * np.sqrt(v[j, i])
                    penalty += x**2
        return np.maximum(rates, 1e-9), penalty

    def twice_nll(self, p, counts):
        """Up to a constant."""
        channels = dict.fromkeys(column[0] for column in self.columns)
        rates, penalties = zip(*(self.channel(channel, p) for channel in channels), strict=True)
        rates, normal = np.concatenate(rates), {r[0] for r in self.rows if r[1] in ("lnN", "shape", "shapeN")}
        deviance = 2 * np.sum(rates - counts + xlogy(counts, counts / rates))
        return deviance + sum(penalties) + sum(p[name] ** 2 for name in normal if name in p)


def write_histograms(path, histograms):
    """From contents, or from pairs of contents and variances, by name."""
    with uproot.recreate(path) as file:
        for name, given in histograms.items():
            values, variances = map(np.asarray, given if isinstance(given, tuple) else (given, given))
            made = hist.Hist(
                *(hist.axis.Regular(n, 0, n) for n in values.shape), storage=hist.storage.Weight()
            )
            made[...] = np.stack([values, variances], axis=-1)
            file[name] = made


SPARSE_CARD = """
shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC
bin a b
observation -1 -1
bin     a   a   a     b   b   b
process sig top fakes sig top fakes
process 0   1   2     0   1   2
rate    -1  -1  -1    -1  -1  -1
lumi  lnN    1.03 1.03 -       1.03 1.03 -
fakes lnN    -    -    0.7/1.2 -    -    1.4/1.1
scale shape  1    1    -       1    0.5  -
tune  shape  -    0.5  -       -    2    -
tilt  shapeN -    -    1       -    -    0.5
k rateParam * top 1 [0,5]
"""


def sparse_card(folder, seed, statistics="a autoMCStats 10"):
    """Falling spectra from few events, some of negative weight, so that floors and empty bins matter."""
    rng, histograms, edges = np.random.default_rng(seed), {}, np.arange(7.0)
    for channel in "ab":
        for name, events, total, slope in (
            ("sig", 300, 6, 6.0),
            ("top", 400, 60, 1.0),
            ("fakes", 30, 15, 1.6),
        ):
            x, weights = rng.exponential(slope, events), rng.normal(1, 0.8, events) * total / events
            variances = np.histogram(x, edges, weights=weights**2)[0]
            histograms[f"{channel}/{name}"] = np.histogram(x, edges, weights=weights)[0], variances
            for key in ("scale", "tune", "tilt"):
                for side, stretch in (("Up", 1.06), ("Down", 0.95)):
                    varied = x * stretch + rng.normal(0, 0.03, events)
                    histograms[f"{channel}/{name}_{key}{side}"] = np.histogram(
                        abs(varied), edges, weights=weights
                    )[0]
        mean = sum(np.maximum(histograms[f"{channel}/{name}"][0], 0) for name in ("top", "fakes"))
        histograms[f"{channel}/data_obs"] = rng.poisson(mean).astype(float)
    write_histograms(folder / "shapes.root", histograms)
    (path := folder / "card.txt").write_text(SPARSE_CARD + statistics)

    def histogram(channel, process, suffix):
        found = histograms[f"{channel}/{process}{suffix}"]
        return found if isinstance(found, tuple) else (found, found)

    return path, PlainCard(path.read_text(), histogram)


def card_with(folder, lines="", rates="3 10", head="observation 12", name="card.txt"):
    """One channel, whose further lines start at line 6."""
    (path := folder / name).write_text(
        f"{head}\nbin SR SR\nprocess sig top\nprocess 0 1\nrate {rates}\n{lines}\n"
    )
    return path


def template_card(folder, lines="", rates="-1 -1", observed=-1, **histograms):
    usual = {"sig": [1.0, 2.0], "top": [6.0, 4.0], "data_obs": [7.0, 5.0]}
    write_histograms(
        folder / "h.root", usual | {"top_jesUp": [8.0, 5.0], "top_jesDown": [5.0, 4.0]} | histograms
    )
    return card_with(
        folder, lines, rates, f"shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\nobservation {observed}"
    )


def stated(workspace):
    """All that makes its likelihood, to compare two workspaces without compiling either."""

    def plain(modifier):
        return [getattr(part, "name", None) or np.asarray(part).tolist() for part in modifier]

    samples = {
        (channel.name, sample.name): (sample.nominal.tolist(), sorted(map(plain, sample.modifiers), key=repr))
        for channel in workspace.channels
        for sample in channel.samples
    }
    return samples, {c.name: c.observed.tolist() for c in workspace.channels}, workspace.used_parameters
