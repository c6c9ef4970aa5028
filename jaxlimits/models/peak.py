"""A Gaussian mass peak on an exponential background.

The defaults are the example of Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist
confidence levels derivatives", sections 3.2 and 3.3, in MeV.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import Normal, Poisson, SplitNormal
from jaxlimits.model.inputs import floats, require, scalar, whole_number
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.model.unbinned.distribution import Unbinned
from jaxlimits.tracing.trees import Value, known


def _mean_exponential(u: Value) -> Value:
    """(eᵘ − 1)/u, also at 0."""
    small = jnp.abs(u) < 1e-3
    return jnp.where(small, 1 + u * (1 / 2 + u * (1 / 6 + u / 24)), jnp.expm1(u) / jnp.where(small, 1.0, u))


class _Resolved(Unbinned):
    _is_resolved = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Spectrum:
    nominal: dict[str, Value]
    window: tuple[float, float] = field(metadata={"static": True})
    bins: int | None = field(metadata={"static": True})
    max_events: int = field(metadata={"static": True})
    nodes: int | None = field(metadata={"static": True})  # None if the shape was traced

    def __call__(self, p: dict[str, Value]) -> Poisson | Unbinned:
        p, (lower, upper) = self.nominal | p, self.window
        mass, resolution, slope = p["mass"], p["resolution"], p["slope"]
        signal = p["s"] / (ndtr((upper - mass) / resolution) - ndtr((lower - mass) / resolution))
        background = p["background"] / ((upper - lower) * _mean_exponential(slope * (upper - lower)))

        def intensity(x: Value) -> Value:
            peak = jnp.exp(-0.5 * ((x - mass) / resolution) ** 2) / (resolution * np.sqrt(2 * np.pi))
            return signal * peak + background * jnp.exp(slope * (x - lower))

        if self.bins is None:
            kind = Unbinned if self.nodes is None else _Resolved
            return kind(intensity, lower, upper, self.max_events, self.nodes or 128)
        edges, width = np.linspace(lower, upper, self.bins + 1), (upper - lower) / self.bins
        flat = jnp.exp(slope * (edges[:-1] - lower)) * width * _mean_exponential(slope * width)
        return Poisson(signal * jnp.diff(ndtr((edges - mass) / resolution)) + background * flat)


def mass_peak(
    background: ArrayLike = 30.0,
    *,
    bins: int | None = None,
    systematics: bool = False,
    window: tuple[float, float] = (5309.6, 5429.6),
    mass: ArrayLike = 5369.6,
    resolution: ArrayLike = 22.0,
    slope: ArrayLike = -1e-4,
    max_events: int | None = None,
) -> Model:
    """A Gaussian peak of `s` events on an exponential background.

    The defaults are those of Lucio Martínez, Martínez Santos and Dettori, in MeV.

    Args:
        background: The expected background events within `window`.
        bins: The number of equal bins, or None for unbinned data.
        systematics: Whether four parameters get priors, of the paper's relative size: `background`
            (+1/2, −1/6), `slope` (30%), `resolution` (1/11), and `mass` (1/22 of the resolution).
        window: The range of masses.
        mass: The place of the peak.
        resolution: Its standard deviation.
        slope: The background goes as exp(slope · x).
        max_events: The room in unbinned data. By default, for a signal of about ten standard deviations.

    Returns:
        A model whose data are the masses, or with `bins` the counts.

    Example:
        >>> model = jl.models.mass_peak(30.0, bins=6)
        >>> print(f"{model.expected({'s': 5.0}).sum():.1f}")
        35.0
    """
    given = {"background": background, "mass": mass, "resolution": resolution, "slope": slope}
    nominal: dict[str, Value] = {name: scalar(value, name) for name, value in given.items()}
    b, mass, resolution, slope = nominal.values()
    ends = known(floats(window, "window"))
    if ends is None or ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError("window must be two plain numbers, the lower one first.")
    require(
        (b > 0)
        & (resolution > 0)
        & (abs(b + resolution + slope) < np.inf)
        & (ends[0] <= mass)
        & (mass <= ends[1]),
        "background and resolution must be positive, all numbers finite, and the mass within the window.",
    )
    parameters = {"s": Parameter(1.0, lower=0.0)}
    if systematics:
        require(slope != 0, "with systematics the slope must not be 0, since its error is relative.")
        parameters |= {
            "background": Parameter(b, lower=0.0, prior=SplitNormal(b, b / 6, b / 2)),
            "slope": Parameter(slope, prior=Normal(slope, 0.3 * abs(slope))),
            "mass": Parameter(mass, prior=Normal(mass, resolution / 22)),
            "resolution": Parameter(
                resolution, lower=resolution / 3, prior=Normal(resolution, resolution / 11)
            ),
        }
    events, width, fall = known(b), known(resolution), known(slope)
    if max_events is None and bins is None:
        # A traced background gives no size; that of the paper's is used.
        most = (30.0 if events is None else float(events)) * (3 if systematics else 1)
        max_events = 32 * int(np.ceil((most + 14 * np.sqrt(most) + 40) / 32))
    nodes = None
    if width is not None:
        # A panel of eight nodes spans up to 1.5 σ of the peak, and six e-folds of the background.
        density = max(1 / (1.5 * float(width)), 0.0 if fall is None else abs(float(fall)) / 6)
        nodes = max(32, 8 * int(np.ceil((ends[1] - ends[0]) * density)))
    bins = None if bins is None else whole_number(bins, "bins", 1, 10**6)
    spectrum = _Spectrum(nominal, (float(ends[0]), float(ends[1])), bins, max_events or 1, nodes)
    return Model.from_distributions(spectrum, parameters, poi="s")
