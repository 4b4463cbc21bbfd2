"""The `family=` argument."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

from xcfstm._errors import InputError
from xcfstm.engine.families import FAMILIES, Distribution


@dataclass(frozen=True)
class Family:
    """A response family with another link or a given shape, to pass as ``family=``.

    Parameters
    ----------
    name : str
        ``"gaussian"``, ``"lognormal"``, ``"gamma"``, ``"poisson"``, ``"negative_binomial"``,
        ``"tweedie"`` or ``"binomial"``.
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
            raise InputError(f"family={self.name!r} is unknown. Use one of {list(FAMILIES)}.")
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


def distribution(family: str | Family) -> Distribution:
    """What a `family=` argument means."""
    chosen = family if isinstance(family, Family) else Family(family)
    kind = FAMILIES[chosen.name]
    shape = kind.shape_start if chosen.shape is None else float(chosen.shape)
    return kind(chosen.link or kind.links[0], shape, chosen.shape is not None)
