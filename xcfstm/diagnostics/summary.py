"""One screen that says what was fitted, how well, and what to look into."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from xcfstm._errors import count
from xcfstm.inputs.places import describe_length
from xcfstm.outputs.checks import failed_checks
from xcfstm.outputs.results import OPTIMISM, Results

WIDTH = 88
_MOST_TERMS = 16
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "crps": "CRPS",
    "deviance": "deviance",
    "coverage": "95% coverage",
}


class Summary(str):
    """Text that shows as itself, in a terminal and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The class names keep notebooks from reading dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def score_table(scores: pd.DataFrame) -> str:
    named = scores.rename(index={"cfstm": "CF-STM", "glm": "plain GLM"}, columns=_HEADINGS)
    return named.to_string(float_format=number, index_names=False, col_space=9)


def describe_fit(results: Results, method: str, notes: Sequence[str]) -> Summary:
    encoder, report = results.encoder, results.report
    size = f"{count(report.n_rows, 'row')} at {count(report.n_sites, 'site')}"
    lines = [
        f"CF-STM ({method}): {encoder.design.formula}",
        *_labelled("Family", str(results.fitted.family)),
        *_labelled(
            "Data", size if encoder.axis.is_timeless else f"{size}; {encoder.axis.describe()}"
        ),
        *_process(results),
        "",
        *_coefficients(results),
        "",
        f"On {count(len(results.scored), 'row')} at held-out sites:",
        score_table(results.validation),
        OPTIMISM,
        "",
    ]
    problems = [*failed_checks(results), *notes]
    for problem in problems:
        lines += textwrap.wrap(problem, WIDTH, initial_indent="! ", subsequent_indent="  ")
    return Summary("\n".join(lines if problems else [*lines, "All checks passed."]))


def _labelled(label: str, text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=f"{label:8}", subsequent_indent=" " * 8)


def _process(results: Results) -> Iterator[str]:
    report, fitted = results.report, results.fitted
    spatial = [scale for scale in report.scales if np.isfinite(scale.bandwidth)]
    parts = ["no spatial scale"]
    if spatial:
        ends = dict.fromkeys(describe_length(spatial[i].bandwidth) for i in (0, -1))
        parts = [f"{len(spatial)} spatial, bandwidth {' to '.join(ends)}"]
    parts += ["a common time effect"] * (fitted.common is not None)
    parts += ["a site effect"] * len(fitted.sites.layers)
    yield from _labelled("Scales", "; ".join(parts))
    if not results.encoder.axis.is_timeless:
        text = report.temporal
        if report.rho is not None:
            text += f"; ρ {report.rho:.3f}"
        yield from _labelled("Time", text)
    spreads = []
    if spatial:
        spreads.append(f"field {number(np.sqrt(sum(scale.variance for scale in spatial)))}")
    if spatial and not results.encoder.axis.is_timeless:
        spreads.append(f"process noise {number(report.process_sd)}")
    spreads.append(f"data noise {number(report.noise_sd)}")
    yield from _labelled("sd", ", ".join(spreads) + " (link scale)")


def _coefficients(results: Results) -> Iterator[str]:
    table = results.coefficients().rename(columns={"lower": "2.5%", "upper": "97.5%"})
    if len(table):
        yield table[:_MOST_TERMS].to_string(float_format=number, index_names=False, col_space=9)
    if len(table) > _MOST_TERMS:
        yield f"and {count(len(table) - _MOST_TERMS, 'more term')}: see model.coefficients"
    if varying := [table.index[series.term] for series in results.fitted.varying]:
        yield f"Varying in time about these: {', '.join(varying)} (model.varying_coefficients)"
