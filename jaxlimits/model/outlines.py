"""What a binned model says of its channels, beyond the likelihood."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxlimits.model.constraints import DataPath
from jaxlimits.tracing.trees import Array


class ChannelOutline(NamedTuple):
    """The channels of one summand fill its data["counts"], one after the other."""

    name: str
    bins: int
    samples: tuple[str, ...]
    parameters: tuple[tuple[str, ...], ...]  # those that act on each sample
    edges: tuple[Array, ...]  # for each axis; empty if unknown
    is_blinded: bool
    path: DataPath = ()  # of its summand

    def with_parameters(self, new: Callable[[str], Iterable[str]]) -> "ChannelOutline":
        """`new` gives the parameters that take the place of one."""
        return self._replace(
            parameters=tuple(tuple(name for old in own for name in new(old)) for own in self.parameters)
        )
