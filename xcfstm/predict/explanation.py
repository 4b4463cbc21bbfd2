"""The parts of predictions at points, as a frame."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from xcfstm._errors import DataWarning, InputError
from xcfstm.engine.fitted.explanation import PlacedRows, plan_attributions
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import HeldOut
from xcfstm.engine.terms.base import Role
from xcfstm.engine.terms.groups import GroupEffects
from xcfstm.engine.terms.site_effect import SiteEffect
from xcfstm.formula.blanks import is_flag
from xcfstm.formula.design import Design
from xcfstm.formula.terms import group_columns
from xcfstm.observations.encoder import Encoder, PointTargets

_RESERVED = ("typical", "time", "location", "site", "offset", "other")


class Explainer:
    """Explains a model's predictions. It keeps the fitted rows' means from one call to the next."""

    def __init__(self, encoder: Encoder, fitted: Fitted, held_out: HeldOut) -> None:
        self._encoder, self._fitted = encoder, fitted
        groups = _group_by_term(encoder.design)
        sample = _sample_fitted_rows(fitted, held_out)
        for group in encoder.groups:  # Its standard is a level that the fit never saw.
            groups[f"(1 | {group.name})"] = [sample.design.shape[1]]
            design = np.pad(sample.design, [(0, 0), (0, 1)], constant_values=-1)
            sample = sample._replace(design=design)
        self._terms = [f"{name} (term)" if name in _RESERVED else name for name in groups]
        self._flags = _pair_flags(encoder.design)
        self._attributions = plan_attributions(fitted, list(groups.values()), sample)

    def explain(self, points: gpd.GeoDataFrame) -> pd.DataFrame:
        """Return a frame with the points' index, and NaN in rows that are not usable."""
        targets = self._encoder.encode(points)
        parts = self._split(targets)
        values = np.full((len(points), len(parts)), np.nan)
        for column, part in zip(values.T, parts.values(), strict=True):
            column[targets.usable] = part
        frame = pd.DataFrame(values, columns=list(parts), index=points.index)
        frame.attrs = self._describe_scale()
        return frame

    def _split(self, targets: PointTargets) -> dict[str, np.ndarray]:
        names = [*self._terms, "time", "location"]
        design = self._fitted.drop_marks(targets.design)
        rows = PlacedRows(targets.locations[targets.location], targets.step, design)
        means = np.sum([each.means for each in self._attributions], axis=0)
        for term in self._fitted.select(GroupEffects):
            means[-2 - len(term.sizes) : -2] += term.find_means()
        values = np.zeros((len(rows.step), len(names))) - means
        for attribution in self._attributions if len(values) else ():
            values += attribution.split(rows)
        for column, flag, own in self._flags:  # That a value is known counts with the value.
            is_known = design[:, column] == 0
            values[is_known, own] += values[is_known, flag]
            values[is_known, flag] = 0
        parts = {"typical": means.sum(), **dict(zip(names, values.T, strict=True))}
        if self._fitted.select(SiteEffect):
            parts["site"] = self._evaluate_site_effect(targets)
        if targets.offset is not None:
            parts["offset"] = targets.offset
        return parts

    def _evaluate_site_effect(self, targets: PointTargets) -> np.ndarray:
        if not targets.usable.any():
            return np.empty(0)
        xy, site, location, step, design = targets.rows
        summands = self._fitted.evaluate_rows(Role.SITE, xy, location, step, design, site)
        return summands[Role.SITE].mean

    def _describe_scale(self) -> dict[str, str | float | None]:
        """Say what a picture must know: the response, and the base if the parts are logarithms."""
        design, family = self._encoder.design, self._fitted.family
        response, base = design.response_name, None
        if family.link == "log" or (family.is_linear and family.is_positive):
            base = math.e
        elif not family.is_linear:
            response = f"{family.link} of {response}"
        elif design.response_log_base:
            response, base = response[response.index("(") + 1 : -1], design.response_log_base
        return {"response": response, "log_base": base}


@dataclass(frozen=True)
class DeltaExplainer:
    """Explains the logarithm of presence times amount."""

    presence: Explainer
    amount: Explainer

    def explain(self, points: gpd.GeoDataFrame) -> pd.DataFrame:
        """Share out the logarithm of presence in proportion to the parts of its logit."""
        amount = self.amount.explain(points)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # As the amount's.
            logit = self.presence.explain(points).drop(columns="offset", errors="ignore")
        typical = logit["typical"].to_numpy()
        move = logit.to_numpy().sum(axis=1) - typical
        with np.errstate(invalid="ignore"):  # Rows that cannot be predicted are NaN.
            at_typical = log_expit(typical)
            rise = log_expit(typical + move) - at_typical
        slope = np.divide(rise, move, out=expit(-typical), where=np.abs(move) > 1e-9)
        presence = logit.mul(slope, axis=0).assign(typical=at_typical)
        names = amount.columns.union(presence.columns, sort=False)  # One may lack a site effect.
        whole = amount.reindex(columns=names, fill_value=0.0)
        whole += presence.reindex(columns=names, fill_value=0.0).to_numpy()
        return whole


def _group_by_term(design: Design) -> dict[str, list[int]]:
    """Number the columns of each term of the formula but the intercept."""
    columns = group_columns(design.coded_terms, design.factors)
    names = (":".join(design.factors[i].name for i, _ in term) for term in design.coded_terms)
    return {name: columns[name] for name in names if name}


def _pair_flags(design: Design) -> list[tuple[int, int, int]]:
    """Number each ``missing(x)``'s column, its part, and that of the first term that reads x."""
    terms = [[design.factors[i] for i, _ in term] for term in design.coded_terms if term]
    reads = [{name for factor in term for name in factor.inputs.values()} for term in terms]
    return [
        (design.terms.index(factor.name), part, [reads[part] <= own for own in reads].index(True))
        for part, (factor, *_) in enumerate(terms)
        if is_flag(factor)
    ]


def _sample_fitted_rows(fitted: Fitted, held_out: HeldOut) -> PlacedRows:
    if held_out.design is not None:
        return PlacedRows(held_out.xy, held_out.step, held_out.design)
    average = fitted.coefficients.average  # All that formats 1 and 2 say of the covariates.
    if not average.any():
        raise InputError(
            "The model holds no typical values of its covariates, because it was fitted by the "
            "paper's method and saved by xcfstm 0.2 or earlier.",
            "Fit it again to explain it.",
        )
    return PlacedRows(held_out.xy, held_out.step, np.tile(average, (len(held_out.step), 1)))
