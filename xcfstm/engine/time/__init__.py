"""Temporal models and their Kalman smoother."""
