"""A statistical model, and the one protocol by which it says what it is. See docs/new-models.md."""

import copy
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxlimits.errors import InputError, printable, quoted
from jaxlimits.model import inputs, role_edits
from jaxlimits.model.constraints import Constraints, DataPath
from jaxlimits.model.outlines import ChannelOutline
from jaxlimits.model.parameter import Layout, Parameter, Roles
from jaxlimits.model.problem import Binding
from jaxlimits.model.recording import recorded_rates
from jaxlimits.model.selection import Groups, Renaming, matching_parameters
from jaxlimits.model.stacked_priors import Priors
from jaxlimits.model.unbinned.integrals import integrated
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.pytrees import Held, Pytree
from jaxlimits.tracing.trees import Array

Poi = str | tuple[str, ...] | None


class Capabilities(NamedTuple):
    expected: bool
    sample: bool
    # Whether `sample` is sure to draw from `logpdf`. A user's function may hold further terms.
    is_generative: bool
    # Whether each term of `logpdf` is sure to have a datum, which Asimov data can move.
    has_data_for_all: bool = False


def traceable(function: Any, role: str) -> Any:
    if function is not None and not callable(function):
        raise InputError(f"{role} must be a function, not {quoted(function)}.")
    # Everything is compiled anyway, and a `jit` of the user's would hide its Poisson terms.
    is_jitted = isinstance(function, jax.stages.Wrapped) and jax.tree_util.all_leaves([function])
    return getattr(function, "__wrapped__", function) if is_jitted else function


class Model(Pytree):
    """A log-likelihood, its parameters, and which of them are of interest.

    The functions may close over traced values, or be callable pytrees. A model is itself a pytree.
    A subclass may override any method to say more about itself; all inference goes through these.

    Args:
        logpdf: The log-likelihood `logpdf(params, data)`, of two pytrees. None if a subclass has the method.
        parameters: A pytree like `params`, with a `Parameter` for each leaf.
        poi: The name of the parameter of interest, or several names.
        expected: `expected(params)` gives the mean of the data, for Asimov data.
        sample: `sample(key, params)` draws one data set, for toys.

    Attributes:
        parameter_layout: Where each parameter lies in the flat vector of a fit, and its `labels`.
        parameter_roles: By coordinate of that vector: start, bounds, whether fixed, and "no signal".
        parameter_priors: The priors of the parameters that have one.
        parameter_scans: The `scan` of the parameters that have one.
        parameter_starts: By name, a row for each further start. It is NaN where a start does not say.
        parameter_groups: The names in each group, which the edits take in place of a name.
        parameter_firm_bounds: The bounds without those that are only defaults. None if all are firm.

    Example:
        >>> def logpdf(p, n):
        ...     return jl.Poisson(p["s"] + 3.0).log_prob(n)
        >>> model = jl.Model(logpdf, {"s": jl.Parameter(1.0, lower=0.0)}, poi="s")
        >>> print(f"{jl.fit(model, 10).params['s']:.3f}")
        7.000
    """

    # A few packed arrays, however many parameters there are.
    _children = ("parameter_roles", "parameter_priors", "_held")
    parameter_layout: Layout
    parameter_roles: Roles
    parameter_priors: Priors
    parameter_scans: Mapping[str, Any] = MappingProxyType({})
    parameter_starts: Mapping[str, Array] = MappingProxyType({})
    parameter_groups: Groups = MappingProxyType({})
    parameter_firm_bounds: Box | None = None
    # Whether a lower bound above zero is also the value for no signal: for all coordinates, or for each.
    _null_follows_bounds: Any = True
    # The several signals of a workspace. The limit of each may pass its upper bound.
    _signals: Mapping[str, bool] = MappingProxyType({})
    # What the model was made from, for a combination to merge. It is left out of the pytree.
    _origin: Any = None
    # Left out too, so that models whose samples differ only in their names are alike to `jit` and `vmap`.
    _channels: tuple[ChannelOutline, ...] = ()
    # Left out too: what its reader warned of.
    _reader_warnings: tuple[str, ...] = ()
    # It stays in the pytree, where it also stands for the marks of the channels.
    _is_blinded = False

    def __init__(
        self,
        logpdf: Callable[[Any, Any], Array] | None,
        parameters: Any,
        poi: Poi = None,
        *,
        expected: Callable[[Any], Any] | None = None,
        sample: Callable[[jax.Array, Any], Any] | None = None,
    ) -> None:
        if logpdf is None and not overrides(self, "logpdf"):
            raise InputError("logpdf must be a function, not None.")
        functions = {"logpdf": logpdf, "expected": expected, "sample": sample}
        self._set_up(parameters, poi, {role: traceable(f, role) for role, f in functions.items()})

    @staticmethod
    def from_distributions(distributions: Callable[[Any], Any], parameters: Any, poi: Poi = None) -> "Model":
        """A model from the distribution of each datum. Its likelihood, Asimov data and toys follow.

        Args:
            distributions: `distributions(params)` gives a pytree like the data, of distributions.
            parameters: A pytree like `params`, with a `Parameter` for each leaf.
            poi: The name of the parameter of interest, or several names.

        Returns:
            The model.

        Example:
            >>> signal = {"s": jl.Parameter(1.0, lower=0.0)}
            >>> model = jl.Model.from_distributions(lambda p: jl.Poisson(p["s"] + 3.0), signal, poi="s")
            >>> print(model.expected({"s": 2.0}))
            5.0
        """
        from jaxlimits.model.distribution_model import DistributionModel

        return DistributionModel(distributions, parameters, poi)

    def _set_up(self, parameters: Any, poi: Poi, content: Any) -> None:
        inputs.require_double_precision()
        self.parameter_layout = layout = Layout.of(parameters)
        named = layout.by_name(parameters)
        self.parameter_roles, self.parameter_priors = Roles.of(named.values()), Priors.of(named)
        self.parameter_scans = {name: p.scan for name, p in named.items() if p.scan is not None}
        # The packed arrays do not hold what a subclass of `Parameter` adds.
        self._subclassed = {name: p for name, p in named.items() if type(p) is not Parameter}
        self._poi, self._held = tuple(poi) if isinstance(poi, list) else poi, Held.of(content)
        if poi is not None:
            self.poi_coordinates()

    def tree_flatten(self) -> Any:
        if not (left_out := vars(self).keys() & {"_origin", "_channels", "_reader_warnings"}):
            return super().tree_flatten()
        other = copy.copy(self)
        if any(channel.is_blinded for channel in self._channels):
            other._is_blinded = True
        for name in left_out:
            delattr(other, name)
        return other.tree_flatten()

    @property
    def _content(self) -> Any:
        return self._held.get()

    @property
    def parameters(self) -> Any:
        """A `Parameter` for each leaf of what `logpdf` takes."""
        layout, priors = self.parameter_layout, self.parameter_priors.by_name()
        fields = [layout.split(field) for field in self.parameter_roles[:4]]

        def parameter(name: str) -> Parameter:
            scan = self.parameter_scans.get(name)
            choices = dict(layout.choices).get(name)
            plain = Parameter(*(field[name] for field in fields), priors.get(name), scan, choices)  # type: ignore[call-arg]
            if name not in self._subclassed:
                return plain
            vars(own := copy.copy(self._subclassed[name])).update(vars(plain))
            return own

        return layout.structure.unflatten(map(parameter, layout.names))

    @property
    def poi(self) -> Poi:
        """The name of the parameter of interest, or a tuple of several, or None."""
        return self._poi

    @property
    def init(self) -> Any:
        """The start values, in the structure that `logpdf` takes."""
        return jax.device_put(self.parameter_layout.unpack(self.parameter_roles.init))

    def logpdf(self, params: Any, data: Any) -> Array:
        """The log-likelihood, without the priors of the parameters.

        Args:
            params: A value for each parameter, like `init`.
            data: One data set.

        Returns:
            One number.

        Example:
            >>> print(f"{jl.models.counting(3.0).logpdf({'mu': 2.0}, 0):.1f}")
            -5.0
        """
        return self._integrated(lambda p: self._content["logpdf"](p, inputs.data_as_given(data)), params)

    def expected(self, params: Any) -> Any:
        """The mean of the data.

        Args:
            params: A value for each parameter, like `init`.

        Returns:
            A pytree like the data.

        Example:
            >>> print(jl.models.counting(3.0).expected({"mu": 2.0}))
            5.0
        """
        return self._integrated(self._optional("expected"), params)

    def sample(self, key: jax.Array, params: Any) -> Any:
        """One random data set.

        Args:
            key: A JAX random key.
            params: A value for each parameter, like `init`.

        Returns:
            A pytree like the data.

        Example:
            >>> import jax
            >>> jl.models.gaussian(1.0).sample(jax.random.key(0), {"mu": 2.0}).shape
            ()
        """
        return self._optional("sample")(key, params)

    def _optional(self, role: str) -> Any:
        if self._content[role] is None:
            raise InputError(f"this needs a model with {role}=..., or one made by Model.from_distributions.")
        return self._content[role]

    def _integrated(self, function: Callable[[Any], Any], params: Any) -> Any:
        return integrated(function, params, self.parameter_layout, self.parameter_roles)

    def with_poi(self, poi: Poi) -> Self:
        """The same model with other parameters of interest.

        Args:
            poi: One name, or several. A wildcard or a group stands for all that it matches.

        Returns:
            A new model. In a workspace, no default bound cuts a parameter of interest.

        Example:
            >>> jl.models.on_off().with_poi("b")
            Model(parameters: b, s; poi: 'b')
        """
        other, layout, roles = copy.copy(self), self.parameter_layout, self.parameter_roles
        names = [
            n for given in poi_names(poi) for n in matching_parameters(layout, self.parameter_groups, given)
        ]
        other._poi = (
            None if poi is None else names[0] if isinstance(poi, str) and len(names) == 1 else tuple(names)
        )
        if self.parameter_firm_bounds is not None:
            is_lifted = layout.mask([index for name in names for index in layout.locate(name).flat])
            lower, upper = role_edits.overruled(Box(*roles[1:3]), self.parameter_firm_bounds, is_lifted)
            other.parameter_roles = roles._replace(lower=lower, upper=upper)
        return other

    def fix(self, *parameters: str | Iterable[str] | Mapping[str, Any], **values: Any) -> Self:
        """The same model with these parameters held. It runs on the programs that are already compiled.

        A name may be an element such as "gamma[2]", a group, or hold the wildcards * and ?. A group or a
        wildcard leaves the parameters of interest free, unless it matches nothing else.

        Args:
            *parameters: A dict of values by name, or names that stay at their start. Values may be traced.
            **values: More values by name.

        Returns:
            A new model.

        Example:
            >>> known = jl.models.on_off(tau=1.0).fix({"b": 16.0})
            >>> print(f"{jl.fit(known, {'n': 25, 'm': 16}).errors['s']:.3f}")
            5.000
        """
        other, named = copy.copy(self), (self.parameter_layout, self.parameter_groups)
        given = (*parameters, values)
        other.parameter_roles = role_edits.fixed(*named, self.parameter_roles, is_of_interest(self), given)
        return other

    def with_bounds(self, bounds: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """The same model with other bounds. A start that lies outside them moves to the nearer one.

        Args:
            bounds: A pair (lower, upper) by name, wildcard or group. None is an open end.
            **more: More pairs by name.

        Returns:
            A new model.

        Example:
            >>> signed = jl.models.on_off(tau=1.0).with_bounds({"s": (None, None)})
            >>> print(f"{jl.fit(signed, {'n': 12, 'm': 16}).params['s']:.3f}")
            -4.000
        """
        other, layout, groups = copy.copy(self), self.parameter_layout, self.parameter_groups
        for given in ({} if bounds is None else bounds, more):
            stated = role_edits.stated_bounds(layout, groups, given)
            other.parameter_roles = role_edits.bounded(
                other.parameter_roles, *stated, self._null_follows_bounds
            )
            if self._signals:
                other._signals = {
                    name: True for name in other._signals if not stated[1][layout.locate(name)].any()
                }
            if other.parameter_firm_bounds is not None:
                other.parameter_firm_bounds = role_edits.overruled(other.parameter_firm_bounds, *stated)
        for name, scan in self.parameter_scans.items():
            span = (other.parameter_roles.upper - other.parameter_roles.lower)[layout.places[name]]
            message = f"{quoted(name)} is scanned from bound to bound, so both must be finite."
            inputs.require((span < np.inf) | (np.ndim(scan) > 0), message)
        return other

    def with_starts(self, *starts: Mapping[str, Any]) -> Self:
        """The same model with further starts, which every fit that decides a result tries too.

        Args:
            *starts: For each, a dict of values by name, wildcard or group. They add to any earlier ones.

        Returns:
            A new model.

        Example:
            >>> print(jl.models.on_off().with_starts({"b": 50.0}, {"s": 9.0}).parameter_starts["b"])
            [50. nan]
        """
        other, named = copy.copy(self), (self.parameter_layout, self.parameter_groups)
        added = role_edits.further_starts(*named, self.parameter_roles, starts)
        other.parameter_starts = role_edits.joined_starts([self.parameter_starts, added])
        return other

    def rename(self, names: Renaming | None = None, /, **more: str) -> "Model":
        """The same model with other names for its parameters. It takes the same data.

        Args:
            names: The new name by the old one, or a function of the old one. A * in a new name is what the
                wildcard stood for, as in {"JET_*": "ATLAS_JET_*"}, or for a group the whole old name.
            **more: More new names by the old one.

        Returns:
            A new model, whose parameters are one flat dict.

        Example:
            >>> jl.models.on_off().rename({"s": "mu"})
            Model(parameters: b, mu; poi: 'mu')
        """
        from jaxlimits.model.views.view import renamed

        return renamed(self, {} if names is None else names, more)

    def reparameterise(self, function: Any, parameters: Any = None, poi: Poi = None) -> "Model":
        """The same likelihood, with some parameters given as functions of others. It takes the same data.

        The bounds and priors of the new parameters take the place of those of the replaced ones. A
        workspace's constraints stay, since they are data. No signal is where the parameter of interest is
        zero, or at its lower bound if that is higher.

        Args:
            function: `function(params)` gives a dict with the value of each parameter that is replaced, from
                a dict of the new parameters and those that stay. Or a dict with such a function for each.
            parameters: A dict with a `Parameter` for each new name. It may use a replaced name again.
            poi: By default the same as before. If that is replaced, and there is one new parameter, that one.

        Returns:
            A new model, whose parameters are one flat dict.

        Example:
            >>> coupling = {"g": jl.Parameter(1.0, lower=0.0)}
            >>> model = jl.models.counting(3.0).reparameterise(lambda p: {"mu": p["g"] ** 2}, coupling)
            >>> print(f"{jl.fit(model, 12).params['g']:.3f}")
            3.000
        """
        from jaxlimits.model.views.reparameterisation import reparameterised

        return reparameterised(self, function, parameters, poi)

    def poi_coordinates(self) -> np.ndarray:
        """Where the parameters of interest lie in the flat vector. An `InputError` if there is none."""
        if not self._poi:
            raise InputError("the model has no parameter of interest. Name one with poi=...")
        coordinates = []
        for name in poi_names(self._poi):
            place = self.parameter_layout.locate(name)
            if place.size != 1:
                first = self.parameter_layout.label(int(place.flat[0])) if place.size else name
                raise InputError(
                    f"the parameter of interest {quoted(name)} has {place.size} elements. "
                    f"Name one, such as {quoted(first)}."
                )
            if self.parameter_layout.is_discrete[place.item()]:
                raise InputError(
                    f"{quoted(name)} has choices, so it cannot be a parameter of interest. "
                    "To compare its choices, fit with each of them fixed."
                )
            coordinates.append(place.item())
        if len(set(coordinates)) < len(coordinates):
            raise InputError("a parameter of interest is named twice.")
        return np.array(coordinates, np.int32)

    # What a model may say besides. Each default is right for any model.

    def own_capabilities(self) -> Capabilities:
        """Whether `expected` and `sample` work, and whether `sample` is sure to draw from `logpdf`."""
        has = (self._content[role] is not None or overrides(self, role) for role in ("expected", "sample"))
        return Capabilities(*has, is_generative=False)  # type: ignore[misc]

    def logpdf_hessian(self, params: Any, data: Any) -> Array:
        """The second derivatives of `logpdf`. If a subclass has its own, fits use them.

        Args:
            params: A value for each parameter, like `init`.
            data: One data set.

        Returns:
            A square matrix, in the order of `parameter_layout.labels`.

        Example:
            >>> print(jl.models.gaussian(2.0).logpdf_hessian({"mu": 1.0}, 0.0))
            [[-0.25]]
        """
        layout = self.parameter_layout
        x = layout.assign(self.parameter_roles.init, params, "params")[0]
        return jax.hessian(lambda x: self.logpdf(layout.unpack(x), data))(x)[layout.order][:, layout.order]

    def poisson_rates(self, params: Any, data: Any) -> tuple[Any, Any]:
        """Which data are plain Poisson counts, and their rates: for `jl.Exact` and the goodness of fit.

        Args:
            params: A value for each parameter, like `init`.
            data: One data set, of which only the shapes count.

        Returns:
            The rate of each datum, and whether it is a count: two pytrees like the data. By default the
            counts are the data that `logpdf` hands to `jl.Poisson`.

        Example:
            >>> import numpy as np
            >>> print(*jl.models.counting(3.0).poisson_rates({"mu": 2.0}, np.zeros(())))
            5.0 True
        """
        return recorded_rates(lambda data: self.logpdf(params, data), data)

    def own_likelihood(self, data: Any) -> Binding | None:
        """`logpdf` on the flat vector, with derivatives of any structure. None leaves them to JAX."""
        return None

    def auxiliary_constraints(self) -> list[Constraints]:
        """The terms of `logpdf` in which a datum measures one parameter, and gives its centre and width."""
        return []

    def without_constraints(self, names: frozenset[str]) -> Self:
        """The model without the `auxiliary_constraints` of these parameters, which another part has."""
        raise InputError(f"two models constrain {quoted(min(names))}, and the second cannot leave that out.")

    def summands(self) -> list[tuple[DataPath, "Model"]]:
        """The models whose `logpdf` add up to this one's, each with the keys that lead to its data."""
        return [((), self)]

    def fitted_summands(self) -> list[tuple[DataPath, "Model"]]:
        """The same sum as a fit evaluates it, in which several summands may be merged into one."""
        return self.summands()

    def channel_outlines(self) -> tuple[ChannelOutline, ...]:
        """The channels of all summands that have `sample_yields`."""
        return self._channels

    def sample_yields(self, params: Any) -> Array | None:
        """[samples, bins] of a summand, if it has any: row i holds sample i of each channel, or zero."""
        return None

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Model, method)

    def datum_names(self, data: Any) -> list[str]:
        """A name for each number in the data, in the order of the leaves."""
        return [
            inputs.element(inputs.dotted(path) or "data", leaf.shape, index)
            for path, leaf in jax.tree.leaves_with_path(data)
            for index in range(leaf.size)
        ]

    def __repr__(self) -> str:
        names = self.parameter_layout.names
        more = f", ... ({len(names)} in all)" if len(names) > 8 else ""
        return f"Model(parameters: {', '.join(map(printable, names[:8]))}{more}; poi: {self._poi!r})"


def overrides(model: Model, method: str) -> bool:
    return model._has_own(method)


def poi_names(poi: Any) -> tuple[Any, ...]:
    return tuple(poi) if isinstance(poi, tuple | list) else () if poi is None else (poi,)


def is_of_interest(model: Model) -> np.ndarray:
    """By coordinate. All false for a model without a valid parameter of interest."""
    try:
        return model.parameter_layout.mask(model.poi_coordinates())
    except InputError:
        return model.parameter_layout.mask([])


def params_of(part: Model, whole: Model, params: Any) -> Any:
    """What a summand of `whole` takes of its `params`."""
    return part.parameter_layout.tree_of(whole.parameter_layout.by_name(params))
