"""The fitted scales, evaluated at rows or at the cells of a map, on steps that have data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcfstm.engine.cells import Tiles, blend_tiles, unexplained
from xcfstm.engine.centres import Centres
from xcfstm.engine.local_sums import Blend, blend
from xcfstm.engine.neighbours import Neighbours, find_neighbours
from xcfstm.engine.runner import fetch, runner_of
from xcfstm.engine.runs import lay_out, sorted_by_place, z_order
from xcfstm.engine.scales import Knots


@dataclass(frozen=True)
class Layer:
    """One scale, or with no centres the site effect. Its states are in the engine's units."""

    centres: Centres | None
    stride: int
    mix: Blend
    prior: float
    edge: float
    share: float  # Its weight in the field's unexplained share.

    def at_tiles(
        self, tiles: Tiles, states: np.ndarray, knots: np.ndarray, out: Sequence[np.ndarray]
    ) -> None:
        assert self.centres is not None
        constants = self.mix.gain, self.mix.fade, self.prior, self.edge, self.share
        blend_tiles(tiles, self.centres, states, knots, constants, self.mix.by_precision, *out)

    def left(self, second: np.ndarray, support: np.ndarray) -> np.ndarray:
        rest = unexplained(second, support, self.prior, self.edge, self.mix.by_precision)
        return self.share * rest


@dataclass(frozen=True)
class Field:
    """Layers that add up, with their states in chunks of time."""

    layers: list[Layer]
    states: list  # For each chunk, a handle of a list of (centre, knot, 2) arrays.
    steps: np.ndarray
    edges: np.ndarray

    @cached_property
    def _knots(self) -> dict[int, Knots]:
        return {layer.stride: Knots(self.steps, self.edges, layer.stride) for layer in self.layers}

    def chunk_of(self, occupied: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, occupied, side="right") - 1

    def at_tiles(
        self, tiles: Tiles, occupied: np.ndarray, layers: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of some layers, and what they leave unexplained, at ascending occupied steps."""
        mean, left = tiles.zeros(len(occupied)), tiles.zeros(len(occupied))
        chunks = self.chunk_of(occupied)
        for chunk in np.unique(chunks).tolist() if len(layers) else ():
            rows = slice(*np.searchsorted(chunks, [chunk, chunk + 1]))
            states = fetch([self.states[chunk]])[0]
            for number in layers:
                layer = self.layers[number]
                knots = self._knots[layer.stride].within(chunk)[occupied[rows] - self.edges[chunk]]
                layer.at_tiles(tiles, states[number], knots, (mean[rows], left[rows]))
        return mean[:, : tiles.n_cells], left[:, : tiles.n_cells]

    def at_rows(self, places: np.ndarray, place: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """The same two, for rows. `places` are coordinates, or for a site effect site numbers."""
        result = np.zeros((2, len(place)), np.float32)
        if not self.layers or not len(place):
            return result
        if places.ndim == 2:
            order = z_order(places)
            places, place = places[order], np.argsort(order)[place]
        chunk_of_row = self.chunk_of(np.arange(len(self.steps))).astype(np.uint16)[occupied]
        order, sizes = np.argsort(chunk_of_row, kind="stable"), np.bincount(chunk_of_row)
        chunks = np.flatnonzero(sizes).tolist()
        groups = np.split(order, np.cumsum(sizes[chunks])[:-1])
        values = runner_of(self.states).map(
            _at_rows,
            [self.states[chunk] for chunk in chunks],
            [place[rows] for rows in groups],
            [occupied[rows] - self.edges[c] for c, rows in zip(chunks, groups, strict=True)],
            [[self._knots[layer.stride].within(c) for layer in self.layers] for c in chunks],
            layers=self.layers,
            places=places,
        )
        for rows, value in zip(groups, fetch(values), strict=True):
            result[:, rows] = value
        return result


def _at_rows(
    states: list[np.ndarray],
    place: np.ndarray,
    step: np.ndarray,
    knots: list[np.ndarray],
    layers: list[Layer],
    places: np.ndarray,
) -> np.ndarray:
    order, own, used = sorted_by_place(place, step)
    runs, slot = lay_out(own, step[order])
    places, slot_place = places[used], runs.by_slot()[0]
    total = np.zeros((2, runs.start[-1]), np.float32)
    for layer, state, knot in zip(layers, states, knots, strict=True):
        centres = layer.centres
        neighbours = Neighbours.own(places) if centres is None else find_neighbours(places, centres)
        mean, second = blend(runs.on_knots(knot), neighbours, state[..., None], layer.mix)
        total[0] += mean[0]
        total[1] += layer.left(second[0], neighbours.support[slot_place])
    result = np.empty((2, len(place)), np.float32)
    result[:, order] = total[:, slot]
    return result
