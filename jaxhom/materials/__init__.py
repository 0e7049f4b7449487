"""Phases, engineering constants and bounds. The public names are those of the top-level package."""
