"""What a reader gives for a likelihood that is no workspace, such as a mass fit."""

from dataclasses import dataclass, replace
from typing import Any

from jaxlimits.likelihood.model import Model, Poi


@dataclass(frozen=True)
class Loaded:
    likelihood: Model
    data: Any
    measurement: str = "measurement"  # its name

    def model(self) -> tuple[Model, Any]:
        return self.likelihood, self.data

    @property
    def poi(self) -> Poi:
        return self.likelihood.poi

    def with_poi(self, poi: Poi) -> "Loaded":
        single = poi[0] if isinstance(poi, tuple | list) and len(poi) == 1 else poi
        return replace(self, likelihood=self.likelihood.with_poi(single))
