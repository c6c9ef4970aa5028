"""Checks that the calls on one likelihood agree. Each returns what it finds amiss, in words."""

import numpy as np
from scipy import stats

import jaxlimits as jl
from tests.support import awkward

FORMULAE = {"calculator": jl.Asymptotic()}
# Multiples of a limit at which nothing may be allowed.
ABOVE = (1.02, 1.3, 2.0, 3.0, 5.0, 8.0, 13.0, 20.0, 40.0, 100.0)


def _bounds(model):
    (place,) = model.poi_coordinates()
    return float(model.parameter_roles.lower[place]), float(model.parameter_roles.upper[place])


def profile_faults(model, data, signals):
    """No fit with the signal held lies below the free fit, and the profile is their difference."""
    signals = np.clip(signals, *_bounds(model))
    best = jl.fit(model, data).twice_nll
    held = np.array([jl.fit(model, data, fixed={model.poi: mu}).twice_nll - best for mu in signals])
    t = np.asarray(jl.profile(model, data, signals).t)
    is_off = (held < -1e-5) | ~np.isclose(t, held, rtol=1e-4, atol=1e-4)
    return [
        f"at {mu:.6g} the profile is {a:.6g}, and fits give {b:.6g}"
        for mu, a, b in np.c_[signals, t, held][is_off]
    ]


def limit_faults(model, data, limit, above=ABOVE):
    """CLs is 5% at each limit and at the edges of the pieces, more within them, and less everywhere else."""
    faults = []

    def check(mu, side, band=None):
        test = jl.hypotest(model, data, mu, **FORMULAE)
        cls = float(test.cls if band is None else test.expected[band])
        if not (np.isclose(cls, 0.05, rtol=1e-3) or (side and np.sign(cls - 0.05) == side)):
            faults.append(
                f"{'observed' if band is None else f'band {band - 2:+}'} CLs is {cls:.6g} at {mu:.6g}"
            )

    for band, mu in [(None, float(limit.observed)), *enumerate(map(float, limit.expected))]:
        if np.isfinite(mu):
            check(mu, 0, band)
            for factor in above if band in (None, 4) else above[:1]:
                if factor * mu < _bounds(model)[1]:
                    check(factor * mu, -1, band)
    edges = np.asarray(limit.pieces).ravel()
    edges = edges[np.isfinite(edges)]
    for edge in edges[1:-1]:
        check(edge, 0)
    for index, middle in enumerate((edges[1:] + edges[:-1]) / 2):
        check(middle, -1 if index % 2 else 1)
    return faults


def interval_faults(model, data, cl=0.95, points=41):
    """The edges lie on the profile's level, and the pieces hold just the points below it."""
    pieces, level = np.asarray(jl.interval(model, data, cl, **FORMULAE).pieces), stats.chi2.ppf(cl, 1)
    finite = pieces[np.isfinite(pieces)]
    edges = finite[~np.isin(finite, _bounds(model))]
    if not len(edges):
        return []
    span = np.ptp(finite) or 1.0
    between = np.linspace(*np.clip([finite.min() - span, finite.max() + 3 * span], *_bounds(model)), points)
    signals = np.sort(np.append(edges, between))
    t = np.asarray(jl.profile(model, data, signals).t)
    is_inside = np.any((pieces[:, :1] <= signals) & (signals <= pieces[:, 1:]), axis=0)
    is_on_level = np.isclose(t, level, rtol=1e-3)
    is_off = ~is_on_level & (np.isin(signals, edges) | (is_inside != (t < level)))
    return [
        f"t is {b:.6g} at {a:.6g}, for the pieces {pieces.tolist()}" for a, b in np.c_[signals, t][is_off]
    ]


def significance_faults(model, data):
    best, null = (jl.fit(model, data, fixed=fixed) for fixed in (None, {model.poi: 0.0}))
    z, q0 = jl.significance(model, data, **FORMULAE).z, null.twice_nll - best.twice_nll
    return [] if np.isclose(z**2, q0, rtol=1e-4, atol=1e-4) else [f"Z² is {z**2:.6g}, and fits give {q0:.6g}"]


def faults_of(model, data, above=ABOVE, points=41):
    """Of all the calls on a signal that cannot be negative."""
    limit = jl.upper_limit(model, data, **FORMULAE)
    limits = np.array([limit.observed, *limit.expected])
    scale = np.max(limits[np.isfinite(limits)], initial=0.0) or 1.0
    return [
        *profile_faults(model, data, scale * np.array([0.0, 0.1, 0.3, 0.6, 0.85, 1.0])),
        *limit_faults(model, data, limit, above),
        *interval_faults(model, data, points=points),
        *significance_faults(model, data),
    ]


def region_faults(model, data, cl, points):
    """A region holds the points that a test accepts, but for those within 0.05σ of its edge."""
    region = jl.region(model, data, cl, **FORMULAE)
    height = np.sqrt(np.abs(jl.profile(model, data, points).t)) - np.sqrt(stats.chi2.ppf(cl, 2))
    is_inside = np.asarray(region.contains(points))
    is_off = (np.abs(height) > 0.05) & (is_inside != (height < 0))
    faults = [
        f"{point} is {above:+.3f}σ from the edge"
        for point, above in zip(points[is_off], height[is_off], strict=True)
    ]
    # The test itself is too slow for all points.
    for index in np.argsort(np.abs(np.abs(height) - 0.2))[:4]:
        test = jl.hypotest(
            model, data, dict(zip(model.poi, points[index], strict=True)), statistic="t", **FORMULAE
        )
        if abs(height[index]) > 0.05 and (test.clsb >= 1 - cl) != is_inside[index]:
            faults.append(f"{points[index]} has a p-value of {test.clsb:.4g}")
    return faults


KINDS = (
    "interference",
    "one_sided_systematics",
    "choice_of_background",
    "open_coefficients",
    "two_coefficients",
    "squared_couplings",
)


def faults_of_kind(kind, seed):
    """Of a model from `awkward`."""
    model, data = getattr(awkward, kind)(seed)
    rng = np.random.default_rng(seed)
    if kind == "two_coefficients":
        return region_faults(model, data, 0.9, rng.normal(size=(2000, 2)) * np.resize([1.5, 5.0], (2000, 1)))
    if kind == "squared_couplings":
        return region_faults(model, data, 0.68, rng.uniform([0, -3], [3, 3], (300, 2)))
    if kind == "open_coefficients":
        return profile_faults(model, data, np.linspace(-3, 3, 7)) + interval_faults(model, data)
    return faults_of(model, data)
