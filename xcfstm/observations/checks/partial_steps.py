"""Steps whose rows cover only a part of them that differs from the rest, as a year's winter does.

The fit takes a step's rows for the whole step, so such a step moves every index. Each step is cut
into phases, such as a year's months. Their effects are measured within steps, beyond what the
formula and the place explain, and tell how far each step's own mix of phases moves its level.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.engine.rows.table import Rows
from xcfstm.observations.batches import EvaluatedBatch, PartitionSummary, to_rows
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.partitions import Each, Parts
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.labels import name_times

_N_PHASES = 12
# This share of a step's n rows must lie in other phases than is usual, and what chance moves too.
_LEAST_MISPLACED = 0.1
_MISPLACED_BY_CHANCE = 2.5  # Over the root of n.
_SAMPLE_STEPS, _SAMPLE_ROWS = 40, 10_000
_REGIONS_ACROSS = 5
# A shift counts from so many of its standard errors, and from this share of the rows' own sd.
_LEAST_Z, _LEAST_SHIFT = 4, 0.1


def check_partial_steps(
    axis: TimeAxis,
    summaries: list[PartitionSummary],
    parts: Parts,
    numbering: Each,
    sites: np.ndarray,
    family: Any,
    warn: Warn,
) -> None:
    """Warn of the steps whose level is off because of when in them they were observed.

    `numbering` has the arguments of `to_rows` for each of the parts, and `sites` their places.
    """
    if axis.is_timeless or axis.n_steps == 1:
        return
    n_phases = math.gcd(int(axis.length), _N_PHASES) if axis.unit == "month" else _N_PHASES
    cells = [_find_cells(axis, n_phases, summary) for summary in summaries]
    n_rows = np.concatenate([summary.rows_per_time for summary in summaries])
    counts = np.bincount(np.concatenate(cells), n_rows, axis.n_steps * n_phases)
    counts = counts.reshape(axis.n_steps, n_phases)
    steps = np.flatnonzero(counts.any(axis=1))
    n_rows = counts[steps].sum(axis=1)
    shares = counts[steps] / n_rows[:, None]
    broadest = np.argsort((shares**2).sum(axis=1), kind="stable")[:_SAMPLE_STEPS]
    excess = shares - shares[broadest[0]]
    by_chance = _MISPLACED_BY_CHANCE / np.sqrt(np.minimum(n_rows, n_rows[broadest[0]]))
    is_partial = excess.clip(0).sum(axis=1) > _LEAST_MISPLACED + by_chance
    if not is_partial.any():
        return

    each = [
        {"cell_of_time": of_part, **arguments}
        for of_part, arguments in zip(cells, numbering or [], strict=True)
    ]
    share = _SAMPLE_ROWS / n_rows[broadest].sum()
    samples = parts.gather(_take_rows, each, steps=steps[broadest], share=share)
    sample = np.concatenate([cell for cell, _ in samples])
    residuals = _find_residuals(Rows.concatenate([rows for _, rows in samples]), sites, family)
    effects, covariance = _fit_phases(residuals, *np.divmod(sample, n_phases), n_phases)
    shift = np.abs(excess @ effects)
    variance = ((excess @ covariance) * excess).sum(axis=1)
    is_partial &= (shift**2 > _LEAST_Z**2 * variance) & (shift > _LEAST_SHIFT * residuals.std())
    if is_partial.any():
        names = name_times(axis.labels(steps[is_partial]), axis.label_attrs["frequency"])
        warn(
            f"In {len(names):,} of {count(len(steps), 'step')} "
            f"({format_list(names, format_item=str)}) most rows lie in one part of the step, and "
            "the other steps show that this part differs from the rest, as a season does. So the "
            "maps and any index there are too high or too low.",
            spell("Keep the same part of every step, drop those steps, or give a shorter {freq}."),
        )


def _find_cells(axis: TimeAxis, n_phases: int, summary: PartitionSummary) -> np.ndarray:
    """Number the step and phase of each of a part's times. One without rows gets 0."""
    is_used = summary.rows_per_time > 0
    times = summary.times[is_used]
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    first = axis.steps(times) * n_phases
    cells = np.zeros(len(is_used), np.int64)
    phases = replace(axis, length=max(axis.length / n_phases, 0 if axis.is_numeric else 1))
    cells[is_used] = phases.steps(times).clip(first, first + n_phases - 1)
    return cells


def _take_rows(
    part: EvaluatedBatch,
    cell_of_time: np.ndarray,
    steps: np.ndarray,
    share: float,
    **numbering: Any,
) -> tuple[np.ndarray, Rows]:
    """Sample a share of the rows at some steps, and give the cell of each too."""
    rows = to_rows(part, **numbering)
    taken = np.flatnonzero(np.isin(rows.step, steps))
    taken = taken[np.random.default_rng(numbering["start"]).random(len(taken)) < share]
    return cell_of_time[part.batch.time[taken]], rows.take(taken)


def _find_residuals(rows: Rows, sites: np.ndarray, family: Any) -> np.ndarray:
    """Take the step, the formula and the region out of the response."""
    response = family.modelled(rows.response)
    # The offset counts as a term, since a count's own scale is not the link's.
    offset = [] if rows.offset is None else [rows.offset]
    # A survey that moves north through the summer has no season because the north is richer.
    ranks = pd.DataFrame(sites[rows.site]).rank(pct=True).to_numpy()
    across, up = np.ceil(ranks.T * _REGIONS_ACROSS).astype(int) - 1
    regions = np.eye(_REGIONS_ACROSS**2)[across * _REGIONS_ACROSS + up]
    table = pd.DataFrame(np.column_stack([response, rows.design, *offset, regions]))
    within = (table - table.groupby(rows.step).transform("mean")).to_numpy()
    level, terms = within[:, 0], within[:, 1:]
    terms = terms / np.linalg.norm(terms, axis=0).clip(1e-100)
    return level - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ level, rcond=1e-10)[0]


def _fit_phases(
    residuals: np.ndarray, step: np.ndarray, phase: np.ndarray, n_phases: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the phases' effects beside those of the steps, and give their covariance."""
    cell = np.unique(step, return_inverse=True)[1] * n_phases + phase
    size = (cell.max() // n_phases + 1) * n_phases
    n_rows = np.bincount(cell, minlength=size).reshape(-1, n_phases)
    sums = np.bincount(cell, residuals, size).reshape(-1, n_phases)
    information = np.diag(n_rows.sum(axis=0)) - n_rows.T @ (n_rows / n_rows.sum(axis=1)[:, None])
    inverse = np.linalg.pinv(information, 1e-10)
    effects = inverse @ sums.sum(axis=0)
    # Weather moves all the rows of a day together, so a pattern must recur from step to step.
    explained = effects @ sums.sum(axis=0)
    misfit = (sums**2 / n_rows.clip(1)).sum() - explained
    freedom = np.count_nonzero(n_rows) - len(n_rows) - round(np.trace(inverse @ information))
    noise = residuals.var() - explained / len(residuals)
    return effects, inverse * max(noise, misfit / max(freedom, 1))
