"""What a reader gives for a likelihood that is no workspace, such as a mass fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jaxlimits.binned.combination import combine
from jaxlimits.binned.description import Description
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.model import Model, Poi, poi_names
from jaxlimits.model.provenance import marked_as_blinded


def _assembled(make: Callable[[Any], tuple[Model, Any]], binned: Description, held: Any) -> tuple[Model, Any]:
    if not binned.channels:
        return make(held)
    model, data = make(held.get("other", {}))
    histfactory, counts = binned.model()
    combined = combine({"histfactory": histfactory, "other": model}, correlate="*")
    return combined, {"histfactory": counts, "other": data}


@dataclass(frozen=True)
class Loaded:
    likelihood: Model
    data: Any
    measurement: str  # its name
    # The data sets whose total the model does not predict, and takes from them.
    without_yield: tuple[str, ...]
    with_room_for: Callable[[Any], Model]  # the events of other data

    @classmethod
    def of(
        cls,
        make: Callable[[Any], tuple[Model, Any]],
        observed: Any,
        binned: Description,
        without_yield: tuple[str, ...] = (),
    ) -> "Loaded":
        """Of a model and any `binned` channels beside it.

        `make` gives the model with room for the events of some data, and the data of the file.
        """
        assembled = partial(_assembled, make, binned)
        model, data = assembled({"other": observed} if binned.channels else observed)
        return cls(model, data, binned.measurement, without_yield, lambda held: assembled(held)[0])

    def model(self) -> tuple[Model, Any]:
        return self.likelihood, self.data

    @property
    def poi(self) -> Poi:
        return self.likelihood.poi

    def with_poi(self, poi: Poi) -> "Loaded":
        single = poi[0] if isinstance(poi, tuple | list) and len(poi) == 1 else poi
        return self.edited(lambda model: model.with_poi(single))

    def edited(self, edit: Callable[[Model], Model]) -> "Loaded":
        return replace(
            self, likelihood=edit(self.likelihood), with_room_for=lambda data: edit(self.with_room_for(data))
        )

    def blind(self, inject: float | None) -> "Loaded":
        """With the data that the model expects at its start values, and with the signal `inject`."""
        if self.without_yield:
            raise InputError(
                f"the data {quoted(self.without_yield[0])} cannot be blinded: their distribution is not "
                "extended, so only the data say how many events to expect. Give it a yield."
            )
        self.likelihood.poi_coordinates()
        signal = dict.fromkeys(poi_names(self.poi), inject or 0.0)
        # The room for events decides what toys a seed draws, so it must not follow the observed number.
        bare = self.with_room_for({})
        model = self.with_room_for(bare.expected(bare.init | signal))
        return replace(self, likelihood=marked_as_blinded(model), data=model.expected(model.init | signal))
