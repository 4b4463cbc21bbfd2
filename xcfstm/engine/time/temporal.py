"""Temporal models: how the state at one centre moves from step to step (eq. 6)."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_lyapunov, toeplitz

from xcfstm._errors import InputError
from xcfstm._messages import spell

_HIGHEST_ORDER = 64  # The work at each step grows with the cube of the order.


@dataclass(frozen=True)
class StateSpace:
    """A linear Gaussian model: ``state[t] = transition @ state[t - 1] + shock``.

    Parameters
    ----------
    transition : array_like, shape (d, d)
    noise : array_like, shape (d, d)
        Covariance of the shock.
    observation : array_like, shape (d,), optional
        The process is ``observation @ state``. The default is the first state.
    initial : array_like, shape (d, d), optional
        Covariance of the state at the first step. The default is the stationary one, so a
        model that is not stationary must give it.
    """

    transition: ArrayLike
    noise: ArrayLike
    observation: ArrayLike | None = None
    initial: ArrayLike | None = None


class TemporalModel(ABC):
    """Base class of temporal models. Subclass it to write your own.

    Attributes
    ----------
    parameters : mapping of str to str
        The kind of each parameter that the fit should tune: ``"variance"`` (above zero, in
        squared units of the link scale) or ``"correlation"`` (between -1 and 1).

    Examples
    --------
    >>> class MovingAverage(xcfstm.TemporalModel):
    ...     parameters = {"variance": "variance", "theta": "correlation"}
    ...
    ...     def state_space(self, variance, theta):
    ...         return xcfstm.StateSpace(
    ...             transition=[[0, 0], [1, 0]],
    ...             noise=[[variance, 0], [0, 0]],
    ...             observation=[1, theta],
    ...         )
    """

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, str]: ...

    @abstractmethod
    def state_space(self, **values: float) -> StateSpace:
        """Build the model for one value of each parameter.

        Parameters
        ----------
        **values : float
            By the names in `parameters`.

        Returns
        -------
        StateSpace
        """

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def _is_built_in(self) -> bool:
        """Whether this is one of our own models. A user's subclass of one is not."""
        return type(self) in _BUILT_IN

    def _stack_matrices(self, values: Mapping[str, np.ndarray], n: int) -> list[np.ndarray]:
        """Stack the transition, noise, observation and initial matrices for n sets of values."""
        sets = ({name: float(value[i]) for name, value in values.items()} for i in range(n))
        matrices = [self._check_matrices(self.state_space(**each)) for each in sets]
        return [np.stack(part) for part in zip(*matrices, strict=True)]

    def _check_matrices(self, space: StateSpace) -> tuple[np.ndarray, ...]:
        """Return a state space's four arrays, with its defaults filled in, if they are sound."""
        transition = np.atleast_2d(np.asarray(space.transition, float))
        noise = np.atleast_2d(np.asarray(space.noise, float))
        size = len(transition)
        observation = np.eye(size)[0] if space.observation is None else space.observation
        observation_matrix = np.atleast_1d(np.asarray(observation, float))
        initial = noise if space.initial is None else np.atleast_2d(space.initial).astype(float)
        parts = transition, noise, observation_matrix, initial
        shapes = [part.shape for part in parts]
        square = (size, size)
        is_finite = all(np.isfinite(part).all() for part in parts)
        if shapes != [square, square, (size,), square] or not is_finite:
            raise InputError(
                f"{self}.state_space gave arrays of shapes {shapes}.",
                "Give finite transition and noise (d, d), observation (d,) and initial (d, d).",
            )
        if not (_is_covariance(noise) and _is_covariance(initial)):
            raise InputError(
                f"{self}.state_space gave a noise or initial that is no covariance matrix.",
                "Make them symmetric, with no negative eigenvalue.",
            )
        growth = np.abs(np.linalg.eigvals(transition)).max()
        if growth > 1 + 1e-4:
            raise InputError(
                f"The state of {self} grows {growth:.4g} times a step, without bound.",
                "Keep the eigenvalues of the transition within the unit circle for all parameters.",
            )
        if space.initial is None:
            if growth >= 1 - 1e-12:
                raise InputError(f"{self} is not stationary, so its StateSpace needs `initial`.")
            initial = solve_discrete_lyapunov(transition, noise)
        if observation_matrix @ initial @ observation_matrix <= 0:
            raise InputError(f"{self} has no variance at the first step.", "Check `initial`.")
        return transition, noise, observation_matrix, initial


def _is_covariance(matrix: np.ndarray) -> bool:
    rounding = 1e-8 * np.abs(matrix).max()
    symmetric = np.abs(matrix - matrix.T).max() <= rounding
    return bool(symmetric and np.linalg.eigvalsh(matrix)[0] >= -rounding)


@dataclass(frozen=True)
class Autoregressive(TemporalModel):
    """An autoregression, also written ``temporal="ar1"``, ``"ar2"`` and so on.

    Its parameters are the stationary ``variance``, the correlation ``rho`` between consecutive
    steps, and the partial autocorrelations ``partial_2``, ``partial_3`` and so on.

    Parameters
    ----------
    order : int, default 1
        At most 64.
    """

    order: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.order, Integral) or not 1 <= int(self.order) <= _HIGHEST_ORDER:
            raise InputError(
                f"The order must be a whole number from 1, and at most {_HIGHEST_ORDER}, not "
                f"{self.order!r}.",
                "For a long cycle, use xcfstm.Seasonal(period).",
            )

    def __str__(self) -> str:
        return f"AR({self.order})"

    @property
    def parameters(self) -> dict[str, str]:
        partials = {f"partial_{lag}": "correlation" for lag in range(2, self.order + 1)}
        return {"variance": "variance", "rho": "correlation", **partials}

    def state_space(self, **values: float) -> StateSpace:
        # The Durbin-Levinson recursion turns partial autocorrelations into lag weights.
        weights = np.empty(0)
        shock = 1.0
        correlation = [1.0]
        for name in list(self.parameters)[1:]:
            partial = values[name]
            correlation.append(partial * shock + float(weights @ correlation[:0:-1]))
            weights = np.append(weights - partial * weights[::-1], partial)
            shock *= 1 - partial**2
        transition = np.eye(self.order, k=-1)
        transition[0] = weights
        noise = np.zeros((self.order, self.order))
        noise[0, 0] = shock * values["variance"]
        initial = values["variance"] * toeplitz(correlation[: self.order])
        return StateSpace(transition, noise, initial=initial)

    def _stack_matrices(self, values: Mapping[str, np.ndarray], n: int) -> list[np.ndarray]:
        if self.order > 1 or not self._is_built_in:
            return super()._stack_matrices(values, n)
        # The default is tuned at every scale, so it skips the loop over candidates.
        rho = values["rho"].reshape(n, 1, 1)
        variance = values["variance"].reshape(n, 1, 1)
        return [rho, variance * (1 - rho**2), np.ones((n, 1)), variance]


@dataclass(frozen=True)
class RandomWalk(TemporalModel):
    """Each step adds a shock of the given variance to the last."""

    def __str__(self) -> str:
        return "random walk"

    @property
    def parameters(self) -> dict[str, str]:
        return {"variance": "variance"}

    def state_space(self, **values: float) -> StateSpace:
        # The walk starts as widely spread as it would be after ten steps.
        return StateSpace(1.0, values["variance"], initial=10 * values["variance"])


@dataclass(frozen=True)
class Independent(TemporalModel):
    """No step says anything about another."""

    def __str__(self) -> str:
        return "independent steps"

    @property
    def parameters(self) -> dict[str, str]:
        return {"variance": "variance"}

    def state_space(self, **values: float) -> StateSpace:
        return StateSpace(0.0, values["variance"], initial=values["variance"])


@dataclass(frozen=True)
class Seasonal(TemporalModel):
    """AR(1) plus a cycle whose shape drifts slowly, also written ``temporal="seasonal"``.

    Its parameters are the AR(1) part's ``variance`` and ``rho``, and ``seasonal_variance``.

    Parameters
    ----------
    period : float, optional
        Length of the cycle in steps, such as 12 for months. By default it comes from the
        calendar or, for numeric time, from the data.
    harmonics : int, default 3
        Number of sine waves that shape the cycle.
    """

    period: float | None = None
    harmonics: int = 3

    def __post_init__(self) -> None:
        period = self.period
        if period is not None and not (isinstance(period, Real) and 2 <= float(period) < np.inf):
            raise InputError(f"The period must be a number of steps from 2, not {period!r}.")
        if not isinstance(self.harmonics, Integral) or self.harmonics < 1:
            raise InputError(f"harmonics must be a whole number from 1, not {self.harmonics!r}.")

    def __str__(self) -> str:
        return "AR(1) with a season" + (f" of {self.period:g} steps" if self.period else "")

    @property
    def parameters(self) -> dict[str, str]:
        return {"variance": "variance", "rho": "correlation", "seasonal_variance": "variance"}

    def state_space(self, **values: float) -> StateSpace:
        if self.period is None:
            raise InputError("A Seasonal model needs its period to build a state space.")
        waves = np.arange(1, min(self.harmonics, int(self.period / 2)) + 1)
        damping = 0.99 ** (1 / self.period)  # One cycle correlates 0.99 with the next.
        turns = [
            damping * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            for angle in 2 * np.pi * waves / self.period
        ]
        shares = waves**-2.0 / np.sum(waves**-2.0)
        spread = np.append(values["variance"], np.repeat(values["seasonal_variance"] * shares, 2))
        kept = np.append(values["rho"], np.full(2 * len(waves), damping))
        return StateSpace(
            transition=block_diag(values["rho"], *turns),
            noise=np.diag(spread * (1 - kept**2)),
            observation=[1.0] + [1.0, 0.0] * len(waves),
            initial=np.diag(spread),
        )


_BUILT_IN = (Autoregressive, RandomWalk, Independent, Seasonal)


def temporal_model(temporal: str | TemporalModel) -> TemporalModel | None:
    """Return the model that a `temporal=` argument means, or None for "auto"."""
    if isinstance(temporal, TemporalModel):
        kinds = temporal.parameters
        if "level_variance" in kinds or set(kinds.values()) - {"variance", "correlation"}:
            raise InputError(
                f"{temporal}.parameters is {dict(kinds)!r}.",
                "Map each name to 'variance' or 'correlation', and leave the name "
                "'level_variance' to the fit.",
            )
        return temporal
    named = {
        "auto": None,
        "random_walk": RandomWalk(),
        "independent": Independent(),
        "seasonal": Seasonal(),
    }
    if isinstance(temporal, str):
        if temporal in named:
            return named[temporal]
        if re.fullmatch(r"ar\d+", temporal):
            return Autoregressive(int(temporal.removeprefix("ar")))
    raise InputError(
        spell("{temporal} is unknown.", temporal=temporal),
        f"Use 'ar1', 'ar2' and so on, one of {list(named)}, or an instance of "
        "xcfstm.TemporalModel.",
    )
