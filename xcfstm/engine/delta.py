"""A delta family's fit: one of presence on all rows, and one of the amounts above zero.

Both have all the sites and the same seed, and so the same folds and the same bandwidths to try.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count
from xcfstm.engine.compute.runner import current_runner, fetch
from xcfstm.engine.families.delta import Delta, multiply_moments
from xcfstm.engine.fitted.delta import AnyFitted, DeltaFitted
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitting import Options, fit_table
from xcfstm.engine.report import AnyReport, DeltaReport, HeldOut, Report
from xcfstm.engine.rows.table import Rows, Table

_FEWEST_AMOUNTS = 10
_FEWEST_SITES = 5


def fit_parts(
    table: Table, options: Options, advance: Callable[[float], None]
) -> tuple[AnyFitted, AnyReport]:
    """Do as `fit_table`, for any family."""
    family = options.family
    if not isinstance(family, Delta):
        return fit_table(table, options, advance)
    table = replace(table, parts=current_runner().put(table.parts))
    amounts, n_sites = _take_amounts(table, family)
    presences = replace(table, parts=current_runner().map(_mark_presence, table.parts))

    def advance_half(share: float) -> None:
        advance(share / 2)

    try:  # The amounts are the fewer, so they come first: what fails, fails there.
        amount, of_amount = fit_table(amounts, replace(options, family=family.amount), advance_half)
    except InputError as error:
        raise error.with_context("The amounts above zero cannot be fitted.") from None
    presence, of_presence = fit_table(
        presences, replace(options, family=family.of_presence), advance_half
    )
    held_out = _join_held_out(table, options, amount, of_presence.held_out, of_amount)
    report = DeltaReport(of_presence, replace(of_amount, n_sites=n_sites), held_out)
    return DeltaFitted(presence, amount), report


def _mark_presence(rows: Rows) -> Rows:
    return replace(rows, response=(rows.response > 0).astype(float), offset=None, weight=None)


def _keep_amounts(rows: Rows) -> tuple[Rows, tuple[np.ndarray, np.ndarray]]:
    """Return the rows above zero, with their number at each step and their sites."""
    kept = rows.take(rows.response > 0)
    return kept, (np.bincount(kept.step), np.unique(kept.site))


def _take_amounts(table: Table, family: Delta) -> tuple[Table, int]:
    """Return the table of the rows above zero, and the number of sites that have some."""
    runner = current_runner()
    parts, counted = runner.split(runner.map(_keep_amounts, table.parts))
    per_step, filled = np.zeros(table.steps[-1] + 1, np.int64), {}
    for number, (own, _) in enumerate(counted):
        per_step[: len(own)] += own
        if len(own):
            filled[number] = int(own.nonzero()[0][0]), len(own) - 1
    n_sites = len(np.unique(np.concatenate([sites for _, sites in counted])))
    _check_counts(family, int(per_step.sum()), table.n_rows, n_sites)
    steps = np.flatnonzero(per_step)
    return replace(
        table,
        parts=[parts[number] for number in filled],
        part_steps=list(filled.values()),
        steps=steps,
        rows_per_step=per_step[steps],
    ), n_sites


def _check_counts(family: Delta, n_amounts: int, n_rows: int, n_sites: int) -> None:
    needs = spell("{family} needs ", family=family.name)
    if n_amounts == n_rows:
        raise InputError(
            needs + f"zeros, but the response is above zero in all {n_rows:,} rows.",
            spell(
                "If rows without a catch were left out, put them back. If not, use {family}.",
                family=family.amount.name,
            ),
        )
    if n_amounts < _FEWEST_AMOUNTS or n_sites < _FEWEST_SITES:
        hint = "Check the column and any filter on the rows."
        if n_amounts:
            hint = spell("Map presence alone: fit I(y > 0) with {family}.", family="binomial")
        raise InputError(
            needs + f"{_FEWEST_AMOUNTS} values above zero at {_FEWEST_SITES} sites, but the "
            f"response has {n_amounts:,} in {count(n_rows, 'row')}, at {count(n_sites, 'site')}.",
            hint,
        )


def _take_zeros(rows: Rows, positions: np.ndarray) -> Rows:
    return rows.take((rows.response == 0) & np.isin(rows.position, positions))


def _join_held_out(
    table: Table, options: Options, amount: Fitted, presence: HeldOut, report: Report
) -> HeldOut:
    """Give the presence's validation sample the moments of the whole response."""
    held = report.held_out
    assert presence.position is not None
    assert held.position is not None
    is_zero = presence.observed == 0
    # Where both samples are thinned, some amounts are in only one. As many zeros must go.
    is_kept = np.isin(presence.position, held.position)
    share = is_kept[~is_zero].mean() if is_kept.any() else 1.0
    is_kept[is_zero] = np.diff(np.floor(share * np.arange(is_zero.sum() + 1))) > 0

    # No fit of the amount has seen a zero's row, so the full one predicts it, as at a new site.
    taken = current_runner().map(_take_zeros, table.parts, positions=presence.position[is_kept])
    zeros = Rows.concatenate(fetch(taken))
    weight = np.ones(len(zeros.step)) if zeros.weight is None else zeros.weight
    columns = [held.observed, held.weight, held.mean, held.variance]
    columns += [held.glm_mean, held.glm_variance]
    if len(weight):
        sites, location = np.unique(zeros.site, return_inverse=True)
        rows = table.sites[sites], np.full(len(sites), -1), location, zeros.step.astype(np.int64)
        design = options.complete_design(zeros, zeros.design)
        own = amount.predict_rows(*rows, design, zeros.offset).predictive_moments(weight)
        plain = report.predict_glm(amount.family, zeros.design, zeros.offset, weight)
        at_zeros = zeros.response, weight, *own, *plain[1:]
        columns = [np.append(*pair) for pair in zip(columns, at_zeros, strict=True)]

    position = np.append(held.position, zeros.position)
    order = np.argsort(position)
    found = order[np.searchsorted(position[order], presence.position[is_kept])]
    observed, weight, mean, variance, glm_mean, glm_variance = (own[found] for own in columns)
    mean, variance = multiply_moments(presence.mean[is_kept], mean, variance)
    glm_mean, glm_variance = multiply_moments(presence.glm_mean[is_kept], glm_mean, glm_variance)
    return HeldOut(
        xy=presence.xy[is_kept],
        step=presence.step[is_kept],
        observed=observed,
        weight=weight,
        mean=mean,
        variance=variance,
        glm_mean=glm_mean,
        glm_variance=glm_variance,
        in_gap=None if presence.in_gap is None else presence.in_gap[is_kept],
        position=presence.position[is_kept],
        design=None,  # Each part explains itself.
    )
