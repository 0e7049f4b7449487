"""Uncertainty quantification of any function, by polynomial chaos or by sampling."""

from jaxhom.uq.expansion import Expansion, expand, fit, load
from jaxhom.uq.rare import Risk, probability
from jaxhom.uq.sampling import Sample, monte_carlo
from jaxhom.uq.statistics import AccuracyWarning

__all__ = ["AccuracyWarning", "Expansion", "Risk", "Sample", "expand", "fit", "load", "monte_carlo", "probability"]
