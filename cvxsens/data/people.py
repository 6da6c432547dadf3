"""The people of a panel, each as one observation."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable

import numpy as np

from cvxsens.arrays import Bools
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError


class People(Sample):
    """Each has the columns of their first row, and the outcome of their last. Its ``levels`` are the strategies.

    A person may follow several strategies or none, so `is_in_arm` tells who is in an arm, and `codes` does not.
    """

    def __init__(self, rows: PanelRows, has_follow_up: bool) -> None:
        """Up to an early horizon no one may be lost, in a study that ``has_follow_up`` all the same."""
        self.rows = rows
        self._has_follow_up = has_follow_up
        self.roles = rows.roles
        self.outcome_columns = rows.outcome_columns
        self.event_columns = rows.event_columns
        self.after_treatment = rows.after_treatment
        self.n_incomplete = rows.n_incomplete
        self.n_weightless = rows.n_weightless
        self.scheme = rows.scheme_of_people
        self.clusters = self.scheme.clusters
        self.strata = self.scheme.strata

        self.first_rows = rows.by_period[0]
        self.n = len(self.first_rows)
        self.table = copy.copy(rows.table.where(rows.period == 0))
        self.table.index = rows.table.people[rows.table.person[self.first_rows]]
        self.sample_weights = rows.sample_weights[self.first_rows]
        self.covariates = rows.covariates.of_rows(self.first_rows)
        self.expressions = {}
        self._designs = {}

        self.levels = rows.strategies
        self.treated = rows.treated if rows.strategies == rows.levels else None
        self.codes = np.zeros(self.n, int)

        self.last_rows = np.flatnonzero(rows.is_last)
        self.is_complete = ~rows.is_lost[self.last_rows]
        self.responded = self.is_complete | (rows.horizon is not None)
        self.outcome = np.where(self.responded, rows.outcome[self.last_rows], np.nan)
        self.events = rows.events[self.last_rows]
        self.code_of_event_word = rows.code_of_event_word
        if rows.horizon is not None:
            self.time_errors = rows.time_errors[self.last_rows]

    @property
    def has_follow_up(self) -> bool:
        return self._has_follow_up

    def is_in_arm(self, code: int) -> Bools:
        return self.rows.has_followed[code, self.last_rows]

    def refuse_periods(self, columns: Iterable[Hashable], subject: str) -> None:
        assert self.roles.panel is not None
        for name in columns:
            if name == self.roles.panel[1] or self.rows.table.is_lag(name):
                raise DataError(
                    f"{subject} is about whole people, so it reads their first rows, where {name!r} is the same for "
                    "everyone. Use what is known at the start. To analyse fewer periods, drop the later rows.",
                    columns=[name],
                )

    def up_to(self, horizon: float) -> People:
        """The same people, as far as they are known by an earlier horizon."""
        return People(self.rows.before(horizon), self.has_follow_up)
