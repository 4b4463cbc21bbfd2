"""Lazy maps, and predictions at points."""
