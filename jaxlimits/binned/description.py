"""All that a binned analysis consists of."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import jax

from jaxlimits.binned import limits
from jaxlimits.binned.channels import Channel
from jaxlimits.binned.declarations import Correlation, Declaration
from jaxlimits.binned.kernel.grid import joined
from jaxlimits.binned.model import WorkspaceModel
from jaxlimits.binned.resolution import Resolved, resolve
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.failure import warn
from jaxlimits.model.inputs import require_double_precision
from jaxlimits.model.model import Model, Poi, poi_names
from jaxlimits.tracing.trees import Array, is_traced, known


def _require_distinct(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{what} {quoted(name)}: appears twice.")


def _warn_of_bare_events(channels: Iterable[Channel]) -> None:
    for channel in (channel for channel in channels if channel.bare_bins and not channel.is_blinded):
        seen = known(channel.observed)
        for at in (at for at in channel.bare_bins if seen is not None and seen[at] >= 0.5):
            return warn(
                f"channel {quoted(channel.name)}, bin {at}: has events, but every background is empty there, "
                "so they look like a discovery. Merge the bin with a neighbour."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The counts are in the order of `channels`, and the auxiliary data in that of `parameters`."""

    channels: tuple[Channel, ...]
    parameters: tuple[Declaration, ...]  # one that no sample uses is no part of the model
    poi: Poi = None
    correlations: tuple[Correlation, ...] = ()
    measurement: str = "measurement"  # its name

    @cached_property
    def used_parameters(self) -> dict[str, Declaration]:
        """By name, those that act on some sample."""
        used = set[str]().union(*(s.parameters for channel in self.channels for s in channel.samples))
        return {declared.name: declared for declared in self.parameters if declared.name in used}

    @property
    def resolved(self) -> dict[str, Resolved]:
        """The `used_parameters`, with all that they leave to their roles filled in."""
        if (found := vars(self).get("_resolved")) is None:
            self._check()
            where = f"measurement {quoted(self.measurement)}"
            found = resolve(self.channels, self.used_parameters, poi_names(self.poi), where)
            # A traced value must not outlive its trace.
            if not is_traced([list(vars(parameter).values()) for parameter in found.values()]):
                vars(self)["_resolved"] = found
        return found

    def _check(self) -> None:
        if not self.channels:
            raise InputError("the workspace has no channels.")
        if sum(channel.bins for channel in self.channels) > limits.MAX_BINS:
            raise InputError(f"the workspace has more bins than the limit of {limits.MAX_BINS:,}.")
        _require_distinct((channel.name for channel in self.channels), "channel")
        _require_distinct((declared.name for declared in self.parameters), "parameter")
        for channel in self.channels:
            _require_distinct((s.name for s in channel.samples), f"channel {quoted(channel.name)}, sample")
            channel.check()

    def model(self) -> tuple[Model, dict[str, Array]]:
        """The likelihood of the workspace, and its data.

        Returns:
            The model, and the data {"counts", "auxiliary"}: the bins of one channel after the other, and a
            datum for each element of each constrained parameter.

        Example:
            >>> model, data = jl.Workspace({"signal": [3.0, 1.0], "top": [5.0, 9.0]}, [6, 8]).model()
            >>> print(model.poi, data["counts"])
            mu [6. 8.]
        """
        require_data(self)
        model = self._model()
        counts = joined([channel.observed for channel in self.channels])
        auxiliary = joined([p.auxiliary for p in self.resolved.values() if p.auxiliary is not None])
        return model, jax.device_put({"counts": counts, "auxiliary": auxiliary})

    def _model(self) -> Model:
        """The likelihood alone, which needs no observed counts."""
        require_double_precision()
        resolved, groups = self.resolved, dict[str, dict[str, None]]()
        for name, declared in self.used_parameters.items():
            for group in (declared.role, *declared.groups):
                groups.setdefault(group, {})[name] = None
        auxiliary = joined([p.auxiliary for p in resolved.values() if p.auxiliary is not None])
        model = WorkspaceModel(self.channels, resolved, self.correlations, self.poi, auxiliary)
        model.parameter_groups = {group: tuple(names) for group, names in groups.items()}
        model._origin = self
        _warn_of_bare_events(self.channels)
        return model


def require_data(description: Description) -> None:
    for channel in description.channels:
        if channel.bins and not channel.has_data:
            raise InputError(
                f"channel {quoted(channel.name)}: its file gives no observation. For expected results, blind "
                "it with --blind, or with jl.Workspace.read(...).blind(). Otherwise add the observed counts."
            )
