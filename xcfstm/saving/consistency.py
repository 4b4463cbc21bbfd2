"""What must hold between the members of each part of a saved model, before a kernel sees them."""

from __future__ import annotations

import numpy as np

from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import N_RESPONSE_COLUMNS, SiteMeans
from xcfstm.engine.evaluation.field import Field, Layer
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.delta import Delta
from xcfstm.engine.families.error_shape import ErrorShape
from xcfstm.engine.fitted.delta import DeltaFitted
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training, TrainingRows
from xcfstm.engine.report import DeltaReport, HeldOut
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.space.centres import CELLS_IN_REACH, Kernel
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.common_effect import CommonEffect
from xcfstm.engine.terms.field import SpatialField
from xcfstm.engine.terms.groups import GroupEffects
from xcfstm.engine.terms.scales import ScaleSum
from xcfstm.engine.terms.series import Series
from xcfstm.engine.terms.site_effect import SiteEffect
from xcfstm.engine.terms.slopes import LocalSlope
from xcfstm.engine.terms.trees import BoostedTrees
from xcfstm.engine.time.interpolation import Interpolator
from xcfstm.engine.time.smoothing import Dynamics
from xcfstm.engine.variance.variance_function import VarianceFunction
from xcfstm.engine.variance.variance_map import VarianceMap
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
    roles = [term.role for term in fitted.terms]
    require(roles == sorted(roles), "its terms are out of order")
    for kind in (Coefficients, SpatialField):
        require(len(fitted.select(kind)) == 1, "it lacks a term, or has one twice")
    for other in (CommonEffect, BoostedTrees, SiteEffect):
        require(len(fitted.select(other)) < 2, "it has a term twice")
    columns = np.array([slope.column for slope in fitted.select(LocalSlope)])
    require(is_rising(columns), "its slopes are out of order")
    has_site_errors = fitted.uncertainty.at_sites is not None
    require(has_site_errors == bool(fitted.select(SiteEffect)), "its sites and errors disagree")

    fields = [term.field for term in fitted.select(ScaleSum)]
    fields += filter(None, (trees.regional_change for trees in fitted.select(BoostedTrees)))
    for field in fields:
        require(np.array_equal(field.steps, fitted.steps), "its fields have different steps")
        require(np.array_equal(field.edges, fitted.field.edges), "its fields have other chunks")
    if fitted.training is not None:
        _check_replay(fitted, fitted.training)


def check_groups(fitted: Fitted, sizes: list[int]) -> None:
    terms = fitted.select(GroupEffects)
    require([size for term in terms for size in term.sizes] == sizes, "its groups disagree")
    for term in terms:
        require(term.column == len(fitted.coefficients.estimate), "its groups and terms disagree")
        require(len(term.turns) == 2 and term.turns[0] < term.turns[1], "a group lacks a turn")
    for rows in fitted.training.rows if fitted.training else ():
        require((rows.levels is not None) == bool(sizes), "its rows and groups disagree")


def check_delta(fitted: DeltaFitted) -> None:
    presence, amount = fitted.presence, fitted.amount
    are_suited = presence.family.is_probability and amount.family.is_positive
    require(are_suited, "its parts have other families")
    first, second = ([own.column for own in part.select(LocalSlope)] for part in (presence, amount))
    require(first == second, "its parts have different slopes")


def check_delta_report(report: DeltaReport) -> None:
    own, of_presence = report.held_out.position, report.presence.held_out.position
    if own is None or of_presence is None:
        raise ValueError("its held-out rows have no positions")
    require(np.array_equal(own, of_presence[np.isin(of_presence, own)]), "its rows disagree")


def _check_replay(fitted: Fitted, training: Training) -> None:
    for series in fitted.select(Series):
        require(series.dynamics and 0 < len(series.turns) < 3, "a series lacks its smoother")
    for term in fitted.select(ScaleSum):
        is_whole = len(term.turns) == len(term.dynamics) <= len(term.field.layers)
        require(is_whole, "its smoothers and scales disagree")
    edges = fitted.field.edges
    require(len(training.rows) == len(edges) - 1, "its rows and chunks disagree")
    for rows, first, end in zip(training.rows, edges, edges[1:], strict=False):
        ends = rows.run_step + np.diff(rows.run_start)
        require(rows.run_step.min() >= first and ends.max() <= end, "a run leaves its chunk")


def _check_centres(field: Field) -> None:
    require(all(layer.centres for layer in field.layers), "a scale has no centres")


def check_spatial_field(term: SpatialField) -> None:
    _check_centres(term.field)


def check_boosted_trees(trees: BoostedTrees) -> None:
    change = trees.regional_change
    require((change is None) == (trees.booster is None), "its trees lack their field")
    if change is not None:
        _check_centres(change)


def check_site_effect(effect: SiteEffect) -> None:
    field, n_sites = effect.field, len(effect.rank)
    require(len(np.unique(effect.rank)) == n_sites, "its sites are misnumbered")
    require([layer.centres for layer in field.layers] == [None], "the site effect has centres")
    require(all(len(own[0]) == n_sites for own in field.states), "its states and sites disagree")


def check_training(training: Training) -> None:
    require(sum(np.count_nonzero(rows.weight) for rows in training.rows) > 1, "it has no rows")
    require(np.linalg.matrix_rank(training.basis, tol=0) == len(training.basis), "it has no basis")


def check_training_rows(rows: TrainingRows) -> None:
    start = rows.run_start
    require(len(start) == len(rows.run_step) + 1 and is_rising(start), "its runs are out of order")
    require(start[0] == 0 and start[-1] == len(rows.weight), "its runs and rows disagree")


def check_local_slope(slope: LocalSlope) -> None:
    layers = slope.field.layers
    _check_centres(slope.field)
    require(slope.sill >= slope.mean_variance, "a variance is negative")
    require(len(layers) == len(slope.local_means), "its scales and local means disagree")
    for layer, mean in zip(layers, slope.local_means, strict=True):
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
    require(not isinstance(family, Delta), "a delta family lacks its parts")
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
