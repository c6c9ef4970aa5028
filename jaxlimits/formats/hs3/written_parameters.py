"""The parameters of a workspace in HS3: their names, values, ranges and constraints."""

import math
import re
from typing import Any

import numpy as np

from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import correlations_among
from jaxlimits.binned.resolution import Resolved
from jaxlimits.formats.operations import CONSTANTS, SPELLINGS
from jaxlimits.formats.saving import Misfit, numbers
from jaxlimits.model.model import poi_names

# For RooFit this is infinite.
_ENDLESS = 1e30
# The range of a parameter of interest that states none, as a multiple of its start. It only helps fits.
_INTEREST_RANGE = 10.0
_WITH_EXPONENT = re.compile(r"(?<![\w.])\d+(\.\d+)?e[-+]\d+")


class Names:
    """All the objects of a file share their names, which ROOT needs to be those of C++."""

    def __init__(self) -> None:
        self._taken = {*CONSTANTS, *SPELLINGS}

    def new(self, wanted: str) -> str:
        name = re.sub(r"\W", "_", wanted, flags=re.ASCII)
        name = name if name[:1].isalpha() else f"p{name}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


class Parameters:
    def __init__(self, description: Description, names: Names) -> None:
        self.description, self.names = description, names
        self.values: list[dict[str, Any]] = []
        self.ranges: list[dict[str, Any]] = []
        self.functions: list[dict[str, Any]] = []
        self.distributions: list[dict[str, Any]] = []
        self.auxiliary: dict[str, None] = {}  # the distributions that the likelihood lists as its constraints
        # By parameter, a name for each element. Those that need no change have the first choice.
        self.elements: dict[str, list[str]] = {}
        for name, found in sorted(description.resolved.items(), key=lambda item: not item[0].isidentifier()):
            stem = name if name.startswith("gamma_") else f"gamma_{name}"
            wanted = [f"{stem}_bin_{index}" for index in range(found.size)] if found.shape else [name]
            self.elements[name] = list(map(names.new, wanted))
        labels = {name: own[0] for name, own in self.elements.items() if len(own) == 1}
        labels |= {f"{name}[{i}]": new for name, own in self.elements.items() for i, new in enumerate(own)}
        self.poi = [labels[name] for name in poi_names(description.poi) if name in labels]
        for name, found in description.resolved.items():
            self._state(name, found)
        self._constraints: dict[str, str] = {}
        self._bin_constraints: dict[str, str] = {}
        for members, matrix in correlations_among(description, description.used_parameters):
            self._constraints |= dict.fromkeys(members, self._correlated(members, np.array(numbers(matrix))))

    def _state(self, name: str, found: Resolved) -> None:
        declared = self.description.used_parameters[name]
        stated = np.broadcast_to(numbers(math.inf if declared.upper is None else declared.upper), found.size)
        columns = map(numbers, (found.init, found.lower, found.upper, found.fixed))
        for own, highest, init, lower, upper, fixed in zip(
            self.elements[name], stated.tolist(), *columns, strict=True
        ):
            if own in self.poi:
                upper = highest if highest < math.inf else _INTEREST_RANGE * max(abs(init), 1.0)
            self.values.append({"name": own, "value": init} | ({"const": True} if fixed else {}))
            ends = max(min(lower, init), -_ENDLESS), min(max(upper, init), _ENDLESS)
            self.ranges.append({"name": own, "min": ends[0], "max": ends[1]})

    def function(self, wanted: str, **content: Any) -> str:
        self.functions.append({"name": (name := self.names.new(wanted)), **content})
        return name

    def formula(self, wanted: str, text: str) -> str:
        """The name of a new function. Its numbers have no exponent, whose "e" ROOT 6.32 takes for a name."""
        plain = _WITH_EXPONENT.sub(lambda found: np.format_float_positional(float(found[0]), trim="0"), text)
        return self.function(wanted, type="generic_function", expression=plain)

    def _exactly(self, wanted: str, value: float) -> float | str:
        """A number or a constant function, since ROOT rounds a number in place of a name to six digits."""
        return value if float(f"{value:.6g}") == value else self.formula(wanted, repr(value))

    def _datum(self, parameter: str, value: float) -> str:
        self.values.append(
            {"name": (name := self.names.new(f"nom_{parameter}")), "value": value, "const": True}
        )
        return name

    def _distribution(self, wanted: str, **content: Any) -> str:
        self.distributions.append({"name": (name := self.names.new(wanted)), **content})
        return name

    def listed(self, distribution: str) -> str:
        """Put a distribution among the likelihood's auxiliary ones, and give its name."""
        self.auxiliary[distribution] = None
        return distribution

    def _correlated(self, members: tuple[str, ...], matrix: np.ndarray) -> str:
        found, means = (
            [self.description.resolved[name] for name in members],
            [self.elements[m][0] for m in members],
        )
        widths = np.array([numbers(own.width)[0] for own in found])
        data = [self._datum(mean, numbers(own.auxiliary)[0]) for mean, own in zip(means, found, strict=True)]
        covariances = (matrix * np.outer(widths, widths)).tolist()
        # ROOT 6.32 adds a normal constraint to a systematic unless it finds one of the usual name.
        for mean in means[1:]:
            name = self.names.new(f"{mean}Constraint")
            self.distributions.append({"name": name, "type": "uniform_dist", "x": [mean]})
        content = {"type": "multivariate_normal_dist", "x": data, "mean": means, "covariances": covariances}
        return self.listed(self._distribution(f"{means[0]}Constraint", **content))

    def is_standard(self, name: str) -> bool:
        """Whether its constraint is the standard normal, which a normsys and a histosys have anyway."""
        found = self.description.resolved[name]
        is_normal = found.width is not None and found.width_above is None and not found.is_logarithmic
        is_plain = is_normal and name not in self._constraints
        return is_plain and numbers(found.auxiliary) + numbers(found.width) == [0, 1]

    def _measurement(self, name: str, index: int) -> dict[str, Any]:
        """The distribution of the datum that constrains one element of a parameter."""
        found = self.description.resolved[name]
        own = self.elements[name][index]
        datum = self._datum(own, numbers(found.auxiliary)[index])
        if found.tau is not None:
            tau = self._exactly(f"{own}_count", numbers(found.tau)[index])
            mean = self.function(f"{own}_mean", type="product", factors=[own, tau])
            return {"type": "poisson_dist", "x": datum, "mean": mean, "integer": False}
        width = self._exactly(f"{own}_width", numbers(found.width)[index])
        if found.is_logarithmic:
            # ROOT integrates it over the range of its datum.
            self.ranges.append({"name": datum, "min": 0.0, "max": _ENDLESS})
            mu = self.formula(f"{own}_logarithm", f"log({own})")
            return {"type": "lognormal_dist", "x": datum, "mu": mu, "sigma": width}
        return {"type": "gaussian_dist", "x": datum, "mean": own, "sigma": width}

    def constraint(self, name: str) -> str:
        """The name of the distribution that constrains a parameter of whole samples.

        ROOT 6.32 finds that of a normsys or a histosys only by this name.
        """
        if self.description.resolved[name].width_above is not None:
            raise Misfit("has a constraint with two widths")
        if name not in self._constraints:
            wanted = f"{self.elements[name][0]}Constraint"
            self._constraints[name] = self.listed(self._distribution(wanted, **self._measurement(name, 0)))
        return self._constraints[name]

    def bin_constraint(self, name: str, index: int) -> str:
        """The name of the distribution that constrains a factor of one bin.

        ROOT takes one of this name in place of that which it would make from the "vals" of the modifier.
        """
        own = self.elements[name][index]
        if own not in self._bin_constraints:
            self._bin_constraints[own] = self._distribution(
                f"{own}_constraint", **self._measurement(name, index)
            )
        return self._bin_constraints[own]
