"""Projections and coordinates."""
