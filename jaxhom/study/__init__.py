"""Uncertainty studies: from a TOML file, through the solver or the network, to statistics and a report."""

from jaxhom.study.result import Result
from jaxhom.study.running import run

__all__ = ["Result", "run"]
