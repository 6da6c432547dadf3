"""The weights of a panel's rows: one model of the treatment and one of follow-up, each fitted to all periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Draws
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.people import People
from cvxsens.data.terms import Terms
from cvxsens.errors import CvxsensError, DataError
from cvxsens.nuisance.follow_up import FollowUp
from cvxsens.nuisance.given import Given, chances_of_own_level
from cvxsens.nuisance.propensity import SMALLEST_SCORE
from cvxsens.nuisance.weighting import Weighting, weight_model


@dataclass(frozen=True, eq=False)
class PeriodFit:
    """By resample and row: the chance of the treatment that the row had, and that of staying after it."""

    of_treatment: Floats
    of_staying: Floats
    """It is 1 where the person could not be lost."""
    scores: Floats
    """In the first resample, by level and row, the chance of each treatment."""
    failures: dict[int, CvxsensError]


class PeriodModels:
    def __init__(self, people: People, weighting: Weighting) -> None:
        rows = people.rows
        self.rows = rows
        self.has_follow_up = people.has_follow_up
        self.is_modelled = ~_is_settled(rows, weighting)
        """The rows whose treatment is not settled by their history."""
        self.modelled_rows = rows.part(self.is_modelled)
        # No arm is named, since a level that is certain in some rows is no fault here.
        self._of_treatment = weight_model(weighting, self.modelled_rows, ())
        self.rows_at_risk = rows.part(rows.could_be_lost)
        self.of_follow_up: FollowUp | None = None
        if rows.is_lost.any():
            design = rows.design(follow_up_terms(rows)).of_rows(np.flatnonzero(rows.could_be_lost))
            is_lost = rows.is_lost[rows.could_be_lost]
            groups = _intercepts_of_follow_up(self.rows_at_risk)
            self.of_follow_up = FollowUp(self.rows_at_risk, design, is_lost, times=None, groups=groups)

    def fit(self, draws_of_people: Draws) -> PeriodFit:
        rows = self.rows
        modelled = self.modelled_rows
        nominal = self._of_treatment(draws_of_people.of(modelled))
        assert nominal.find_scores is not None
        modelled_scores = nominal.find_scores()
        of_treatment = np.ones((len(draws_of_people), rows.n))
        of_treatment[:, self.is_modelled] = modelled_scores[:, modelled.codes, np.arange(modelled.n)]
        scores = (rows.codes == np.arange(len(rows.levels))[:, None]).astype(float)
        scores[:, self.is_modelled] = modelled_scores[0]

        failures = self._of_impossible_treatments(of_treatment, draws_of_people) | nominal.failures
        of_staying = np.broadcast_to(1.0, of_treatment.shape)
        if self.of_follow_up is not None:
            chances, failed = self.of_follow_up.chances(draws_of_people.of(self.rows_at_risk))
            of_staying = of_staying.copy()
            of_staying[:, rows.could_be_lost] = chances
            failures = failed | failures
        return PeriodFit(np.maximum(of_treatment, SMALLEST_SCORE), of_staying, scores, failures)

    def _of_impossible_treatments(self, of_treatment: Floats, draws_of_people: Draws) -> dict[int, CvxsensError]:
        is_impossible = of_treatment < SMALLEST_SCORE
        failures: dict[int, CvxsensError] = {}
        for b in np.flatnonzero(is_impossible.any(axis=1)).tolist():
            is_drawn = draws_of_people.counts[b, self.rows.person] > 0
            is_weighted = is_impossible[b] & is_drawn & self.rows.has_followed.any(axis=0)
            if is_weighted.any():
                people = self.rows.table.describe_people(is_weighted)
                failures[b] = DataError(
                    f"For {people}, the treatment that they had has a propensity of 0, so their weights would be "
                    "infinite. Use a smoother model of the treatment, or clip its scores."
                )
        return failures


def follow_up_terms(rows: PanelRows) -> Terms:
    return rows.roles.censoring or Terms.of([])


def _intercepts_of_follow_up(at_risk: PanelRows) -> Ints:
    """Each treatment has one, and another in a period that the horizon cuts off, with less time for losses."""
    if at_risk.horizon is None:
        return at_risk.codes
    is_cut_off = np.isin(at_risk.period, at_risk.period[at_risk.outcome >= at_risk.horizon])
    return np.where(is_cut_off, len(at_risk.levels) + at_risk.codes, at_risk.codes)


def _is_settled(rows: PanelRows, weighting: Weighting) -> Bools:
    """The rows after a level that no one ever leaves, if the covariates single those rows out.

    A regression would tend to the probability 1 there, and to its fit to the other rows elsewhere. Given
    propensities say for themselves which rows are settled.
    """
    if isinstance(weighting, Given):
        return chances_of_own_level(weighting.propensity, rows) == 1
    is_settled = np.zeros(rows.n, bool)
    for code in range(len(rows.levels)):
        is_after = rows.previous_codes == code
        if is_after.any() and np.all(rows.codes[is_after] == code) and is_spanned(is_after, rows.covariates.basis):
            is_settled |= is_after
    return is_settled


def is_spanned(indicator: Bools, basis: Floats) -> bool:
    """Whether it is a linear function of a design's terms."""
    projection = basis @ (indicator @ basis) / len(basis)
    return bool(np.abs(projection - indicator).max() < 1e-6)
