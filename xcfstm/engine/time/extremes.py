"""Finds isolated steps whose level lies far from all others, such as a year without catch."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

_FEWEST_STEPS = 5
_WINDOW = 7  # Steps in the running median. A level that lasts for most of them is the new normal.
_FAR = 4.0  # Robust standard deviations.
_MOST_EXTREME = 0.3  # Of the steps. What is more frequent is a part of how the series moves.
_SUDDEN = 2.5  # A jump is this many times the change that led up to it.
_CYCLES = (-3, -2, -1, 1, 2, 3)  # Those whose like phase a step is compared with.
# This quantile of the absolute changes of a normal series is this many of its standard deviations.
_CHANGE_QUANTILE = 0.4
_CHANGE_IN_SD = 0.74


def find_extreme_steps(
    steps: np.ndarray, level: np.ndarray, period: float | None, least: float
) -> np.ndarray:
    """Mark the steps whose `level` is far from that of the steps around them, and `least` at least.

    With a `period`, a step must be as far from the same phase of other cycles too.
    """
    if len(steps) < _FEWEST_STEPS:
        return np.zeros(len(steps), bool)
    sd = np.quantile(np.abs(np.diff(level)), _CHANGE_QUANTILE) / _CHANGE_IN_SD
    limit = max(_FAR * sd, least)
    is_extreme = np.abs(level - median_filter(level, _WINDOW, mode="mirror")) > limit
    for (run,) in find_objects(label(is_extreme)[0]):
        from_before, from_after = level[: run.start + 1], level[run.stop - 1 :][::-1]
        is_extreme[run] = _ends_in_jump(from_before) or _ends_in_jump(from_after)
    if period is not None:
        for i in np.flatnonzero(is_extreme):
            same_phase = np.isin(steps, np.round(steps[i] + period * np.array(_CYCLES)))
            if same_phase.any():
                is_extreme[i] = abs(level[i] - np.median(level[same_phase])) > limit
    return is_extreme & (is_extreme.mean() <= _MOST_EXTREME)


def _ends_in_jump(level: np.ndarray) -> bool:
    """Tell a sudden last change from one that carries on a steep trend."""
    changes = np.diff(level[-3:])
    if len(changes) < 2:
        return len(changes) == 1
    earlier, last = changes
    return bool(earlier * last <= 0 or abs(last) > _SUDDEN * abs(earlier))
