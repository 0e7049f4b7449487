"""Solving the cell problem, and differentiating its solutions."""
