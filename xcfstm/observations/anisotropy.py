"""`anisotropy=`: read it or find it, and stretch the plane of the observations by it."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.table import Rows
from xcfstm.engine.space.anisotropy import Anisotropy, find_anisotropy
from xcfstm.observations.prepare import Observations

_LARGEST_GIVEN_RATIO = 100
_MOST_SITES = 20_000
_MOST_ROWS = 100_000
_ZERO = 0.1  # What is added before a logarithm, as a share of the mean.
_TAIL = 0.005  # The share of residuals at each end that are drawn in.


def read_anisotropy(given: Any) -> bool | Anisotropy:
    """Return whether to look for it, or the pair that was given."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    pair = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(own, Real) and math.isfinite(own) for own in pair):
        raise InputError(
            spell(
                "{anisotropy} is neither True, False nor an angle and a ratio.", anisotropy=given
            ),
            "The angle is in degrees clockwise from north.",
        )
    if not 1 <= pair[1] <= _LARGEST_GIVEN_RATIO:
        raise InputError(
            spell("The ratio of {anisotropy} must lie from 1 to ") + f"{_LARGEST_GIVEN_RATIO}, "
            f"not at {pair[1]:g}.",
            "Give the direction in which the field reaches farthest, and then how much farther.",
        )
    return Anisotropy(float(pair[0]) % 180, float(pair[1]))


def stretch(checked: Observations, wanted: bool | Anisotropy, family: Distribution) -> Observations:
    """Move the sites to a plane on which the field is the same in every direction."""
    if wanted is False:
        return checked
    found = wanted if isinstance(wanted, Anisotropy) else _estimate(checked, family)
    encoder, sites = checked.encoder, checked.encoder.sites
    sites = replace(sites, xy=found.stretch(sites.xy), spread=sites.spread * found.ratio**0.5)
    projection = replace(encoder.projection, anisotropy=found)
    encoder = replace(encoder, projection=projection, sites=sites)
    return replace(checked, table=replace(checked.table, sites=sites.xy), encoder=encoder)


def _estimate(checked: Observations, family: Distribution) -> Anisotropy:
    table = checked.table
    n_sites, n_steps = len(table.sites), len(table.steps)
    is_chosen = np.random.default_rng(0).permutation(n_sites) < _MOST_SITES
    n_images = np.ceil(n_steps * _MOST_ROWS / (table.n_rows * is_chosen.mean()))
    steps = table.steps[:: int(np.ceil(n_steps / n_images))]
    rows = Rows.concatenate(checked.gather_rows(_take_sample, is_chosen=is_chosen, steps=steps))
    is_panel = table.n_rows >= 2 * n_sites and n_steps > 1
    found = _search(table.sites, rows, family, is_panel)
    has_zeros = family.has_units and not family.allows_negative and not rows.response.all()
    if found.ratio == 1 and has_zeros and rows.response.any():  # They may hide the amounts' grain.
        return _search(table.sites, rows.take(rows.response > 0), family, is_panel)
    return found


def _search(sites: np.ndarray, rows: Rows, family: Distribution, is_panel: bool) -> Anisotropy:
    # Where sites do not repeat, the nearest neighbours are of other steps.
    image = np.unique(rows.step, return_inverse=True)[1] * is_panel
    means = pd.Series(_find_residuals(rows, family)).groupby([image, rows.site]).mean()
    image, site = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    return find_anisotropy(sites, site, image, means.to_numpy())


def _take_sample(rows: Rows, is_chosen: np.ndarray, steps: np.ndarray) -> Rows:
    return rows.take(is_chosen[rows.site] & np.isin(rows.step, steps))


def _find_residuals(rows: Rows, family: Distribution) -> np.ndarray:
    """Take from a rough link scale the offset, the steps' means and the covariates' effects."""
    value = rows.response.astype(float)
    if family.is_linear:
        value = family.modelled(value)
    elif not (family.is_probability or family.allows_negative):
        value = np.log(value + _ZERO * value.mean() + 1e-300)
    if rows.offset is not None and not family.is_probability:
        value = value - rows.offset
    columns = pd.DataFrame(np.column_stack([value, rows.design]))
    within = (columns - columns.groupby(rows.step).transform("mean")).to_numpy()
    design = within[:, 1:] / (np.abs(rows.design).max(axis=0, initial=0) + 1e-300)
    residual = within[:, 0] - design @ np.linalg.lstsq(design, within[:, 0], rcond=1e-8)[0]
    return residual.clip(*np.quantile(residual, [_TAIL, 1 - _TAIL]))
