"""Rows regrouped into chunks of consecutive steps, laid out for the kernels.

A chunk is the unit of parallel work. See `compute.runs` for runs and slots.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from math import ceil

import numpy as np

from xcfstm.engine.compute.runner import Runner, SizedForCluster, fetch
from xcfstm.engine.compute.runs import Runs, lay_out, sort_by_location
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.holdout import Holdout, HoldoutSplit
from xcfstm.engine.rows.scaling import Scaling
from xcfstm.engine.rows.table import Rows, Table
from xcfstm.engine.space.local_sums import gather
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.space.sites import Layout

SMALLEST_CHUNK = 50_000  # Rows. Less does not pay for a task.
USUAL_CHUNK = 250_000
LARGEST_CHUNK = 2_000_000
MANY_CHUNKS = 16  # Beyond so many they grow instead, since each task costs a cluster about 5 ms.
FEWEST_STEPS = 24  # Temporal parameters are tuned within one chunk.
# Each chunk links all its sites anew, which would dwarf the rows of a cube's few large steps.
_ROWS_PER_SITE = 6


@dataclass(frozen=True)
class Chunk(SizedForCluster):
    """The rows of some consecutive steps, by slot and in the engine's units.

    Several fits share them. See `Predictors`.
    """

    first: int  # Its first step, counted among the occupied steps.
    n_steps: int
    site: np.ndarray  # (location,) The rank on the curve of each site that has rows here.
    xy: np.ndarray  # (location, 2)
    runs: Runs
    step: np.ndarray  # (slot,) Counted from `first`.
    position: np.ndarray  # (slot,) In the user's frame.
    observed: np.ndarray  # (slot,) The response in the user's units.
    response: np.ndarray  # (slot,)
    start: np.ndarray  # (slot,) The linear predictor before any fit.
    design: np.ndarray  # (term, slot)
    weight: np.ndarray  # (fit or 1, slot) Zero where the slot is idle or the fit may not see it.
    held: Holdout  # The rows at each fold's sites, which judge the scales.
    hidden: Holdout  # A few rows at its training sites, which judge the site effect.
    levels: np.ndarray | None = None  # (group, slot) As in `Rows`.

    @property
    def steps(self) -> slice:
        """Its place among the occupied steps."""
        return slice(self.first, self.first + self.n_steps)

    def spread_steps(self, by_step: np.ndarray) -> np.ndarray:
        """Turn (step, fit), for all occupied steps, into (fit, slot)."""
        return by_step[self.steps].T.take(self.step, axis=1)

    def sum_by_step(self, score: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Sum two arrays (fit, slot) by (step, 2, fit)."""
        one_centre = Neighbours.own(np.zeros(len(self.site)))
        return gather(self.runs, one_centre, score, weight, 1, self.n_steps)[0]

    def holdout(self, hidden: bool) -> Holdout:
        """Return the hidden rows, or else the held ones."""
        return self.hidden if hidden else self.held


def find_chunk_edges(rows_per_step: np.ndarray, n_sites: int) -> np.ndarray:
    """Return where each chunk starts among the occupied steps, and then their number.

    The data's size alone decides, never the machine, so that every machine gives the same fit.
    """
    total = np.cumsum(rows_per_step)
    n_rows, n_steps = int(total[-1]), len(total)
    n_chunks = _count_chunks(n_rows, USUAL_CHUNK) if n_rows >= 2 * SMALLEST_CHUNK else 1
    n_chunks = min(n_chunks, MANY_CHUNKS, max(n_steps // FEWEST_STEPS, 1))
    largest = LARGEST_CHUNK
    if n_rows > 2 * _ROWS_PER_SITE * n_sites:
        largest = max(largest, _ROWS_PER_SITE * n_sites)
    if n_rows > largest:
        n_chunks = max(n_chunks, _count_chunks(n_rows, largest))
    inner = np.searchsorted(total, np.arange(1, n_chunks) * n_rows / n_chunks) + 1
    return np.unique([0, *inner, n_steps])


def _count_chunks(n_rows: int, size: int) -> int:
    """Round up to an even number, which keeps two threads busy."""
    return 2 * ceil(n_rows / (2 * size))


def regroup(table: Table, edges: np.ndarray, runner: Runner) -> list:
    """Return a handle of the `Rows` of each chunk, however the table's parts divide them."""
    parts = runner.put(table.parts)
    if len(edges) == 2:
        return [runner.submit(Rows.concatenate, parts)]
    first_steps = table.steps[edges[:-1]]
    sorted_parts = runner.map(_sort_by_chunk, parts, first_steps=first_steps)
    chunk_spans = np.searchsorted(first_steps, table.part_steps, side="right") - 1
    pieces = [
        [
            runner.submit(_take_piece, part, chunk)
            for part, (low, high) in zip(sorted_parts, chunk_spans, strict=True)
            if low <= chunk <= high
        ]
        for chunk in range(len(first_steps))
    ]
    return runner.map(Rows.concatenate, pieces)


def _sort_by_chunk(rows: Rows, first_steps: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Return the rows in the order of their chunks, and the cuts between chunks."""
    if np.any(rows.step[1:] < rows.step[:-1]):
        chunk_of_step = np.searchsorted(first_steps, np.arange(rows.step.max() + 1), side="right")
        # NumPy sorts 16-bit keys by radix, in linear time.
        rows = rows.take(np.argsort(chunk_of_step.astype(np.uint16)[rows.step], kind="stable"))
    return rows, np.append(np.searchsorted(rows.step, first_steps), len(rows.step))


def _take_piece(sorted_part: tuple[Rows, np.ndarray], chunk: int) -> Rows:
    rows, cuts = sorted_part
    return rows.take(slice(cuts[chunk], cuts[chunk + 1]))


def match_sites(chunks: list, runner: Runner) -> list[int]:
    """Give for each chunk the number of the first that has the same sites."""
    digests = fetch(runner.map(_digest_sites, chunks))
    return [digests.index(digest) for digest in digests]


def _digest_sites(chunk: Chunk) -> bytes:
    return hashlib.sha256(chunk.site.tobytes()).digest()


def build_chunk(
    rows: Rows,
    first: int,
    steps: np.ndarray,
    layout: Layout,
    split: HoldoutSplit,
    scaling: Scaling,
    family: Distribution,
) -> Chunk:
    """Lay out the rows of the occupied `steps`, of which the first is number `first` among all."""
    knot_of_step = np.zeros(steps[-1] - steps[0] + 1, np.int32)
    knot_of_step[steps - steps[0]] = np.arange(len(steps))
    knot = knot_of_step[rows.step - steps[0]]
    design = (scaling.basis.T @ rows.design.T).astype(np.float32, order="C")
    tie_breaks = _list_tie_breaks(rows, design)
    order, location, sites = sort_by_location(layout.rank[rows.site], knot, tie_breaks)
    runs, slot = lay_out(location, knot[order])

    # An idle slot repeats the row before it, so that its values are valid in every family.
    row_of_slot = np.repeat(order, np.diff(slot, append=runs.start[-1]))
    weight = np.zeros(len(row_of_slot), np.float32)
    weight[slot] = 1 if rows.weight is None else rows.weight[order]
    response, start = scaling.scaled(rows, family)
    response = response.astype(np.float32)[row_of_slot]
    slot_location, slot_step = runs.by_slot()
    weights, held, hidden = split.apply(
        sites, layout.xy, slot_location, slot_step, first, response, weight
    )
    return Chunk(
        first=first,
        n_steps=len(steps),
        site=sites,
        xy=layout.xy[sites],
        runs=runs,
        step=slot_step,
        position=rows.position[row_of_slot],
        observed=rows.response[row_of_slot],
        response=response,
        start=start.astype(np.float32)[row_of_slot],
        design=design.take(row_of_slot, axis=1),
        weight=weights,
        held=held,
        hidden=hidden,
        levels=None if rows.levels is None else rows.levels.T.take(row_of_slot, axis=1),
    )


def _list_tie_breaks(rows: Rows, design: np.ndarray) -> list[np.ndarray]:
    """List what orders the rows of one site and step, so that the user's order never does."""
    # Unrelated multipliers give each distinct column of the (term, row) design a sum of its own.
    multipliers = np.cos(np.arange(len(design)), dtype=np.float32)
    columns = rows.response, np.einsum("q,qn->n", multipliers, design), rows.offset, rows.weight
    levels = () if rows.levels is None else rows.levels.T.astype(float)
    return [column for column in (*columns, *levels) if column is not None]
