"""How far the default limit and Z of a counting experiment can lie from the exact ones."""

import warnings

import numpy as np
from scipy import optimize, stats

import jaxlimits as jl

BACKGROUNDS = (0, 0.1, 1, 3, 6, 8, 9, 9.5, 10, 11, 12, 14, 16, 20, 25, 30, 40, 60, 100)


def exact_limit(count: int, background: float) -> float:
    def log_cls(signal: float) -> float:
        return stats.poisson.logcdf(count, signal + background) - stats.poisson.logcdf(count, background)

    return optimize.brentq(lambda signal: log_cls(signal) - np.log(0.05), 0, 200)


def main() -> None:
    warnings.simplefilter("ignore", jl.ReliabilityWarning)
    print("background  limit short by  at count  Z over by  at count")
    for background in BACKGROUNDS:
        model = jl.models.counting(float(background))
        counts = range(int(background + 5 * np.sqrt(background) + 3))
        shortfalls = [1 - jl.upper_limit(model, n).observed / exact_limit(n, background) for n in counts]
        exact = np.maximum(stats.norm.isf(stats.poisson.sf(np.array(counts) - 1, background)), 0)
        # Without background, one event is infinitely significant.
        excesses = np.minimum([jl.significance(model, n).z for n in counts], 40) - np.minimum(exact, 40)
        of_limit = f"{max(shortfalls):14.1%}  {np.argmax(shortfalls):8}"
        print(f"{background:10}  {of_limit}  {max(excesses):9.3f}  {np.argmax(excesses):8}")


if __name__ == "__main__":
    main()
