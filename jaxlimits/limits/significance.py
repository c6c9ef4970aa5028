"""The significance of an excess."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxlimits.arguments import calculator_from, signal_from
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.calculators.sampling.calculator import Sampling, precision_warnings
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.choosing import automatic
from jaxlimits.errors import ComputationError, InputError, quoted
from jaxlimits.limits.look_elsewhere import points as common
from jaxlimits.limits.look_elsewhere.discovery import (
    MESSAGES,
    Caveat,
    Global,
    caveat_if,
    global_discovery,
    has_few_events,
    listed,
)
from jaxlimits.limits.look_elsewhere.floating import floating_parameters
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import conclude, warn_of, warning_if, without_warnings
from jaxlimits.model.family import Family
from jaxlimits.model.model import Model
from jaxlimits.numerics.progress import progress
from jaxlimits.results.display import Row, rounded, text, with_error
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import stack, to_device
from jaxlimits.tracing.shortcuts import refuse_tracing
from jaxlimits.tracing.trees import Array, Value


@result_class
class SignificanceResult(Result):
    """The test of the absence of a signal.

    The global fields are None unless a parameter has no meaning without signal, or there are several points.

    Attributes:
        z: The significance in standard deviations. With a floating mass, the asymptotic one is local, and
            that of toys or sums is global. Of several points, it is the highest local one.
        p_value: One-sided.
        expected_z: The median significance if the signal is `mu`.
        p_value_error: The numerical error of `p_value`; None for the asymptotic formulae.
        is_bound: Whether the p-value was too small to measure. It is then an upper bound, and `z` a lower
            one.
        expected_is_bound: The same for `expected_z`.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        mu: The signal of `expected_z`.
        calculator: A few words on how it was computed.
        global_p_value: The chance of as large an excess anywhere in the search. It is never a bound.
        global_p_value_error: Its error. For the formulae, that includes a rough one for the finite events.
        global_z: The same in standard deviations.
        global_z_error: Its error.
        global_is_asymptotic: Whether those come from up-crossings or the correlation of the points, and not
            from counting toys or outcomes.
        floating: The parameters that have no meaning without signal.
        point: Of several points, the name of that with the highest `z`.
        local: Of several points, the results of all as one batch, for `jl.plot.local_p0`.
    """

    z: Value
    p_value: Value
    expected_z: Array
    p_value_error: Array | None
    is_bound: Value | None
    expected_is_bound: Array | None
    failed_toys: Value | None
    mu: Value
    calculator: str = static()
    global_p_value: Value | None = None
    global_p_value_error: Value | None = None
    global_z: Value | None = None
    global_z_error: Value | None = None
    global_is_asymptotic: Value | None = None
    floating: tuple[str, ...] | None = static(default=None)
    point: str | None = static(default=None)
    local: "SignificanceResult | None" = None
    _is_local: bool = static(default=False)
    _caveats: Value | None = None
    _culprits: str = static(default="")  # what the caveats are about

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt this result, or any result of a batch. Read them outside `jit` and `vmap`."""
        caveats = (
            0 if self._caveats is None else int(np.bitwise_or.reduce(np.ravel(self._caveats), initial=0))
        )
        own = (message.format(names=self._culprits) for code, message in MESSAGES.items() if caveats & code)
        return (*super().warnings, *own)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values, outside `jit` and `vmap`.

        Returns:
            The fields that are not `None`, with `ok`, `warnings`, and `status` by its name in lower case.
        """
        return super().to_dict() | ({} if self.local is None else {"local": self.local.to_dict()})

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Significance (q0; {self.calculator})"

    def _headline(self) -> str:
        return f"Z = {text(self.z)}"

    def _rows(self) -> list[Row]:
        def z(value: Value, is_bound: Value) -> str:
            return f"> {float(value):.3g}" if np.ndim(value) == 0 and is_bound else text(value)

        kind = "local " * self._is_local
        rows: list[Row] = [
            (f"{kind}Z", z(self.z, self.is_bound)),
            (f"{kind}p-value", with_error(self.p_value, self.p_value_error, self.is_bound)),
            (
                f"expected {kind}Z for a signal of {text(self.mu)}",
                z(self.expected_z, self.expected_is_bound),
            ),
        ]
        if self.failed_toys is not None:
            rows.append(("failed toys", text(self.failed_toys)))
        return rows if self.global_z is None else rows + self._global_rows()

    def _global_rows(self) -> list[Row]:
        if self.local is None:
            search, formula = ("floating", listed(self.floating or ())), "up-crossings"
        else:
            search, formula = (f"highest of {len(self.local.z)} points", quoted(self.point)), "correlations"
        if np.all(np.isnan(np.asarray(self.global_z))):
            return [search, ("global Z", "not known")]
        used = np.unique(np.asarray(self.global_is_asymptotic))
        counted = "outcomes" if self.failed_toys is None else "toys"
        return [
            search,
            ("global Z", " +- ".join(rounded(np.asarray(self.global_z), self.global_z_error))),
            ("global p-value", with_error(self.global_p_value, self.global_p_value_error)),
            ("global p-value from", " or ".join(formula if flag else counted for flag in used)),
        ]


def _global_fields(found: Global) -> dict[str, Any]:
    fields = {f"global_{name}": value for name, value in found.tail._asdict().items()}
    return fields | {"global_is_asymptotic": found.is_asymptotic, "_caveats": found.caveats}


def _of_model(model: Model, data: Any, mu: Any, calculator: Calculator) -> SignificanceResult:
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    description, extra = calculator._describe(model, problem), dict[str, Any]()
    if (floating := floating_parameters(model, problem)) is None:
        discovery, report = calculator._distribution(model, problem, mu=mu).discovery(mu)
    else:
        discovery, report, found = global_discovery(calculator, model, problem, floating, mu)
        # Their bounds are the range of the search, and so part of the question.
        if (held := report.failure.held) is not None:
            held = held | names.layout.mask(floating.coordinates)
        report = report._replace(failure=report.failure._replace(held=held))
        extra = _global_fields(found) | {
            "floating": floating.names,
            "_is_local": not isinstance(calculator, Sampling),
            "_culprits": listed(floating.unbounded or floating.names),
        }
    result = SignificanceResult(
        **discovery._asdict(), mu=mu, calculator=description, **report.fields(), **extra
    )
    return conclude(result, report.failure, problem, names)


def _at_each(points: list[common.Point], mu: Any, calculator: Calculator) -> list[SignificanceResult]:
    results = []
    for name, model, problem, _ in points:
        if (floating := floating_parameters(model, problem)) is not None:
            raise InputError(
                f"the point {quoted(name)} has a parameter with no meaning without signal: "
                f"{listed(floating.names)}. Fix it at each point, or test one model in which it floats."
            )
        try:
            with without_warnings():
                results.append(
                    dataclasses.replace(_of_model(model, problem.data, mu, calculator), _is_local=True)
                )
        except (InputError, ComputationError) as error:
            raise type(error)(f"the point {quoted(name)}: {error}") from None
    return results


def _of_points(models: Any, data: Any, mu: Any, calculator: Calculator) -> SignificanceResult:
    refuse_tracing("several signal points cannot be traced. Let their mass float in one model instead.")
    if not isinstance(calculator, Asymptotic | Toys):
        raise InputError("several signal points need calculator=jl.Asymptotic() or jl.Toys(...).")
    points = common.aligned(common.points_of(models, data))
    with np.errstate(all="ignore"), progress():
        toys = common.CommonToys(points, calculator) if isinstance(calculator, Toys) else None
        results = formulae = _at_each(points, mu, calculator)
        tail, failed = (None, 0) if toys is None else common.counted_tail(toys)
        is_asymptotic, is_rough = tail is None, False
        if toys is not None and (tail is None or any(result.is_bound for result in results)):
            formulae = _at_each(points, mu, Asymptotic())
        # Where toys run out, the formulae tell which excess is the highest.
        best = max(range(len(points)), key=lambda index: float(formulae[index].z))
        if tail is None:
            is_rough = toys is not None and has_few_events(formulae[best]._warning_codes)
            toys = common.unfitted_toys(points)
            tail = common.asymptotic_tail(toys, float(formulae[best].z))
        others = () if toys is None else toys.with_other_background()
    caveats = caveat_if(is_rough, Caveat.FEW_EVENTS) | caveat_if(bool(others), Caveat.OTHER_BACKGROUND)
    blinded = any(result.blinded for result in results)
    alike = [
        dataclasses.replace(own, calculator=results[best].calculator, blinded=blinded) for own in results
    ]
    local = stack(*jax.device_get(alike))
    # These concern one local p-value, and not the global one.
    own = WarningCode.AT_BOUND | WarningCode.BEYOND_REACH | WarningCode.IMPRECISE
    codes = np.bitwise_or.reduce(local._warning_codes & ~np.int32(own)) | results[best]._warning_codes
    codes |= warning_if(np.asarray(failed > 0), WarningCode.FAILED_TOYS)
    codes |= precision_warnings(True, tail.p_value_error, tail.p_value, np.False_) * (not is_asymptotic)
    result = dataclasses.replace(
        alike[best],
        **_global_fields(Global(tail, np.bool_(is_asymptotic), caveats)),
        point=points[best].name,
        local=local,
        failed_toys=None if local.failed_toys is None else local.failed_toys.sum() + failed,
        _warning_codes=codes,
        _culprits=listed(others) or "the points",
    )
    return warn_of(to_device(result))


# Toys at the best fit know of one peak only.
@automatic(tail=lambda rough: 1.0 if rough.floating else rough.p_value)
def significance(
    model: Model | Sequence[Any] | Mapping[Any, Any] | Family,
    data: Any = None,
    *,
    mu: Any = 1.0,
    calculator: Calculator | None = None,
) -> SignificanceResult:
    """How strongly the data reject the absence of a signal. A deficit gives Z = 0.

    Z = Φ⁻¹(1 − p), with p from the statistic q0: Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011)
    1554.

    If a parameter has no meaning without signal, such as the mass of a peak, the result also has the global
    significance within that parameter's bounds. It comes from toys or sums, or else from up-crossings: Gross
    and Vitells, Eur. Phys. J. C 70 (2010) 525. Several signal points get one too, outside `jit` and `vmap`.

    Args:
        model: The model. Or the signal points of one search: a list or dict of models, or of pairs of a model
            and its data, or the result of `jl.histfactory.family`.
        data: The observed data, in the form that the model takes. None for points that bring their own.
        mu: The signal for which the expected significance is given.
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.

    Returns:
        A `SignificanceResult`, with `z`, `p_value` and `expected_z`, and where they apply `global_z` and
        `global_p_value`.

    Example:
        >>> print(f"{jl.significance(jl.models.on_off(tau=1.0), {'n': 20, 'm': 10}).z:.6f}")
        1.843361
    """
    calculator = calculator_from(calculator)
    if isinstance(model, list | tuple | Mapping | Family):
        return _of_points(model, data, mu, calculator)
    return _of_model(model, data, mu, calculator)  # type: ignore[arg-type]
