"""Looks for a cycle in the mean residual of each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

_FEWEST_STEPS = 10
_FEWEST_CYCLES = 2.5
_CLEAR = 1e-3  # The p-value of a season that is used unasked.
_DOUBTFUL = 0.05  # Even when a season is asked for, a period this likely by chance is not found.
_HARMONICS = 2


def find_period(
    steps: np.ndarray, series: np.ndarray, known: Sequence[float] | None, strict: bool = True
) -> float | None:
    """Find the period, in steps, of a cycle in `series` (occupied step,).

    It is the best of the `known` periods or, with None, of any. If `strict`, only a clear one
    is returned.
    """
    if len(steps) < _FEWEST_STEPS:
        return None
    span = steps[-1] - steps[0] + 1
    if known is None:
        periods = _find_peaks(steps, series)
        n_tried = span / 2  # The periodogram looked at every frequency.
    else:
        periods = list(known)
        n_tried = len(known)
    periods = [period for period in periods if 2 <= period <= span / _FEWEST_CYCLES]
    p_values = [_test_period(steps, series, period) * n_tried for period in periods]
    clear = [period for period, p in zip(periods, p_values, strict=True) if p < _CLEAR]
    if clear:  # Of a year and a week, take the one that moves the series more.
        return min(clear, key=lambda period: _sum_squares(series, _build_waves(steps, period)))
    if strict or not periods or (known is None and not min(p_values) < _DOUBTFUL):
        return None
    return periods[int(np.argmin(p_values))]


def _build_waves(steps: np.ndarray, period: float | None) -> np.ndarray:
    """Build the columns of a line, and of some harmonics if there is a period."""
    columns = [np.ones(len(steps)), steps / steps[-1]]
    if period is not None:
        for harmonic in range(1, min(int(period / 2), _HARMONICS) + 1):
            angle = 2 * np.pi * harmonic * steps / period
            columns += [np.cos(angle), np.sin(angle)]
    return np.column_stack(columns)


def _regress_out(series: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return series - columns @ np.linalg.lstsq(columns, series, rcond=1e-9)[0]


def _sum_squares(series: np.ndarray, columns: np.ndarray) -> float:
    """Sum the squared residuals of a regression on `columns`."""
    return float(np.sum(_regress_out(series, columns) ** 2))


def _test_period(steps: np.ndarray, series: np.ndarray, period: float) -> float:
    """Give the p-value of an F test of the harmonics, with the step before to allow for drift."""
    null = np.column_stack([_build_waves(steps, None)[1:], series[:-1]])
    full = np.column_stack([_build_waves(steps, period)[1:], series[:-1]])
    n_added = full.shape[1] - null.shape[1]
    degrees_of_freedom = len(full) - full.shape[1]
    residual = _sum_squares(series[1:], full) + 1e-300
    gained = _sum_squares(series[1:], null) - residual
    ratio = gained / n_added / (residual / degrees_of_freedom)
    return float(fdtrc(n_added, degrees_of_freedom, max(ratio, 0)))


def _find_peaks(steps: np.ndarray, series: np.ndarray) -> list[float]:
    """Find the periods at which the periodograms of the series and of its changes peak."""
    detrended = _regress_out(series, _build_waves(steps, None))
    span = steps[-1] - steps[0] + 1
    padded_size = 1 << int(np.ceil(np.log2(min(16 * span, 2**21 + span))))
    frequency = np.fft.rfftfreq(padded_size)
    periods = []
    for values in (detrended, np.diff(detrended, prepend=detrended[0])):
        power = np.abs(np.fft.rfft(np.bincount(steps - steps[0], values), padded_size))
        peak = frequency[np.argmax(power * (frequency * span >= _FEWEST_CYCLES))]
        if not peak:
            continue
        # A whole number of steps is likelier than any period that the data cannot tell from it.
        whole = round(1 / peak)
        periods.append(float(whole if abs(1 / whole - peak) * span < 0.2 else 1 / peak))
    return periods
