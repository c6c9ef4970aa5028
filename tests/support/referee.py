"""A workspace's likelihood in plain NumPy, minimised by SciPy. It shares no code with jaxlimits."""

from collections import defaultdict

import numpy as np
from scipy.optimize import least_squares

# A free factor has no upper bound.
_BOUNDS = {"lumi": (0, 10)} | {
    "normsys": (-5, 5),
    "histosys": (-5, 5),
    "shapesys": (1e-10, 10),
    "staterror": (1e-10, 10),
}
_POWERS = np.arange(1, 7)


def _polynomial(hi, lo):
    """The coefficients of α to α⁶ that join hi^α and lo^−α to second order."""
    rows = [
        row
        for a in (1.0, -1.0)
        for row in (a**_POWERS, _POWERS * a ** (_POWERS - 1), _POWERS * (_POWERS - 1) * a**_POWERS)
    ]
    up, down = np.log(hi), np.log(lo)
    return np.linalg.solve(rows, [hi - 1, hi * up, hi * up**2, lo - 1, -lo * down, lo * down**2])


def _poisson_residuals(n, rate):
    """Numbers whose squares are the deviances, and their slopes by the rate. NaN for an impossible rate."""
    with np.errstate(all="ignore"):
        u = (rate - n) / n
        log_ratio = np.where(u > -0.5, np.log1p(u), np.log(rate / n))
        ratio = np.where(np.abs(u) < 1e-4, 1 - 2 * u / 3 + u**2 / 2, 2 * (u - log_ratio) / u**2)
        occupied = u * np.sqrt(n * ratio), np.sqrt(n / ratio) / rate
        # A fit may leave a rate below zero by its tolerance.
        root = np.sqrt(2 * np.where(rate < -1e-7, np.nan, np.maximum(rate, 1e-12)))
    return np.where(n > 1e-7, occupied, (root, 1 / root))


class Referee:
    """A cell is one bin of one sample. x holds the parameters in the order of `labels`."""

    def __init__(self, workspace):
        config = workspace["measurements"][0]["config"]
        observations = {entry["name"]: entry["data"] for entry in workspace["observations"]}
        self.kinds, counts, cells, entries = {}, [], [], defaultdict(list)
        totals = defaultdict(lambda: np.zeros(2))
        for channel in sorted(workspace["channels"], key=lambda channel: channel["name"]):
            for sample in channel["samples"]:
                for b, nominal in enumerate(sample["data"]):
                    for item in sample["modifiers"]:
                        kind, data = item["type"], item["data"]
                        per_bin = kind in ("shapesys", "staterror", "shapefactor")
                        label = f"{item['name']}[{b}]" if per_bin else item["name"]
                        self.kinds[label] = kind
                        place = len(cells), list(self.kinds).index(label)
                        if kind == "normsys":
                            entries[kind].append((*place, data["hi"], data["lo"], *_polynomial(**data)))
                        elif kind == "histosys":
                            shifts = data["hi_data"][b] - nominal, nominal - data["lo_data"][b]
                            entries[kind].append((*place, *shifts))
                        else:
                            entries["linear"].append(place)
                            totals[label] += (nominal, data[b] ** 2) if data else 0
                    cells.append((len(counts) + b, nominal))
            counts += observations[channel["name"]]
        self.labels, self.counts = list(self.kinds), np.array(counts, float)
        self.poi = self.labels.index(config["poi"])
        bins, self.nominal = np.array(cells).T
        self.in_bin = (np.arange(len(counts))[:, None] == bins).astype(float)
        self.tables = {}
        for kind, width in (("linear", 2), ("normsys", 10), ("histosys", 4)):
            table = np.reshape(entries[kind], (-1, width)).T
            self.tables[kind] = tuple(table[:2].astype(int)), table[2:]
        self._set_up_parameters({entry["name"]: entry for entry in config["parameters"]}, totals)

    def _set_up_parameters(self, settings, totals):
        rows = []
        for label, kind in self.kinds.items():
            own, (nominal, variance) = settings.get(label.split("[")[0], {}), totals[label]
            is_alpha, acts = kind in ("normsys", "histosys"), nominal > 0 and variance > 0
            sigma = np.sqrt(variance) / nominal if kind == "staterror" and acts else 1 if is_alpha else np.inf
            tau = nominal**2 / variance if kind == "shapesys" and acts else 0
            fixed = own.get("fixed") or (kind in ("shapesys", "staterror") and not acts)
            bounds = own.get("bounds", [_BOUNDS.get(kind, (0, np.inf))])[0]
            rows.append((1 - is_alpha, *bounds, own.get("sigmas", [sigma])[0], tau, bool(fixed)))
        self.init, self.lower, self.upper, self.sigma, self.tau, fixed = np.array(rows, float).T
        self.upper[self.poi], self.fixed = np.inf, fixed > 0
        self.data = self.counts, self.init

    def rates(self, x):
        """The rates and their Jacobian."""
        factors, slopes = np.ones((len(self.nominal), len(x))), np.zeros((len(self.nominal), len(x)))
        at, _ = self.tables["linear"]
        factors[at], slopes[at] = x[at[1]], 1
        at, (hi, lo, *terms) = self.tables["normsys"]
        a, terms = x[at[1]], np.array(terms)
        powers, log = a ** (_POWERS[:, None] - 1), np.where(a > 0, np.log(hi), -np.log(lo))
        factors[at] = np.where(np.abs(a) < 1, 1 + a * np.sum(terms * powers, 0), np.exp(a * log))
        slopes[at] = np.where(np.abs(a) < 1, _POWERS @ (terms * powers), log * np.exp(a * log))

        shifts, tilts = np.zeros((2, *factors.shape))
        at, (up, down) = self.tables["histosys"]
        a, mean, gap = x[at[1]], (up + down) / 2, (up - down) / 16
        outer = np.where(a > 0, up, down)
        shifts[at] = np.where(np.abs(a) < 1, a * mean + gap * (15 * a**2 - 10 * a**4 + 3 * a**6), a * outer)
        tilts[at] = np.where(np.abs(a) < 1, mean + gap * (30 * a - 40 * a**3 + 18 * a**5), outer)

        others = np.ones_like(factors)
        others[:, 1:] = np.cumprod(factors[:, :-1], axis=1)
        others[:, :-1] *= np.cumprod(factors[:, :0:-1], axis=1)[:, ::-1]
        scale, shifted = factors.prod(axis=1), self.nominal + shifts.sum(axis=1)
        jacobian = others * slopes * shifted[:, None] + scale[:, None] * tilts
        return self.in_bin @ (scale * shifted), self.in_bin @ jacobian

    def asimov(self, x):
        return np.maximum(self.rates(x)[0], 0), x

    def residuals(self, x, data):
        """−2 ln L is the sum of their squares, up to a constant. Also their Jacobian."""
        (counts, centres), (rates, jacobian) = data, self.rates(x)
        main, slope = _poisson_residuals(counts, rates)
        pseudo, by_rate = _poisson_residuals(self.tau * centres, self.tau * x)
        constraints = np.where(self.tau > 0, pseudo, (x - centres) / self.sigma)
        own = np.diag(np.where(self.tau > 0, self.tau * by_rate, 1 / self.sigma))
        return np.append(main, constraints), np.vstack([slope[:, None] * jacobian, own])

    def twice_nll(self, x, data):
        return np.nan_to_num(np.sum(self.residuals(x, data)[0] ** 2), nan=np.inf, posinf=np.inf)

    def descend(self, start, data, mu=None):
        """A local minimum and its place, with the signal held at `mu` if that is given."""
        x, free, last = np.clip(start, self.lower, self.upper), ~self.fixed, {}
        if mu is not None:
            x[self.poi], free[self.poi] = mu, False
        before = self.twice_nll(x, data), x.copy()
        if before[0] == np.inf or not free.any():
            return before
        # SciPy's tolerances on bounds are absolute.
        unit = np.linalg.norm(self.residuals(x, data)[1], axis=0)[free]
        unit = np.where(np.flatnonzero(free) == self.poi, 1 / np.maximum(unit, 1e-30), 1.0)

        def residuals(y):
            x[free] = y * unit
            values, jacobian = self.residuals(x, data)
            last["jacobian"] = jacobian[:, free] * unit
            return values

        bounds = self.lower[free] / unit, self.upper[free] / unit
        options = {"x_scale": "jac", "ftol": 1e-7, "xtol": None, "gtol": 1e-9, "max_nfev": 50}
        try:
            with np.errstate(all="ignore"):
                found = least_squares(
                    residuals, x[free] / unit, lambda _: last["jacobian"], bounds, **options
                )
        except ValueError:
            # A start on a bound is moved off it, and a rate may then be negative.
            return before
        x[free] = found.x * unit
        return min(before, (self.twice_nll(x, data), x), key=lambda fit: fit[0])

    def scattered(self, rng):
        """A start within about 1.5σ of the constraints, whose rates may well be negative."""
        is_alpha = self.init == 0
        return np.where(is_alpha, 1.5 * rng.normal(size=len(is_alpha)), self.init)
