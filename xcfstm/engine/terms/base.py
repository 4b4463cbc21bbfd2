"""What every kind of term can do: be evaluated, be replayed, and describe itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import reduce
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from xcfstm.engine.compute.hashing import derive_key
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.links import Links


class Role(IntEnum):
    """The parts of a prediction, in the order in which they are summed."""

    TIME = 0
    FIXED = 1  # The offset and the covariates' effects.
    FIELD = 2
    BOOSTED = 3
    SITE = 4


class Slope(NamedTuple):
    """A term's part in the slope of one column of the design, in the user's units."""

    mean: Any
    variance: Any = 0.0


@dataclass(frozen=True)
class TermValues:
    """One term, or a sum of some, at rows or cells and on the user's link scale."""

    mean: Any = 0.0
    added_variance: Any = 0.0  # What an empty step adds.
    slope_variance: Any = 0.0  # Its part in the x'Σx of eq. 14.
    unexplained: Any = None  # The share of its prior variance that the data leave, if a field,
    lasting: Any = 0.0  # and the part of that which is the same at every step.
    slopes: Mapping[int, Sequence[Slope]] = field(default_factory=dict)  # Parts, by column.
    level_variance: Any = 0.0  # Of the groups' effects. No other term makes up for it.
    new_level_variance: Any = 0.0  # What a level that the fit never saw adds to an observation.

    def __add__(self, other: TermValues) -> TermValues:
        slopes = {
            column: [*self.slopes.get(column, ()), *other.slopes.get(column, ())]
            for column in {*self.slopes, *other.slopes}
        }
        return TermValues(
            mean=self.mean + other.mean,
            added_variance=self.added_variance + other.added_variance,
            slope_variance=self.slope_variance + other.slope_variance,
            slopes=slopes,
            level_variance=self.level_variance + other.level_variance,
            new_level_variance=self.new_level_variance + other.new_level_variance,
        )


class Summands:
    """Evaluates terms in turn, and sums them by role. A role without any so far is zero."""

    def __init__(self, terms: Sequence[Term], targets: TargetSet) -> None:
        self.terms = terms
        self._by_role: dict[Role, TermValues] = {}
        for term in terms:
            values, earlier = term.evaluate(targets, self), self._by_role.get(term.role)
            self._by_role[term.role] = values if earlier is None else earlier + values

    def __getitem__(self, role: Role) -> TermValues:
        return self._by_role.get(role, TermValues())

    @property
    def eta(self) -> np.ndarray:
        """The linear predictor."""
        return reduce(np.add, (values.mean for values in self._by_role.values()))


class Stream(IntEnum):
    """The independent sources of chance in one group of draws."""

    FIELD = 0
    ROW_NOISE = 1
    SERIES = 2
    FIELD_CHANGE = 3
    SERIES_CHANGE = 4
    NEW_NOISE = 5
    TREE_ERROR = 6
    SHRINKAGE = 7
    BENDS = 12
    LEVELS = 8


class Frame(NamedTuple):
    """What a replay must know of the fit's geometry and units."""

    sites: np.ndarray  # (site, 2) By rank.
    basis: np.ndarray  # The user's design times this is the engine's.
    dispersion: float  # The unit of the variances in a smoother's dynamics.
    links: dict[float, Links]  # By turn, those that the first replay left for the others.


class Simulation(NamedTuple):
    """Where a term makes up its true values, for `LANES` simulations."""

    key: np.ndarray
    number: int  # The term's place in the model.
    steps: np.ndarray  # The occupied ones.
    dispersion: float  # The unit of the variances in a smoother's dynamics.
    rows: SlotRows
    trends: np.ndarray  # (row,) The part of the fitted field that is a straight line in time.
    response: np.ndarray  # (row, lane) The working response, to which it adds them.

    def key_of(self, stream: Stream, *labels: Any) -> np.ndarray:
        return derive_key(self.key, stream, *labels)


# What a term keeps of `LANES` simulations. Each array ends in an axis of lanes.
LaneStates = dict[Any, np.ndarray]


class Term(ABC):
    """One summand of the linear predictor (eq. 2), as it was fitted.

    Attributes
    ----------
    role : Role
    turns : sequence
        When each of its parts was fitted, as `Predictors.turn` counts. Parts of different terms
        take turns, as the scales of the field and of a slope do.
    needs_exact_digits : bool
        Whether its value may jump with the last digit of an earlier term.
    """

    role: ClassVar[Role]
    turns: Sequence[float]
    needs_exact_digits = False

    @abstractmethod
    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        """Give its mean and what its variance needs, at rows or at a map's cells."""

    def compute_variance(self, design: np.ndarray) -> Any:
        """Give the part of its x'Σx that is the same at every step, for a design (..., column)."""
        return 0.0

    def simulate(self, simulation: Simulation) -> LaneStates:
        """Make up true values for it, unless the field's prior stands for them."""
        return {}

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        """Fit one part again, with all that was tuned held, and put the result in `states`."""
        return predictors

    @abstractmethod
    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        """Add its truth less its replay to the errors (slot, lane) of each group of draws."""

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        """Give its phrases for the summary, by heading. `names` are the design's columns."""
        return {}


Kind = TypeVar("Kind", bound=Term)


def select_terms(terms: Sequence[Term], kind: type[Kind]) -> list[Kind]:
    return [term for term in terms if isinstance(term, kind)]


def find_term(terms: Sequence[Term], kind: type[Kind]) -> Kind:
    """Return the term of a kind of which there is just one."""
    (term,) = select_terms(terms, kind)
    return term
