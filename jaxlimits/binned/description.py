"""All that a binned analysis consists of."""

from dataclasses import dataclass
from functools import cached_property

from jaxlimits.binned.channels import Channel
from jaxlimits.binned.declarations import Correlation, Declaration
from jaxlimits.likelihood.model import Poi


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
        used = {name for channel in self.channels for sample in channel.samples for name in sample.parameters}
        return {declared.name: declared for declared in self.parameters if declared.name in used}
