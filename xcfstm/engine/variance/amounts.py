"""Matches the mean and the tail of a delta family's amount to the total of the held-out rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.variance.calibration import Calibration
from xcfstm.engine.variance.errors import Errors, find_root

MOST_CORRECTION = 1.5  # 1 is right for normal logarithms, and chance falls on both sides of it.


def match_amounts(found: Calibration, errors: Errors) -> Calibration:
    """Make the mean of new amounts right, and their quantiles and draws agree with it."""
    if found.family.is_linear:
        found = _correct_lognormal_mean(found, errors)
    uncertainty, family, spread, _ = found
    if uncertainty.new.shape is None:
        return found
    # The shape was fitted before the variances were widened, and its mean moves much with them.
    mean, _, variance = family.moments(spread.centre, *spread.variances, errors.rows.weight)
    shape = errors.match_total(uncertainty.new.shape, family, mean, variance)
    new = replace(uncertainty.new, shape=shape)
    return found._replace(uncertainty=replace(uncertainty, new=new))


def _correct_lognormal_mean(found: Calibration, errors: Errors) -> Calibration:
    """Fit the `mean_correction` of a lognormal family that was calibrated without one.

    The logarithms of catches and rain have a short upper tail, which the textbook mean overrates.
    """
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
