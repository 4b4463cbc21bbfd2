"""Turns a fit into maps, files, summaries and pictures."""
