"""An effort that was given as the offset without its logarithm."""

from __future__ import annotations

import re

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.formula.values import as_floats
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.partitions import Parts

# As logarithms, offsets from 0 to this would be efforts that are all just over one unit.
_SMALL_EFFORT = 0.5
_NAMES_LOG = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)


def check_offset(
    name: str | None, evaluated: Parts, n_rows: int, family: Distribution, warn: Warn
) -> None:
    """Warn of an offset that looks like an area swept. Larger ones may well be logarithms."""
    # The lognormal's link is the identity, but it models the response's logarithm.
    is_on_log_scale = family.link == "log" or (family.is_linear and family.is_positive)
    if name is None or not is_on_log_scale or _NAMES_LOG.search(str(name)):
        return
    ends = evaluated.gather(_find_offset_range)
    lowest, highest = np.min(ends), np.max(ends)
    if 0 < lowest < highest <= _SMALL_EFFORT:
        warn(
            f"The offset {name!r} lies between {lowest:.3g} and {highest:.3g} in all {n_rows:,} "
            "rows, like an effort whose logarithm was not taken. Maps and totals would then be "
            "several times too low.",
            "If it is a logarithm, put 'log' in its name. If not, replace it by its logarithm in "
            f"Python: points[{name!r}] = np.log(points[{name!r}])",
        )


def _find_offset_range(part: EvaluatedBatch) -> tuple[float, float]:
    offset = as_floats(part.batch.offset)
    return offset.min(), offset.max()
