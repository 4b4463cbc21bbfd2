"""One screen that says what was fitted, how well, and what to look into."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from xcfstm._text import count
from xcfstm.diagnostics.checks import run_checks
from xcfstm.diagnostics.layout import Heading, Summary, SummaryTable, format_number
from xcfstm.diagnostics.tables import OPTIMISM, FitTables
from xcfstm.engine.report import ScaleReport
from xcfstm.engine.terms.groups import GroupEffects
from xcfstm.engine.terms.scales import describe_bandwidths
from xcfstm.engine.terms.slopes import LocalSlope

SCORE_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R2",
    "crps": "CRPS",
    "deviance": "deviance",
    "coverage": "95% coverage",
}
_MOST_TERMS = 16
_SAME_RHO = 0.005


def describe_fit(tables: FitTables, method: str, warnings: Sequence[str]) -> Summary:
    """Summarise a fit. Its failed checks are listed, and then the `warnings` that it raised."""
    title = f"CF-STM ({method}): {tables.encoder.design.formula}"
    if tables.parts:
        blocks: list[Heading | SummaryTable] = [
            Heading(title, {"Family": str(tables.fitted.family)})
        ]
        for part, own in tables.parts.items():
            blocks += _describe_terms(own, f"{part.capitalize()}:")
    else:
        blocks = _describe_terms(tables, title)
    problems = [*run_checks(tables), *warnings]
    return Summary.compose([*blocks, _tabulate_scores(tables)], problems, reports_checks=True)


def _describe_terms(tables: FitTables, title: str) -> list[Heading | SummaryTable]:
    phrases = _ask_terms(tables)
    facts = {
        "Family": str(tables.fitted.family),
        "Data": _describe_data(tables),
        "Scales": "; ".join(phrases["Scales"]),
    }
    if (anisotropy := tables.encoder.projection.anisotropy) is not None:
        facts["Grain"] = _describe_anisotropy(*anisotropy)
    if not tables.encoder.axis.is_timeless:
        facts["Time"] = _describe_temporal_model(tables)
    facts |= {name: "; ".join(own) for name, own in phrases.items() if name != "Varying"}
    for term in tables.fitted.select(GroupEffects):
        facts["Groups"] = "; ".join(
            f"{group.name}, sd {format_number(sd)} over {count(len(group.levels), 'level')}"
            for group, sd in zip(tables.encoder.groups, term.sd, strict=True)
        )
    facts["sd"] = _describe_spreads(tables)
    return [
        Heading(title, facts),
        _tabulate_coefficients(tables, phrases.get("Varying")),
        *_tabulate_slopes(tables),
    ]


def _describe_anisotropy(angle: float, ratio: float) -> str:
    if ratio == 1:
        return "no clear anisotropy"
    return f"anisotropy of {ratio:g} to 1, along {angle:g} degrees clockwise from north"


def _tabulate_scores(tables: FitTables) -> SummaryTable:
    table, n_in_gaps = label_scores(tables.validation), int(tables.in_gap.sum())
    caption = f"On {count(len(tables.scored) - n_in_gaps, 'row')} at held-out sites"
    if n_in_gaps:
        in_gaps = label_scores(tables.compare(tables.in_gap))
        table = pd.concat([table, in_gaps.rename(index="{}, gaps".format)])
        caption += f", and {n_in_gaps:,} more in held-out gaps"
    return SummaryTable(table, caption=f"{caption}:", footnotes=(OPTIMISM,))


def label_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Give a table from `compare_with_glm` the headings that a summary shows."""
    return scores.rename(index={"cfstm": "CF-STM", "glm": "plain GLM"}, columns=SCORE_HEADINGS)


def _describe_data(tables: FitTables) -> str:
    report, axis = tables.report, tables.encoder.axis
    size = f"{count(report.n_rows, 'row')} at {count(report.n_sites, 'site')}"
    return size if axis.is_timeless else f"{size}; {axis.describe()}"


def _find_spatial_scales(tables: FitTables) -> list[ScaleReport]:
    return [scale for scale in tables.report.scales if np.isfinite(scale.bandwidth)]


def _ask_terms(tables: FitTables) -> dict[str, list[str]]:
    """Collect by heading what the terms say of themselves, with the field's phrase first."""
    fitted = tables.fitted
    phrases: dict[str, list[str]] = {}
    for term in sorted(fitted.terms, key=lambda term: term is not fitted.spatial):
        for heading, phrase in term.describe(tables.encoder.design.terms).items():
            phrases.setdefault(heading, []).append(phrase)
    return phrases


def _describe_temporal_model(tables: FitTables) -> str:
    report = tables.report
    if report.rho is None:
        return report.temporal
    text = f"{report.temporal}; rho {report.rho:.3f}"
    tuned = [scale.parameters.get("rho", report.rho) for scale in _find_spatial_scales(tables)]
    if np.allclose(tuned, report.rho, atol=_SAME_RHO):
        return text
    return f"{text} for the whole field (model.scales: for each scale's changes)"


def _describe_spreads(tables: FitTables) -> str:
    spatial = _find_spatial_scales(tables)
    sds = {}
    if spatial:
        sds["field"] = np.sqrt(sum(scale.variance for scale in spatial))
    if spatial and not tables.encoder.axis.is_timeless:
        sds["process noise"] = tables.report.process_sd
    sds["data noise"] = tables.report.noise_sd
    return ", ".join(f"{name} {format_number(sd)}" for name, sd in sds.items()) + " (link scale)"


def _tabulate_coefficients(tables: FitTables, varying: list[str] | None) -> SummaryTable:
    table = tables.coefficients().rename(columns={"lower": "2.5%", "upper": "97.5%"})
    footnotes = []
    if len(table) > _MOST_TERMS:
        rest = count(len(table) - _MOST_TERMS, "more term")
        footnotes.append(f"and {rest}: see model.coefficients")
    if tables.encoder.design.smooths:
        footnotes.append(
            "For s(): its average slope, or a cycle's height. See model.plot_effects()"
        )
    if varying:
        terms = ", ".join(varying)
        footnotes.append(f"Varying in time about these: {terms} (model.varying_coefficients)")
    return SummaryTable(table[:_MOST_TERMS], footnotes=tuple(footnotes))


def _tabulate_slopes(tables: FitTables) -> Iterator[SummaryTable]:
    """Tabulate the range and the scales of each term in ``spatial_varying``, if there are any."""
    slopes, reports = tables.fitted.select(LocalSlope), tables.report.slopes
    if not slopes:
        return
    table = pd.DataFrame(
        [report.percentiles for report in reports],
        index=[tables.encoder.design.terms[slope.column] for slope in slopes],
        columns=["5%", "median", "95%"],
    )
    table["varies"] = [_describe_variation(slope) for slope in slopes]
    footnotes = []
    if len(table) > _MOST_TERMS:
        footnotes.append(f"and {count(len(table) - _MOST_TERMS, 'more term')}, which gained less")
    by_gain = np.argsort([-report.loss_gained for report in reports], kind="stable")
    shown = table.iloc[np.sort(by_gain[:_MOST_TERMS])]
    yield SummaryTable(shown, caption="Local slopes, over the rows:", footnotes=tuple(footnotes))


def _describe_variation(slope: LocalSlope) -> str:
    if slope.bandwidths:
        return f"at {describe_bandwidths(slope.bandwidths)}"
    return "in time alone" if slope.field.layers else "no"
