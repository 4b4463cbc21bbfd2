"""The colour scale that suits a variable, and its ticks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm.outputs.plot_layer import Floats, Layer

if TYPE_CHECKING:
    from matplotlib.colors import Colormap, Normalize

DIVERGING = "RdBu_r"

_SIGNED = {"change", "component"}
_UNCERTAINTY = {"sd", "cv", "sd_observation"}
_IN_RESPONSE_UNITS = {
    "prediction",
    "sd",
    "sd_observation",
    "prediction_quantile",
    "observation_quantile",
}
_POSITIVE_FAMILIES = {"lognormal", "gamma"}
_TAIL_PERCENT = 0.5  # So many of a map's cells at each end may lie past the colour bar.
_WIDEST_RATIO = 1000  # Of a log scale's ends. A catch can fade to 1e-9, which is only "none".
_SAMPLE = 1_000_000
_ROUND_CHANGES = [-99, -95, -90, -75, -50, -25, 0, 50, 100, 300, 900, 2000, 10_000]


@dataclass(frozen=True)
class Colors:
    """A colour map over a range of values."""

    cmap: Colormap
    norm: Normalize
    ticks: list[float]
    extend: str  # The ends of the range that some value passes, in matplotlib's words.
    signed: bool

    @property
    def tick_labels(self) -> list[str]:
        return [
            ("+" if self.signed and tick > 0 else "") + number_text(tick) for tick in self.ticks
        ]

    def clip(self, values: Floats) -> Floats:
        """Values within the range, since a log scale would leave a zero blank like a gap."""
        return np.clip(values, self.norm.vmin, self.norm.vmax)


@dataclass(frozen=True)
class ColorChoice:
    """What the user asked of the colours. None leaves it to the variable."""

    log: bool | None = None
    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None

    def __post_init__(self) -> None:
        import matplotlib

        if isinstance(self.cmap, str) and self.cmap not in matplotlib.colormaps:
            raise InputError(f"cmap={self.cmap!r} is not a matplotlib colour map. Try 'viridis'.")
        if self.vmin is not None and self.vmax is not None and not self.vmin < self.vmax:
            raise InputError(f"vmin={self.vmin} must be below vmax={self.vmax}.")

    def fit(self, layer: Layer, values: Floats) -> Colors:
        """The colours for these values of the layer."""
        import matplotlib

        known = values[np.isfinite(values)]
        if not known.size:
            known = values = np.zeros((1, 1))
        sample = _sample(values)
        signed = layer.name in _SIGNED
        if signed:
            norm, ticks = self._centred(sample, is_percent=layer.name == "change")
        elif self._wants_log(layer, sample):
            norm, ticks = self._logarithmic(sample)
        else:
            norm, ticks = self._linear(sample)
        default = DIVERGING if signed else "YlOrBr" if layer.name in _UNCERTAINTY else "viridis"
        below, above = bool(known.min() < norm.vmin), bool(known.max() > norm.vmax)
        extend = ["neither", "min", "max", "both"][below + 2 * above]
        cmap = matplotlib.colormaps.get_cmap(default if self.cmap is None else self.cmap)
        return Colors(cmap, norm, ticks, extend, signed)

    def _wants_log(self, layer: Layer, sample: Floats) -> bool:
        if self.log is not None:
            return self.log
        if layer.name not in {*_IN_RESPONSE_UNITS, "cv"} or layer.family == "binomial":
            return False
        if np.nanmin(sample) <= 0:
            return False
        if any(end is not None and end <= 0 for end in (self.vmin, self.vmax)):
            return False
        return (layer.family in _POSITIVE_FAMILIES and layer.name != "cv") or is_skewed(sample)

    def _limits(self, sample: Floats) -> tuple[float, float]:
        low, high = _span(sample)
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

    def _linear(self, sample: Floats) -> tuple[Any, list[float]]:
        from matplotlib.colors import Normalize

        low, high = self._limits(sample)
        return Normalize(low, high), linear_ticks(low, high)

    def _logarithmic(self, sample: Floats) -> tuple[Any, list[float]]:
        from matplotlib.colors import LogNorm

        positive = np.where(sample > 0, sample, np.nan)
        low, high = self._limits(positive) if (sample > 0).any() else (0.0, 0.0)
        if low <= 0:
            raise InputError(
                "A log colour scale needs values and limits above zero. Use log=False."
            )
        if self.vmin is None:  # Yet the lower half of the cells must keep some colours.
            low = max(low, min(high / _WIDEST_RATIO, float(np.nanmedian(positive)) / 30))
        return LogNorm(low, high), log_ticks(low, high)

    def _centred(self, sample: Floats, is_percent: bool) -> tuple[Any, list[float]]:
        from matplotlib.colors import Normalize, TwoSlopeNorm

        if self.vmin is not None and self.vmax is not None:
            low, high = self.vmin, self.vmax
            lopsided = low < 0 < high and low != -high
            norm = TwoSlopeNorm(0, low, high) if lopsided else Normalize(low, high)
            return norm, linear_ticks(low, high)
        given = self.vmin if self.vmax is None else self.vmax
        reach = _reach(sample) if given is None else abs(given) or 1.0
        # Past 100% an even scale would spend its blues on falls that cannot happen.
        by_ratio = reach > 100 and np.nanmin(sample) > -100 if self.log is None else self.log
        if is_percent and by_ratio and given is None:
            return _ratio_scale(sample)
        return Normalize(-reach, reach), linear_ticks(-reach, reach)


def is_skewed(values: Floats) -> bool:
    """Whether a linear scale would crowd half of these amounts into its first fifth."""
    low, median, high = np.nanpercentile(values, [_TAIL_PERCENT, 50, 100 - _TAIL_PERCENT])
    return bool(high > 10 * low >= 0 and median - low < 0.2 * (high - low))


def _sample(values: Floats) -> Floats:
    """A row for each map on the last two axes, with some of the cells that any map has."""
    maps = values.reshape(-1, values.shape[-2] * values.shape[-1])
    cells = np.flatnonzero(np.isfinite(maps).any(axis=0))
    return maps[:, cells[:: math.ceil(len(maps) * cells.size / _SAMPLE)]].astype(float)


def _span(sample: Floats) -> tuple[float, float]:
    """The range of all maps but for each one's tails. Pooled tails would cut off a peak year."""
    maps = sample[np.isfinite(sample).any(axis=1)]
    low, high = np.nanpercentile(maps, [_TAIL_PERCENT, 100 - _TAIL_PERCENT], axis=1)
    return float(low.min()), float(high.max())


def _reach(sample: Floats) -> float:
    sizes = np.abs(sample)
    return float(_span(sizes)[1] or np.nanmax(sizes) or 1.0)


def _ratio_scale(percent: Floats) -> tuple[Any, list[float]]:
    """A scale of percentage change on which halving is as strong as doubling."""
    from matplotlib.colors import FuncNorm

    def to_log_ratio(change: Any) -> Any:
        return np.log1p(np.maximum(change / 100, -1 + 1e-9))

    def to_percent(log_ratio: Any) -> Any:
        return 100 * np.expm1(log_ratio)

    reach = _reach(to_log_ratio(percent))
    low, high = to_percent(-reach), to_percent(reach)
    ticks = [float(tick) for tick in _ROUND_CHANGES if low <= tick <= high]
    norm = FuncNorm((to_log_ratio, to_percent), low, high)
    return norm, ticks if len(ticks) > 3 else linear_ticks(low, high)


def linear_ticks(low: float, high: float) -> list[float]:
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    slack = 1e-9 * (high - low)
    return [
        0.0 if abs(tick) < slack else float(tick)
        for tick in ticks
        if low - slack <= tick <= high + slack
    ]


def log_ticks(low: float, high: float, fewest: int = 4) -> list[float]:
    """Round numbers between two positive ones: from `fewest` to twice as many."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in [(1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)]:
        ticks = [multiple * 10.0**decade for decade in decades for multiple in multiples]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) >= fewest:
            return ticks[:: math.ceil(len(ticks) / (2 * fewest))]
    return linear_ticks(low, high)


def number_text(value: float, _position: Any = None) -> str:
    """A tick's label, such as "250,000" or "−0.25"; also a matplotlib tick formatter."""
    return f"{value + 0.0:,.10g}".replace("-", "−")
