"""Checks of a fit's arguments against each other, and of the terms that they name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell, spell_argument
from xcfstm._options import FitOptions, Method
from xcfstm._text import format_list
from xcfstm.engine.boosting.training import import_lightgbm
from xcfstm.formula.terms import group_columns
from xcfstm.observations.prepare import Observations

FEWEST_VARYING_STEPS = 3


def check_options(options: FitOptions, method: Method) -> None:
    """Refuse what is wrong whatever the observations are."""
    if not isinstance(options.seed, Integral) or options.seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {options.seed!r}.")
    _check_boost(options.boost, method)
    _check_missing(options.missing, method)
    if method.name == "paper" and _names_any(options.spatial_varying):
        raise InputError(
            spell("{spatial_varying} is no part of the paper's method."), "Leave one of them out."
        )


def _check_boost(boost: Any, method: Method) -> None:
    if not isinstance(boost, bool | np.bool_):
        raise InputError(f"boost must be True or False, not {boost!r}.")
    if not boost:
        return
    if method.name == "paper":
        raise InputError(
            spell("{boost} is no part of the paper's method.", boost=True), "Leave one of them out."
        )
    if method.holdout_share is not None or method.holdout_sites is not None:
        raise InputError(
            spell(
                "{boost} holds out every site in turn, so the holdout cannot be chosen.", boost=True
            ),
            "Leave out holdout_share and holdout_sites.",
        )
    import_lightgbm()


def _check_missing(missing: Any, method: Method) -> None:
    if not isinstance(missing, str) or missing not in ("drop", "impute"):
        raise InputError(
            spell("{missing} is unknown. Use 'drop' or 'impute'.", missing=missing),
            "If a number stands for no data, replace it with NaN first.",
        )
    if missing == "impute" and method.name == "paper":
        raise InputError(
            spell("{missing} is no part of the paper's method.", missing=missing),
            "Leave one of them out.",
        )


def _names_any(terms: Any) -> bool:
    return bool(len(terms) if isinstance(terms, Sized) else terms)


def _find_terms(argument: str, given: Any, checked: Observations) -> list[int]:
    """Number the terms that an argument names, as columns of the design."""
    if given is None:
        return []
    design = checked.encoder.design
    slopes = group_columns(design.coded_terms, design.factors)
    slopes.pop("Intercept", None)
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in design.smooths:
        columns = slopes[name]
        slopes = {other: own for other, own in slopes.items() if own[0] not in columns}
        for spelling in name, name[2:-1]:
            if spelling in names and spelling not in slopes:
                raise InputError(
                    spell_argument(argument) + f" names {spelling}, but {name} cannot vary.",
                    "Write the covariate without s(), or leave it out there.",
                )
    unknown = [name for name in names if not isinstance(name, str) or name not in slopes]
    if unknown:
        raise InputError(
            spell_argument(argument) + f" names {unknown}, but the terms that can vary are "
            f"{format_list(slopes, 20) or 'none'}.",
            "Name them as listed. The intercept needs no naming: the fit follows it anyway.",
        )
    return list(dict.fromkeys(number for name in names for number in slopes[name]))


def find_spatial_terms(given: Any, checked: Observations) -> list[int]:
    design = checked.encoder.design
    terms = design.terms
    if isinstance(given, bool | np.bool_):
        fixed = ["Intercept", *design.smooths, *design.flags]
        slopes = [term for term in design.name_terms(range(len(terms))) if term not in fixed]
        # If only smooth effects are left, naming them gets the refusal.
        given = (slopes or list(design.smooths)) if given else []
    numbers = sorted(_find_terms("spatial_varying", given, checked))  # Their order changes no fit.
    names = [terms[number] for number in numbers]
    for name in names:
        if f"sd_{name}" in names:
            raise InputError(
                f"The column coefficient_sd_{name} would hold both the slope of 'sd_{name}' and "
                f"the sd of that of {name!r}.",
                f"Rename 'sd_{name}'.",
            )
    return numbers


def find_temporal_terms(varying: Sequence[str] | None, checked: Observations) -> list[int]:
    terms = _find_terms("varying", varying if _names_any(varying) else None, checked)
    if terms and len(checked.table.steps) < FEWEST_VARYING_STEPS:
        raise InputError(
            f"varying= needs at least {FEWEST_VARYING_STEPS} steps, but the data have "
            f"{len(checked.table.steps)}.",
            spell("Leave it out, or use a finer {freq}."),
        )
    return terms
