"""The `method=` argument."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal

from xcfstm._errors import InputError
from xcfstm.engine.recipes import RECIPES, Recipe


@dataclass(frozen=True)
class Method:
    """Settings of the coarse-to-fine search, to pass as ``method=``.

    Parameters
    ----------
    name : {"adaptive", "paper"}, default "adaptive"
        The method whose own settings fill in those left out.
    bandwidth_ratio : float, optional
        Each bandwidth is this share of the one before: 0.8, or 0.9 for the paper.
    kernel : {"exponential", "gaussian"}, default "exponential"
    holdout_share : float, optional
        Share of the sites held out to choose the scales, as one fold. The default is a quarter,
        which the adaptive method rotates through four folds when sites are few.
    holdout_sites : collection, optional
        The sites to hold out instead: values of the ``site`` column or, without one, index
        labels of rows at those sites.
    patience : int, optional
        Stop after this many scales in a row that do not help: 3, or 5 for the paper.
    temporal_parameters : mapping of str to float, optional
        Values to fix at every spatial scale, by the names in ``model.scales``, such as
        ``{"rho": 0.9}``. The others are tuned.

    Examples
    --------
    >>> method = xcfstm.Method("paper", kernel="gaussian", temporal_parameters={"rho": 0.9})
    """

    name: Literal["adaptive", "paper"] = "adaptive"
    bandwidth_ratio: float | None = None
    kernel: Literal["exponential", "gaussian"] = "exponential"
    holdout_share: float | None = None
    holdout_sites: Collection[Hashable] | None = None
    patience: int | None = None
    temporal_parameters: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for setting, options in (("name", RECIPES), ("kernel", ("exponential", "gaussian"))):
            value = getattr(self, setting)
            if not isinstance(value, str) or value not in options:
                raise InputError(
                    f"The method's {setting} {value!r} is unknown. Use one of {list(options)}."
                )
        for setting, highest in (("bandwidth_ratio", 0.99), ("holdout_share", 0.9)):
            value = getattr(self, setting)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) <= highest):
                raise InputError(f"{setting} must be above 0 and at most {highest}, not {value!r}.")
        patience = self.patience
        if patience is not None and not (isinstance(patience, Integral) and patience >= 1):
            raise InputError(f"patience must be a whole number from 1, not {patience!r}.")
        if self.holdout_share is not None and self.holdout_sites is not None:
            raise InputError("Give holdout_share or holdout_sites, not both.")
        if not isinstance(self.holdout_sites, Collection | None):
            raise InputError(
                f"holdout_sites takes a collection, such as a list, not {self.holdout_sites!r}."
            )
        fixed = self.temporal_parameters
        if fixed is not None and not (
            isinstance(fixed, Mapping) and all(isinstance(value, Real) for value in fixed.values())
        ):
            raise InputError(
                f"temporal_parameters maps names to numbers, as in {{'rho': 0.9}}, not {fixed!r}."
            )


def recipe_of(method: Method) -> Recipe:
    usual = RECIPES[method.name]
    return replace(
        usual,
        bandwidth_ratio=method.bandwidth_ratio or usual.bandwidth_ratio,
        patience=method.patience or usual.patience,
        gaussian=method.kernel == "gaussian",
        holdout_share=method.holdout_share,
        fixed=method.temporal_parameters,
    )
