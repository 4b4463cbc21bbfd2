"""Values over sale prices, from the cheapest tenth of the sales to the dearest."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xcfstm.plotting import figures
from xcfstm.plotting.charts import (
    ACCENT_COLOR,
    MODEL_COLOR,
    REFERENCE_LINE,
    format_axis_tick,
    label_chart,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ratios(sales: pd.DataFrame, ax: Axes | None) -> Axes:
    """Do as `CrossValidation.plot_ratios` does, given each sale's ``price`` and ``value``."""
    if ax is None:
        ax = figures.create_figure((7, 4.2)).subplots()
    ratio = sales["value"] / sales["price"]
    for column, color in {"price": MODEL_COLOR, "value": ACCENT_COLOR}.items():
        # Equal prices share a decile, so the order of the rows does not matter.
        decile = np.ceil(10 * sales[column].rank() / len(sales))
        low, median, high = (ratio.groupby(decile).quantile(q) for q in (0.25, 0.5, 0.75))
        ax.plot(median, "o-", color=color, markersize=4, label=f"Median, by decile of {column}")
        ax.fill_between(median.index, low, high, color=color, alpha=0.15, linewidth=0)
    ax.axhline(1, **REFERENCE_LINE)
    ax.set_xticks(range(1, 11))
    ax.yaxis.set_major_formatter(format_axis_tick)
    title = "Ratios of held-out sales, with their middle half"
    label_chart(ax, title, "Decile, from cheapest to dearest", "Value / price")
    return ax
