"""Small workspaces: written out, or random."""

import numpy as np


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": data, "modifiers": list(modifiers)}


def signal(data, *modifiers):
    return sample("signal", data, modifier("mu", "normfactor"), *modifiers)


def workspace(settings=(), **channels):
    """Each channel is (observed, sample, ...)."""
    return {
        "channels": [{"name": name, "samples": list(samples)} for name, (_, *samples) in channels.items()],
        "observations": [{"name": name, "data": observed} for name, (observed, *_) in channels.items()],
        "measurements": [{"name": "measurement", "config": {"poi": "mu", "parameters": list(settings)}}],
        "version": "1.0.0",
    }


def two_bins(yields=(12.0, 11.0), observed=(51.0, 48.0)):
    background = sample("background", [50.0, 52.0], modifier("background_error", "shapesys", [3.0, 7.0]))
    return workspace(SR=(observed, signal(yields), background))


def random_workspace(seed, bins=None, chance=0.6, events=30.0, spread=0.15):
    """Every kind of modifier, each on a sample with probability `chance`."""
    rng = np.random.default_rng(seed)
    bins = rng.integers(1, 4, size=rng.integers(1, 4)) if bins is None else bins

    def varied(value):
        return (value * np.exp(spread * rng.normal(size=np.shape(value)))).tolist()

    def modifiers(label, channel, nominal):
        errors = (spread * rng.random(len(nominal)) * nominal * (rng.random(len(nominal)) < 0.9)).tolist()
        offered = [
            modifier("lumi", "lumi"),
            modifier("scale", "normsys", {"hi": varied(1.0), "lo": varied(1.0)}),
            modifier(f"theory_{label}", "normsys", {"hi": varied(1.0), "lo": varied(1.0)}),
            modifier("scale", "histosys", {"hi_data": varied(nominal), "lo_data": varied(nominal)}),
            modifier("shape", "histosys", {"hi_data": varied(nominal), "lo_data": varied(nominal)}),
            modifier(f"stat_{channel}", "staterror", errors),
        ]
        if label == "top":
            offered += [modifier("k", "normfactor"), modifier(f"error_{channel}", "shapesys", errors)]
        if label == "fakes" and channel != "ch0":
            offered.append(modifier(f"free_{len(nominal)}", "shapefactor"))
        return [item for item in offered if rng.random() < chance]

    channels = {}
    for number, size in enumerate(bins):
        name = f"ch{number}"
        yields = {label: events * (0.1 + rng.random(size)) for label in ("signal", "top", "fakes")}
        yields["signal"] *= 0.4 if number == 0 else 0.02
        samples = [sample(label, y.tolist(), *modifiers(label, name, y)) for label, y in yields.items()]
        samples[0]["modifiers"].append(modifier("mu", "normfactor"))
        mean = yields["top"] + yields["fakes"] + rng.integers(2) * yields["signal"]
        channels[name] = (rng.poisson(mean).astype(float).tolist(), *samples)
    lumi = {"name": "lumi", "inits": [1.0], "bounds": [[0.5, 1.5]], "auxdata": [1.0], "sigmas": [0.02]}
    return workspace([lumi], **dict(reversed(channels.items())))
