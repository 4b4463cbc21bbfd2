"""The arguments of a fit: its family, its method, and the object that holds them all."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.distributions import FAMILIES
from xcfstm.engine.search.settings import METHOD_SETTINGS, MethodSettings
from xcfstm.engine.time.temporal import TemporalModel


@dataclass(frozen=True)
class Family:
    """A response family with another link or a given shape, to pass as ``family=``.

    Parameters
    ----------
    name : str
        ``"gaussian"``, ``"lognormal"``, ``"gamma"``, ``"poisson"``, ``"negative_binomial"``,
        ``"tweedie"``, ``"binomial"``, ``"delta_gamma"`` or ``"delta_lognormal"``.
    link : str, optional
        ``"identity"`` (the default) or ``"log"`` for gaussian; ``"logit"`` (the default),
        ``"probit"`` or ``"cloglog"`` for binomial. The other families have one link.
    shape : float, optional
        The negative binomial's size k, in variance = mean + mean² / k; or the Tweedie power,
        between 1 and 2. Estimated if not given.

    Examples
    --------
    >>> probit = xcfstm.Family("binomial", link="probit")
    >>> catches = xcfstm.Family("tweedie", shape=1.6)
    """

    name: str
    link: str | None = None
    shape: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in FAMILIES:
            raise InputError(
                spell("{family} is unknown. Use one of ", family=self.name) + f"{list(FAMILIES)}."
            )
        kind = FAMILIES[self.name]
        if self.link is not None and self.link not in kind.links:
            raise InputError(
                f"The {self.name} family has the links {kind.links}, not {self.link!r}."
            )
        if self.shape is None:
            return
        low, high = kind.shape_range
        if kind.shape_name is None:
            raise InputError(f"The {self.name} family has no shape to give. Leave `shape` out.")
        if not (isinstance(self.shape, Real) and low < self.shape < high):
            raise InputError(
                f"The {self.name} {kind.shape_name} must lie between {low:g} and {high:g}, "
                f"not at {self.shape!r}."
            )


def resolve_family(family: str | Family) -> Distribution:
    """Turn a `family=` argument into the engine's distribution."""
    chosen = family if isinstance(family, Family) else Family(family)
    kind = FAMILIES[chosen.name]
    shape = kind.shape_start if chosen.shape is None else float(chosen.shape)
    return kind(chosen.link or kind.links[0], shape, chosen.shape is not None)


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
        for setting, options in (
            ("name", METHOD_SETTINGS),
            ("kernel", ("exponential", "gaussian")),
        ):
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


def resolve_method(method: Method) -> MethodSettings:
    """Fill in the settings that a `Method` leaves out."""
    usual = METHOD_SETTINGS[method.name]
    return replace(
        usual,
        bandwidth_ratio=method.bandwidth_ratio or usual.bandwidth_ratio,
        patience=method.patience or usual.patience,
        gaussian=method.kernel == "gaussian",
        holdout_share=method.holdout_share,
        fixed=method.temporal_parameters,
    )


@dataclass(frozen=True)
class FitOptions:
    """The keywords that `fit`, `cross_validate` and ``cfstm.fit`` share, as the user gave them."""

    time: str | bool | None = None
    freq: Any = None
    family: str | Family = "gaussian"
    offset: str | None = None
    weights: str | None = None
    site: str | None = None
    temporal: str | TemporalModel = "auto"
    varying: Sequence[str] = ()
    boost: bool = False
    spatial_varying: Sequence[str] | bool = ()
    missing: str = "drop"
    anisotropy: bool | tuple[float, float] = False
    method: Any = "adaptive"
    crs: Any = None
    seed: int = 0

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> FitOptions:
        """Take the options from a public function's ``locals()``."""
        return cls(**{option.name: arguments[option.name] for option in fields(cls)})
