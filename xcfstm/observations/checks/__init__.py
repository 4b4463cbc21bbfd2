"""Checks for observations that can be fitted, but that would give a wrong map."""
