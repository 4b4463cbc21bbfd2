"""The links between a scale's centres and the rows."""

from __future__ import annotations

from dataclasses import dataclass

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
