"""Uncertainty quantification of any JAX function, by polynomial chaos or by sampling."""

from jaxhom.uq.expansion import AccuracyWarning, Expansion, expand, fit, load
from jaxhom.uq.sampling import Sample, monte_carlo

__all__ = ["AccuracyWarning", "Expansion", "Sample", "expand", "fit", "load", "monte_carlo"]
