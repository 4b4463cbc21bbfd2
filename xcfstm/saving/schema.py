"""What a saved model holds, member by member. docs/formats.md describes it, and is a promise.

To save one more attribute, add a `Member` to its class's part, and give older files its value in
`upgrade`. To save a new class, add a `Part`. The members are spelt out, so that no change to a
class alters the format unnoticed.

Four dimensions have their size throughout a file: the design's "term", the fitted "site", the time
axis's "axis_step", and "step", which counts the steps that have data.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import N_LINEAR_FEATURES, SiteMeans
from xcfstm.engine.boosting.trees import Trees
from xcfstm.engine.evaluation.field import Field, Layer
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.distributions import FAMILIES
from xcfstm.engine.families.error_shape import ErrorShape
from xcfstm.engine.fitted.delta import AnyFitted, DeltaFitted, list_parts
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training, TrainingRows
from xcfstm.engine.report import AnyReport, DeltaReport, HeldOut, Report, ScaleReport, SlopeReport
from xcfstm.engine.search.settings import METHOD_SETTINGS
from xcfstm.engine.space.centres import Centres, Kernel
from xcfstm.engine.space.local_mean import LocalMean
from xcfstm.engine.space.local_sums import Blend
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.common_effect import CommonEffect
from xcfstm.engine.terms.field import SpatialField
from xcfstm.engine.terms.groups import GroupEffects
from xcfstm.engine.terms.site_effect import SiteEffect
from xcfstm.engine.terms.slopes import LocalSlope
from xcfstm.engine.terms.smooth import Smooth
from xcfstm.engine.terms.trees import BoostedTrees
from xcfstm.engine.terms.varying import VaryingCoefficient
from xcfstm.engine.time.interpolation import Interpolator
from xcfstm.engine.time.smoothing import Dynamics
from xcfstm.engine.variance.amounts import MOST_CORRECTION
from xcfstm.engine.variance.blanks import BlankVariance
from xcfstm.engine.variance.published import PowerUncertainty
from xcfstm.engine.variance.uncertainty import ErrorModel, GapUncertainty
from xcfstm.engine.variance.variance_function import VarianceFunction
from xcfstm.engine.variance.variance_map import VarianceMap
from xcfstm.observations.encoder import Encoder
from xcfstm.saving import consistency
from xcfstm.saving.kinds import (
    Array,
    DictOf,
    Flag,
    ListOf,
    Member,
    Nested,
    Number,
    OrNone,
    Part,
    Reading,
    Text,
    Unchecked,
    Whole,
    require,
)
from xcfstm.timeaxis.checks import MAX_STEPS

_LONGEST_STRIDE = 2**20
_LARGEST_CUT = 8.0  # The kernel's series is exact no further.

NON_NEGATIVE = Number(low=0)
POSITIVE = Number(low=np.finfo(float).tiny)
REPORTED = Number(finite=False)  # A figure that is only shown, and may be undefined.
SOME_STEPS = Array(int, None, low=0, below="axis_step")
RANKS = Array(int, "site", low=0, below="site")
STATES = Array(np.float32, None, None, 2)  # Its part checks the centres and knots.


class Contents(NamedTuple):
    """The arguments of `Model`, each of which is a key of the JSON document."""

    encoder: Encoder
    fitted: AnyFitted
    report: AnyReport
    method: str
    notes: list[str]


class _SavedEncoder:
    """The kind of the encoder, whose classes read and check their own data."""

    def read(self, data: Any, reading: Reading) -> Encoder:
        encoder = Encoder.from_dict(Unchecked().read(data, reading), reading.trusted)
        sites, n_steps = encoder.sites, encoder.axis.n_steps
        n_sites = len(sites.xy)
        require(sites.xy.shape == (n_sites, 2) and n_sites, "its sites are not points")
        require(np.isfinite(sites.xy).all(), "a site has no location")
        require(sites.spread.shape == (n_sites,), "its sites and their spreads disagree")
        require(np.isfinite(sites.spread).all(), "a site's spread is not finite")
        if sites.ids is not None:
            require(len(sites.ids) == n_sites and sites.ids.is_unique, "its sites are misnamed")
        require(type(n_steps) is int and n_steps <= MAX_STEPS, "its steps are too many")
        for column in (encoder.time, encoder.offset, encoder.site):
            require(isinstance(column, Hashable), "a column is misnamed")
        reading.shared_sizes.update(term=len(encoder.design.terms), site=n_sites, axis_step=n_steps)
        sizes = [len(group.levels) for group in encoder.groups]
        reading.shared_sizes.update(group=len(sizes), group_level=sum(sizes))
        return encoder


class _SavedPart:
    """The kind of a delta model's part, which has its own steps with data."""

    def read(self, data: Any, reading: Reading) -> Fitted:
        own = replace(reading, shared_sizes=dict(reading.shared_sizes))
        return Nested("fitted").read(data, own)


def _check_contents(contents: Contents) -> None:
    whole, parts = contents.report, list_parts(contents.fitted)
    reports = [whole.presence, whole.amount] if isinstance(whole, DeltaReport) else [whole]
    require(len(reports) == len(parts), "its report is of other parts")
    bends = sorted(own.bends.tolist() for own in contents.encoder.design.smooths.values())
    for fitted, report in zip(parts, reports, strict=True):
        require(len(report.scales) == len(fitted.bandwidths), "its report is of other scales")
        n_slopes = len(fitted.select(LocalSlope))
        require(len(report.slopes) == n_slopes, "its report is of other slopes")
        shrunk = sorted(own.bends.tolist() for own in fitted.select(Smooth))
        require(bends == shrunk, "its formula has other smooth effects")
        consistency.check_groups(fitted, [len(own.levels) for own in contents.encoder.groups])


def _build_family(name: str, **members: Any) -> Distribution:
    return FAMILIES[name](**members)


DOCUMENT = Part(
    Contents,
    Member("encoder", _SavedEncoder()),  # First, because it gives the sizes of dimensions.
    Member("fitted", Nested("fitted", "delta")),
    Member("report", Nested("report", "delta_report")),
    Member("method", Text(METHOD_SETTINGS)),
    Member("notes", ListOf(Text())),
    check=_check_contents,
)

_PAST = Member("past", Nested("bridge"), attribute="forecaster")
_TURNS = Member("turns", ListOf(Whole()))
_SERIES = (
    Member("mean", Array(float, "step")),
    Member("variance", Array(float, "step", low=0)),
    Member("dynamics", OrNone(Nested("dynamics"))),
    _PAST,
    _TURNS,
)
_SCALE_SUM = (
    Member("field", Nested("field")),
    Member("dynamics", ListOf(Nested("dynamics"))),
    _PAST,
    _TURNS,
)
_COVARIATE = (
    Member("term", Whole(below="term"), attribute="column"),
    Member("centre", Number()),
    Member("sd", POSITIVE),
)
_ERROR_MODELS = (
    Member("new", Nested("error_model")),
    Member("at_sites", OrNone(Nested("error_model"))),
    Member("roughness", OrNone(Nested("roughness")), attribute="variance_map"),
)

TERMS: dict[str, Part] = {
    "common_effect": Part(CommonEffect, *_SERIES, Member("field_variance", NON_NEGATIVE)),
    "varying_coefficient": Part(
        VaryingCoefficient, *_SERIES, *_COVARIATE, Member("precision_factor", POSITIVE)
    ),
    "smooth": Part(
        Smooth,
        Member("bends", Array(int, "bend", low=0, below="term")),
        Member("variance", Array(float, "bend", low=0)),
        Member("strength", Array(float, "bend", low=0)),
        Member("freedom", NON_NEGATIVE, attribute="degrees_of_freedom"),
    ),
    "coefficients": Part(
        Coefficients,
        Member("estimate", Array(float, "term")),
        Member("covariance", Array(float, "term", "term")),
        Member("freedom", Number(low=0, finite=False), attribute="degrees_of_freedom"),
        Member("average", Array(float, "term")),
        check=consistency.check_coefficients,
    ),
    "group_effects": Part(
        GroupEffects,
        Member("column", Whole()),
        Member("sizes", Array(int, "group", low=1)),
        Member("sd", Array(float, "group", low=0)),
        Member("estimate", Array(float, "group_level")),
        Member("variance", Array(float, "group_level", low=0)),
        Member("se", Array(float, "group_level", low=0)),
        Member("rows", Array(int, "group_level", low=0)),
        Member("mean_variance", Array(float, "group", low=0)),
        Member("penalties", Array(float, 2, "group", low=POSITIVE.low)),
        Member("n_patches", Whole(low=1, below="site")),
        Member("link_unit", POSITIVE),
        _TURNS,
    ),
    "spatial_slope": Part(
        LocalSlope,
        *_SCALE_SUM,
        *_COVARIATE,
        Member("local_means", ListOf(Nested("local_mean"))),
        Member("sill", NON_NEGATIVE),
        Member("power", NON_NEGATIVE),
        Member("mean_variance", NON_NEGATIVE),
        Member("average", Number()),
        check=consistency.check_local_slope,
    ),
    "spatial_field": Part(SpatialField, *_SCALE_SUM, check=consistency.check_spatial_field),
    "boosted_trees": Part(
        BoostedTrees,
        Member("booster", OrNone(Nested("booster"))),
        Member("regional_change", OrNone(Nested("field"))),
        Member("gain", REPORTED),
        Member("bias_sd", NON_NEGATIVE),
        check=consistency.check_boosted_trees,
    ),
    "site_effect": Part(
        SiteEffect, *_SCALE_SUM, Member("rank", RANKS), check=consistency.check_site_effect
    ),
}

PARTS: dict[str, Part] = TERMS | {
    "fitted": Part(
        Fitted,
        Member("family", Nested("family")),
        Member("terms", ListOf(Nested(*TERMS))),
        Member("link_unit", POSITIVE),
        Member("uncertainty", Nested("uncertainty", "power_uncertainty")),
        Member("training", OrNone(Nested("training"))),
        Member("blanks", OrNone(Nested("blanks"))),
        check=consistency.check_fitted,
    ),
    "delta": Part(
        DeltaFitted,
        Member("presence", _SavedPart()),
        Member("amount", _SavedPart()),
        check=consistency.check_delta,
    ),
    "delta_report": Part(
        DeltaReport,
        Member("presence", Nested("report")),
        Member("amount", Nested("report")),
        Member("held_out", Nested("held_out")),
        check=consistency.check_delta_report,
    ),
    "blanks": Part(
        BlankVariance,
        Member("precision", Array(np.float64, "score", "score")),
        Member("slope_moments", Array(np.float64, "score", "score")),
        Member("reading", Array(np.float64, "term", "block")),
        Member("block", Array(int, "score", low=0, below="block")),
    ),
    "training": Part(
        Training,
        Member("rows", ListOf(Nested("training_rows"))),
        Member("sites", Array(np.float64, "site", 2)),
        Member("rank", RANKS),
        Member("diagonal", POSITIVE),
        Member("spacing", POSITIVE),
        Member("basis", Array(np.float64, "term", "term")),
        Member("level", OrNone(Array(np.float64, "term"))),
        Member("ridge", POSITIVE),
        Member("dispersion", NON_NEGATIVE),
        Member("bias", Number()),
        Member("seed", Whole()),
        check=consistency.check_training,
    ),
    "training_rows": Part(
        TrainingRows,
        Member("run_start", Array(int, None)),
        Member("run_site", Array(int, "run", low=0, below="site")),
        Member("run_step", Array(int, "run", low=0, below="step")),
        Member("response", Array(np.float32, "slot")),
        Member("predictor", Array(np.float32, "slot")),
        Member("weight", Array(np.float32, "slot", low=0)),
        Member("design", Array(np.float32, "term", "slot")),
        Member("levels", OrNone(Array(int, "group", "slot", low=-1, below="group_level"))),
        check=consistency.check_training_rows,
    ),
    "local_mean": Part(LocalMean, Member("sums", Array(np.float32, None, 1, 2))),
    "booster": Part(
        Booster,
        Member("sites", Nested("site_means")),
        Member("intercept", Number()),
        Member("slopes", Array(np.float64, N_LINEAR_FEATURES)),
        Member("trees", Nested("trees")),
        check=consistency.check_booster,
    ),
    "site_means": Part(
        SiteMeans,
        Member("xy", Array(np.float64, "sampled_site", 2)),
        Member("terms", Array(int, "covariate", low=0, below="term")),
        Member("term_mean", Array(np.float64, "covariate")),
        Member("term_sd", Array(np.float64, "covariate", low=POSITIVE.low)),
        Member("eta_mean", Number()),
        Member("values", Array(np.float32, "sampled_site", None)),
        Member("weight", Array(np.float32, "sampled_site", low=float(np.finfo(np.float32).tiny))),
        check=consistency.check_site_means,
    ),
    "trees": Part(
        Trees,
        Member("value", Array(np.float32, "node")),
        Member("root", Array(np.uint32, None, below="node")),
        Member("feature", Array(np.uint32, "node")),
        Member("threshold", Array(np.float32, "node")),
        Member("children", Array(np.uint32, "node", 2, below="node")),
    ),
    "family": Part(
        Distribution,
        Member("name", Text(FAMILIES)),
        Member("link", Text()),
        Member("shape", OrNone(Number())),
        Member("shape_given", Flag()),
        Member("growth", Number(low=0, high=10)),
        Member("mean_correction", OrNone(Number(low=0, high=MOST_CORRECTION))),
        Member("dispersion_factor", Number(low=0.01, high=1)),
        Member("is_amount", Flag()),
        build=_build_family,
        check=consistency.check_family,
    ),
    "field": Part(
        Field,
        Member("layers", ListOf(Nested("layer"))),
        Member("states", ListOf(ListOf(STATES))),
        Member("steps", Array(int, "step", low=0, below="axis_step")),
        Member("edges", Array(int, None)),
        check=consistency.check_field,
    ),
    "layer": Part(
        Layer,
        Member("centres", OrNone(Nested("centres"))),
        Member("stride", Whole(low=1, below=_LONGEST_STRIDE + 1)),
        Member("mix", Nested("blend")),
        Member("prior", NON_NEGATIVE),
        Member("edge", NON_NEGATIVE),
        Member("share", NON_NEGATIVE),
        Member("reach", OrNone(Text(("step", "lasting")))),
        check=consistency.check_layer,
    ),
    "centres": Part(
        Centres,
        Member("xy", Array(np.float64, None, 2)),
        Member("kernel", Nested("kernel")),
        Member("corner", Array(np.float64, 2)),
        build=Centres.from_points,
        memory=consistency.measure_index,
    ),
    "kernel": Part(
        Kernel,
        Member("bandwidth", POSITIVE),
        Member("gaussian", Flag()),
        Member("cut", Number(low=1, high=_LARGEST_CUT)),
    ),
    "blend": Part(
        Blend,
        Member("gain", Number()),
        Member("fade", NON_NEGATIVE),
        Member("by_precision", Flag()),
    ),
    "bridge": Part(
        Interpolator,
        Member("dynamics", Nested("dynamics")),
        Member("nugget", NON_NEGATIVE),
        Member("period", OrNone(Number(low=2))),
        Member("distance", Array(float, "distance", low=0)),
        Member("scale", Array(float, "distance", low=0)),
        Member("inner_scale", NON_NEGATIVE),
        Member("extreme_steps", SOME_STEPS),
        Member("recent_ratio", POSITIVE),
        Member("memory", Whole(low=2, below=257)),
        check=consistency.check_interpolator,
    ),
    "dynamics": Part(
        Dynamics,
        Member("transition", Array(float, 1, "state", "state")),
        Member("noise", Array(float, 1, "state", "state")),
        Member("reading", Array(float, 1, "state"), attribute="observation_matrix"),
        Member("initial", Array(float, 1, "state", "state")),
        Member("level", Array(float, 1, low=0)),
        check=consistency.check_dynamics,
    ),
    "power_uncertainty": Part(
        PowerUncertainty,
        *_ERROR_MODELS,
        Member("power", NON_NEGATIVE),
        Member("step_ratio", OrNone(Array(float, "step", low=0))),
    ),
    "uncertainty": Part(
        GapUncertainty,
        *_ERROR_MODELS,
        Member("usual", NON_NEGATIVE),
        Member("usual_lasting", NON_NEGATIVE),
        Member("far_slope_share", NON_NEGATIVE),
        Member("site_ceiling", NON_NEGATIVE),
    ),
    "error_model": Part(
        ErrorModel,
        Member("sill", POSITIVE),
        Member("nugget", NON_NEGATIVE),
        Member("slope_share", NON_NEGATIVE),
        Member("dispersion", NON_NEGATIVE),
        Member("variance_function", OrNone(Nested("variance_function"))),
        Member("error_shape", OrNone(Nested("error_shape")), attribute="shape"),
    ),
    "variance_function": Part(
        VarianceFunction,
        Member("levels", Array(float, "level")),
        Member("by_level", Array(float, "level")),
        Member("shares", Array(float, "share")),
        Member("by_share", Array(float, "share")),
        Member("power", NON_NEGATIVE),
        check=consistency.check_variance_function,
    ),
    "error_shape": Part(
        ErrorShape,
        Member("normal", Array(float, "knot")),
        Member("actual", Array(float, "knot")),
        check=consistency.check_error_shape,
    ),
    "roughness": Part(
        VarianceMap,
        Member("layer", Nested("layer")),
        Member("states", STATES),
        check=consistency.check_variance_map,
    ),
    "report": Part(
        Report,
        Member("n_rows", Whole(low=1)),
        Member("n_sites", Whole(low=1)),
        Member("lowest_response", REPORTED),
        Member("temporal", Text()),
        Member("user_written", Flag()),
        Member("scales", ListOf(Nested("scale"))),
        Member("slopes", ListOf(Nested("slope"))),
        Member("tried", Array(float, None, 3, finite=False)),
        Member("exhausted", Flag()),
        Member("rho", OrNone(REPORTED)),
        Member("process_sd", REPORTED),
        Member("noise_sd", REPORTED),
        Member("held_out", Nested("held_out")),
        Member("glm_estimate", Array(float, "term", finite=False)),
        Member("glm_dispersion", REPORTED),
        Member("separated", Array(int, None, low=0, below="term")),
        Member("wild", Array(int, None, low=0), attribute="excluded_outliers"),
        Member("suspect", Array(int, None, low=0), attribute="flagged_outliers"),
        Member("nonlinearity", OrNone(Array(float, "term", finite=False))),
        Member("confounded_steps", SOME_STEPS),
    ),
    "scale": Part(
        ScaleReport,
        Member("bandwidth", Number(low=POSITIVE.low, finite=False)),
        Member("n_centres", Whole()),
        Member("parameters", DictOf(REPORTED)),
        Member("loss_gained", REPORTED),
        Member("variance", REPORTED),
        Member("dynamics", Nested("dynamics")),
    ),
    "slope": Part(
        SlopeReport,
        Member("percentiles", Array(float, 3, finite=False)),
        Member("loss_gained", REPORTED),
    ),
    "held_out": Part(
        HeldOut,
        Member("xy", Array(float, "row", 2)),
        Member("step", Array(int, "row", low=0, below="axis_step")),
        Member("observed", Array(float, "row")),
        Member("weight", Array(float, "row", low=0)),
        Member("mean", Array(float, "row", finite=False)),
        Member("variance", Array(float, "row", finite=False)),
        Member("glm_mean", Array(float, "row", finite=False)),
        Member("glm_variance", Array(float, "row", finite=False)),
        Member("in_gap", OrNone(Array(np.bool_, "row"))),
        Member("position", OrNone(Array(int, "row", low=0))),
        Member("design", OrNone(Array(float, "row", "term"))),
        check=consistency.check_held_out,
    ),
}
