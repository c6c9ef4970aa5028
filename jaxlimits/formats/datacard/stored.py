"""What the objects of a RooWorkspace are within datacards, by Combine's rules."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.datacard.card import Card, InWorkspace, Variable
from jaxlimits.formats.datacard.templates import located
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.rooworkspace.classes import CLASSES
from jaxlimits.formats.rooworkspace.contents import Workspaces, is_constant
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.formats.rooworkspace.translation import Translation

MASS = "MH"


class CardTranslation(Translation):
    """A constant becomes a number, unless a card declares its name or it is of `interest`."""

    def __init__(self, cards: Sequence[Card], interest: Collection[str], mass: float | None) -> None:
        super().__init__(CLASSES, ())
        self._mass, self._interest = mass, interest
        self.declared = set(interest)
        for card in cards:
            self.declared.update(line.name for line in card.nuisances)
            self.declared.update(param.name for param in card.params)
            self.declared.update(variable.name for variable in card.variables)
            self.declared.update(card.discrete)
        self._frozen = {name for card in cards for name in card.frozen}
        self._renamed = {old: new for card in cards for old, new in card.renamed.items()}

    def name_of(self, stored: Streamed) -> str:
        name = super().name_of(stored)
        return self._renamed.get(name, name)

    def value_of(self, name: str, variable: Streamed) -> float | None:
        if name in self.declared:
            return None
        if variable.kind == "RooCategory":
            return float(variable["_currentIndex"])
        if name != MASS:
            return variable["_value"] if is_constant(variable) else None
        if self._mass is None:
            raise InputError(f"{MASS} needs a value. Pass mass=M, such as 125.")
        return self._mass

    def scope(self, place: str) -> Scope:
        """Of all that is translated so far."""
        scope = Scope(self.document(place), Node({}, place), ())
        for name, entry in self.variables.items():
            setting = scope.settings[name]
            if name in self._interest or "choices" in entry:
                setting = replace(setting, is_constant=False)
            if name == MASS and self._mass is not None:
                setting = replace(setting, value=self._mass, is_constant=name not in self._interest)
            scope.settings[name] = replace(setting, is_constant=True) if name in self._frozen else setting
        return scope


def _resolved(
    translation: CardTranslation, variable: Variable, card: Card, workspaces: Workspaces
) -> list[Variable]:
    """The variable, and any that its function depends on."""
    name, stored, _, place, _ = variable
    assert isinstance(stored, InWorkspace)
    contents = workspaces[located(card, stored.file, place), stored.workspace]
    with contents.reading():
        reference = translation.reference(contents.named(name))
    scope = translation.scope(contents.place)
    formula = scope.expression(reference, scope.document.root)
    found = [] if formula.names == (name,) else [Variable(name, formula, None, place)]
    for own in formula.names:
        setting = scope.setting(own, scope.document.root)
        if setting.choices:
            raise InputError(f"{quoted(name)} depends on a category, which is not supported.")
        assert setting.value is not None and setting.lower is not None and setting.upper is not None
        found.append(Variable(own, setting.value, (setting.lower, setting.upper), place, setting.is_constant))
    return found


def resolve_variables(translation: CardTranslation, cards: Sequence[Card], workspaces: Workspaces) -> None:
    """Replace each rateParam and extArg that names a workspace by what that holds."""
    stated = {own.name for card in cards for own in card.variables if not isinstance(own.value, InWorkspace)}
    for card in cards:
        variables = []
        for variable in card.variables:
            if not isinstance(variable.value, InWorkspace):
                variables.append(variable)
                continue
            try:
                found = _resolved(translation, variable, card, workspaces)
            except InputError as error:
                raise InputError(f"{variable.place}: {error}") from None
            variables += [own for own in found if own.name not in stated]
        card.variables = variables
