"""Looks for a cycle in the mean residual of each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

_FEWEST_CYCLES = 2.5
_FALSE_ALARMS = 1e-3
_DOUBTFUL = 0.05  # Even when a season is asked for, a period this likely by chance is not found.


def find_period(
    steps: np.ndarray, series: np.ndarray, known: Sequence[float] | None, strict: bool = True
) -> float | None:
    """The best of the `known` periods or, with None, of any. If strict, only a clear one."""
    span = steps[-1] - steps[0] + 1
    if len(steps) < 10:
        return None
    if known is None:
        periods, n_tried = _strongest(steps, series), span / 2
    else:
        periods, n_tried = list(known), len(known)
    periods = [period for period in periods if 2 <= period <= span / _FEWEST_CYCLES]
    chances = [_chance(steps, series, period) * n_tried for period in periods]
    clear = [p for p, chance in zip(periods, chances, strict=True) if chance < _FALSE_ALARMS]
    if clear:  # Of a year and a week, the one that moves the series more.
        return max(clear, key=lambda period: -_unexplained(series, _waves(steps, period)))
    likely = periods and not strict and (known is not None or min(chances) < _DOUBTFUL)
    return periods[int(np.argmin(chances))] if likely else None


def _waves(steps: np.ndarray, period: float | None) -> np.ndarray:
    """A line, and two harmonics if there is a period."""
    columns = [np.ones(len(steps)), steps / steps[-1]]
    for harmonic in () if period is None else range(1, min(int(period / 2), 2) + 1):
        angle = 2 * np.pi * harmonic * steps / period
        columns += [np.cos(angle), np.sin(angle)]
    return np.column_stack(columns)


def _residual(series: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return series - columns @ np.linalg.lstsq(columns, series, rcond=1e-9)[0]


def _unexplained(series: np.ndarray, columns: np.ndarray) -> float:
    return float(np.sum(_residual(series, columns) ** 2))


def _chance(steps: np.ndarray, series: np.ndarray, period: float) -> float:
    """An F test of the harmonics, with the step before as a regressor to allow for drift."""
    without, within = (np.column_stack([_waves(steps, p)[1:], series[:-1]]) for p in (None, period))
    extra, freedom = within.shape[1] - without.shape[1], len(within) - within.shape[1]
    left = _unexplained(series[1:], within) + 1e-300
    ratio = (_unexplained(series[1:], without) - left) / extra / (left / freedom)
    return float(fdtrc(extra, freedom, max(ratio, 0)))


def _strongest(steps: np.ndarray, series: np.ndarray) -> list[float]:
    """The peaks of the periodograms of the series and of its changes."""
    level = _residual(series, _waves(steps, None))
    span, periods = steps[-1] - steps[0] + 1, []
    for values in (level, np.diff(level, prepend=level[0])):
        dense = np.bincount(steps - steps[0], values)
        size = 1 << int(np.ceil(np.log2(min(16 * span, 2**21 + span))))
        power, frequency = np.abs(np.fft.rfft(dense, size)), np.fft.rfftfreq(size)
        peak = frequency[np.argmax(power * (frequency * span >= _FEWEST_CYCLES))]
        whole = round(1 / peak) if peak else 0
        # A whole number of steps is likelier than any period that the data cannot tell from it.
        periods += (
            [float(whole if abs(1 / whole - peak) * span < 0.2 else 1 / peak)] if whole else []
        )
    return periods
