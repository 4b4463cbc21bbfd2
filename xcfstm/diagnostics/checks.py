"""Checks of a fit. Each returns what is wrong and what to do about it, or nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from xcfstm.inputs.places import describe_length
from xcfstm.outputs.results import Results


def failed_checks(results: Results) -> list[str]:
    checks = (_missing_code, _signal, _finest_scale, _coverage, _overdispersion, _skew, _dominance)
    return [line for check in checks for line in check(results)]


def _missing_code(results: Results) -> Iterator[str]:
    """Too many rows share such a code for any one of them to stand out as wild."""
    y = results.report.held_out.observed
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 20:
        return
    for end, others in ((0, values[1:]), (-1, values[:-1])):
        gap = np.abs(others - values[end]).min()
        if values[end] != 0 and counts[end] > 1 and gap > 5 * np.ptp(others):
            yield (
                f"{results.encoder.design.response_name} is exactly {values[end]:g} in "
                f"{counts[end] / len(y):.1%} of the held-out rows, far from all other values. If "
                "that stands for no data, replace it with NaN: it distorts the whole map."
            )


def _signal(results: Results) -> Iterator[str]:
    scales, n_rows = results.report.scales, len(results.scored)
    before = 1 - sum(scale.loss_gained for scale in scales if np.isinf(scale.bandwidth))
    gained = sum(scale.loss_gained for scale in scales if np.isfinite(scale.bandwidth))
    # Trying many scales on the same rows always finds a little.
    if gained <= before * min(0.003 + 8 / n_rows, 0.15):
        yield (
            "No spatial signal found: the maps show little but the covariates and time. Check "
            "the coordinates and the CRS, or add sites."
        )


def _finest_scale(results: Results) -> Iterator[str]:
    report = results.report
    if report.exhausted and len(report.tried) > 1:
        before, after = report.tried[-4:, 1][[0, -1]]
        if after < 0.99 * before:
            yield (
                f"The finest scale ({describe_length(report.tried[-1, 0])}) was still improving: "
                "there is detail that the sites are too far apart to show. Add local covariates."
            )


def _coverage(results: Results) -> Iterator[str]:
    covered, n_rows = results.scored["coverage"].mean(), len(results.scored)
    if abs(covered - 0.95) > 0.025 + 2 * np.sqrt(0.95 * 0.05 / n_rows):
        yield (
            f"Coverage is off: 95% intervals held {covered:.0%} of the held-out rows. Look at "
            "model.plot(), and try a family that suits the response better."
        )


def _overdispersion(results: Results) -> Iterator[str]:
    rows = results.report.held_out
    if results.fitted.family.name == "poisson":
        noise = results.fitted.family.noise(rows.mean, results.fitted.uncertainty.dispersion)
        extra = np.mean(noise / rows.mean) - 1
        # Among large counts, any part of the map's own error would pass for overdispersion.
        beyond_poisson = np.mean(rows.variance / rows.mean) - 1
        if extra > 0.5 and extra > 0.5 * beyond_poisson:
            counts = rows.observed * rows.weight
            other = "negative_binomial" if np.allclose(counts, counts.round()) else "tweedie"
            yield (
                f"Overdispersion: the counts vary {1 + extra:.1f} times as much as Poisson ones. "
                f"sd_observation allows for it, but family={other!r} should fit better."
            )


def _skew(results: Results) -> Iterator[str]:
    y = results.report.held_out.observed
    logged = results.encoder.design.response_log_base is not None
    if results.fitted.family.name == "gaussian" and not logged and y.min() >= 0 and np.ptp(y):
        skew = stats.skew(y)
        if skew > 1.5:
            other = "'lognormal' or 'gamma'" if y.min() > 0 else "'tweedie' or 'negative_binomial'"
            yield (
                f"The response is positive and skewed (skewness {skew:.1f}), so Gaussian maps "
                f"and intervals may go below zero. Try family={other}."
            )


def _dominance(results: Results) -> Iterator[str]:
    deviance = np.sort(results.scored["deviance"].to_numpy())
    few = len(deviance) // 500 + 1
    share = deviance[-few:].sum() / max(deviance.sum(), 1e-300)
    if len(deviance) >= 100 and share > 0.25:
        yield (
            f"A few rows dominate the loss: {few:,} of {len(deviance):,} held-out rows make "
            f"{share:.0%} of it. Look for mistyped values, or try a family with a longer tail."
        )
