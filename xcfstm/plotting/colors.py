"""The colour scale that suits a variable: its colour map, its range and its ticks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm.engine.families.distributions import FAMILIES
from xcfstm.plotting.charts import choose_linear_ticks, choose_log_ticks, format_tick
from xcfstm.plotting.stack import Floats, MapStack
from xcfstm.predict.variables import MAP_VARIABLES

if TYPE_CHECKING:
    from matplotlib.colors import Colormap, Normalize

DIVERGING = "RdBu_r"

_COLOR_MAPS = {
    "sequential": "viridis",
    "uncertainty": "YlOrBr",
    "diverging": DIVERGING,
    "rise": "YlOrRd",
    "fall": "YlGnBu_r",
}
_TAIL_PERCENT = 0.5  # So many of a map's cells at each end may lie past the colour bar.
_WIDEST_RATIO = 1000  # Of a log scale's ends. A catch can fade to 1e-9, which is only "none".
_RATIO_BELOW_MEDIAN = 30  # Yet the lower half of the cells must keep some colours.
_FADING = 0.55
_MOST_SAMPLED = 1_000_000  # Values from which the range is found.
_ROUND_CHANGES = [-99, -95, -90, -75, -50, -25, 0, 50, 100, 300, 900, 2000, 10_000]


@dataclass(frozen=True)
class ColorScale:
    """A colour map over a range of values."""

    cmap: Colormap
    norm: Normalize
    ticks: list[float]
    extend: str  # The ends of the range that some value passes, in matplotlib's words.
    is_signed: bool
    # How far cells with little support are faded to white. A paler sd would read as a smaller one.
    fading: float

    @property
    def tick_labels(self) -> list[str]:
        return [
            ("+" if self.is_signed and tick > 0 else "") + format_tick(tick) for tick in self.ticks
        ]

    def clip(self, values: Floats) -> Floats:
        """Bring values within the range, since a log scale would leave a zero blank like a gap."""
        return np.clip(values, self.norm.vmin, self.norm.vmax)

    def fade(self, rgb: Floats) -> Floats:
        """Return colours, with channels from 0 to 1, as they are where support is little."""
        return rgb + self.fading * (1 - rgb)


@dataclass(frozen=True, kw_only=True)
class ColorOptions:
    """What the user asked of the colours. None leaves the choice to the variable."""

    log: bool | None = None
    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None

    def __post_init__(self) -> None:
        import matplotlib

        if isinstance(self.cmap, str) and self.cmap not in matplotlib.colormaps:
            raise InputError(
                f"cmap={self.cmap!r} is not a matplotlib colour map.", "Try 'viridis'."
            )
        if self.vmin is not None and self.vmax is not None and not self.vmin < self.vmax:
            raise InputError(f"vmin={self.vmin} must be below vmax={self.vmax}.")

    def choose_scale(self, stack: MapStack, values: Floats) -> ColorScale:
        """Choose the colours for some of a stack's values, on (..., y, x)."""
        import matplotlib

        known = values[np.isfinite(values)]
        if not known.size:
            known = values = np.zeros((1, 1))
        sample = _sample_cells(values)
        is_share = _is_share(stack.name, known) and not self.log and self.vmin is self.vmax is None
        kind = "sequential" if is_share and stack.name == "change" else _get_color_kind(stack.name)
        is_signed = kind == "diverging"
        if is_signed and stack.name == "change" and self.vmin is self.vmax is None:
            # Centred on zero, changes of one sign would share a few shades.
            low, high = _find_trimmed_range(sample)
            kind = "rise" if low > 0 else "fall" if high < 0 else kind
        if kind in ("rise", "fall"):
            norm, ticks = self._build_linear_norm(sample)
        elif is_signed:
            norm, ticks = self._build_centred_norm(sample, is_percent=stack.name == "change")
        elif is_share:
            norm, ticks = self._build_linear_norm(np.array([[0.0], [1.0]]))
        elif self._wants_log(stack, sample):
            norm, ticks = self._build_log_norm(sample)
        else:
            norm, ticks = self._build_linear_norm(sample)
        return ColorScale(
            cmap=matplotlib.colormaps.get_cmap(
                _COLOR_MAPS[kind] if self.cmap is None else self.cmap
            ),
            norm=norm,
            ticks=ticks,
            extend=_name_passed_ends(known, norm),
            is_signed=is_signed,
            fading=0.0 if kind == "uncertainty" else _FADING,
        )

    def _wants_log(self, stack: MapStack, sample: Floats) -> bool:
        if self.log is not None:
            return self.log
        variable = MAP_VARIABLES.get(stack.name)
        family = FAMILIES.get(str(stack.family))
        if variable is None or (family is not None and family.is_probability):
            return False
        is_amount = variable.units == "response"
        if not is_amount and variable.kind != "spread":
            return False
        if np.nanmin(sample) <= 0:
            return False
        if any(end is not None and end <= 0 for end in (self.vmin, self.vmax)):
            return False
        return (is_amount and family is not None and family.is_positive) or is_skewed(sample)

    def _choose_limits(self, sample: Floats) -> tuple[float, float]:
        low, high = _find_trimmed_range(sample)
        if low == high:
            low, high = float(np.nanmin(sample)), float(np.nanmax(sample))
        low = low if self.vmin is None else self.vmin
        high = high if self.vmax is None else self.vmax
        if high - low <= 1e-6 * abs(high):  # A flat map, or one limit given beyond all values.
            middle = high if self.vmax is not None else low
            margin = 0.1 * abs(middle) or 1.0
            low = middle - margin if self.vmin is None else low
            high = middle + margin if self.vmax is None else high
        return float(low), float(high)

    def _build_linear_norm(self, sample: Floats) -> tuple[Any, list[float]]:
        from matplotlib.colors import Normalize

        low, high = self._choose_limits(sample)
        return Normalize(low, high), choose_linear_ticks(low, high)

    def _build_log_norm(self, sample: Floats) -> tuple[Any, list[float]]:
        from matplotlib.colors import LogNorm

        positive = np.where(sample > 0, sample, np.nan)
        low, high = self._choose_limits(positive) if (sample > 0).any() else (0.0, 0.0)
        if low <= 0:
            raise InputError(
                "A log colour scale needs values and limits above zero.", "Use log=False."
            )
        if self.vmin is None:
            median = float(np.nanmedian(positive))
            low = max(low, min(high / _WIDEST_RATIO, median / _RATIO_BELOW_MEDIAN))
        return LogNorm(low, high), choose_log_ticks(low, high)

    def _build_centred_norm(self, sample: Floats, is_percent: bool) -> tuple[Any, list[float]]:
        from matplotlib.colors import Normalize, TwoSlopeNorm

        if self.vmin is not None and self.vmax is not None:
            low, high = self.vmin, self.vmax
            is_lopsided = low < 0 < high and low != -high
            norm = TwoSlopeNorm(0, low, high) if is_lopsided else Normalize(low, high)
            return norm, choose_linear_ticks(low, high)
        given = self.vmin if self.vmax is None else self.vmax
        limit = _find_symmetric_limit(sample) if given is None else abs(given) or 1.0
        by_ratio = self.log
        if by_ratio is None:
            # Past 100% an even scale would spend its blues on falls that cannot happen.
            by_ratio = bool(limit > 100 and np.nanmin(sample) > -100)
        if is_percent and by_ratio and given is None:
            return _build_ratio_norm(sample)
        return Normalize(-limit, limit), choose_linear_ticks(-limit, limit)


def is_skewed(values: Floats) -> bool:
    """Say whether a linear scale would crowd half of these amounts into its first fifth."""
    low, median, high = np.nanpercentile(values, [_TAIL_PERCENT, 50, 100 - _TAIL_PERCENT])
    return bool(high > 10 * low >= 0 and median - low < 0.2 * (high - low))


def _get_color_kind(name: str) -> str:
    variable = MAP_VARIABLES.get(name)
    if name == "change" or (variable and variable.is_signed):
        return "diverging"
    return "uncertainty" if variable and variable.kind == "spread" else "sequential"


def _is_share(name: str, values: Floats) -> bool:
    """Tell whether a map is of shares, and is not a sum of them that kept the name."""
    is_so_named = name in MAP_VARIABLES and MAP_VARIABLES[name].kind == "share"
    # The chance of a rise or a fall keeps the name of the change that it was computed from.
    may_be_chance = name == "change" and values.max() > 0
    return bool((is_so_named or may_be_chance) and values.min() >= 0 and values.max() <= 1)


def _name_passed_ends(values: Floats, norm: Normalize) -> str:
    if values.min() < norm.vmin:
        return "both" if values.max() > norm.vmax else "min"
    return "max" if values.max() > norm.vmax else "neither"


def _sample_cells(values: Floats) -> Floats:
    """Sample the same cells from each map on the last two axes, as (map, cell)."""
    maps = values.reshape(-1, values.shape[-2] * values.shape[-1])
    cells = np.flatnonzero(np.isfinite(maps).any(axis=0))
    stride = math.ceil(len(maps) * cells.size / _MOST_SAMPLED)
    return maps[:, cells[::stride]].astype(float)


def _find_trimmed_range(sample: Floats) -> tuple[float, float]:
    """Find the range of the maps but for each one's tails. Pooled, they would cut off a peak."""
    maps = sample[np.isfinite(sample).any(axis=1)]
    low, high = np.nanpercentile(maps, [_TAIL_PERCENT, 100 - _TAIL_PERCENT], axis=1)
    return float(low.min()), float(high.max())


def _find_symmetric_limit(sample: Floats) -> float:
    sizes = np.abs(sample)
    _, largest = _find_trimmed_range(sizes)
    return float(largest or np.nanmax(sizes) or 1.0)


def _build_ratio_norm(percent: Floats) -> tuple[Any, list[float]]:
    """Build a scale of percentage change on which halving is as strong as doubling."""
    from matplotlib.colors import FuncNorm

    def to_log_ratio(change: Any) -> Any:
        return np.log1p(np.maximum(change / 100, -1 + 1e-9))

    def to_percent(log_ratio: Any) -> Any:
        return 100 * np.expm1(log_ratio)

    limit = _find_symmetric_limit(to_log_ratio(percent))
    low, high = to_percent(-limit), to_percent(limit)
    ticks = [float(tick) for tick in _ROUND_CHANGES if low <= tick <= high]
    norm = FuncNorm((to_log_ratio, to_percent), low, high)
    return norm, ticks if len(ticks) > 3 else choose_linear_ticks(low, high)
