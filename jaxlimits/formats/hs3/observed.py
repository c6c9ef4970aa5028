"""One data set of a parametric model, and its distribution for the terms of a density."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.hs3.data import Edges, axes_of, counts_of, edges_of, events_of, range_of, shape_of
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.shapes import flat
from jaxlimits.formats.hs3.terms import Conditional, Term
from jaxlimits.model.distributions.elementary import PenalisedPoisson, Poisson
from jaxlimits.model.unbinned.distribution import Unbinned
from jaxlimits.model.unbinned.events import is_events, room_for
from jaxlimits.shapes import Spectrum
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value


def events_in(datum: Any) -> float:
    """How many entries a data set needs room for."""
    if is_events(datum):
        return float(np.sum(datum.weight))
    return len(datum["x"]) if isinstance(datum, Mapping) else len(np.atleast_1d(datum))


def _intensity(terms: list[Term], columns: Mapping[str, Value]) -> Value:
    def density(name: str, shape: Any) -> Value:
        return shape.pdf_given(columns) if isinstance(shape, Conditional) else shape.pdf(columns[name])

    return sum(weight * math.prod(density(*item) for item in shapes.items()) for weight, shapes in terms)


def at_centres(rates: Value, total: Value) -> PenalisedPoisson:
    """RooFit's likelihood of a histogram. It has the whole yield, to which the rates do not quite add up."""
    return PenalisedPoisson(rates, total - jnp.sum(rates))


class Observed(NamedTuple):
    values: Any  # the events or the counts
    windows: dict[str, Window]
    edges: Edges | None
    is_at_centres: bool  # whether densities are taken at the centres of bins

    @classmethod
    def of(cls, data: Node, scope: Scope, distribution: Node | None = None) -> "Observed":
        """In the observables that a distribution has, or else in all."""
        axes = axes_of(data)
        used = axes if distribution is None else scope.document.leaves(distribution)
        windows = {name: range_of(axis, scope) for name, axis in axes.items() if name in used}
        if not windows:
            (distribution or data).fail(f"depends on no axis of the data {quoted(data.name)}.")
        for name, (lower, upper) in windows.items():
            if not -math.inf < lower < upper < math.inf:
                data.fail(
                    f'the observable {quoted(name)} needs a finite "min" and "max", here or in a domain.'
                )
        binned = distribution if distribution and distribution.type == "bincounts_extended_dist" else None
        if data.type != "binned" and not binned:
            return cls(events_of(data, windows), windows, None, False)
        every = edges_of(binned if binned and "axes" in binned else data)
        edges = {name: own for name, own in every.items() if name in windows}
        counts = counts_of(data, every).sum(tuple(i for i, name in enumerate(every) if name not in edges))
        return cls(counts, windows, edges, bool(scope.document.conventions.takes_bin_centres))

    @property
    def total(self) -> float:
        if self.edges is not None:
            return float(self.values.sum())
        return float(self.values["weight"].sum() if isinstance(self.values, dict) else len(self.values))

    def _filled(self, terms: list[Term]) -> list[Term]:
        return [
            Term(weight, {name: own.get(name) or flat(window) for name, window in self.windows.items()})
            for weight, own in terms
        ]

    def rates(self, terms: list[Term]) -> Value:
        """In the shape of the histogram."""
        edges, terms = self.edges, self._filled(terms)
        assert edges is not None
        if self.is_at_centres:
            grid = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges.values()), indexing="ij")
            densities = _intensity(terms, dict(zip(edges, map(np.ravel, grid), strict=True)))
            return densities.reshape(shape_of(edges)) * reduce(
                np.multiply.outer, map(np.diff, edges.values())
            )

        def integrated(term: Term) -> Value:
            if any(isinstance(shape, Conditional) for shape in term.shapes.values()):
                raise InputError("a distribution that depends on another observable needs unbinned data.")
            shares = (term.shapes[name].integrate(own) for name, own in edges.items())
            return reduce(
                lambda rate, share: rate[..., None] * share, shares, jnp.asarray(term.weight, float)
            )

        return sum(map(integrated, terms))

    def distribution(self, terms: list[Term], room: float) -> Any:
        """For events, it has room for so many."""
        if self.edges is not None:
            rates = self.rates(terms)
            return (
                at_centres(rates, sum(term.weight for term in terms))
                if self.is_at_centres
                else Poisson(rates)
            )
        terms, names = self._filled(terms), list(self.windows)
        if len(names) == 1:
            return Spectrum([shape * term.weight for term in terms for shape in term.shapes.values()])

        def intensity(x: Value) -> Value:
            return _intensity(terms, {name: x[..., axis] for axis, name in enumerate(names)})

        lower, upper = zip(*self.windows.values(), strict=True)
        return Unbinned(intensity, lower, upper, room_for(room))
