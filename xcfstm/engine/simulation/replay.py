"""Repeats a fit on other responses, with all that was tuned held as it was.

The fit is then linear in the working response. It runs on the fit's own passes, with a response
in the place of each fold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.runner import Runner, SizedForCluster, fetch
from xcfstm.engine.compute.runs import Runs
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.families.distributions import Gaussian
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training, TrainingRows
from xcfstm.engine.rows.chunks import Chunk, match_sites
from xcfstm.engine.rows.holdout import Holdout
from xcfstm.engine.rows.least_squares import weighted_products
from xcfstm.engine.rows.penalty import Penalty
from xcfstm.engine.rows.predictors import Predictors, Problem
from xcfstm.engine.rows.site_levels import SiteGroups
from xcfstm.engine.terms.base import Frame, LaneStates, Term
from xcfstm.engine.terms.smooth import Smooth


@dataclass(frozen=True)
class WorkingRows(SizedForCluster):
    """A fit's rows, as the weighted least squares of its last step saw them.

    The arrays are by row, in order of site and then step.
    """

    rows: SlotRows
    predictor: np.ndarray
    residual: np.ndarray  # The working one,
    weight: np.ndarray  # its weight,
    prior_weight: np.ndarray  # and the user's.
    slot: np.ndarray  # Among those of all the problem's chunks, end to end.
    frame: Frame
    problem: Problem
    information: np.ndarray  # (1, column, column) X'WX.

    @classmethod
    def of(cls, fitted: Fitted, training: Training) -> WorkingRows:
        parts, edges = fetch(training.rows), fitted.field.edges
        working = [fitted.family.working(part.response, part.predictor) for part in parts]
        chunks = [
            _rebuild_chunk(part, weight, training.sites, edges[number : number + 2])
            for number, (part, (_, weight)) in enumerate(zip(parts, working, strict=True))
        ]
        runner = Runner()  # A replay is itself a task.
        problem = Problem(
            runner=runner,
            chunks=chunks,
            same_sites_as=match_sites(chunks, runner),
            edges=edges,
            steps=fitted.steps,
            family=Gaussian("identity"),
            damped=False,
            ridge=training.ridge,
            level=training.level,
            penalty=Penalty.of(fitted.select(Smooth), training.basis),
            groups=SiteGroups.of(chunks, runner, len(training.sites)),
        )
        site = np.concatenate([chunk.runs.spread(chunk.site) for chunk in chunks])
        real = np.flatnonzero(np.concatenate([part.weight for part in parts]) > 0)
        slot = real[np.argsort(site[real], kind="stable")]

        def join(by_chunk: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(by_chunk, axis=-1).take(slot, axis=-1)

        occupied = join([chunk.step + chunk.first for chunk in chunks])
        ranks = np.arange(len(training.sites))
        slots = Slots.of_rows(training.sites, ranks, site[slot], fitted.steps[occupied])
        design = join([part.design for part in parts])
        design = design.T @ np.linalg.inv(training.basis)
        if parts[0].levels is not None:
            design = np.column_stack([design, join([part.levels for part in parts]).T])
        return cls(
            rows=SlotRows(slots, occupied, design, training.basis),
            predictor=join([part.predictor for part in parts]),
            residual=join([score.astype(float) / weight for score, weight in working]),
            weight=join([chunk.weight[0] for chunk in chunks]),
            prior_weight=join([part.weight for part in parts]),
            slot=slot,
            frame=Frame(training.sites, training.basis, training.dispersion, links={}),
            problem=problem,
            information=np.sum(problem.collect(_sum_information), axis=0),
        )

    def replay(
        self, terms: Sequence[Term], response: np.ndarray, states: Sequence[LaneStates]
    ) -> Predictors:
        """Fit the terms to some working responses (row, lane), and fill in each term's `states`.

        The chunks' own response is zero, so the predictors that it returns are minus the residuals.
        """
        problem = self.problem
        ends = np.cumsum([len(chunk.step) for chunk in problem.chunks])
        start = np.zeros((response.shape[1], ends[-1]), np.float32)
        start[:, self.slot] = -response.T
        eta = [np.ascontiguousarray(part) for part in np.split(start, ends[:-1], axis=1)]
        beta = np.zeros((len(start), len(self.rows.basis)))
        # As in the fit, the plain GLM alone is free to set the level.
        predictors = Predictors(problem, eta, beta, self.information).refit_freely(eta)
        turns = [
            (turn, number, part)
            for number, term in enumerate(terms)
            for part, turn in enumerate(term.turns)
        ]
        for _, number, part in sorted(turns):
            predictors = terms[number].replay(predictors, part, states[number], self.frame)
        return predictors


def _rebuild_chunk(
    rows: TrainingRows, working_weight: np.ndarray, sites: np.ndarray, edges: np.ndarray
) -> Chunk:
    first, end = edges.tolist()
    site, location = np.unique(rows.run_site, return_inverse=True)
    knot = (rows.run_step - first).astype(np.int32)
    runs = Runs(rows.run_start.astype(np.int64), location.astype(np.int32), knot)
    zeros = np.zeros_like(rows.response)
    return Chunk(
        first=first,
        n_steps=end - first,
        site=site.astype(np.int32),
        xy=sites[site],
        runs=runs,
        step=runs.by_slot()[1],
        position=zeros,
        observed=zeros,
        response=zeros,
        start=zeros,
        design=rows.design,
        weight=(working_weight * rows.weight)[None],
        held=Holdout.empty(),
        hidden=Holdout.empty(),
        levels=rows.levels,
    )


def _sum_information(chunk: Chunk) -> np.ndarray:
    return weighted_products(chunk.design, chunk.design, chunk.weight, symmetric=True)
