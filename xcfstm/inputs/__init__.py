"""Turns points, times, formulas, grids and files into checked arrays."""
