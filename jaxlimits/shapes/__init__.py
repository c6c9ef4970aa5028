"""Shapes that are normalised on a window, and their sums with yields: the models of mass fits."""

from jaxlimits.shapes.backgrounds import Argus, Bernstein, Chebyshev, Exponential
from jaxlimits.shapes.custom import Custom
from jaxlimits.shapes.envelope import Envelope
from jaxlimits.shapes.peaks import BreitWigner, CrystalBall, DoubleCrystalBall, Gaussian, Voigt
from jaxlimits.shapes.spectrum import Spectrum
from jaxlimits.shapes.template import Template

__all__ = [
    "Argus",
    "Bernstein",
    "BreitWigner",
    "Chebyshev",
    "CrystalBall",
    "Custom",
    "DoubleCrystalBall",
    "Envelope",
    "Exponential",
    "Gaussian",
    "Spectrum",
    "Template",
    "Voigt",
]
