"""The columns of ``s(x)``: a straight line and a natural spline's bends, or a cycle's harmonics."""

from __future__ import annotations

from typing import Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count

LINE = "line"  # The name of the column that is the covariate itself.

_KNOTS = 16  # Besides those at the two extremes.
_TAIL = 0.005  # The share of the rows beyond the first of them, and beyond the last.
_FREQUENCIES = np.arange(1, 11)  # Of a cycle's harmonics.
_SAMPLED_VALUES = 5000
_SAME = 1e-9  # Values that differ by this share of their range are one.
# The variance of a bend is its width to one of these powers. The first is the usual penalty on
# curvature. The others suit an effect that bends most where the values crowd, as a logarithm does.
_WIDTH_POWERS = np.array([[1.0], [-1.0], [-3.0]])
_FREQUENCY_POWERS = np.array([[-4.0], [-8.0]])  # The same for a harmonic.


def check_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse all but `cyclic`, with a cure for what users of R may write."""
    if args and np.ndim(args[0]):
        raise InputError(
            "s() takes one covariate.",
            spell(
                "Write s(a) + s(b), or let {boost} find how they interact. The coordinates need "
                "no term, since the fit follows them anyway.",
                boost=True,
            ),
        )
    if "by" in kwargs:
        raise InputError(
            "s() takes no argument 'by'.", "For a curve for each level, write g * cr(x, df=4)."
        )
    if unknown := [*map(repr, args), *(f"{name}=" for name in kwargs if name != "cyclic")]:
        raise InputError(
            f"s() takes no {unknown[0]}, since the data choose how far it bends.",
            "Write s(x), s(x, cyclic=(0, 365)) for a cycle, or (1 | g) for a random effect.",
        )


def expand_smooth(
    values: np.ndarray, cyclic: Any = None, *, _state: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Give the columns by name, for finite values. An empty state is filled in."""
    if values.ndim != 1:
        raise InputError("s() takes one number for each row.", "Correct the formula.")
    if cyclic is not None:
        return _expand_cycle(values, cyclic, _state)
    if not _state:
        _state.update(_fit_spline(np.sort(values)))
    bends = _interpolate(_state["knots"], _state["bends"], values)
    return {LINE: values} | {str(number): bend for number, bend in enumerate(bends.T, 1)}


def _expand_cycle(values: np.ndarray, cyclic: Any, state: dict[str, Any]) -> dict[str, np.ndarray]:
    is_pair = np.shape(cyclic) == (2,) and np.asarray(cyclic).dtype.kind in "iuf"
    if not (is_pair and -np.inf < cyclic[0] < cyclic[1] < np.inf):
        raise InputError(
            "cyclic= takes the two values at which the cycle starts and starts again.",
            "Write cyclic=(0, 365) for days, or cyclic=(0, 12) for months.",
        )
    turns = (values - cyclic[0]) / (cyclic[1] - cyclic[0]) % 1
    if not state:
        _require_values(len(np.unique((turns + _SAME).round(6) % 1)), " within its cycle")
        state.update(priors=np.repeat(_FREQUENCIES, 2) ** _FREQUENCY_POWERS)
    return _compute_waves(turns)


def contrast_extremes(coefficients: np.ndarray) -> np.ndarray:
    """Give a cycle's columns at its highest point, less those at its lowest."""
    waves = np.column_stack(list(_compute_waves(np.arange(360) / 360).values()))
    curve = waves @ coefficients
    return waves[curve.argmax()] - waves[curve.argmin()]


def _compute_waves(turns: np.ndarray) -> dict[str, np.ndarray]:
    return {
        f"{wave.__name__} {frequency}": wave(2 * np.pi * frequency * turns)
        for frequency in _FREQUENCIES
        for wave in (np.cos, np.sin)
    }


def _require_values(n_values: int, where: str = "") -> None:
    if n_values < 3:
        raise InputError(
            f"It has {count(n_values, 'distinct value')}{where}, and a curve needs 3.",
            "Write it without s()." if n_values == 2 else "Remove it from the formula.",
        )


def _fit_spline(ordered: np.ndarray) -> dict[str, np.ndarray]:
    """Find the knots, and the value at each of every bend: a change of slope about one knot."""
    knots = _place_knots(ordered)
    position = (knots - ordered[len(ordered) // 2]) / np.ptp(knots)
    before, after = np.diff(position)[:-1], np.diff(position)[1:]
    width = before + after
    # This is a bend's second integral, if its curvature is a triangle over three knots.
    bends = np.abs(position[:, None] - position[1:-1] - (after - before) / 3)
    np.fill_diagonal(bends[1:], (before**2 + after**2) / (3 * width))

    # Without any trend of their own, the bends leave the line's coefficient as the average slope.
    sample = ordered[np.linspace(0, len(ordered) - 1, _SAMPLED_VALUES).astype(int)]
    at_sample = _interpolate(knots, bends, sample)
    slope, level = np.polyfit(np.interp(sample, knots, position), at_sample, 1)
    bends -= level + np.outer(position, slope)
    size = _interpolate(knots, bends, sample).std(axis=0)
    return {"knots": knots, "bends": bends / size, "priors": size**2 * width**_WIDTH_POWERS}


def _place_knots(ordered: np.ndarray) -> np.ndarray:
    """Choose observed values, halfway between even in rank and even in value.

    Quantiles alone would leave a long tail stiff, and would fall together among ties.
    """
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SAME * np.ptp(ordered))
    distinct = ordered[starts]
    _require_values(len(distinct))
    if len(distinct) <= _KNOTS + 2:
        return distinct
    rank = (starts + np.append(starts[1:], len(ordered))) / (2 * len(ordered))
    first, last = np.searchsorted(rank, [_TAIL, 1 - _TAIL]).clip(1, len(distinct) - 2)
    inner, rank = distinct[first : last + 1], rank[first : last + 1]
    progress = rank + (inner - inner[0]) / (np.ptp(inner) or 1)
    chosen = np.searchsorted(progress, np.linspace(progress[0], progress[-1], _KNOTS) - _SAME)
    return np.unique([distinct[0], *inner[chosen], distinct[-1]])


def _interpolate(knots: np.ndarray, at_knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Evaluate natural cubic splines (knot, column), which carry on straight beyond the ends."""
    from scipy.interpolate import CubicSpline

    span = knots[-1] - knots[0]
    spline = CubicSpline((knots - knots[0]) / span, at_knots, bc_type="natural")
    position = (values - knots[0]) / span
    inside = position.clip(0, 1)
    result = spline(inside)
    beyond = np.flatnonzero(position != inside)
    result[beyond] += (position - inside)[beyond, None] * spline(inside[beyond], 1)
    return result
