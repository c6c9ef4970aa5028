"""A binned analysis in no format's terms: built from histograms or read from a file, and edited."""

import dataclasses
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from jaxlimits.binned import building
from jaxlimits.binned.description import Description, require_data
from jaxlimits.binned.edits import blinding, editing, luminosity, pruning, renaming, reweighting, splitting
from jaxlimits.errors import printable
from jaxlimits.files.text import FilePath
from jaxlimits.model.model import Poi
from jaxlimits.model.parameter import Parameter
from jaxlimits.model.selection import Renaming
from jaxlimits.results.display import Row, table
from jaxlimits.tracing.trees import known

Names = str | Iterable[str]


class Workspace(Description):
    """An immutable binned analysis: channels of samples, and the parameters that act on them.

    A histogram is an array, which may be traced; the pair that `np.histogram` gives; or an object of hist,
    boost-histogram, uproot or `jl.soft.histogram`. Its underflow and overflow are left out. Wherever samples
    or channels are named, the wildcards * and ? may stand.

    Args:
        samples: A histogram for each sample, by name. For several channels, a dict of those by channel.
        observed: The observed counts, or a dict of them by channel. By default, those of no signal.
        signal: The sample that the parameter of interest scales, or several. For several parameters of
            interest, a dict of samples by parameter. None if there is no signal, or if formulas give it.
        poi: The name of the parameter of interest, or several. By default "mu", or the keys of `signal`.
        factors: Free normalisations: for each name, the samples it scales, or a dict of those by channel.
        systematics: For each name, its effect on all samples, a dict of effects by sample, or a dict of those
            by channel. An effect is a relative error such as 0.1, or a pair (up, down) of factors or of
            histograms at ±1σ. With None for down, up is mirrored.
        variances: The statistical errors of the simulation. True takes the variances that the histograms
            hold, and False none. A dict by sample, or of those by channel, gives them for arrays. In each bin
            the backgrounds share one factor, "stat_" and the channel, and each signal has its own.
        formulas: Factors that are functions of parameters, such as `lambda k, r: k * r`, whose arguments
            name those. A dict by sample, or a dict of those by channel.
        parameters: A `jl.Parameter` by name, for those that only formulas use, or to give any other a start
            and bounds. Its prior becomes its constraint: `jl.Normal`, `jl.SplitNormal`, `jl.LogNormal`, or
            `jl.Poisson(n)` for a factor about 1 that n events have measured.
        correlations: For a tuple of parameters with normal constraints, their correlation or its matrix.
        groups: For each group, the names of its parameters.

    Attributes:
        channels: Each has a `name`, its `observed` counts, its `edges`, and `samples` with a `name` and their
            `nominal` yields.
        parameters: Each has a `name`, a `role`, a `constraint` and `groups`. Its role is a group too:
            "normalisation", "luminosity", "systematic", "statistical" or "coefficient".
        poi: The name of the parameter of interest, or several.
        shared: After `jl.combine`, for each parameter that is correlated, the keys of the parts that have it.

    Example:
        >>> samples = {"signal": [12.0, 11.0], "top": [50.0, 52.0]}
        >>> workspace = jl.Workspace(samples, [51, 48], systematics={"xsec": {"top": 0.1}})
        >>> print(f"{jl.upper_limit(*workspace.model()).observed:.2f}")
        1.16
    """

    shared: Mapping[str, tuple[Any, ...]] = MappingProxyType({})

    def __init__(
        self,
        samples: Mapping[str, Any],
        observed: Any = None,
        *,
        signal: Names | Mapping[str, Any] | None = "signal",
        poi: Poi = None,
        factors: Mapping[str, Any] | None = None,
        systematics: Mapping[str, Any] | None = None,
        variances: bool | Mapping[str, Any] = True,
        formulas: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        correlations: Mapping[tuple[str, ...], Any] | None = None,
        groups: Mapping[str, Names] | None = None,
    ) -> None:
        effects = building.Effects(
            factors, systematics, variances, formulas, parameters, correlations, groups
        )
        made = building.build(samples, observed, signal, poi, effects)
        # Only these can make the expected background differ from the sum of its histograms.
        if observed is None and (formulas or parameters):
            made = blinding.blinded(made, None, None, marks=False)
        self._take(made)

    def _take(self, description: Description) -> None:
        own = {field.name: getattr(description, field.name) for field in dataclasses.fields(Description)}
        vars(self).update(vars(description) if type(description) is Description else own)

    @classmethod
    def of(cls, description: Description) -> Self:
        """The workspace that a reader has described."""
        made = object.__new__(cls)
        made._take(description)
        return made

    def _edited(self, description: Description, names: Mapping[str, str] | None = None) -> Self:
        made = self.of(description)
        shared = ((names.get(name, name) if names else name, keys) for name, keys in self.shared.items())
        vars(made)["shared"] = {name: keys for name, keys in shared if name in made.used_parameters}
        return made

    @classmethod
    def read(
        cls, source: Any, *, format: str | None = None, poi: Poi = None, mass: Any = None, **options: Any
    ) -> Self:
        """The workspace in a file.

        Args:
            source: A path, parsed JSON, or several datacards, as for `jl.load`.
            format: As for `jl.load`. By default it is found from the content.
            poi: The parameter of interest, in place of the file's.
            mass: As for `jl.load`.
            **options: The other keywords of `jl.load`, such as `patches` or `signal_map`.

        Returns:
            The workspace.

        Example:
            >>> [channel.name for channel in jl.Workspace.read("examples/search.json").channels]
            ['control', 'search']
        """
        from jaxlimits.formats.recognition import read

        made = cls.of(read(source, format, poi, {"mass": mass, **options}))
        return made if poi is None else made.with_poi(poi)

    def select(
        self, *, channels: Names | None = None, samples: Names | None = None, systematics: Names | None = None
    ) -> Self:
        """The workspace with only these. Of a kind that is not given, all stay.

        Args:
            channels: Names or wildcards.
            samples: Names or wildcards.
            systematics: Names, wildcards or groups of constrained parameters. Free factors always stay.

        Returns:
            A new workspace.

        Example:
            >>> jl.Workspace.read("examples/search.json").select(channels="search", systematics=[])
            Workspace(1 channel, 3 bins, 3 samples, 2 parameters; poi: 'mu')
        """
        return self._edited(pruning.pruned(self, True, channels, samples, systematics))

    def drop(
        self, *, channels: Names | None = None, samples: Names | None = None, systematics: Names | None = None
    ) -> Self:
        """The workspace without these. The statistical errors are those of the samples that stay.

        A systematic that the nominal yields need, such as a luminosity of 139, is held at its start instead.

        Args:
            channels: Names or wildcards.
            samples: Names or wildcards.
            systematics: Names, wildcards or groups of constrained parameters.

        Returns:
            A new workspace.

        Example:
            >>> workspace = jl.Workspace({"signal": [3.0], "top": [9.0]}, systematics={"lumi": 0.02})
            >>> workspace.drop(systematics="lumi").model()[0]
            Model(parameters: mu; poi: 'mu')
        """
        return self._edited(pruning.pruned(self, False, channels, samples, systematics))

    def rename(
        self,
        *,
        channels: Renaming | None = None,
        samples: Renaming | None = None,
        parameters: Renaming | None = None,
    ) -> Self:
        """The workspace with other names. Parameters that get one name become one, and so are correlated.

        Args:
            channels: The new name by the old one, or a function of the old one, as for `Model.rename`.
            samples: Likewise.
            parameters: Likewise.

        Returns:
            A new workspace.

        Example:
            >>> jl.Workspace({"signal": [3.0], "top": [9.0]}).rename(parameters={"mu": "r"}).poi
            'r'
        """
        return self._edited(*renaming.with_names(self, channels, samples, parameters))

    def with_poi(self, poi: Poi) -> Self:
        """The workspace with other parameters of interest.

        Args:
            poi: One name, or several. A wildcard or a group stands for all that it matches.

        Returns:
            A new workspace.

        Example:
            >>> jl.Workspace({"signal": [3.0], "top": [9.0]}, factors={"k": "top"}).with_poi("k").poi
            'k'
        """
        return self._edited(editing.with_interest(self, poi))

    def fix(self, *parameters: Names | Mapping[str, Any], **values: Any) -> Self:
        """The workspace with these parameters held, as `Model.fix` holds them.

        Args:
            *parameters: A dict of values by name, or names that stay at their start.
            **values: More values by name.

        Returns:
            A new workspace.

        Example:
            >>> workspace = jl.Workspace({"signal": [3.0], "top": [9.0]}, factors={"k": "top"})
            >>> print(workspace.fix(k=1.2).model()[0].init["k"])
            1.2
        """
        return self._edited(editing.with_fixed(self, (*parameters, values)))

    def split_poi(self, groups: Names | Mapping[str, Names] | None = None) -> Self:
        """The workspace with a parameter of interest for each channel or group, as `jl.compatibility` needs.

        Each is named after the old one and its group. It may go below zero if the old one ended there.

        Args:
            groups: For each name, its channels or wildcards; or names or wildcards that are one group each.
                Other channels keep the old parameter. By default each channel that has a signal is a group.

        Returns:
            A new workspace.

        Example:
            >>> samples = {"ee": {"signal": [3.0], "top": [9.0]}, "mm": {"signal": [4.0], "top": [8.0]}}
            >>> jl.Workspace(samples).split_poi().poi
            ('mu_ee', 'mu_mm')
        """
        return self._edited(splitting.with_split_poi(self, groups))

    def scale_luminosity(self, factor: Any, *, errors: Any = "constant") -> Self:
        """The workspace with all yields and all observed counts multiplied by `factor`.

        That scales up any fluctuation of the data too. For a projection, call `blind()` on the result.

        Args:
            factor: The new luminosity over the old one. It may be traced.
            errors: What becomes of the relative errors: "constant"; "sqrt", to shrink as 1/√factor; or a
                number to multiply them by. Or a dict of those by parameter, wildcard or group, in which a
                later entry wins, and the rest stay constant: {"statistical": "sqrt", "theory_*": 0.5}.

        Returns:
            A new workspace.

        Example:
            >>> workspace = jl.Workspace({"signal": [3.0], "top": [9.0]}, [10]).scale_luminosity(4)
            >>> print(workspace.channels[0].observed)
            [40.]
        """
        return self._edited(luminosity.with_luminosity(self, factor, errors))

    def with_yields(self, yields: Mapping[str, Any]) -> Self:
        """The workspace with other nominal yields. They may be traced, for a gradient by those of a file.

        In each bin, a sample's variations and statistical errors keep their relative size. Where it was empty
        or negative, they keep their absolute one.

        Args:
            yields: A histogram by channel and then by sample, or only by sample if there is one channel.
                Samples that are left out stay as they are.

        Returns:
            A new workspace.

        Example:
            >>> workspace = jl.Workspace({"signal": [3.0], "top": [9.0]}).with_yields({"signal": [6.0]})
            >>> print(workspace.channels[0].samples[0].nominal)
            [6.]
        """
        return self._edited(reweighting.with_yields(self, yields))

    def with_data(self, observed: Any) -> Self:
        """The workspace with other observed data.

        Args:
            observed: A histogram by channel; a channel that is left out keeps its counts. Or data of the
                model, such as a toy or Asimov data, with their auxiliary data.

        Returns:
            A new workspace.

        Example:
            >>> print(jl.Workspace({"signal": [3.0], "top": [9.0]}).with_data([14]).channels[0].observed)
            [14.]
        """
        return self._edited(editing.with_observed(self, observed))

    def blind(self, *, unblind: Names | None = None, inject: Any = None) -> Self:
        """The workspace with its observed counts replaced by the expected ones. It keeps nothing of them.

        The nuisance parameters are at the centres of their constraints, or else at their start. If some
        channels are left open, they are fitted to those.

        Args:
            unblind: The channels that keep their counts, such as "CR*".
            inject: The signal in the expected counts, or a dict of values by parameter. By default none.

        Returns:
            A new workspace.

        Example:
            >>> workspace = jl.Workspace({"signal": [3.0], "top": [9.0]}, [25])
            >>> print(workspace.blind(inject=2).channels[0].observed)
            [15.]
        """
        return self._edited(blinding.blinded(self, unblind, inject))

    def to_pyhf(self, path: FilePath | None = None, *, overwrite: bool = False) -> dict[str, Any]:
        """The workspace in pyhf's JSON. An `InputError` lists all that this format cannot express.

        Groups and bin edges are left out, since they are no part of the likelihood.

        Args:
            path: A file to write it to, with gzip if its name ends in ".gz".
            overwrite: Whether to replace a file that exists.

        Returns:
            The parsed JSON.

        Example:
            >>> jl.Workspace({"signal": [3.0], "top": [9.0]}, [10]).to_pyhf()["observations"]
            [{'name': 'channel', 'data': [10.0]}]
        """
        from jaxlimits.formats.pyhf_json.writing import write

        require_data(self)
        return write(self, path, overwrite)

    def to_hs3(self, path: FilePath | None = None, *, overwrite: bool = False) -> dict[str, Any]:
        """The workspace in HS3, as ROOT reads it. An `InputError` lists all that this format cannot express.

        A parameter for each bin becomes one for every bin, "gamma_NAME_bin_0" and so on. In a name, what is
        no letter or digit becomes "_". Groups are left out.

        Args:
            path: A file to write it to, with gzip if its name ends in ".gz".
            overwrite: Whether to replace a file that exists.

        Returns:
            The parsed JSON.

        Example:
            >>> jl.Workspace({"signal": [3.0], "top": [9.0]}, [10]).to_hs3()["data"][0]["contents"]
            [10.0]
        """
        from jaxlimits.formats.hs3.writing import write

        require_data(self)
        return write(self, path, overwrite)

    def __repr__(self) -> str:
        counts = {
            "channel": len(self.channels),
            "bin": sum(channel.bins for channel in self.channels),
            "sample": len(editing.sample_names(self)),
            "parameter": len(self.used_parameters),
        }
        parts = ", ".join(f"{count} {word}{'s' * (count != 1)}" for word, count in counts.items())
        return f"Workspace({parts}; poi: {self.poi!r})"

    def __str__(self) -> str:
        def total(values: Any) -> str:
            return "traced" if (seen := known(values)) is None else f"{seen.sum():.6g}"

        yields: list[Row] = [("channel", "bins", "sample", "events")]
        for channel in self.channels:
            events = total(channel.observed) if channel.has_data else "not given"
            events = "blinded" if channel.is_blinded else events
            yields.append((channel.name, str(channel.bins), "(observed)", events))
            yields += [("", "", sample.name, total(sample.nominal)) for sample in channel.samples]
        listed: list[Row] = [("parameter", "role and groups", "shared by" if self.shared else "")]
        for name, declared in sorted(self.used_parameters.items()):
            keys = ", ".join(map(str, self.shared.get(name, ())))
            listed.append((name, ", ".join((declared.role, *declared.groups)), keys))
        return "\n\n".join([printable(repr(self)), table(yields), table(listed)])
