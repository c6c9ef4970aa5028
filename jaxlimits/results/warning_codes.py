"""The warnings that a result can carry, as bits that survive `jit`, and their texts."""

import enum


class WarningCode(enum.IntFlag):
    """Files of toys hold these names, in lower case."""

    FEW_EVENTS = 1
    BIASED_ASIMOV = 2
    UNDETERMINED = 4
    UPPER_BOUND = 8
    BEYOND_REACH = 16
    FAILED_TOYS = 32
    IMPRECISE = 64
    CUT_SHORT = 128
    FEW_EFFECTIVE_TOYS = 256
    NOT_MONOTONE = 512
    LEVEL_TAIL = 1024
    NOT_CONVERGED = 2048
    SPARSE_BINS = 4096
    NO_FREEDOM = 8192
    SEVERAL_MINIMA = 16384
    ZERO_FACTOR = 32768
    POOR_FIT = 65536
    AT_BOUND = 131072
    FEW_COUNTS = 262144  # as FEW_EVENTS, where an exact sum can be made
    MANY_PIECES = 524288
    NEEDS_SCAN = 1048576
    POI_AT_BOUND = 2097152
    FAILED_REFITS = 4194304
    NO_WORSE_TOY = 8388608
    ROUGH_CHI2 = 16777216
    PRECISION_MISSED = 33554432
    OTHER_MINIMUM = 67108864
    NO_PARABOLA = 134217728
    FEW_ANALYSED = 268435456  # has no text: a coverage is right even for formulae that do not hold


# What makes the default calculator pass over the asymptotic formulae.
OBJECTIONS = {
    WarningCode.FEW_EVENTS
    | WarningCode.FEW_COUNTS
    | WarningCode.FEW_ANALYSED: "too few events carry the signal",
    WarningCode.SPARSE_BINS: "many bins expect fewer than five events",
    WarningCode.BIASED_ASIMOV: "a fit to the model's expected data does not return their signal",
    WarningCode.NO_PARABOLA: "the model has no expected=..., and its profile is no parabola",
}
# These give no reason for doubt, and so raise no warning.
NOTES = {
    WarningCode.OTHER_MINIMUM: (
        "This result rests on a deeper minimum of −ln L than a fit from the start values finds. "
        "A program that fits only from there, as pyhf does, may give another number."
    ),
}
_TOO_FEW = "Too few events carry the signal for the asymptotic formulae to be trusted. "
MESSAGES = {
    WarningCode.FEW_EVENTS: _TOO_FEW + "Use calculator=jl.Toys(...).",
    WarningCode.FEW_COUNTS: _TOO_FEW + "Use calculator=jl.Exact() for a few counts, or jl.Toys(...).",
    WarningCode.NO_PARABOLA: (
        "The profile is not near a parabola, so there may be few events, and σ from the Hessian is off. "
        "Give the model expected=..., or use jl.Toys(...)."
    ),
    WarningCode.AT_BOUND: "This result is changed by {bounds}. Widen a bound that is not physical.",
    WarningCode.BIASED_ASIMOV: (
        "A fit to the Asimov data does not return the signal that they were made with, so σ may be wrong. "
        "Check the model's expected(), and any prior on the parameter of interest."
    ),
    WarningCode.UNDETERMINED: (
        "The likelihood is not curved along some parameters, so their errors are infinite."
    ),
    WarningCode.UPPER_BOUND: (
        "No value up to the upper bound of the parameter of interest is excluded, so a limit is infinite. "
        "Remove the bound if it is not physical."
    ),
    WarningCode.BEYOND_REACH: (
        "A p-value is too small to be measured, so it is reported as an upper bound. "
        "Use more toys or jl.Toys(..., importance=True), or for an exact sum a lower tolerance."
    ),
    WarningCode.FAILED_TOYS: (
        "The fits of some toys failed from every start. They are left out, and counted in failed_toys."
    ),
    WarningCode.CUT_SHORT: (
        "The curve does not reach from 1 to 0, so part of the density lies outside it. Nothing is "
        "extrapolated: what would need that is NaN, and a product of densities is normalised without it."
    ),
    WarningCode.FEW_EFFECTIVE_TOYS: (
        "At some signals few toys carry the weight, so values and errors there are unreliable. "
        "See effective_toys, and use more toys."
    ),
    WarningCode.NOT_MONOTONE: "The confidence level does not fall smoothly, so it gives no true density.",
    WarningCode.LEVEL_TAIL: (
        "The likelihood levels off at large signals, as with an efficiency that can reach zero, so the "
        "posterior is improper or nearly so. It was cut off at 10⁷σ; what that does is in the error."
    ),
    WarningCode.SPARSE_BINS: (
        "Many bins expect fewer than five events, so the χ² p-value is only a rough guide. "
        "Use calculator=jl.Toys(...)."
    ),
    WarningCode.ROUGH_CHI2: (
        "Few events carry the signal in some channel, so the χ² p-value is only a rough guide. Merge groups."
    ),
    WarningCode.NO_WORSE_TOY: (
        "No toy fits as badly as the data, so the p-value is reported as an upper bound. Use more toys."
    ),
    WarningCode.POI_AT_BOUND: (
        "A parameter of interest is on or near its bound, which cuts off its changes and errors. Lift the "
        "bound with model.with_bounds(...), or study expected data with an injected signal."
    ),
    WarningCode.FAILED_REFITS: (
        "With some parameters held the likelihood is zero or has no maximum, so those impacts are NaN. "
        "Check whether their variations make a yield negative."
    ),
    WarningCode.NO_FREEDOM: (
        "The model has as many free parameters as there are data, so there is no p-value."
    ),
    WarningCode.SEVERAL_MINIMA: (
        "The likelihood has several maxima, and few starts led to the highest, so a higher one may exist. "
        "Look for very large or one-sided variations, and give more starts with model.with_starts(...)."
    ),
    WarningCode.NEEDS_SCAN: (
        "The likelihood has more or narrower maxima along {name} than were searched, so a higher one may "
        "exist. Give that parameter jl.Parameter(..., scan=...), with points no further apart than a peak is "
        "wide."
    ),
    # No call gives these two, but stored toys may hold them.
    WarningCode.NOT_CONVERGED: "The Markov chains disagree.",
    WarningCode.ZERO_FACTOR: (
        "A free factor is fitted to zero, which hides the other parameters of its sample, so a higher "
        "maximum of the likelihood may exist. Constrain the factor, as with a control region."
    ),
    WarningCode.POOR_FIT: (
        "Even the best fit is far from the data, so the result rests on a wrong model. "
        "Check the data and the yields, as with jl.goodness_of_fit and jl.pulls."
    ),
    WarningCode.MANY_PIECES: (
        "The interval has more pieces than could be followed, so its last piece holds all the rest. "
        "Narrow the bounds of the parameter, as to one period."
    ),
    WarningCode.PRECISION_MISSED: (
        "The limit or a band did not reach the wanted precision; see its error. A band of a few counts can "
        "lie at the step between two outcomes. Use jl.Exact() for those, or give a large number of toys."
    ),
    WarningCode.IMPRECISE: (
        "The numerical error is large. Use more toys, or for an exact sum a lower tolerance or more nodes."
    ),
}


def objection(codes: int) -> str | None:
    """Why the formulae do not hold for a result with these warnings, if they do not."""
    return next((text for code, text in OBJECTIONS.items() if codes & code), None)
