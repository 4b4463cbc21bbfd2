"""Fitted states at any location and step: at rows, at cells, and for many simulations at once."""
