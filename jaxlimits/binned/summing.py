"""A workspace with one of its channels counted as a single bin."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.description import Description
from jaxlimits.binned.model import WorkspaceModel
from jaxlimits.likelihood import inputs
from jaxlimits.likelihood.model import Model
from jaxlimits.numerics.trees import Array


class _SummedModel(WorkspaceModel):
    """Each bin keeps its own modifiers, so no structured Hessian holds for their sum."""

    _span: tuple[int, int]  # of the bins that are summed

    def _summed(self, bins: Array) -> jax.Array:
        start, end = self._span
        return jnp.concatenate([bins[:start], bins[start:end].sum(keepdims=True), bins[end:]])

    def _bin_rates(self, x: Array) -> jax.Array:
        return self._summed(super()._bin_rates(x))

    def _read(self, content: Any, data: Any) -> dict[str, Array]:
        size = sum(bins for _, bins in self._outline.channels)
        return inputs.data_like({"counts": np.zeros(size), "auxiliary": np.zeros(len(content.nominal))}, data)

    def own_likelihood(self, data: Any) -> Any:
        return None

    def sample_yields(self, params: Any) -> Any:
        return None


def with_channel_summed(description: Description, name: str) -> tuple[Model, dict[str, Array]]:
    (model, data), sizes = (
        description.model(),
        {channel.name: channel.bins for channel in description.channels},
    )
    if sizes[name] == 1:
        return model, data
    summed, start = object.__new__(_SummedModel), sum(list(sizes.values())[: list(sizes).index(name)])
    vars(summed).update(vars(model), _origin=None, _channels=(), _span=(start, start + sizes[name]))
    summed._outline = replace(summed._outline, channels=tuple((sizes | {name: 1}).items()))
    return summed, data | {"counts": summed._summed(data["counts"])}
