"""The mean of a lognormal amount, matched to the total of the held-out rows.

The logarithms of catches and of rain have a short upper tail, which the textbook mean overrates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.variance.calibration import Calibration
from xcfstm.engine.variance.errors import Errors, find_root

MOST_CORRECTION = 1.5  # 1 is right for normal logarithms, and chance falls on both sides of it.


def correct_lognormal_mean(found: Calibration, errors: Errors) -> Calibration:
    """Fit the `mean_correction` of a lognormal family that was calibrated without one."""
    spread, rows = found.spread, errors.rows
    mean = found.family.moments(spread.centre, *spread.variances, rows.weight).mean
    shift = np.log(mean) - errors.eta

    def shortfall(correction: float) -> float:
        return rows.weight @ (rows.observed - np.exp(errors.eta + correction * shift))

    correction = find_root(shortfall, 0.0, MOST_CORRECTION)
    return found._replace(
        family=replace(found.family, mean_correction=correction),
        spread=spread._replace(centre=errors.eta + correction * (spread.centre - errors.eta)),
    )
