"""Reduced bases: one cell as a cheap function of its materials."""
