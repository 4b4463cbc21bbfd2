"""The data during a fit."""
