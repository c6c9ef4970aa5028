"""Seeded workspaces over far wider ranges than analyses use."""

import numpy as np

from tests.support.workspaces import modifier, sample, workspace

# Consecutive seeds share their bins and their modifiers' names, and so a compilation.
SEEDS_A_SHAPE = 25
_SAMPLES = ("signal", "top", "fakes")


def _outline(shape):
    """The bins of each channel, and the modifiers on each of its samples."""
    rng = np.random.default_rng([0, shape])
    bins = 1 + shape * 13 % 30 if shape % 4 else 1 + shape // 4 % 3
    cuts = np.unique(rng.integers(0, bins, rng.integers(3)))
    sizes = [size for size in np.diff([0, *cuts, bins]) if size]
    chance, channels = rng.uniform(0.2, 0.7), []
    for number, size in enumerate(sizes):
        samples = {}
        for label in _SAMPLES:
            offered = [
                ("lumi", "lumi"),
                ("scale", "normsys"),
                ("scale", "histosys"),
                (f"theory_{label}", "normsys"),
                (f"shape_{label}", "histosys"),
                (f"stat_{number}", "staterror"),
                ("k_signal" if label == "signal" else "k", "normfactor"),
            ]
            if label == "top":
                offered += [("k_again", "normfactor"), (f"error_{number}", "shapesys")]
            if label == "fakes":
                offered.append((f"free_{size}", "shapefactor"))
            samples[label] = [item for item in offered if rng.random() < chance]
        channels.append((size, samples))
    return channels


def _variation(rng, spread, shape, largest):
    """The factors at +1σ and −1σ."""
    up, down = spread * rng.normal(size=(2, *shape))
    kinds = {
        "even": (up, -up),
        "uneven": (up, -up * rng.uniform(0.3, 3)),
        "one-sided": (up, 0 * up),
        "unrelated": (up, down),
        "extreme": (up + rng.uniform(1, 2.5), down - rng.uniform(1, 5)),
        "none": (0 * up, 0 * up),
    }
    factors = np.exp(kinds[rng.choice(list(kinds), p=[0.3, 0.25, 0.15, 0.15, 0.05, 0.1])])
    return np.clip(factors, 1 - largest, 1 + largest)


def _data(rng, kind, nominal, spread, largest):
    if kind == "normsys":
        return dict(zip(("hi", "lo"), _variation(rng, spread, (), largest).tolist(), strict=True))
    if kind == "histosys":
        templates = nominal * _variation(rng, spread, nominal.shape, largest)
        return dict(zip(("hi_data", "lo_data"), templates.tolist(), strict=True))
    if kind in ("shapesys", "staterror"):
        relative = np.minimum(spread * 10 ** rng.uniform(-3, 0.3) * rng.random(len(nominal)), largest)
        return (np.abs(nominal) * relative * (rng.random(len(nominal)) < 0.9)).tolist()
    return None


def wild_workspace(seed, largest=np.inf):
    """1 to 30 bins with up to 10⁸ events, a signal scaled by 10⁻⁹ to 10⁹, and every kind of modifier.

    No variation changes a yield by more than the share `largest`.
    """
    rng = np.random.default_rng([1, seed])
    events, spread = 10 ** rng.uniform(-1, 8), rng.choice([0.02, 0.1, 0.3, 0.7], p=[0.25, 0.4, 0.25, 0.1])
    unit, excess = 10 ** rng.uniform(-9, 9), rng.choice([0, 0, 0, 1, 5])
    channels, names = {}, set()
    for number, (size, samples) in enumerate(_outline(seed // SEEDS_A_SHAPE)):
        level = events * 10 ** -rng.uniform(0, rng.choice([0.5, 3]), size) / 2
        yields = {label: level * rng.random(size) * (rng.random(size) < 0.93) for label in _SAMPLES}
        yields["signal"] *= (np.sqrt(level) + 1) / level + 0.05
        mean = (yields["top"] + yields["fakes"]) * np.exp(spread * rng.normal() / 3)
        observed = np.minimum(rng.poisson(mean + excess * yields["signal"]), 1e8)
        # Now and then a bin that is far emptier, or fuller, than it should be.
        observed = np.where((rng.random(size) < 0.03) & (mean < 100), 0, observed) + (rng.random(size) < 0.03)
        yields["signal"] *= unit
        made = [
            sample(
                label,
                y.tolist(),
                *(modifier(*m, _data(rng, m[1], y, spread, largest)) for m in samples[label]),
            )
            for label, y in yields.items()
        ]
        made[0]["modifiers"].append(modifier("mu", "normfactor"))
        channels[f"channel_{number}"] = (observed.tolist(), *made)
        names |= {name for listed in samples.values() for name, _ in listed}
    settings = [{"name": "lumi", "inits": [1.0], "bounds": [[0.5, 1.5]], "auxdata": [1.0], "sigmas": [0.02]}]
    # A free factor on the signal leaves no limit at all, so it is the exception.
    for name in sorted(names):
        if name.startswith(("k", "free")) and rng.random() < (0.9 if name == "k_signal" else 0.3):
            settings.append({"name": name, "fixed": True})
    return workspace(settings, **channels)
