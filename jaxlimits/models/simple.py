"""The textbook models of one measurement, one count, and a few bins.

Their numbers are bound with `Partial`, a callable pytree, so that new ones need no new compilation.
"""

from typing import Any

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import Normal, Poisson
from jaxlimits.model.inputs import floats
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.tracing.trees import Array, Value, known, namespace

_SIGNAL_STRENGTH = Parameter(1.0, lower=0.0)


def _amount(value: Any, name: str, *, positive: bool = False) -> Array:
    """A finite number that is not negative. A bad traced one becomes NaN, and fails every fit."""
    array = floats(value, name)
    valid = ((array > 0) if positive else (array >= 0)) & (array < np.inf)
    if (seen := known(valid)) is not None and not seen.all():
        raise InputError(
            f"{name} must be finite and {'positive' if positive else 'not negative'}, but is {known(array)}."
        )
    return namespace(array).where(valid, array, np.nan)


def _common_shape(**arrays: Value) -> tuple[int, ...]:
    shapes = {array.shape for array in arrays.values()} - {()}
    if len(shapes) > 1:
        listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"these must be single numbers or have one shape: {listed}.")
    return shapes.pop() if shapes else ()


def _gaussian(sigma: Array, p: dict[str, Array]) -> Normal:
    return Normal(p["mu"], sigma)


def gaussian(sigma: ArrayLike = 1.0) -> Model:
    """One normal measurement x of `mu` ≥ 0.

    Args:
        sigma: The error of the measurement.

    Returns:
        A model whose data are x.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.gaussian(1.0), 0.0).observed:.3f}")
        1.960
    """
    sigma = _amount(sigma, "sigma", positive=True)
    return Model.from_distributions(Partial(_gaussian, sigma), {"mu": _SIGNAL_STRENGTH}, poi="mu")


def _counting(signal: Array, background: Array, p: dict[str, Array]) -> Poisson:
    return Poisson(p["mu"] * p.get("efficiency", 1.0) * signal + p.get("background", background))


def _uncertain(value: Array, error: Array) -> Parameter:
    """A parameter with a normal prior cut at zero. Where its error is zero it is fixed."""
    xp = namespace(value, error)
    value = value + xp.zeros_like(error)
    return Parameter(
        value, lower=0.0, fixed=error == 0, prior=Normal(value, xp.where(error == 0, 1.0, error))
    )


def counting(
    background: ArrayLike,
    signal: ArrayLike = 1.0,
    efficiency_error: ArrayLike = 0.0,
    background_error: ArrayLike = 0.0,
) -> Model:
    """One count n ~ Poisson(`mu` · efficiency · signal + background).

    Each error that is not zero adds a parameter, `efficiency` or `background`, with a normal prior cut at
    zero. With arrays, the bins share the efficiency and each has its own background.

    Args:
        background: The expected background events.
        signal: The expected signal events at `mu` = 1.
        efficiency_error: The relative error of the signal.
        background_error: The error of the background, in events.

    Returns:
        A model whose data are n.

    Example:
        >>> print(f"{jl.fit(jl.models.counting(background=3.0), 10).params['mu']:.3f}")
        7.000
    """
    background, signal = _amount(background, "background"), _amount(signal, "signal")
    errors = {
        "efficiency": (np.ones(()), _amount(efficiency_error, "efficiency_error")),
        "background": (background, _amount(background_error, "background_error")),
    }
    _common_shape(background=background, signal=signal, **{f"{n}_error": e for n, (_, e) in errors.items()})
    parameters = {"mu": _SIGNAL_STRENGTH}
    for name, (value, error) in errors.items():
        if not isinstance(error, np.ndarray) or error.any():
            parameters[name] = _uncertain(value, error)
    return Model.from_distributions(Partial(_counting, signal, background), parameters, poi="mu")


def _on_off(tau: Array, p: dict[str, Array]) -> dict[str, Poisson]:
    return {"n": Poisson(p["s"] + p["b"]), "m": Poisson(tau * p["b"])}


def on_off(tau: ArrayLike = 1.0) -> Model:
    """A count n ~ Poisson(`s` + `b`), with a control count m ~ Poisson(τ · `b`).

    Args:
        tau: τ, the background of the control region over that of the signal region.

    Returns:
        A model whose data are {"n", "m"}.

    Example:
        >>> print(f"{jl.fit(jl.models.on_off(tau=1.0), {'n': 25, 'm': 16}).params['s']:.3f}")
        9.000
    """
    tau = _amount(tau, "tau", positive=True)
    if tau.shape:
        raise InputError("tau must be one number. For several bins, use jl.models.binned.")
    parameters = {"s": _SIGNAL_STRENGTH, "b": Parameter(1.0, lower=0.0)}
    return Model.from_distributions(Partial(_on_off, tau), parameters, poi="s")


def _binned(signal: Array, tau: Array, p: dict[str, Array]) -> dict[str, Poisson]:
    return {"n": Poisson(p["mu"] * signal + p["b"]), "m": Poisson(tau * p["b"])}


def binned(signal: ArrayLike, background: ArrayLike, tau: ArrayLike = 1.0) -> Model:
    """Bins nᵢ ~ Poisson(`mu` · signalᵢ + bᵢ), with control bins mᵢ ~ Poisson(τᵢ · bᵢ).

    For a background b ± σ from simulation, take τ = b/σ² and m = τ·b.

    Args:
        signal: The signal events of each bin at `mu` = 1.
        background: The pre-fit value of the parameter `b`.
        tau: τ, for all bins or for each.

    Returns:
        A model whose data are {"n", "m"}.

    Example:
        >>> model = jl.models.binned(signal=[4.0, 1.0], background=[10.0, 20.0])
        >>> print(model.expected(model.init)["n"])
        [14. 21.]
    """
    signal, background = _amount(signal, "signal"), _amount(background, "background")
    tau = _amount(tau, "tau", positive=True)
    shape = _common_shape(signal=signal, background=background, tau=tau)
    parameters = {"mu": _SIGNAL_STRENGTH, "b": Parameter(background + np.zeros(shape), lower=0.0)}
    return Model.from_distributions(Partial(_binned, signal, tau), parameters, poi="mu")
