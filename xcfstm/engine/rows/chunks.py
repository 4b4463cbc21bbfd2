"""Rows regrouped into chunks of consecutive steps, laid out for the kernels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.families import Distribution
from xcfstm.engine.holdout import Holdout, Split
from xcfstm.engine.runner import Bulky, Runner
from xcfstm.engine.runs import Runs, lay_out, sorted_by_place
from xcfstm.engine.scaling import Scaling
from xcfstm.engine.sites import Layout
from xcfstm.engine.table import Rows, Table

SMALLEST_CHUNK = 50_000  # Rows. Less does not pay for a task.
USUAL_CHUNK = 250_000
LARGEST_CHUNK = 2_000_000
FEWEST_STEPS = 24  # Temporal parameters are tuned within one chunk.


def chunk_edges(rows_per_step: np.ndarray) -> np.ndarray:
    """Where chunks start among the occupied steps. Size alone decides, never the machine."""
    total = np.cumsum(rows_per_step)
    n_rows = int(total[-1])
    wanted = 2 * -(-n_rows // (2 * USUAL_CHUNK)) if n_rows >= 2 * SMALLEST_CHUNK else 1
    wanted = max(min(wanted, len(total) // FEWEST_STEPS), -(-n_rows // LARGEST_CHUNK))
    inner = np.searchsorted(total, np.arange(1, wanted) * n_rows / wanted) + 1
    return np.unique([0, *inner, len(total)])


def regroup(table: Table, edges: np.ndarray, runner: Runner) -> list:
    """Handles of the rows of each chunk."""
    parts = runner.place(table.parts)
    if len(edges) == 2:
        return [runner.submit(Rows.joined, parts)]
    firsts = table.steps[edges[:-1]]
    divided = runner.map(_divide, parts, firsts=firsts)
    spans = np.searchsorted(firsts, table.part_steps, side="right") - 1
    pieces = [
        [
            runner.submit(_piece, part, chunk)
            for part, (low, high) in zip(divided, spans, strict=True)
            if low <= chunk <= high
        ]
        for chunk in range(len(firsts))
    ]
    return runner.map(Rows.joined, pieces)


def _divide(rows: Rows, firsts: np.ndarray) -> tuple[Rows, np.ndarray]:
    if np.any(rows.step[1:] < rows.step[:-1]):
        chunk = np.searchsorted(firsts, np.arange(rows.step.max() + 1), side="right")
        rows = rows.take(np.argsort(chunk.astype(np.uint16)[rows.step], kind="stable"))
    return rows, np.append(np.searchsorted(rows.step, firsts), len(rows.step))


def _piece(divided: tuple[Rows, np.ndarray], chunk: int) -> Rows:
    rows, cuts = divided
    return rows.take(slice(cuts[chunk], cuts[chunk + 1]))


@dataclass(frozen=True)
class Chunk(Bulky):
    """Arrays by slot. Path 0 is the fit on all rows; each other path leaves out one fold."""

    first: int  # Its first step, counted among the occupied steps.
    n_steps: int
    site: np.ndarray  # Rank on the curve of each place.
    xy: np.ndarray
    runs: Runs
    step: np.ndarray  # Counted from `first`.
    position: np.ndarray
    observed: np.ndarray  # The response in the user's units.
    response: np.ndarray
    start: np.ndarray
    design: np.ndarray  # (term, slot)
    weight: np.ndarray  # (path, slot): zero where the slot is idle or the path may not see it.
    held: Holdout  # Rows at each fold's sites.
    hidden: Holdout  # A few rows at its training sites.

    @property
    def steps(self) -> slice:
        return slice(self.first, self.first + self.n_steps)


def build_chunk(
    rows: Rows,
    first: int,
    steps: np.ndarray,
    layout: Layout,
    split: Split,
    scaling: Scaling,
    family: Distribution,
) -> Chunk:
    knot_of = np.zeros(steps[-1] - steps[0] + 1, np.int32)
    knot_of[steps - steps[0]] = np.arange(len(steps))
    site, knot = layout.rank[rows.site], knot_of[rows.step - steps[0]]
    order, place, sites = sorted_by_place(site, knot, rows.response)
    runs, slot = lay_out(place, knot[order])
    # An idle slot repeats the row before it, so that every family can digest it.
    source = np.repeat(order, np.diff(slot, append=runs.start[-1]))
    weight = np.zeros(len(source), np.float32)
    weight[slot] = 1 if rows.weight is None else rows.weight[order]
    response, start = (part.astype(np.float32)[source] for part in scaling.scaled(rows, family))
    design = np.einsum("pq,np->qn", scaling.basis, rows.design, order="C").astype(np.float32)
    slot_place, slot_step = runs.by_slot()
    weights, held, hidden = split.apply(sites, slot_place, slot_step, first, response, weight)
    return Chunk(
        first,
        len(steps),
        sites,
        layout.xy[sites],
        runs,
        slot_step,
        rows.position[source],
        rows.response[source],
        response,
        start,
        design.take(source, axis=1),
        weights,
        held,
        hidden,
    )
