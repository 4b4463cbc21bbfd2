"""Variances, and their calibration on held-out rows."""
