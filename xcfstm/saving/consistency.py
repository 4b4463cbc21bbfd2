"""What must hold between the members of each part of a saved model, before a kernel sees them."""

from __future__ import annotations

import numpy as np

from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import N_RESPONSE_COLUMNS, SiteMeans
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.error_shape import ErrorShape
from xcfstm.engine.fitted.field import Field, Layer
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.sandwich import Coefficients
from xcfstm.engine.fitted.slopes import SpatialSlope
from xcfstm.engine.fitted.training import Training, TrainingRows
from xcfstm.engine.fitted.uncertainty import VarianceMap
from xcfstm.engine.fitted.variance_function import VarianceFunction
from xcfstm.engine.report import HeldOut
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.space.centres import CELLS_IN_REACH, Kernel
from xcfstm.engine.time.interpolation import Interpolator
from xcfstm.engine.time.smoothing import Dynamics
from xcfstm.saving.kinds import (
    is_rising,
    require,
)

_MOST_CHUNKS = 2**16 - 1  # A field numbers them in 16 bits.
_MOST_STATES = 256  # Of a temporal model. A forecast's cost grows with their cube.
_MOST_INDEX_CELLS = 2**31  # Along a side of the centres' index, whose cells have 64-bit numbers.
_MOST_KNOTS = 100  # Of an error's shape. A forecast's exceedance takes a pass for each.
_MOST_TREES = 20_000  # Over twice what a fit can grow. Each costs time at every cell.


def check_fitted(fitted: Fitted) -> None:
    field, sites = fitted.field, fitted.sites
    n_sites = len(fitted.site_rank)
    require(len(np.unique(fitted.site_rank)) == n_sites, "its sites are misnumbered")
    require(np.array_equal(field.steps, sites.steps), "its fields have different steps")
    require(all(layer.centres for layer in field.layers), "a scale has no centres")
    require(not any(layer.centres for layer in sites.layers), "the site effect has centres")
    require(
        all(len(state) == n_sites for states in sites.states for state in states),
        "its states and sites disagree",
    )
    require(all(series.term is not None for series in fitted.varying), "a series has no term")
    slopes = fitted.spatial_slopes
    require(is_rising(np.array([slope.term for slope in slopes])), "its slopes are out of order")
    require(
        all(np.array_equal(field.steps, slope.field.steps) for slope in slopes),
        "a slope has different steps",
    )
    change = fitted.regional_change
    require((change is None) == (fitted.booster is None), "its trees lack their field")
    if change is not None:
        require(np.array_equal(field.steps, change.steps), "its fields have different steps")
        require(all(layer.centres for layer in change.layers), "a scale has no centres")
    if (training := fitted.training) is not None:
        n_scales, n_series = len(field.layers), (fitted.common is not None) + len(fitted.varying)
        require(len(training.step_smoothers) == n_series, "its smoothers and series disagree")
        require(
            len(training.scale_dynamics) == n_scales + len(sites.layers)
            and sorted(training.scale_order) == list(range(n_scales)),
            "its smoothers and scales disagree",
        )
        for rows in training.rows:
            ends = rows.run_step + np.diff(rows.run_start)
            require((ends <= len(field.steps)).all(), "a run goes past the last step")


def check_training(training: Training) -> None:
    require(sum(np.count_nonzero(rows.weight) for rows in training.rows) > 1, "it has no rows")
    require(np.linalg.matrix_rank(training.basis, tol=0) == len(training.basis), "it has no basis")


def check_training_rows(rows: TrainingRows) -> None:
    start = rows.run_start
    require(len(start) == len(rows.run_step) + 1 and is_rising(start), "its runs are out of order")
    require(start[0] == 0 and start[-1] == len(rows.weight), "its runs and rows disagree")


def check_spatial_slope(slope: SpatialSlope) -> None:
    layers = slope.field.layers
    require(len(layers) == len(slope.local_means), "its scales and local means disagree")
    for layer, mean in zip(layers, slope.local_means, strict=True):
        require(layer.centres, "a scale has no centres")
        require(len(mean.sums) == len(layer.centres or ()), "a local mean has other centres")


def check_booster(booster: Booster) -> None:
    trees = booster.trees
    require(len(trees.root) <= _MOST_TREES, "its trees are too many")
    require(len(trees.value) < 2**31, "its trees are too large")
    require((trees.feature < booster.sites.n_features).all(), "a tree reads an unknown feature")


def check_site_means(sites: SiteMeans) -> None:
    require(len(sites.xy), "it has no sites")
    require(is_rising(sites.terms), "its terms are out of order")
    require(
        sites.values.shape[1] == len(sites.terms) + N_RESPONSE_COLUMNS,
        "its values and terms disagree",
    )


def check_family(family: Distribution) -> None:
    require(family.link in family.links, "the family has no such link")
    if family.shape is None or family.shape_name is None:
        require(family.shape is None and family.shape_name is None, "its shape is misplaced")
    else:
        low, high = family.shape_range
        require(low < family.shape < high, "its shape is out of range")


def check_coefficients(coefficients: Coefficients) -> None:
    require(not (coefficients.covariance.diagonal() < 0).any(), "a variance is negative")


def check_field(field: Field) -> None:
    steps, edges = field.steps, field.edges
    require(len(edges) == len(field.states) + 1 <= _MOST_CHUNKS + 1, "its chunks are miscounted")
    require(is_rising(steps) and is_rising(edges), "its steps are out of order")
    require(edges[0] == 0 and edges[-1] == len(steps), "its steps and chunks disagree")
    strides = {layer.stride for layer in field.layers}
    knots = {stride: Knots(steps, edges, stride) for stride in strides}
    for chunk, states in enumerate(field.states):
        require(len(states) == len(field.layers), "its states and scales disagree")
        for layer, state in zip(field.layers, states, strict=True):
            n_knots = knots[layer.stride].within(chunk)[-1] + 1
            require(state.shape[1] == n_knots, "its states and steps disagree")
            if layer.centres is not None:
                require(len(state) == len(layer.centres), "its states and centres disagree")


def check_layer(layer: Layer) -> None:
    require(layer.stride.bit_count() == 1, "its stride is no power of two")


def measure_index(xy: np.ndarray, kernel: Kernel, corner: np.ndarray) -> float:
    """Return the bytes of the centres' index, which has an entry for each row of square cells."""
    require(len(xy), "it has no centres")
    cell = (xy - corner) * (CELLS_IN_REACH / kernel.reach)
    require(cell.min() > -1, "a centre lies outside its index")
    require(cell.max() < _MOST_INDEX_CELLS, "its bandwidth is too small for its extent")
    return float(cell[:, 1].max()) * np.dtype(np.int64).itemsize


def check_interpolator(interpolator: Interpolator) -> None:
    require(len(interpolator.distance), "it has no distances")


def check_dynamics(dynamics: Dynamics) -> None:
    require(1 <= dynamics.transition.shape[-1] <= _MOST_STATES, "its states are too many, or none")


def check_variance_map(variance_map: VarianceMap) -> None:
    centres = variance_map.layer.centres
    require(centres and variance_map.states.shape[:2] == (len(centres), 1), "its states do not fit")


def check_variance_function(function: VarianceFunction) -> None:
    for knots in (function.levels, function.shares):
        require(len(knots) and is_rising(knots), "its knots are out of order")


def check_error_shape(shape: ErrorShape) -> None:
    require(2 <= len(shape.normal) <= _MOST_KNOTS, "its knots are too many, or too few")
    require(is_rising(shape.normal) and is_rising(shape.actual), "its knots are out of order")


def check_held_out(rows: HeldOut) -> None:
    require(len(rows.observed), "it has no rows")
