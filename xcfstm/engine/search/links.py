"""The links between a scale's centres and the rows, which can be found before they are needed."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xcfstm._threads import start_call
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.predictors import Problem
from xcfstm.engine.space.centres import Centres
from xcfstm.engine.space.neighbours import Neighbours, find_neighbours


@dataclass(frozen=True)
class Links:
    """The centres of one scale, and the kernel weights that tie each chunk's locations to them."""

    centres: Centres | None  # None for the site effect, where each site is its own centre.
    n_centres: int
    neighbours: list  # For each chunk, the handle of its `Neighbours`.

    @classmethod
    def to_centres(cls, problem: Problem, centres: Centres) -> Links:
        distinct = set(problem.same_sites_as)
        chunks = [problem.chunks[number] for number in distinct]
        links = problem.runner.map(_link_chunk, chunks, centres=centres)
        by_number = dict(zip(distinct, links, strict=True))
        return cls(centres, len(centres), [by_number[number] for number in problem.same_sites_as])

    @classmethod
    def to_sites(cls, problem: Problem, n_sites: int) -> Links:
        return cls(None, n_sites, problem.map(_link_chunk, centres=None))


def _link_chunk(chunk: Chunk, centres: Centres | None) -> Neighbours:
    return find_neighbours(chunk.xy, centres) if centres else Neighbours.own(chunk.site)


class _Prefetched(NamedTuple):
    bandwidth: float
    rng: np.random.Generator  # A copy, so that links which go unused leave no trace in the fit.
    get_links: Callable[[], Links]


class LinkPrefetcher:
    """Finds the next scale's links on an idle thread, while this scale is tuned.

    `link` takes a bandwidth and the generator that places the centres.
    """

    def __init__(
        self,
        link: Callable[[float, np.random.Generator], Links],
        rng: np.random.Generator,
        n_threads: int,
    ) -> None:
        self._link, self._rng, self._n_threads = link, rng, n_threads
        self._next: _Prefetched | None = None

    def get(self, bandwidth: float, following: float | None) -> Links:
        """Return the links at a bandwidth, and begin those at the one that is likely to follow."""
        prefetched, self._next = self._next, None
        if prefetched is not None and prefetched.bandwidth == bandwidth:
            links = prefetched.get_links()
            self._rng.bit_generator.state = prefetched.rng.bit_generator.state
        else:
            links = self._link(bandwidth, self._rng)
        if following is not None and self._n_threads > 1:
            rng = copy.deepcopy(self._rng)
            get_links = start_call(partial(self._link, following, rng), self._n_threads)
            self._next = _Prefetched(following, rng, get_links)
        return links
