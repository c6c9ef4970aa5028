"""Judge what jaxlimits makes of a workspace by the fits of the referee."""

import warnings
from contextlib import suppress
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import norm

import jaxlimits as jl
from jaxlimits.fitting.minimise import minimise
from tests.support.referee import Referee

# A limit is confirmed if the referee's own lies within this share of it, or this many σ.
TOLERANCE = 1e-3
SOUND = ("limit", "no limit", "impossible bin")
_BANDS = np.arange(-2, 3)
_SPANS = _BANDS - norm.ppf(0.05 * norm.cdf(_BANDS))


class Verdict(NamedTuple):
    kind: str
    detail: str = ""
    # The warnings that a higher maximum may exist.
    signs: tuple[str, ...] = ()


def _always_empty(referee, mu):
    points = [referee.scattered(np.random.default_rng(seed)) for seed in range(5)]
    for x in points:
        x[referee.poi] = mu
    return np.all([referee.rates(x)[0] == 0 for x in points], axis=0)


class _Fits:
    """The lowest minima from several starts.

    Those are the model's start, random ones, the neighbouring fit, and the ends of jaxlimits' own fits:
    SciPy often falls short on these likelihoods. Every value is the referee's, so none can be too low.
    """

    def __init__(self, workspace, model, data, visited):
        self.visited = visited
        self.referee, self.model, self.rng = Referee(workspace), model, np.random.default_rng(0)
        self.observed = self.referee.data, data
        self.near = self.referee.init
        # Events in a bin that only the signal fills say nothing about the background.
        counts, centres = self.referee.data
        counts = np.where(_always_empty(self.referee, mu=0.0), 0.0, counts)
        truth = self.lowest(((counts, centres), data), 0.0)[1]
        self.best, x = self.lowest(self.observed, None)
        self.best_mu = x[self.referee.poi]
        self.expected = self.referee.asimov(truth), model.expected(self._params(truth))
        self.near = self.truth = truth

    def _params(self, x):
        values = dict(zip(self.referee.labels, x, strict=True))
        return {
            name: np.array([values[f"{name}[{i}]"] for i in range(len(v))]) if np.ndim(v) else values[name]
            for name, v in self.model.init.items()
        }

    def _own(self, data, mu):
        with suppress(jl.ComputationError, jl.InputError):
            params = jl.fit(self.model, data, fixed={} if mu is None else {"mu": mu}).params
            yield self._vector(params)

    def _searched(self, data, mu):
        """The likeliest of the points that jaxlimits' search reached near this signal, or anywhere."""
        near = (x for at, x in self.visited if mu is None or abs(at - mu) <= 3 * TOLERANCE * mu)
        points = [self._vector(self.model.parameter_layout.unpack(x)) for x in near]
        for x in points if mu is not None else ():
            x[self.referee.poi] = mu
        return sorted(points, key=lambda x: self.referee.twice_nll(x, data))[:1]

    def _vector(self, params):
        flat = {name: np.ravel(value) for name, value in params.items()}
        places = (label.rstrip("]").partition("[") for label in self.referee.labels)
        return np.array([flat[name][int(index or 0)] for name, _, index in places])

    def lowest(self, data, mu, effort=2):
        referee = self.referee
        starts = [*(self._searched(data[0], mu) or self._own(data[1], mu)), self.near, referee.init]
        starts += [referee.scattered(self.rng) for _ in range(effort)]
        if mu is None:
            starts = [np.where(np.arange(len(x)) == referee.poi, starts[0], x) for x in starts]
        value, self.near = min((referee.descend(x, data[0], mu) for x in starts), key=lambda fit: fit[0])
        return value, self.near

    def span(self, mu, effort):
        floor = self.referee.twice_nll(self.truth, self.expected[0])
        return np.sqrt(max(self.lowest(self.expected, mu, effort)[0] - floor, 0))

    def excess(self, mu, band, effort=2):
        """By about how many σ the referee excludes `mu`. A band of None is the observed limit."""
        span = self.span(mu, effort)
        if band is not None:
            return span - _SPANS[band]
        q = max(self.lowest(self.observed, mu, effort)[0] - self.best, 0) * (self.best_mu < mu)
        if q == np.inf or span == 0:
            return np.inf if q == np.inf else -np.inf
        root = np.sqrt(q) if q <= span**2 else (q + span**2) / (2 * span)
        return np.sqrt(2 * (norm.logcdf(span - root) - norm.logcdf(-root))) - np.sqrt(-2 * np.log(0.05))

    def confirms(self, mu, band):
        if mu == np.inf:
            rates, jacobian = self.referee.rates(self.truth)
            with np.errstate(divide="ignore"):
                sigma = np.min(np.sqrt(np.abs(rates) + 1) / np.abs(jacobian[:, self.referee.poi]))
            return all(self.excess(min(sigma, 1e20) * 10.0**k, band) < 0 for k in range(1, 7))
        if abs(self.excess(mu, band)) < TOLERANCE:
            return True
        return self.excess(mu * (1 - TOLERANCE), band, 12) < 0 < self.excess(mu * (1 + TOLERANCE), band)


def _is_impossible(workspace):
    """Whether a bin has events that no sample can give, whatever the parameters."""
    referee = Referee(workspace)
    return np.any((referee.counts > 0) & _always_empty(referee, mu=1.0))


def _limit_and_its_fits(model, data):
    visited = []

    def recorded(likelihood, box, starts, poi, *others, **options):
        found = minimise(likelihood, box, starts, poi, *others, **options)
        visited.append((found.x[poi], found.x))
        return found

    with mock.patch("jaxlimits.fitting.profile.minimise", recorded):
        return jl.upper_limit(model, data, calculator=jl.Asymptotic()), visited


def judge(workspace):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        try:
            model, data = jl.histfactory.load(workspace)
            result, visited = _limit_and_its_fits(model, data)
        except (jl.InputError, jl.ComputationError) as error:
            is_true = "every sample predicts 0" in str(error) and _is_impossible(workspace)
            return Verdict("impossible bin" if is_true else "failed", str(error))
        limits = {None: float(result.observed), **dict(enumerate(map(float, result.expected)))}
        signs = tuple(message for message in result.warnings if "may exist" in message)
        fits = _Fits(workspace, model, data, visited)
        # Where one band has no limit, none above it has.
        checked = {band: mu for band, mu in limits.items() if not (band and limits[band - 1] == np.inf)}
        if doubted := {band: mu for band, mu in checked.items() if not fits.confirms(mu, band)}:
            return Verdict("unconfirmed", str(doubted), signs)
    return Verdict("no limit" if limits[None] == np.inf else "limit", "", signs)
