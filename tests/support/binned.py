"""A workspace with every law, and its likelihood written out plainly from the published conventions."""

import numpy as np
from scipy import stats

import jaxlimits as jl
from jaxlimits.binned import laws
from jaxlimits.binned.channels import Channel, Floor, Morphing, Sample
from jaxlimits.binned.declarations import (
    Correlation,
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.description import Description
from jaxlimits.binned.modifiers import BinFactor, BinShift, Factor, Formula, PooledShift, Shift

CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])


def step(x):
    return (3 * x**5 - 10 * x**3 + 15 * x) / 8 if abs(x) < 1 else np.sign(x)


def code_4(x, up, down):
    """The polynomial is found from its six conditions."""
    if abs(x) >= 1:
        return up**x if x > 0 else down**-x
    n = np.arange(1, 7)
    rows = [row for e in (1.0, -1.0) for row in (e**n, n * e ** (n - 1), n * (n - 1) * e ** (n - 2))]
    a, b = np.log(up), np.log(down)
    return 1 + np.linalg.solve(rows, [up - 1, up * a, up * a**2, down - 1, -down * b, down * b**2]) @ x**n


def combine_factor(x, up, down):
    a, b = np.log(up), -np.log(down)
    return np.exp(x * ((a + b) / 2 + step(2 * x) * (a - b) / 2))


def combine_shift(scale, width):
    return lambda x, u, d: scale * x / 2 * (u - d + step(scale * x / width) * (u + d))


def straight(x, u, d):
    return x * u if x > 0 else -x * d


def parabola(x, u, d):
    a, b = (u + d) / 2, (u - d) / 2
    return (
        a * x**2 + b * x if abs(x) <= 1 else u + (b + 2 * a) * (x - 1) if x > 1 else d + (b - 2 * a) * (x + 1)
    )


FACTORS = {
    laws.IDENTITY: lambda x, up, down: x,
    laws.POLYNOMIAL_EXPONENTIAL: code_4,
    laws.SMOOTH_EXPONENTIAL: combine_factor,
    laws.PIECEWISE_EXPONENTIAL: lambda x, up, down: up**x if x > 0 else down**-x,
    laws.LINEAR_FACTOR: lambda x, up, down: 1 + straight(x, up - 1, down - 1),
    laws.PARABOLIC_FACTOR: lambda x, up, down: 1 + parabola(x, up - 1, down - 1),
}
# Of the parameter, and of the differences of both variations from the nominal histogram.
SHIFTS = {
    laws.SMOOTH_SHIFT: combine_shift(1, 1),
    laws.stretched_shift(0.5, 0.25): combine_shift(0.5, 0.25),
    laws.stretched_shift(1.5, 1.0): combine_shift(1.5, 1.0),
    laws.LINEAR_SHIFT: straight,
    laws.PARABOLIC_SHIFT: parabola,
}


def workspace_of(channels, parameters, poi="mu", correlations=()):
    return jl.Workspace.of(Description(tuple(channels), tuple(parameters), poi, tuple(correlations)))


def coupling(mu, g):
    return mu * (1 + 0.3 * g + g**2)


def abcd(b, c, d):
    return b * c / d


def every_law(seed):
    """Three analyses that share a few parameters. Only the numbers depend on the seed."""
    rng, channels = np.random.default_rng(seed), []
    declared = [
        Declaration("mu", "normalisation"),
        Declaration("g", "coefficient"),
        Declaration("log", "normalisation", LogNormalConstraint(1.1, 1.3)),
        Declaration("count", "normalisation", PoissonConstraint(12.0, 10.0)),
        Declaration("split", "normalisation", NormalConstraint(0.9, 0.1, 0.3)),
        *(Declaration(f"tied{i}", "systematic", NormalConstraint(0.1 * i, 1 + i)) for i in range(3)),
    ]

    def varied(value):
        return value * np.exp(0.1 * rng.normal(size=np.shape(value)))

    def modified(name, nominal, own, *more, morphing=None):
        names = [f"{own}{i}" for i in range(6)] + ["tied0", "tied2"]
        factors = [
            Factor(n, law, varied(1.0), varied(1.0))
            for n, law in zip(names[1:], [*FACTORS][1:], strict=False)
        ]
        factors += [Factor(names[i], laws.SMOOTH_EXPONENTIAL, varied(1.0), varied(1.0)) for i in (2, 7)]
        shifts = [
            Shift(n, varied(nominal), varied(nominal), law) for n, law in zip(names[2:], SHIFTS, strict=False)
        ]
        return Sample(name, nominal, (*factors, *shifts, *more), morphing)

    for own, bins in zip("aabbcc", (3, 1, 2, 3, 7, 3), strict=True):
        name, (s, t, u, v) = f"{own}_{bins}", rng.uniform(3, 30, (4, bins))
        # The roundings are wide, so that many bins lie within them.
        floor, pool, stat, extra = Floor(10.0, 8.0), f"pool_{name}", f"stat_{name}", f"extra_{name}"
        signal = Formula("signal", ("mu", "g"), coupling), PooledShift(pool, 0.1 * s)
        top = (
            Factor("log"),
            BinFactor(stat, 0.1 * t),
            PooledShift(pool, 0.2 * t),
            BinShift(extra, 0.7, bins - 1),
        )
        fakes = Formula("fakes", ("count", "split", "log"), abcd), BinFactor(stat, 0.2 * u), Factor("count")
        other = (
            Factor("tied1", laws.SMOOTH_EXPONENTIAL, 1.2, 1 / 1.2),
            BinFactor(f"free_{own}"),
            Factor("split"),
        )
        samples = (
            modified("signal", s, own, *signal, morphing=Morphing(floor=floor, normalised=own == "c")),
            modified("top", t, own, *top, BinFactor(f"free_{own}")),
            modified("fakes", u, own, *fakes, morphing=Morphing(True, floor if own == "a" else None, True)),
            Sample("other", v, other),
        )
        observed = rng.poisson(s + t + u + v).astype(float)
        channels.append(Channel(name, samples, observed, floor=Floor(60.0, 30.0) if own == "b" else None))
        declared += [Declaration(n, "systematic", NormalConstraint()) for n in (pool, extra)]
        declared.append(
            Declaration(stat, "statistical", PoissonConstraint() if own == "a" else NormalConstraint())
        )
    declared += [
        Declaration(f"{own}{i}", "systematic", NormalConstraint()) for own in "abc" for i in range(6)
    ]
    declared += [Declaration(f"free_{own}", "normalisation") for own in "abc"]
    return workspace_of(
        channels, declared, correlations=[Correlation(("tied0", "tied1", "tied2"), CORRELATION)]
    )


def raised(values, floor):
    if floor is None:
        return values
    t = (values - floor.level) / floor.rounding
    return floor.level + floor.rounding * (t + np.where(abs(t) < 1, (3 + 6 * t**2 - t**4) / 8, abs(t))) / 2


def plain_histogram(sample, params):
    nominal, morphing = sample.nominal, sample.morphing or Morphing()
    gap = (lambda a: np.log(a / nominal)) if morphing.logarithmic else (lambda a: a - nominal)
    shifts = [m for m in sample.modifiers if isinstance(m, Shift)]
    total = sum(SHIFTS[m.law](params[m.parameter], gap(m.up), gap(m.down)) for m in shifts)
    values = raised(nominal * np.exp(total) if morphing.logarithmic else nominal + total, morphing.floor)
    return values * (nominal.sum() / values.sum() if morphing.normalised else 1.0)


def plain_rates(channel, params):
    total, variance, pull = 0.0, 0.0, 0.0
    for sample in channel.samples:
        factor, by_bin, values = 1.0, 1.0, plain_histogram(sample, params)
        errors = 0.0
        for m in sample.modifiers:
            if isinstance(m, Factor):
                factor *= FACTORS[m.law](params[m.parameter], m.up, m.down)
            elif isinstance(m, Formula):
                factor *= m.function(*(params[name] for name in m.parameters))
            elif isinstance(m, BinFactor):
                by_bin = by_bin * params[m.parameter][: channel.bins]
            elif isinstance(m, BinShift):
                values[m.bin] += params[m.parameter] * m.errors
            elif isinstance(m, PooledShift):
                errors, pull = m.errors, params[m.parameter]
        total, variance = total + factor * by_bin * values, variance + (factor * errors) ** 2
    return raised(total + pull * np.sqrt(variance), channel.floor)


def plain_logpdf(workspace, params):
    """Of `every_law`."""

    def poisson(count, rate):
        return np.sum(stats.gamma.logpdf(rate, count + 1))

    total = poisson(12.0, 10 * params["count"]) + stats.norm.logpdf(
        np.log(1.1 / params["log"]), 0, np.log(1.3)
    )
    width = 0.3 if params["split"] > 0.9 else 0.1
    total += stats.norm.logpdf(params["split"], 0.9, width) + np.log(width / 0.2)
    tied, covariance = [params[f"tied{i}"] for i in range(3)], CORRELATION * np.outer([1, 2, 3], [1, 2, 3])
    total += stats.multivariate_normal.logpdf(tied, [0, 0.1, 0.2], covariance)
    for name, declared in workspace.used_parameters.items():
        if declared.role == "systematic" and not name.startswith("tied"):
            total += np.sum(stats.norm.logpdf(params[name]))
    for channel in workspace.channels:
        t, u, gamma = channel.samples[1].nominal, channel.samples[2].nominal, params[f"stat_{channel.name}"]
        error = np.hypot(0.1 * t, 0.2 * u) / (t + u)
        total += poisson(channel.observed, plain_rates(channel, params))
        is_poisson = channel.name.startswith("a")
        total += (
            poisson(error**-2, gamma / error**2) if is_poisson else stats.norm.logpdf(gamma, 1, error).sum()
        )
    return total


def random_point(model, rng):
    """Systematics reach beyond ±1, where their interpolation changes."""

    def draw(parameter):
        signed = np.all(parameter.lower < 0)
        return rng.uniform(*((-2, 2) if signed else (0.7, 1.3)), parameter.init.shape)

    return {name: draw(parameter) for name, parameter in model.parameters.items()}
