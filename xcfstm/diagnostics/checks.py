"""Checks of a finished fit. Each yields what is wrong and what to do about it, or nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xcfstm._text import format_length, format_list
from xcfstm.diagnostics.scores import NOMINAL_COVERAGE
from xcfstm.diagnostics.tables import FitTables

# Trying many scales on the same rows always finds a little: this share of the loss, and more
# among few rows.
_CHANCE_GAIN = 0.003
_CHANCE_GAIN_IN_ROWS = 8
_LARGEST_CHANCE_GAIN = 0.15

_WORSE_R2 = 0.1
_LAST_SCALES = 4  # The search was still improving if the loss fell over so many,
_STILL_IMPROVING = 0.99  # to under this share.
_COVERAGE_TOLERANCE = 0.025  # Beyond two standard errors.
_LARGE_OVERDISPERSION = 0.5  # Noise beyond the Poisson's, as a share of the Poisson's.
_LARGE_SKEWNESS = 1.5
_LARGE_NONLINEARITY = 0.015  # The covariates' share of the squared held-out residuals.

_FEWEST_ROWS_TO_DOMINATE = 100
_ROWS_PER_DOMINANT_ROW = 500
_DOMINANT_SHARE = 0.25


def run_checks(tables: FitTables) -> list[str]:
    """Describe each check that the fit fails."""
    if tables.parts:
        return list(_check_delta(tables))
    checks = (
        _check_against_glm,
        _check_spatial_signal,
        _check_finest_scale,
        _check_coverage,
        _check_overdispersion,
        _check_skewness,
        _check_dominant_rows,
        _check_linearity,
    )
    return [problem for check in checks for problem in check(tables)]


def _check_delta(tables: FitTables) -> Iterator[str]:
    """Check the scores as a whole, and the rest by part. One part may well have no field."""
    yield from _check_against_glm(tables)
    yield from set.intersection(*(set(_check_spatial_signal(own)) for own in tables.parts.values()))
    yield from _check_coverage(tables)
    for part, own in tables.parts.items():
        for check in (_check_finest_scale, _check_dominant_rows, _check_linearity):
            yield from (f"{part.capitalize()}: {problem}" for problem in check(own))


def _are_whole(values: np.ndarray) -> bool:
    return np.allclose(values, values.round(), rtol=1e-7)


def _check_against_glm(tables: FitTables) -> Iterator[str]:
    own, glm = tables.validation["r2"]
    if own < glm - _WORSE_R2:
        yield (
            f"The fit is worse than the plain GLM: its held-out R2 is {own:.2f} against {glm:.2f}. "
            "Look at the largest of model.residuals. Merge rare levels, take the logarithm of a "
            "skewed covariate, or try another family."
        )


def _check_spatial_signal(tables: FitTables) -> Iterator[str]:
    scales = tables.report.scales
    loss_before = 1 - sum(scale.loss_gained for scale in scales if np.isinf(scale.bandwidth))
    gained = sum(scale.loss_gained for scale in scales if np.isfinite(scale.bandwidth))
    by_chance = _CHANCE_GAIN + _CHANCE_GAIN_IN_ROWS / len(tables.scored)
    if gained <= loss_before * min(by_chance, _LARGEST_CHANCE_GAIN):
        yield (
            "No spatial signal found: the maps show little but the covariates and time. Check "
            "the coordinates and the CRS, or add sites."
        )


def _check_finest_scale(tables: FitTables) -> Iterator[str]:
    report = tables.report
    if not report.exhausted or len(report.tried) < 2:
        return
    bandwidths, losses, _ = report.tried[-_LAST_SCALES:].T
    if losses[-1] < _STILL_IMPROVING * losses[0]:
        yield (
            f"The finest scale ({format_length(bandwidths[-1])}) was still improving: "
            "there is detail that the sites are too far apart to show. Add local covariates."
        )


def _check_coverage(tables: FitTables) -> Iterator[str]:
    covered = tables.scored["coverage"].mean()
    standard_error = np.sqrt(NOMINAL_COVERAGE * (1 - NOMINAL_COVERAGE) / len(tables.scored))
    if abs(covered - NOMINAL_COVERAGE) > _COVERAGE_TOLERANCE + 2 * standard_error:
        yield (
            f"Coverage is off: 95% intervals held {covered:.0%} of the held-out rows. Look at "
            "model.plot(), and try a family that suits the response better."
        )


def _check_overdispersion(tables: FitTables) -> Iterator[str]:
    family, rows = tables.fitted.family, tables.report.held_out
    if not family.is_equidispersed:
        return
    noise = family.noise(rows.mean, tables.fitted.uncertainty.new.dispersion)
    excess_noise = np.mean(noise / rows.mean) - 1
    # Among large counts, any part of the map's own error would pass for overdispersion.
    excess_variance = np.mean(rows.variance / rows.mean) - 1
    if excess_noise > _LARGE_OVERDISPERSION and excess_noise > excess_variance / 2:
        better = "negative_binomial" if _are_whole(rows.observed * rows.weight) else "tweedie"
        yield (
            f"Overdispersion: the counts vary {1 + excess_noise:.1f} times as much as Poisson "
            f"ones. sd_observation allows for it, but family={better!r} should fit better."
        )


def _check_skewness(tables: FitTables) -> Iterator[str]:
    observed = tables.report.held_out.observed
    is_logged = tables.encoder.design.response_log_base is not None
    if not tables.fitted.family.allows_negative or is_logged:
        return
    # One zero rules a family out, and it need not be among the held-out rows.
    lowest = np.fmin(tables.report.lowest_response, observed.min())
    if lowest < 0 or np.ptp(observed) == 0:
        return
    skewness = np.mean(((observed - observed.mean()) / observed.std()) ** 3)
    if skewness > _LARGE_SKEWNESS:
        better = "'lognormal' or 'gamma'" if lowest > 0 else "'tweedie'"
        if lowest == 0 and _are_whole(observed):
            better += " or, for counts, 'negative_binomial'"
        yield (
            f"The response is positive and skewed (skewness {skewness:.1f}), so Gaussian maps "
            f"and intervals may go below zero. Try family={better}."
        )


def _check_dominant_rows(tables: FitTables) -> Iterator[str]:
    deviance = np.sort(tables.scored["deviance"].to_numpy())
    n_worst = len(deviance) // _ROWS_PER_DOMINANT_ROW + 1
    share = deviance[-n_worst:].sum() / max(deviance.sum(), np.finfo(float).tiny)
    if len(deviance) >= _FEWEST_ROWS_TO_DOMINATE and share > _DOMINANT_SHARE:
        yield (
            f"A few rows dominate the loss: {n_worst:,} of {len(deviance):,} held-out rows make "
            f"{share:.0%} of it. Look for mistyped values, or try a family with a longer tail."
        )


def _check_linearity(tables: FitTables) -> Iterator[str]:
    shares = tables.report.nonlinearity
    if shares is None or tables.fitted.is_boosted:
        return
    terms, shares = tables.encoder.design.terms, shares.copy()
    for smooth in tables.encoder.design.smooths.values():  # These bend already.
        shares[smooth.columns] = 0
    if not shares.sum() > _LARGE_NONLINEARITY:
        return
    bent = [terms[term] for term in np.argsort(-shares) if shares[term] > shares.max() / 4]
    yield (
        f"The held-out residuals still depend on {format_list(bent)}: the formula is too simple. "
        "Let a covariate's effect bend, as in s(x), or fit with boost=True. "
        "model.plot_effects() shows the result."
    )
