"""Ratio studies: values over sale prices, by the IAAO's Standard on Ratio Studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._text import count
from xcfstm.formula.design import Design

_STATISTICS = ["rows", "median_ratio", "cod", "prd", "prb"]


def read_sales(predictions: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Give each held-out row's ``price`` and ``value`` in plain units, indexed by position."""
    sales = pd.DataFrame({"price": predictions["observed"].to_numpy()})
    sales = sales.assign(value=predictions["prediction"].to_numpy()).dropna()
    if design.response_log_base:
        sales = design.response_log_base**sales
    elif not design.response_is_product:
        raise InputError(
            f"Ratios of {design.response_name} are not ratios of prices.",
            "Cross-validate the price itself with family='lognormal', or its plain logarithm.",
        )
    if n_free := int((sales["price"] <= 0).sum()):
        raise InputError(
            f"A ratio needs a positive price, but {design.response_name} is zero or negative in "
            f"{n_free:,} of {count(len(sales), 'held-out row')}.",
            "Drop those rows, and cross-validate again.",
        )
    if n_worthless := int((sales["value"] <= 0).sum()):
        warn(
            f"The prediction is zero or negative in {n_worthless:,} of "
            f"{count(len(sales), 'held-out row')}, which prb leaves out.",
            "With family='lognormal' every value is positive.",
        )
    return sales


def study_ratios(sales: pd.DataFrame, by: Any, index: pd.Index) -> pd.DataFrame:
    """Tabulate the statistics of all sales, or of each group. `index` is the observations'."""
    if by is None:
        return pd.DataFrame([_measure(sales)], ["all"], _STATISTICS)
    labels = _read_labels(by, index).iloc[sales.index].set_axis(sales.index)
    groups = sales.groupby([column for _, column in labels.items()], observed=True, dropna=False)
    table = groups.apply(lambda group: pd.Series(_measure(group), _STATISTICS))
    return table.astype({"rows": int})


def _measure(sales: pd.DataFrame) -> tuple[float, ...]:
    price, value = sales["price"].to_numpy(), sales["value"].to_numpy()
    ratio = value / price
    median = np.median(ratio)
    if len(sales) < 2 or median <= 0:  # One sale would seem to be perfectly uniform.
        return len(sales), median, np.nan, np.nan, np.nan
    cod = 100 * np.mean(np.abs(ratio / median - 1))
    prd = ratio.mean() / (value.sum() / price.sum())
    # Price alone would make any roll look regressive, and value alone progressive.
    worth = np.log2((price + value / median)[value > 0] / 2)
    prb = np.nan
    if np.ptp(worth) > 0:
        worth -= worth.mean()
        prb = worth @ (ratio[value > 0] / median - 1) / (worth @ worth)
    return len(sales), median, cod, prd, prb


def _read_labels(by: Any, index: pd.Index) -> pd.DataFrame:
    """Give a row of labels for each observation, in their order."""
    hint = "Pass one label for each row that was cross-validated, such as by=sales['ward']."
    if isinstance(by, pd.Series | pd.DataFrame):
        if not by.index.equals(index):
            # Dates repeat, so they cannot say which sale a label belongs to.
            if not (by.index.is_unique and index.is_unique and index.isin(by.index).all()):
                raise InputError("The index of by is not that of the observations.", hint)
            by = by.loc[index]
    elif np.ndim(by) != 1 or len(by) != len(index):
        raise InputError(f"by does not hold {count(len(index), 'label')}.", hint)
    if isinstance(by, pd.DataFrame):
        return by
    labels = pd.Series(by)
    return labels.to_frame("group" if labels.name is None else labels.name)
