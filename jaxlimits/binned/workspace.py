"""A binned analysis in no format's terms: built from histograms or read from a file, and edited."""

import dataclasses
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from jaxlimits.binned import building
from jaxlimits.binned.description import Description

Names = str | Iterable[str]


class Workspace(Description):
    """An immutable binned analysis: channels of samples, and the parameters that act on them.

    A histogram is an array, which may be traced; the pair that `np.histogram` gives; or an object of hist,
    boost-histogram, uproot or `jl.soft.histogram`. Its underflow and overflow are left out. Wherever samples
    or channels are named, the wildcards * and ? may stand.

    Args:
        samples: A histogram for each sample, by name. For several channels, a dict of those by channel.
        observed: The observed counts, or a dict of them by channel. By default the sum of the backgrounds.
        signal: The sample that the parameter of interest "mu" scales, or several. For other names or several
            parameters of interest, a dict of samples by parameter. None if there is no signal.
        factors: Free normalisations: for each name, the samples that it scales, or a dict of those by channel.
        systematics: For each name, its effect on all samples, a dict of effects by sample, or a dict of those
            by channel. An effect is a relative error such as 0.1, or a pair (up, down) of factors or of
            histograms at ±1σ. With None for down, up is mirrored.
        variances: The statistical errors of the simulation. True takes the variances that the histograms
            hold, and False none. A dict by sample, or of those by channel, gives them for arrays. In each bin
            the backgrounds share one factor, "stat_" and the channel, and each signal has its own.
        groups: For each group, the names of its parameters.

    Attributes:
        channels: Each has a `name`, its `observed` counts, its `edges`, and `samples` with a `name` and their
            `nominal` yields.
        parameters: Each has a `name`, a `role`, a `constraint` and `groups`. Its role is a group too:
            "normalisation", "luminosity", "systematic", "statistical" or "coefficient".
        poi: The name of the parameter of interest, or several.
        shared: After `jl.combine`, for each parameter that is correlated, the keys of the parts that have it.

    Example:
        >>> samples = {"signal": [12.0, 11.0], "top": [50.0, 52.0]}
        >>> workspace = jl.Workspace(samples, [51, 48], systematics={"xsec": {"top": 0.1}})
        >>> print(f"{jl.upper_limit(*workspace.model()).observed:.2f}")
        1.16
    """

    shared: Mapping[str, tuple[Any, ...]] = MappingProxyType({})

    def __init__(
        self,
        samples: Mapping[str, Any],
        observed: Any = None,
        *,
        signal: Names | Mapping[str, Any] | None = "signal",
        factors: Mapping[str, Any] | None = None,
        systematics: Mapping[str, Any] | None = None,
        variances: bool | Mapping[str, Any] = True,
        groups: Mapping[str, Names] | None = None,
    ) -> None:
        self._take(building.build(samples, observed, signal, factors, systematics, variances, groups))

    def _take(self, description: Description) -> None:
        vars(self).update({f.name: getattr(description, f.name) for f in dataclasses.fields(Description)})

    @classmethod
    def of(cls, description: Description) -> Self:
        """The workspace that a reader has described."""
        made = object.__new__(cls)
        made._take(description)
        return made
