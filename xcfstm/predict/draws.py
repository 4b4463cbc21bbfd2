"""Joint draws for users: whether a model can give them, and the tasks that make them.

One task prepares a model's simulator, and one more simulates each batch of draws. Only those need
the fit's rows. The tasks that fill a map's chunks or a frame's columns take a batch.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from dask.task_spec import DataNode, List, Task, TaskRef

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.engine.compute.runner import fetch, find_runner, is_remote
from xcfstm.engine.fitted.delta import AnyFitted, AnyPrediction, DeltaFitted, list_parts
from xcfstm.engine.simulation.delta import DeltaSimulator
from xcfstm.engine.simulation.draws import Simulator
from xcfstm.observations.encoder import Encoder, PointTargets
from xcfstm.predict.graph.layers import FuturesLayer

DRAWS_PER_BATCH = 32  # More would share more of the work, but a chunk holds all of them.


def require_adaptive(method: str) -> None:
    """Refuse to draw under the paper's method."""
    if method == "paper":
        raise InputError(
            spell("{method} has no joint draws, because the paper defines none.", method="paper"),
            "Fit with the default method, or leave out draws.",
        )


def require_rows(fitted: AnyFitted, method: str) -> None:
    """Refuse a model that cannot draw."""
    require_adaptive(method)
    if any(part.training is None for part in list_parts(fitted)):
        raise InputError(
            "Draws need a new fit: this model has none of its rows, because it was saved by "
            "xcfstm 0.1.0 or with keep_rows=False.",
            "Fit it again, and save it with keep_rows=True, the default.",
        )


def make_batch_tasks(fitted: AnyFitted, name: str, batches: Sequence[range]) -> Mapping[Any, Any]:
    """Give a dask graph in which the key ``(name, i)`` is the i-th of some batches of draws."""
    root, model = f"simulator_of_{name}", f"model_of_{name}"
    bare, handles = _separate_handles(fitted)
    tasks: dict[Any, Any] = {
        model: DataNode(model, bare),
        root: Task(root, _prepare_simulator, TaskRef(model), *(List(*each) for each in handles)),
    }
    for i, draws in enumerate(batches):
        tasks[name, i] = Task((name, i), methodcaller("simulate", draws), TaskRef(root))
    return FuturesLayer(tasks, handles[-1]) if handles else tasks


def draw_points(
    encoder: Encoder, fitted: AnyFitted, points: gpd.GeoDataFrame, n_draws: int, observation: bool
) -> pd.DataFrame:
    """Return a frame with the points' index, a column a draw, and NaN in rows that are unusable."""
    targets = encoder.encode(points)
    values = np.full((n_draws, len(points)), np.nan)
    if targets.usable.any():
        starts = range(0, n_draws, DRAWS_PER_BATCH)
        batches = [range(start, min(start + DRAWS_PER_BATCH, n_draws)) for start in starts]
        drawn = _draw_rows(fitted, targets, batches, observation)
        for batch, own in zip(batches, drawn, strict=True):
            values[batch.start : batch.stop, targets.usable] = own
    columns = pd.RangeIndex(n_draws, name="draw")
    return pd.DataFrame(values.T, index=points.index, columns=columns, copy=False)


def _draw_rows(
    fitted: AnyFitted, targets: PointTargets, batches: list[range], observation: bool
) -> list[np.ndarray]:
    """Draw each batch by (draw, usable row), where the model's rows are."""
    runner = find_runner(fitted.chunks[-1])
    bare, handles = _separate_handles(fitted)
    simulator = runner.submit(partial(_prepare_simulator, bare), *handles)
    prediction = runner.submit(partial(_predict_rows, targets), simulator)
    drawn = runner.map(
        _draw_batch,
        [simulator] * len(batches),
        [prediction] * len(batches),
        batches,
        targets=targets,
        observation=observation,
    )
    return fetch(drawn)


def _separate_handles(fitted: AnyFitted) -> tuple[AnyFitted, Sequence[list]]:
    """Take out of a model all that a cluster holds, which a task must be given as arguments."""
    if not any(map(is_remote, fitted.chunks[-1])):
        return fitted, []
    return fitted.with_chunks(*([] for _ in fitted.chunks)), fitted.chunks


def _prepare_simulator(fitted: AnyFitted, *chunks: list) -> Simulator | DeltaSimulator:
    fitted = fitted.with_chunks(*chunks) if chunks else fitted
    return DeltaSimulator.of(fitted) if isinstance(fitted, DeltaFitted) else Simulator.of(fitted)


def _predict_rows(targets: PointTargets, simulator: Simulator) -> AnyPrediction:
    return simulator.fitted.predict_rows(*targets.rows, targets.offset)


def _draw_batch(
    simulator: Simulator,
    prediction: Any,
    draws: range,
    targets: PointTargets,
    observation: bool,
) -> np.ndarray:
    fitted = simulator.fitted
    return simulator.simulate(draws).draw_rows(fitted, prediction, *targets.rows, observation)
