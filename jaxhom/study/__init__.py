"""Uncertainty studies: from a TOML file, through the solver or the network, to statistics and a report."""

from jaxhom.study.running import Result, run

__all__ = ["Result", "run"]
