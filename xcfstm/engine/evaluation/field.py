"""The fitted scales and their sum (eq. 8 and 9), at rows or at a map's cells, on occupied steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import fetch, find_runner
from xcfstm.engine.compute.runs import lay_out, sort_by_location, z_order
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.space.cells import Reach, Tiles, blend_tiles, unexplained, unreached
from xcfstm.engine.space.centres import Centres
from xcfstm.engine.space.local_sums import Blend, blend
from xcfstm.engine.space.neighbours import Neighbours, find_neighbours

_ROWS_PER_TASK = 2500  # Fewer do not pay for a thread of their own.


@dataclass(frozen=True)
class Layer:
    """How to evaluate one scale from its states, which are in the engine's units.

    Attributes
    ----------
    centres : Centres or None
        None for the site effect, which has a state for each site.
    stride : int
        The number of steps that share a state.
    mix : Blend
        How the centres' states are averaged.
    prior : float
        The variance of a state that no data inform.
    edge : float
        The total kernel weight under which a location counts as past the edge of the data.
    share : float
        This scale's weight in the unexplained share of the whole field.
    reach : {"step", "lasting"} or None
        What its second state is.
    """

    centres: Centres | None
    stride: int
    mix: Blend
    prior: float
    edge: float
    share: float
    reach: Reach = None

    @property
    def share_index(self) -> int:
        """Where its share goes among a field's values. See `Field`."""
        return 2 if self.reach == "lasting" else 1

    def unexplained_part(self, second: np.ndarray, support: np.ndarray) -> np.ndarray:
        """Compute this scale's part of the field's unexplained share, from the blend's sums."""
        if self.reach:
            return self.share * unreached(second, support, self.reach == "lasting")
        own = unexplained(second, support, self.prior, self.edge, self.mix.by_precision)
        return self.share * own


@dataclass(frozen=True)
class Field:
    """Layers that add up, with their states in chunks of time.

    The field's *unexplained share* at a location and step runs from 0, where the data leave no
    doubt, to 1, where they say nothing. Its values come as three arrays along a first axis: the
    mean, the part of that share that may change from step to step, and the part that lasts.
    """

    layers: list[Layer]
    states: list  # For each chunk, a handle of a list of (centre, knot, 2) arrays.
    steps: np.ndarray  # The occupied steps, ascending.
    edges: np.ndarray  # Indices into `steps` that bound the chunks.

    @cached_property
    def _knots(self) -> dict[int, Knots]:
        return {layer.stride: Knots(self.steps, self.edges, layer.stride) for layer in self.layers}

    def knots(self, layer: Layer) -> Knots:
        return self._knots[layer.stride]

    @property
    def bandwidths(self) -> list[float]:
        return [layer.centres.kernel.bandwidth for layer in self.layers if layer.centres]

    def with_shares(self, shares: Any) -> Field:
        pairs = zip(self.layers, shares, strict=True)
        return replace(self, layers=[replace(layer, share=float(share)) for layer, share in pairs])

    def chunk_of(self, occupied: np.ndarray) -> np.ndarray:
        """Find the chunk that holds each index into `steps`."""
        return np.searchsorted(self.edges, occupied, side="right") - 1

    def extract_changes(self, bandwidth: float) -> Field:
        """Return the layers down to a bandwidth, less their means over time, in this process."""
        numbers = [
            number
            for number, layer in enumerate(self.layers)
            if layer.centres is not None and layer.centres.kernel.bandwidth >= bandwidth
        ]
        states = fetch(find_runner(self.states).map(_copy_states, self.states, numbers=numbers))
        for by_chunk in zip(*states, strict=True):
            lasting = np.hstack([own[..., 0] for own in by_chunk]).mean(axis=1, keepdims=True)
            for own in by_chunk:
                own[..., 0] -= lasting
        return replace(self, layers=[self.layers[number] for number in numbers], states=states)

    def _split_steps(self, occupied: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Give each chunk that holds some ascending steps, its slice of them, and those in it."""
        chunks = self.chunk_of(occupied)
        for chunk in np.unique(chunks).tolist():
            rows = slice(*np.searchsorted(chunks, [chunk, chunk + 1]))
            yield chunk, rows, occupied[rows] - self.edges[chunk]

    def at_tiles(self, tiles: Tiles, occupied: np.ndarray, layers: Sequence[int]) -> np.ndarray:
        """Evaluate the sum of some layers by (3, step, cell), at ascending indices into `steps`."""
        values = tiles.zeros(3 * len(occupied)).reshape(3, len(occupied), -1)
        for chunk, rows, steps in self._split_steps(occupied) if len(layers) else ():
            states = fetch([self.states[chunk]])[0]
            for number in layers:
                layer = self.layers[number]
                assert layer.centres is not None
                knots = self.knots(layer).within(chunk)[steps]
                mean, left = values[0, rows], values[layer.share_index, rows]
                blend_tiles(
                    tiles, layer.centres, states[number], knots, layer.mix, mean, left,
                    layer.prior, layer.edge, layer.share, layer.reach,
                )  # fmt: skip
        return values[..., : tiles.n_cells]

    def at_sites(self, rank: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """Do as `at_tiles` for a site effect, whose states are its values."""
        (layer,) = self.layers
        values = np.zeros((3, len(occupied), len(rank)), np.float32)
        for chunk, rows, steps in self._split_steps(occupied):
            knots = self.knots(layer).within(chunk)[steps]
            mean, second = fetch([self.states[chunk]])[0][0][rank[:, None], knots].T
            values[0, rows] = mean
            values[layer.share_index, rows] = layer.unexplained_part(second, np.ones_like(second))
        return values

    def at_locations(self, xy: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """Do as `at_tiles` for all layers, more slowly, but to the last digit as `at_rows` does."""
        location = np.tile(np.arange(len(xy)), len(occupied))
        values = self.at_rows(xy, location, np.repeat(occupied, len(xy)))
        # Forecasts at rows are summed in double floats too.
        return values.reshape(3, len(occupied), len(xy)).astype(float)

    def at_rows(
        self, locations: np.ndarray, location: np.ndarray, occupied: np.ndarray
    ) -> np.ndarray:
        """Evaluate the field by (3, row).

        `locations` holds coordinates (n, 2) or, for a site effect, site numbers (n,). Each row
        has an index into it in `location`, and an index into `steps` in `occupied`.
        """
        result = np.zeros((3, len(location)), np.float32)
        if not self.layers or not len(location):
            return result
        if locations.ndim == 2:  # Neighbours are found faster along a space-filling curve.
            order = z_order(locations)
            locations = locations[order]
            location = np.argsort(order)[location]
        chunk_of_row = self.chunk_of(np.arange(len(self.steps))).astype(np.uint16)[occupied]
        runner = find_runner(self.states)
        # Each chunk's rows are divided by location, if they are many and threads would be idle.
        n_parts = min(runner.n_threads // len(self.states), len(location) // _ROWS_PER_TASK) or 1
        task_of_row = chunk_of_row
        if n_parts > 1:
            part_of_row = location * n_parts // len(locations)
            task_of_row = (chunk_of_row * n_parts + part_of_row).astype(np.uint16)
        sizes = np.bincount(task_of_row)
        tasks = np.flatnonzero(sizes)
        groups = np.split(np.argsort(task_of_row, kind="stable"), np.cumsum(sizes[tasks])[:-1])
        chunks = (tasks // n_parts).tolist()
        values = runner.map(
            _evaluate_chunk,
            [self.states[chunk] for chunk in chunks],
            [location[rows] for rows in groups],
            [occupied[rows] - self.edges[c] for c, rows in zip(chunks, groups, strict=True)],
            [[self.knots(layer).within(chunk) for layer in self.layers] for chunk in chunks],
            layers=self.layers,
            locations=locations,
        )
        for rows, value in zip(groups, fetch(values), strict=True):
            result[:, rows] = value
        return result


def _copy_states(states: list[np.ndarray], numbers: list[int]) -> list[np.ndarray]:
    return [states[number].copy() for number in numbers]


def _evaluate_chunk(
    states: list[np.ndarray],
    location: np.ndarray,
    step: np.ndarray,
    knots: list[np.ndarray],
    layers: list[Layer],
    locations: np.ndarray,
) -> np.ndarray:
    """Do the work of `Field.at_rows` for one chunk, where its states are."""
    order, own, used = sort_by_location(location, step)
    runs, slot = lay_out(own, step[order])
    locations = locations[used]
    total = np.zeros((3, runs.start[-1]), np.float32)
    for layer, state, knot in zip(layers, states, knots, strict=True):
        if layer.centres is None:
            neighbours = Neighbours.own(locations)
        else:
            neighbours = find_neighbours(locations, layer.centres)
        mean, second = blend(runs.on_knots(knot), neighbours, state[..., None], layer.mix)
        support = runs.spread(neighbours.support)
        total[0] += mean[0]
        total[layer.share_index] += layer.unexplained_part(second[0], support)
    result = np.empty((3, len(location)), np.float32)
    result[:, order] = total[:, slot]
    return result
