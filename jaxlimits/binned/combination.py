"""`jl.combine`: which parameters are correlated, and one model or one workspace of them all."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, overload

from jaxlimits.binned.declarations import DEFAULTS
from jaxlimits.binned.edits.renaming import with_parameter_names
from jaxlimits.binned.merging import bound_to_channels, merged, merger
from jaxlimits.binned.workspace import Names, Workspace
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.combination import Combination, keyed
from jaxlimits.model.constraints import constrained_names
from jaxlimits.model.failure import warn
from jaxlimits.model.model import Model, Poi, poi_names
from jaxlimits.model.selection import as_names, matching
from jaxlimits.model.sharing import conflicts, listed, require_agreement, shared_names
from jaxlimits.tracing.trees import known


def _parts(models: tuple[Any, ...]) -> Any:
    given: Any = models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    parts: Any = dict(given) if isinstance(given, Mapping) else tuple(given)
    if not parts or not all(isinstance(part, Model | Workspace) for _, part in keyed(parts)):
        raise InputError("combine takes models or workspaces: one by one, in a list, or in a dict.")
    return parts


def _common_poi(models: Collection[Model]) -> Poi:
    named = list(dict.fromkeys(model.poi for model in models if model.poi))
    if len(named) > 1:
        raise InputError(
            f"the models have different parameters of interest, {' and '.join(map(quoted, named))}. "
            "Give them one name with rename to share it, or choose with poi=..."
        )
    return named[0] if named else None


def _chosen(patterns: Any, models: Collection[Model], what: str) -> set[str]:
    names, groups = dict[str, None](), dict[str, list[str]]()
    for model in models:
        names |= dict.fromkeys(model.parameter_layout.names)
        for key, group in model.parameter_groups.items():
            groups.setdefault(key, []).extend(group)
    try:
        return set(matching(patterns, names, "parameter", groups))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def _kept_apart(
    models: Collection[Model], shared: Collection[str], interest: set[str], correlate: Any, separate: Any
) -> set[str]:
    apart = set[str]()
    if correlate is not None:
        chosen = _chosen(correlate, models, "correlate")
        if lonely := chosen.intersection(correlate).difference(shared):
            raise InputError(
                f"correlate: only one model has {quoted(min(lonely))}. "
                "Use rename to give the other's parameter the same name."
            )
        apart = set(shared) - chosen - interest
    if separate is not None:
        separate = as_names(separate, "separate")
        apart |= _chosen(separate, models, "separate") - interest.difference(separate)
    return apart.intersection(shared)


def _own_statistics(
    parts: Any, models: Collection[Model], among: Collection[str], correlate: Any
) -> set[str]:
    """Those of these names that stand for the statistics of one part's own bins."""
    names = {name for model in models for name in model.parameter_groups.get("statistical", ())}
    names.update(*(bound_to_channels(part) for _, part in keyed(parts) if isinstance(part, Workspace)))
    names.intersection_update(among)
    for name in sorted(names.intersection(correlate or ())):
        raise InputError(
            f"correlate: {quoted(name)} is the statistical error of other bins in each. Leave it out."
        )
    return names


def _own_names(models: Mapping[Any, Model], apart: set[str]) -> dict[Any, dict[str, str]]:
    """By key, the new names of the parameters that a model keeps to itself."""
    names = {
        key: {n: f"{n}_{key}" for n in m.parameter_layout.names if n in apart} for key, m in models.items()
    }
    counts = Counter(new for own in names.values() for new in own.values())
    for new in sorted(counts):
        if counts[new] > 1 or any(new in model.parameter_layout.places for model in models.values()):
            raise InputError(
                f"a parameter that is kept apart would be named {quoted(new)}, which is taken. "
                "Give the models other keys, in a dict."
            )
    return names


def _warn_of_namesakes(models: Collection[Model], interest: set[str]) -> None:
    """Two analyses that both call a normalisation "mu_top" have seldom measured the same thing."""
    uses, free = Counter[str](), set[str]()
    for model in models:
        groups, places = model.parameter_groups, model.parameter_layout.places
        uses.update({name for role in DEFAULTS for name in groups.get(role, ())})
        is_fixed, constrained = (
            known(model.parameter_roles.fixed),
            constrained_names(model.auxiliary_constraints()),
        )
        for name in set(groups.get("normalisation", ())).difference(constrained, interest):
            free.update([name] if is_fixed is None or not is_fixed[places[name]].all() else [])
    if names := sorted(name for name in free if uses[name] > 1):
        factors = f"factor{'s' * (len(names) > 1)} {', '.join(map(quoted, names))}"
        warn(
            f"the workspaces share the free {factors} only by name. Pass separate={listed(names)} to fit one "
            'for each workspace, or correlate="*" if they are meant to be the same.'
        )


def _merged_workspace(parts: Any, names: Mapping[Any, Mapping[str, str]], poi: Poi) -> Workspace:
    each = [(key, with_parameter_names(part, names[key])) for key, part in keyed(parts)]
    made = Workspace.of(merged(each, poi))
    vars(made)["shared"] = shared_names({key: part.used_parameters for key, part in each})
    return made


@overload
def combine(  # type: ignore[overload-overlap]
    first: Workspace, /, *models: Workspace, poi: Poi = ..., correlate: Any = ..., separate: Any = ...
) -> Workspace: ...
@overload
def combine(*models: Any, poi: Poi = ..., correlate: Any = ..., separate: Any = ...) -> Any: ...
def combine(
    *models: Any, poi: Poi = None, correlate: Names | None = None, separate: Names | None = None
) -> Any:
    """The product of independent models, with parameters of one name shared.

    A shared parameter's prior or constraint counts once, with the auxiliary datum of the first workspace
    that has it. Its bounds all hold, but a workspace's default bounds give way to those of another model,
    and never cut `poi`. Each model keeps its own Hessian and its own value for no signal, and the models of
    workspaces are fitted as one workspace.

    A parameter that is kept apart gets the key of its model behind its name: "lumi_0", or "lumi_2016" in a
    dict. That is so for the statistical factors of simulated samples, unless two models have the very same.

    Args:
        *models: Models or `jl.Workspace`s: one by one, or in one list or dict.
        poi: The parameter of interest. By default, the one that the models name.
        correlate: The only names, wildcards or groups to share, besides the parameters of interest. By
            default all are, with a warning for free factors of workspaces.
        separate: Names, wildcards or groups to keep apart.

    Returns:
        A workspace if all are workspaces. Else a model, whose data are a tuple in the order of the models, or
        a dict with their keys. Either lists in `shared` the keys of those that have each shared parameter.

    Example:
        >>> both = jl.combine(jl.models.gaussian(3.0), jl.models.gaussian(4.0))
        >>> print(both.shared, f"{jl.fit(both, (5.0, 5.0)).errors['mu']:.3f}")
        {'mu': (0, 1)} 2.400
    """
    parts, correlate = _parts(models), None if correlate is None else as_names(correlate, "correlate")
    is_workspace = all(isinstance(part, Workspace) for _, part in keyed(parts))
    each = {key: part._model() if isinstance(part, Workspace) else part for key, part in keyed(parts)}
    shared = shared_names({key: model.parameter_layout.names for key, model in each.items()})
    common = _common_poi(each.values()) if poi is None else poi
    labels = [name for own in (common, *(m.poi for m in each.values())) for name in poi_names(own)]
    interest = {name for label in map(str, labels) for name in (label, label.rpartition("[")[0])}
    apart = _kept_apart(each.values(), shared, interest, correlate, separate)

    disagreements = conflicts(list(each.values()))
    apart |= _own_statistics(parts, each.values(), shared if is_workspace else disagreements, correlate)
    require_agreement({name: why for name, why in disagreements.items() if name not in apart}, interest)

    names = _own_names(each, apart)
    each = {key: model.rename(names[key]) for key, model in each.items()}
    if correlate is None:
        _warn_of_namesakes(each.values(), interest)
    if poi is None and len(own := list(dict.fromkeys(m.poi for m in each.values() if m.poi))) > 1:
        common = tuple(dict.fromkeys(name for item in own for name in poi_names(item)))
    if is_workspace:
        made = _merged_workspace(parts, names, common)
        # The workspaces' own choice may wait for a signal that none has yet.
        return made if poi is None else made.with_poi(poi)
    return Combination(each if isinstance(parts, dict) else tuple(each.values()), common, merger)
