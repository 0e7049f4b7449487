"""Cells and materials, drawn at random and labelled by the solver."""
