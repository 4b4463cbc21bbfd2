"""What the checks for copies share: a sample that keeps copies together, and a test of chance.

A random sample of rows would seldom hold a row and its copy. This one takes every row at some
steps and at some strips of neighbouring sites. It depends neither on the order of the rows nor on
their partitions, because the copies that it finds decide the folds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from xcfstm.engine.compute.hashing import GOLDEN
from xcfstm.engine.rows.table import Table
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.partitions import Each, Parts

_SCREENING_SITES = 4096
_SCREENING_ROWS = 8192
_FULL_ROWS = 2_000_000
_SHORTEST_STRIP = 128  # Sites.
_LEAST_ODDS_RATIO = 30
_LEAST_LOG_LIKELIHOOD_RATIO = 15


@dataclass(frozen=True)
class RowSampler:
    """Draws samples with the columns site, step, time, response, content and position.

    ``time`` is a hash of the row's own time, and ``content`` one of its response and its terms.
    """

    parts: Parts  # Of evaluated batches,
    numbering: Each  # with the arguments of `batches.to_rows` for each.
    table: Table

    @cached_property
    def screening_sample(self) -> pd.DataFrame:
        """A few thousand rows, to see whether there are copies."""
        n_sites = len(self.table.sites)
        # Sites are numbered from west to east, so a run of numbers is a strip.
        strip = np.arange(n_sites) // max(_SHORTEST_STRIP, int(np.sqrt(n_sites)))
        stride = (n_sites - 1) // _SCREENING_SITES + 1
        return self._draw(strip % stride == 0, _SCREENING_ROWS)

    @cached_property
    def full_sample(self) -> pd.DataFrame:
        """All rows, unless there are millions at the same sites: then those at some steps."""
        n_sites = len(self.table.sites)
        return self._draw(np.ones(n_sites, bool), max(_FULL_ROWS, 4 * n_sites))

    def _draw(self, takes_site: np.ndarray, n_rows: int) -> pd.DataFrame:
        steps = self.table.steps
        n_wanted = np.ceil(len(steps) * n_rows / (self.table.n_rows * takes_site.mean()))
        chosen = np.linspace(0, len(steps) - 1, int(min(n_wanted, len(steps)))).round().astype(int)
        takes_step = np.zeros(steps[-1] + 1, bool)
        takes_step[steps[chosen]] = True
        samples = self.parts.gather(
            _take_rows, self.numbering, takes_site=takes_site, takes_step=takes_step
        )
        return pd.concat(samples, ignore_index=True)


def _take_rows(
    part: EvaluatedBatch,
    site_of_location: np.ndarray,
    step_of_time: np.ndarray,
    start: int,
    takes_site: np.ndarray,
    takes_step: np.ndarray,
) -> pd.DataFrame:
    batch = part.batch
    is_taken = takes_site[site_of_location][batch.location] & takes_step[step_of_time][batch.time]
    rows = np.flatnonzero(is_taken)
    columns = {
        "site": site_of_location[batch.location[rows]],
        "step": step_of_time[batch.time[rows]],
        "time": pd.util.hash_pandas_object(batch.times).to_numpy()[batch.time[rows]],
        "response": _to_single(part.response[rows]),
        "content": hash_content(part, rows),
        "position": batch.position[rows] + start,
    }
    return pd.DataFrame(columns, copy=False)


def hash_content(part: EvaluatedBatch, rows: np.ndarray) -> np.ndarray:
    """Hash the response, the terms, the offset and the weight of some rows."""
    columns = [part.response, *part.matrix.T, part.batch.offset, part.batch.weight]
    return combine_hashes(*(_to_single(column[rows]) for column in columns if column is not None))


def _to_single(values: np.ndarray) -> np.ndarray:
    """Round to single precision, as a trip through a file may have done to one of two copies."""
    largest = np.finfo(np.float32).max
    return np.clip(values, -largest, largest).astype(np.float32) + np.float32(0)  # No -0.0.


def combine_hashes(*columns: Any) -> np.ndarray:
    """Give each row of some numeric columns one 64-bit number, the same for equal rows."""
    combined = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        values = np.asarray(column)
        combined ^= values.view(f"u{values.itemsize}")
        combined *= GOLDEN
        combined ^= combined >> np.uint64(32)
    return combined


def measure_evidence(
    *,
    n_agreeing: Any,
    n_compared: Any,
    control_agreeing: Any,
    control_compared: Any,
    weight: Any = 1,
) -> Any:
    """Give the log likelihood ratio that pairs agree more often than controls do.

    It is zero unless the difference is both beyond chance and very large, since nearer neighbours
    are always somewhat more alike. Each pair counts as `weight` independent ones.
    """
    # Half an agreement and half a disagreement keep the odds finite.
    chance = (control_agreeing + 0.5) / (control_compared + 1)
    n_differing = n_compared - n_agreeing
    odds = (n_agreeing + 0.5) / (n_differing + 0.5)
    n_pairs = np.maximum(n_compared, 1)
    evidence = weight * (
        xlogy(n_agreeing, n_agreeing / n_pairs / chance)
        + xlogy(n_differing, n_differing / n_pairs / (1 - chance))
    )
    is_large = odds > _LEAST_ODDS_RATIO * chance / (1 - chance)
    return np.where(is_large & (evidence > _LEAST_LOG_LIKELIHOOD_RATIO), evidence, 0.0)
