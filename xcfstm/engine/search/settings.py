"""The settings that make one loop into the default method or the published one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from xcfstm.engine.space.local_sums import Blend


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """All that the engine asks of a method. docs/method.md gives the reasons for the values."""

    name: str  # It chooses the plan of the fit.

    first_bandwidth: float  # As a share of the diagonal.
    bandwidth_ratio: float  # Each bandwidth over the one before: the paper's α.
    last_bandwidth: float  # In median spacings of the sites.
    cut: float  # The kernel ends where its exponent reaches this.
    gaussian: bool = False  # Whether the kernel is Gaussian, and not exponential.

    gain: float  # Gathering and blending each shrink a scale, and this factor makes up for it.
    fade: float  # The weight of a centre that says zero, so that a scale fades far from the data.
    shrinkage: float  # A scale is tuned as if added so many times over, to err on the low side.
    by_precision: bool  # Whether the blend is that of eq. 8.

    least_gain: float  # A scale that lowers the holdout deviance by a smaller share is a miss.
    patience: int  # The search ends after this many misses in a row.
    free_scales: int  # Misses count only after this many scales,
    free_spacings: float  # and only at bandwidths below this many median spacings.

    holdout_share: float | None = None  # Of the sites. None leaves it to `choose_folds`.
    fixed: Mapping[str, float] | None = None  # Temporal parameters that are not to be tuned.

    @property
    def blend(self) -> Blend:
        return Blend(gain=self.gain, fade=self.fade, by_precision=self.by_precision)

    @property
    def tuning_blend(self) -> Blend:
        return Blend(gain=self.gain * self.shrinkage, fade=self.fade)


METHOD_SETTINGS = {
    "adaptive": MethodSettings(
        name="adaptive",
        first_bandwidth=0.42,
        bandwidth_ratio=0.8,
        last_bandwidth=0.25,
        cut=4.5,
        gain=2.4,
        fade=0.5,
        shrinkage=1.8,
        by_precision=False,
        least_gain=1e-3,
        patience=3,
        free_scales=0,
        free_spacings=4.0,
    ),
    "paper": MethodSettings(
        name="paper",
        first_bandwidth=0.3,
        bandwidth_ratio=0.9,
        last_bandwidth=0.5,
        cut=6.9,
        gain=1.0,
        fade=1e-3,
        shrinkage=1.0,
        by_precision=True,
        least_gain=0.0,
        patience=5,
        free_scales=10,
        free_spacings=math.inf,
    ),
}
