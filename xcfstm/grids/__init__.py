"""Grids and their covariates."""
