"""Brings the document of an older format up to the newest, before `schema` checks it.

All that only old files need stands here. A damaged document may raise anything, which `archive`
reports.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import HeldOut

ReadArray = Callable[[str], np.ndarray]

_NO_STEPS = np.empty(0, np.int64)
# By part, the members that version 2 added, with what they are in a file of version 1.
_ADDED_IN_2: dict[str, dict[str, Any]] = {
    "fitted": {
        "spatial_slopes": [],
        "is_boosted": False,
        "booster": None,
        "regional_change": None,
        "training": None,
    },
    "family": {"mean_correction": None, "dispersion_factor": 1.0},
    "bridge": {"extreme_steps": _NO_STEPS, "recent_ratio": 1.0},
    "uncertainty": {
        "near_share": 0.0,
        "variance_function": None,
        "site_variance_function": None,
        "error_shape": None,
        "site_error_shape": None,
    },
    "report": {
        "lowest_response": np.nan,
        "slopes": [],
        "boost_gain": 0.0,
        "nonlinearity": None,
        "confounded_steps": _NO_STEPS,
    },
    "held_out": {"position": None},
}
_ADDED_IN_3: dict[str, dict[str, Any]] = {
    "family": {"is_amount": False},
    "fitted": {"blanks": None},
    "layer": {"reach": None},
    "bridge": {"memory": 16},
    "held_out": {"in_gap": None, "design": None},
    "training_rows": {"levels": None},
}
_SUPPORT_ROWS = 2000  # Enough for a median.


def upgrade(document: dict[str, Any], version: int, read_array: ReadArray) -> None:
    """Change a document in place. An array that it has to read stays in it as an array."""
    if version < 2:
        _add_members(document, _ADDED_IN_2)
    if version < 3:
        _add_members(document, _ADDED_IN_3)
        fitted = document["fitted"]
        fitted["site_rank"] = read_array(fitted["site_rank"]["$array"])
        fitted["terms"] = _list_terms(fitted, document["report"], read_array)
        _split_uncertainty(fitted["uncertainty"], has_sites=bool(fitted["sites"]["layers"]))
        if fitted["training"]:
            fitted["training"]["rank"] = fitted["site_rank"]


def add_support(fitted: Fitted, rows: HeldOut) -> Fitted:
    """Version 1 lacks the variance amid the sites, at which support is 1."""
    some = slice(None, None, len(rows.step) // _SUPPORT_ROWS + 1)
    occupied = fitted.when(rows.step[some]).nearest
    unexplained = fitted.field.at_rows(rows.xy[some], np.arange(len(occupied)), occupied)[1]
    uncertainty: Any = fitted.uncertainty
    return replace(fitted, uncertainty=uncertainty.with_nugget(unexplained))


def _add_members(data: Any, added: dict[str, dict[str, Any]]) -> None:
    if isinstance(data, dict | list):
        for entry in data.values() if isinstance(data, dict) else data:
            _add_members(entry, added)
    if isinstance(data, dict):
        data.update(added.get(str(data.get("$part")), {}))


def _list_terms(fitted: dict, report: dict, read_array: ReadArray) -> list[dict]:
    """Version 2 has a member for each kind of term, and their tuning in `training`."""
    training = fitted["training"] or {}
    coefficients = fitted["coefficients"]
    covariance = coefficients["covariance"] = read_array(coefficients["covariance"]["$array"])
    average = coefficients["average"] = read_array(fitted["uncertainty"]["average"]["$array"])

    # The series came first, then the scales, the varying coefficients again, and the site effect.
    order = read_array(training["scale_order"]["$array"]) if training else _NO_STEPS
    series = [fitted["common"]] * bool(fitted["common"]) + fitted["varying"]
    first_scale, after_scales = len(series), len(series) + len(order)
    smoothers = training.get("step_smoothers", [{}] * len(series))
    terms = []
    for turn, (own, smoother) in enumerate(zip(series, smoothers, strict=True)):
        is_common = own is fitted["common"]
        terms.append(
            own
            | {
                "$part": "common_effect" if is_common else "varying_coefficient",
                "dynamics": smoother.get("dynamics"),
                "precision_factor": smoother.get("trust", 1.0),
                "field_variance": 0.0,
                "sd": smoother.get("sd", 1.0),
                "turns": [turn] if is_common else [turn, after_scales + turn],
            }
        )
    terms.append(coefficients)
    for slope in fitted["spatial_slopes"]:  # Their tuning was not saved, so a replay skips them.
        column = slope["term"]
        terms.append(
            slope
            | {
                "dynamics": [],
                "turns": [],
                "sill": slope["far"],
                "mean_variance": float(covariance[column, column]),
                "average": float(average[column]),
            }
        )
    dynamics = training.get("scale_dynamics", [])
    terms.append(
        {
            "$part": "spatial_field",
            "field": fitted["field"],
            "past": fitted["field_past"],
            "dynamics": dynamics[: len(order)],
            "turns": (first_scale + np.argsort(order)).tolist(),
        }
    )
    if fitted["is_boosted"]:
        terms.append(
            {
                "$part": "boosted_trees",
                "booster": fitted["booster"],
                "regional_change": fitted["regional_change"],
                "gain": report["boost_gain"],
                "bias_sd": training.get("tree_sd", 0.0),
            }
        )
    if fitted["sites"]["layers"]:
        terms.append(
            {
                "$part": "site_effect",
                "field": fitted["sites"],
                "past": fitted["sites_past"],
                "rank": fitted["site_rank"],
                "dynamics": dynamics[len(order) :],
                "turns": [after_scales + len(series)] if training else [],
            }
        )
    return terms


def _split_uncertainty(old: dict, has_sites: bool) -> None:
    """Version 2 has one set of members for new locations, and their twins for fitted sites."""

    def collect(prefix: str, sill: str) -> dict:
        names = "slope_share", "dispersion", "variance_function", "error_shape"
        members = {name: old[prefix + name] for name in names}
        return {"$part": "error_model", "sill": old[sill], "nugget": 0.0, **members}

    old["$part"] = "power_uncertainty"
    old["new"] = collect("", "far") | {"nugget": old["far"] * old["near_share"]}
    old["at_sites"] = collect("site_", "site_scale") if has_sites else None
