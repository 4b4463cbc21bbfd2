"""The settings that make one loop into the default method or the published one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from xcfstm.engine.local_sums import Blend


@dataclass(frozen=True)
class Recipe:
    """All that the engine asks of a method."""

    published: bool  # k-means centres, likelihood tuning, and eq. 9 to 12 for the variance.
    first_bandwidth: float  # As a share of the diagonal.
    bandwidth_ratio: float
    last_bandwidth: float  # In median spacings.
    cut: float
    gain: float  # Blending shrinks a scale twice over, which this makes up for.
    fade: float
    caution: float  # A scale is tuned as if added this many times over, so it errs on the low side.
    patience: int
    least_gain: float
    free_scales: int  # Misses count only after this many scales,
    free_spacings: float  # and only below this many median spacings.
    gaussian: bool = False
    holdout_share: float | None = None
    fixed: Mapping[str, float] | None = None

    def blend(self, prior: float) -> Blend:
        if self.published:
            return Blend(self.gain, self.fade / prior, by_precision=True)
        return Blend(self.gain, self.fade)

    @property
    def tuning_blend(self) -> Blend:
        return Blend(self.gain * self.caution, self.fade)


RECIPES = {
    "adaptive": Recipe(False, 1 / 3, 0.8, 0.25, 4.5, 2.4, 0.5, 1.8, 3, 1e-3, 0, 4.0),
    "paper": Recipe(True, 0.3, 0.9, 0.5, 6.9, 1.0, 1e-3, 1.0, 5, 0.0, 10, float("inf")),
}
