"""Matches the adaptive method's variances to the errors that it made on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.variance.blanks import BlankVariance, assess_blanks
from xcfstm.engine.variance.errors import Errors, find_root
from xcfstm.engine.variance.uncertainty import (
    ErrorModel,
    GapUncertainty,
    Sources,
    Spread,
    Uncertainty,
    Variances,
)
from xcfstm.engine.variance.variance_function import fit_variance_function
from xcfstm.engine.variance.variance_map import fit_variance_map

_MOST_FROM_FIELD = 0.95  # The shares of the held-out error that the field's error may be,
_MOST_FROM_SLOPES = 0.1  # and that the slopes' may be of the field's.
_EFFECTIVE_ROWS = 400  # Rows in one gap err alike, so however many there are count as so many.
_SAMPLED_ROWS = 4000
_PRIOR_ROWS = 100  # The weight of the guess at each scale's share, and of their total.
# In a gap the field moves away from its last fitted values, which doubles its variance about their
# mean, and the fit keeps only about half of that variance.
_CHANGE_FACTOR = 4.0
_EVEN_SHARE = 0.5  # Coarse scales come first and gain the most, so the guess is evened out.
_LEAST_KIND = 0.02  # Of the field's variance.
_ROUNDS = 3
_AREAS = 16  # Across the diagonal.


class Evidence(NamedTuple):
    """Rows that a fit did not see, with its errors there."""

    errors: Errors
    unreached: np.ndarray  # (scale, row) Near 0 amid the data of that fit, and 1 far from them.
    slope_variance: np.ndarray
    level_variance: np.ndarray
    site_unexplained: Any = None  # If the rows are at fitted sites, the site effect's share there,
    site_prior: float = 0.0  # and its prior variance over that of a row's noise.
    blanks: BlankVariance | None = None

    def take(self, chosen: Any) -> Evidence:
        rows, eta, family = self.errors.rows, self.errors.eta, self.errors.family
        return self._replace(
            errors=Errors(rows.take(chosen), eta[chosen], family),
            unreached=self.unreached[:, chosen],
            slope_variance=self.slope_variance[chosen],
            level_variance=self.level_variance[chosen],
            site_unexplained=None
            if self.site_unexplained is None
            else self.site_unexplained[chosen],
        )

    def find_sources(self, shares: np.ndarray, is_lasting: np.ndarray) -> Sources:
        return Sources(
            eta=self.errors.eta,
            unexplained=shares @ self.unreached,
            lasting=shares * is_lasting @ self.unreached,
            slope_variance=self.slope_variance,
            occupied=self.errors.rows.occupied,
            site_unexplained=self.site_unexplained,
            level_variance=self.level_variance,
            blanks=assess_blanks(self.blanks, self.errors.rows.design, self.errors.family),
        )

    @property
    def amid_weight(self) -> np.ndarray:
        """Weights that average over the rows outside the gaps."""
        weight = self.errors.weight * self.errors.is_amid
        return weight / weight.sum()

    @property
    def relative_noise(self) -> np.ndarray:
        """Each row's variance amid the data, up to a factor."""
        weight = self.errors.weight
        own = 0.0 if self.site_unexplained is None else self.site_prior * self.site_unexplained
        return weight.mean() / weight + own


class FieldEvidence(NamedTuple):
    """What the fit knows of its field. The arrays are by scale, or by held row."""

    is_lasting: np.ndarray  # Whether a scale's reach is the same at every step.
    guess: np.ndarray  # At its share of the variance.
    change_variance: float  # Of the field about each location's own mean.
    held_out: np.ndarray  # The field in the fit without the row,
    full: np.ndarray  # and in fit 0.
    leverage: np.ndarray  # What the row's own site adds to its prediction.
    bias_variance: float  # What no row's leverage shows.


class Calibration(NamedTuple):
    """What the held-out rows taught."""

    uncertainty: Uncertainty
    family: Distribution  # With the mean's correction, and the growth of counts' variance.
    spread: Spread  # At the held rows, as if each were new.
    shares: np.ndarray | None  # Of the field's scales, in its unexplained share.


def calibrate(
    held: Evidence,
    hidden: Evidence | None,
    field: FieldEvidence,
    is_used: np.ndarray,
    xy: np.ndarray,
    n_rows: int,
    rng: np.random.Generator,
) -> Calibration:
    """Find the variances at new locations and, from any `hidden` rows, at the fitted sites.

    `is_used` marks the `held` rows that are to count, and `xy` holds the sites.
    """
    every, held = held, held if is_used.all() else held.take(is_used)
    errors, amid = held.errors, held.amid_weight
    mean_square = max(float(amid @ errors.residual**2), 1e-200)
    # What a row's own data would have added to the fit is what the fit did not know there.
    shown = max(amid @ (errors.residual * field.leverage[is_used]), 0)
    unseen = 0.5 * mean_square / np.sqrt(n_rows)  # A field too weak for the holdout to find.
    nugget = float(min(shown + unseen + field.bias_variance, _MOST_FROM_FIELD * mean_square))

    by_area = errors.weight * _weigh_by_area(xy[errors.rows.site])
    beyond = np.average(field.full[is_used] ** 2, weights=by_area)
    if errors.family.is_linear:
        without_field = errors.residual + field.held_out[is_used]
        beyond = max(beyond, np.average(without_field**2, weights=by_area) - mean_square)
    variances = _share_out(held, hidden, field, beyond)
    usual = held.unreached @ amid
    sill = nugget + max(float(variances @ (field.is_lasting - usual)), 0)
    shares = variances / sill

    slope_variance = max(float(amid @ held.slope_variance), 1e-300)
    slope_share = min(1, _MOST_FROM_SLOPES * nugget / slope_variance)
    found = GapUncertainty(
        new=ErrorModel(sill=sill, nugget=nugget, slope_share=slope_share, dispersion=1.0),
        usual=float(shares @ usual),
        usual_lasting=float(shares * field.is_lasting @ usual),
        far_slope_share=float(np.clip(sill / slope_variance, slope_share, 1)),
    )
    sources = held.find_sources(shares, field.is_lasting)
    ratio = np.ones(len(is_used))
    if errors.family.is_continuous:  # One shower would set the variance of its place.
        squares = errors.standardise(found.at_new_locations(sources).variances)
        variance_map, ratio[is_used] = fit_variance_map(xy, errors.rows.site, squares, rng)
        found = replace(found, variance_map=variance_map)
    sources = sources._replace(ratio=ratio[is_used])

    steady = found.find_steady(sources, at_sites=False).link_variance
    corrected = errors.correct_mean(steady)
    corrected = corrected.fit_growth(found.at_new_locations(sources).link_variance)
    found = _fit_noise(found, "new", GapUncertainty.at_new_locations, corrected, sources)
    family = corrected.fit_dispersion_factor(found.at_new_locations(sources).variances)
    if hidden is not None:
        at_sites = hidden.find_sources(shares, field.is_lasting)
        found = _calibrate_sites(found, hidden, at_sites, mean_square, family)
    sources = every.find_sources(shares, field.is_lasting)._replace(ratio=ratio)
    return Calibration(found, family, found.evaluate(sources, family), shares)


def _weigh_by_area(xy: np.ndarray) -> np.ndarray:
    """Weigh rows so that a town does not outvote its region."""
    side = max(np.hypot(*np.ptp(xy, axis=0)) / _AREAS, 1e-300)
    column, row = ((xy - xy.min(axis=0)) / side + 1 / np.pi).astype(int).T
    area = row * (_AREAS + 1) + column
    return 1 / np.bincount(area)[area]


def _share_out(
    held: Evidence, hidden: Evidence | None, field: FieldEvidence, beyond: float
) -> np.ndarray:
    """Find the variance that each scale adds where no data reach it.

    The squared errors are regressed on how unreached each scale is. Few gaps are as wide as the
    coarse scales, so one made-up row says that all together add the variance `beyond` the nugget.
    """
    n_scales = len(held.unreached)
    if not (n_scales and beyond > 0):
        return np.zeros(n_scales)
    groups = [
        rows.take(np.s_[:: len(rows.slope_variance) // _SAMPLED_ROWS + 1])
        for rows in (held, hidden)
        if rows is not None
    ]
    matrix, target = [], []
    for number, rows in enumerate(groups):
        # A site's own rows show its lasting field, however far its neighbours are.
        is_felt = ~field.is_lasting | (rows.site_unexplained is None)
        unreached = rows.unreached - (rows.unreached @ rows.amid_weight)[:, None]
        columns = np.zeros((n_scales + len(groups), unreached.shape[1]))
        columns[:n_scales] = unreached * is_felt[:, None]
        columns[n_scales + number] = rows.relative_noise
        squares = rows.errors.residual**2 / beyond
        usual = max(rows.amid_weight @ squares, 1e-12) / (rows.amid_weight @ rows.relative_noise)
        matrix.append(columns)
        target.append([squares, usual * rows.relative_noise])
    design, (squares, least) = np.hstack(matrix), np.hstack(target)

    # Each kind of scale is held to its own total, and loosely to a guess at how that is shared.
    changes = min(_CHANGE_FACTOR * field.change_variance / beyond, 1)
    reach = 1 - held.unreached @ held.amid_weight
    found, prior = np.zeros(len(design)), np.zeros((len(design), len(design)))
    for is_own, total in [(~field.is_lasting, changes), (field.is_lasting, 1.0)]:
        own, total = np.flatnonzero(is_own), max(total, _LEAST_KIND)
        guess = field.guess[own] + _EVEN_SHARE / n_scales
        found[own] = total * guess / (guess @ reach[own] + 1e-9)
        precision = np.eye(len(own)) + np.outer(reach[own], reach[own])
        prior[np.ix_(own, own)] = _PRIOR_ROWS * precision / total**2
    prior_score = prior @ found
    weight = min(_EFFECTIVE_ROWS / len(squares), 1) / 2  # A square has twice its mean's variance.
    for _ in range(_ROUNDS):
        expected = least + np.maximum(found[:n_scales] @ design[:n_scales], 0)
        weighted = design * (weight / expected**2)
        information = weighted @ design.T + prior
        root = np.linalg.cholesky(information + 1e-10 * np.diag(information.diagonal()))
        found = nnls(root.T, np.linalg.solve(root, weighted @ squares + prior_score))[0]
    return beyond * found[:n_scales]


def _fit_noise(
    found: GapUncertainty,
    name: str,
    evaluate: Callable[[GapUncertainty, Sources], Spread],
    errors: Errors,
    sources: Sources,
) -> GapUncertainty:
    """Give one error model its variance function, dispersion and shape.

    `errors` are about the predictive mean.
    """
    model, widened = getattr(found, name), None
    spread = evaluate(found, sources)
    if errors.family.has_units:
        best, widened = fit_variance_function(
            eta=spread.centre,
            unexplained=spread.share,
            ratio=sources.ratio + np.zeros(len(errors.eta)),
            squared_z=errors.standardise(spread.variances),
            site=errors.rows.site,
            error_sd=np.sqrt(errors.mean_square),
        )
        spread = evaluate(replace(found, **{name: replace(model, variance_function=best)}), sources)
    dispersion = errors.fit_dispersion(*spread.variances)
    shape = errors.fit_shape(Variances(spread.link_variance, dispersion * spread.dispersion))
    model = replace(model, dispersion=dispersion, variance_function=widened, shape=shape)
    return replace(found, **{name: model})


def _calibrate_sites(
    found: GapUncertainty,
    hidden: Evidence,
    sources: Sources,
    new_square: float,
    family: Distribution,
) -> GapUncertainty:
    """Add the variances at fitted sites. `new_square` is the mean squared error at new ones."""
    errors, amid, relative = hidden.errors, hidden.amid_weight, hidden.relative_noise
    from_gaps = found.find_gap_variance(sources)
    squares = errors.residual**2

    def excess(log_noise: float) -> float:
        return np.mean(squares / (np.exp(log_noise) * relative + from_gaps)) - 1

    highest = np.log(max(np.mean(squares / relative), 1e-200))
    noise = float(np.exp(find_root(excess, highest - np.log(10), highest)))
    sill = max(noise * hidden.site_prior, 1e-200)
    nugget = sill * float(amid @ hidden.site_unexplained)
    slope_share = min(
        1, _MOST_FROM_SLOPES * nugget / max(float(amid @ hidden.slope_variance), 1e-300)
    )
    model = ErrorModel(sill=sill, nugget=nugget, slope_share=slope_share, dispersion=1.0)
    found = replace(found, at_sites=model, site_ceiling=max(new_square - noise, 2 * nugget))
    steady = found.find_steady(sources, at_sites=True).link_variance
    corrected = Errors(errors.rows, family.correct_eta(errors.eta, steady), family)
    return _fit_noise(found, "at_sites", GapUncertainty.at_fitted_sites, corrected, sources)
