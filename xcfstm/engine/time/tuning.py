"""Finds temporal parameters, trying a whole vector of candidates in each sweep."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator

from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.time.smoothing import LEVEL, Dynamics
from xcfstm.engine.time.temporal import TemporalModel

# Limits on a coordinate: a variance's logarithm, or twice a correlation's inverse tanh.
_BOUNDS = {"variance": (-16.0, 9.0), "correlation": (-5.0, 7.0)}
_RESTART = {"variance": (-7.0, 3.0), "correlation": (-2.0, 5.0)}
_AXES_A_TURN = (LANES - 1) // 2  # Each needs two lanes, and staying needs one.
_INTERPOLATED_AXES = 3  # With no more, the lanes hold every axis and diagonal of a turn.
LIKELIHOOD_STRIDES = (2, 2, 2, 2, 1, 1, 1, 0.5, 0.5, 0.25, 0.25, 0.125, 0.125)


@dataclass(frozen=True)
class ParameterSpace:
    """The free parameters of a temporal model, as the coordinates of a point without units."""

    model: TemporalModel
    has_level: bool
    unit: float  # The variance at coordinate zero: that of one row's noise.
    fixed: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def kinds(self) -> dict[str, str]:
        """The kind of every parameter, fixed or free."""
        level = {LEVEL: "variance"} if self.has_level else {}
        return {**level, **self.model.parameters}

    @cached_property
    def free(self) -> dict[str, str]:
        return {name: kind for name, kind in self.kinds.items() if name not in self.fixed}

    def start(self, variance: float) -> np.ndarray:
        """Make a point with this coordinate for each variance, and a moderate correlation."""
        return np.array(
            [
                variance if kind == "variance" else float(not name.startswith("partial"))
                for name, kind in self.free.items()
            ]
        )

    def clipped(self, point: np.ndarray, restart: bool = False) -> np.ndarray:
        """Keep points in bounds, and nearer the middle for a restart: far out, all looks flat."""
        lowest, highest = _list_limits(tuple(self.free.values()), restart)
        return np.minimum(np.maximum(point, lowest), highest)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Convert points (n, free) to an array (n,) for each parameter."""
        values = {name: np.full(len(points), value) for name, value in self.fixed.items()}
        for (name, kind), column in zip(self.free.items(), points.T, strict=True):
            values[name] = self.unit * np.exp(column) if kind == "variance" else np.tanh(column / 2)
        return {name: values[name] for name in self.kinds}

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        """Convert one point to its parameters."""
        return {name: float(value[0]) for name, value in self.values(point[None]).items()}

    def dynamics(self, points: np.ndarray) -> Dynamics:
        """Build the model's matrices for one point, or for points (n, free)."""
        return Dynamics.of(self.model, self.values(np.atleast_2d(points)))


@cache
def _list_limits(kinds: tuple[str, ...], restart: bool) -> np.ndarray:
    """List the lowest and the highest coordinate of each parameter, as (2, free)."""
    return np.reshape([(_RESTART if restart else _BOUNDS)[kind] for kind in kinds], (-1, 2)).T


@cache
def _list_moves(size: int, turn: int) -> np.ndarray:
    """List a move for each lane: staying, each axis both ways, diagonals, and other lengths.

    Where `size` axes are too many for the lanes, each `turn` takes other axes and diagonals.
    """
    axes = np.roll(np.eye(size), _AXES_A_TURN * turn, axis=0)[:_AXES_A_TURN]
    # The bits of a counter give the corners of a cube.
    signs = 1 - 2 * (np.arange(2 * LANES)[:, None] * (2 * turn + 1) >> np.arange(size) % 4 & 1)
    longer = np.vstack([2 * axes, -2 * axes, axes / 2, -axes / 2])
    moves = [np.zeros((1, size)), axes, -axes, signs[: 2**size], longer, signs]
    return np.vstack(moves)[:LANES]


@cache
def _list_half_moves(size: int) -> tuple[np.ndarray, np.ndarray]:
    """List the moves by half strides, shortest first, and what interpolates the loss there.

    The second is a matrix (half move, lane), of a cubic spline through the lanes' own moves.
    """
    moves, first = np.unique(_list_moves(size, 0), axis=0, return_index=True)
    halves = np.array(list(product((0, -0.5, 0.5, -1, 1), repeat=size)))
    halves = halves[np.argsort(np.abs(halves).sum(axis=1), kind="stable")]
    return halves, RBFInterpolator(moves, np.eye(LANES)[first], kernel="cubic", degree=2)(halves)


def search(
    loss: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    strides: Sequence[float],
    clip: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """Minimise `loss`, which takes points (lane, free), by a pattern search with these strides.

    It ends with half the last stride. A turn costs as much as the rest of a small scale, so that
    one is read off the turn before it, where it can be.

    Points stay on a lattice, and the first within `tolerance` of the best wins, so that rounding
    in the loss does not move the result.
    """
    size = len(start)
    if not size:
        return start

    def choose(losses: np.ndarray) -> int:
        return int(np.argmax(losses <= losses.min() + tolerance))

    is_interpolated = size <= _INTERPOLATED_AXES
    point = start
    for turn, stride in enumerate(strides if is_interpolated else [*strides, strides[-1] / 2]):
        centre, moves = point, _list_moves(size, 0 if is_interpolated else turn)
        points = clip(centre + stride * moves)
        losses = np.fmin(loss(points), np.inf)  # NaN loses.
        best = choose(losses)
        point = points[best]
    if not is_interpolated or np.isinf(losses).any():
        return point
    halves, interpolate = _list_half_moves(size)
    is_near = np.abs(halves - moves[best]).max(axis=1) <= 0.5
    if not is_near.any():  # The best was one of the longer moves.
        return point
    nearby = clip(centre + stride * halves[is_near])
    return nearby[choose(interpolate[is_near] @ losses)]


def most_likely(
    series: np.ndarray, gaps: np.ndarray, space: ParameterSpace, dispersion: float
) -> np.ndarray:
    """Find the point that makes the local means of eq. 5 most likely, from sums (n, knot, 2)."""
    # State variances are ratios to the dispersion, so the sums are put on that scale.
    shared = np.ascontiguousarray((series / [np.sqrt(dispersion), 1.0])[..., None], np.float32)
    return search(
        lambda points: space.dynamics(points).misfit(shared, gaps),
        space.start(-2.0),
        LIKELIHOOD_STRIDES,
        space.clipped,
        tolerance=0.01,
    )
