"""The rows of a panel that a study analyses. A row is what formulas, queries and rules read in one period."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, positions_by_code
from cvxsens.data.design import Formula
from cvxsens.data.long_table import IF_WIDE, LongTable
from cvxsens.data.sample import BoundRoles, Roles, Sample, describe_gaps, read_sample_weights
from cvxsens.data.schemes import RowsOfPeople, identifiers, scheme_for
from cvxsens.data.table import Gaps, in_any, merged, numbers_of
from cvxsens.data.times import tied_horizon
from cvxsens.errors import DataError, argument, warn


class PanelRows(Sample):
    """Its observations are rows, in order of person and period. Its counts of what was dropped are of people."""

    table: LongTable
    person: Ints
    """For each row, its person's position among those analysed."""
    strategies: tuple[Hashable, ...] = ()
    treatments: Ints
    """By strategy and row, the code of the treatment that the strategy gives."""

    def __init__(self, data: object, roles: Roles, drop_missing: bool, horizon: float | None) -> None:
        """With an event, the rows that start at or after the ``horizon`` are left out."""
        assert roles.panel is not None
        self.roles = roles
        self.horizon = horizon
        whole = LongTable(data, *roles.panel)
        if roles.treatment not in whole:
            raise DataError(str(whole.no_column(roles.treatment)) + IF_WIDE, argument="treatment")
        # What describes a person is read from their first row alone.
        of_rows = replace(roles, sample_weights=None, cluster=None, strata=None, if_present=(), selection=None)
        bound = BoundRoles.of(of_rows, whole)
        self._keep_roles_apart(bound)

        in_time = whole if horizon is None else whole.where(~(_starts(bound, whole) >= horizon))
        gaps = self._choose_people(in_time, bound, drop_missing)
        self._find_respondents(bound)
        self._read_arms(incomplete_columns=list(gaps))
        self._read_outcome(bound.outcome, bound.event)
        if bound.event is not None:
            self._require_times_in_order()
        self.covariates = bound.covariates.design(self.table, self.sample_weights)
        self.expressions = {
            terms: (factor.columns, factor.value(self.table)) for terms, factor in bound.expressions.items()
        }

        first_rows = self.table.where(self.table.period == 0)
        self.scheme_of_people = scheme_for(first_rows, whole.where(whole.period == 0), roles.cluster, roles.strata)
        self._set_scheme()
        self._designs = {}

    def _choose_people(self, table: LongTable, bound: BoundRoles, drop_missing: bool) -> Gaps:
        """Keep those who have every value that is needed, and some sample weight."""
        gaps = merged([bound.gaps_in_the_rest(table), self._gaps_in_first_rows(table)])
        if bound.event is not None:
            gaps = merged([bound.gaps_in_outcome(table), gaps])
        is_incomplete = in_any(gaps, len(table))
        is_dropped = np.isin(table.person, table.person[is_incomplete])
        if gaps and (is_dropped.all() or not drop_missing):
            remedy = "Carry earlier values forward, or count a person as lost by dropping their rows from there on"
            if not is_dropped.all():
                remedy += ", or pass " + argument("missing", "drop") + " to leave those people out"
            fault = f"The rows of {table.describe_people(is_incomplete)} have missing values: {describe_gaps(gaps)}. "
            raise DataError(fault + remedy + ".", argument="missing", columns=gaps)
        _warn_of_late_gaps(table, is_incomplete)
        complete = table.where(~is_dropped)
        self._require_one_value_each(complete)

        is_first = complete.period == 0
        weights_of_people = read_sample_weights(complete.where(is_first), self.roles.sample_weights)
        weights = weights_of_people[np.cumsum(is_first) - 1]
        self.table = complete.where(weights > 0)
        self.sample_weights = weights[weights > 0]
        self.n = len(self.table)
        self.person = np.cumsum(self.table.period == 0) - 1
        self.n_incomplete = len(table.people) - len(weights_of_people)
        self.n_weightless = int(np.sum(weights_of_people == 0))
        return gaps

    def _gaps_in_first_rows(self, table: LongTable) -> Gaps:
        roles = self.roles
        names = [name for name in (roles.sample_weights, roles.cluster, roles.strata) if name is not None]
        gaps = [table.missing([*names, *(name for name in roles.if_present if name in table)])]
        if roles.selection is not None:
            gaps.append(Formula(roles.selection, table).gaps(table))
        in_first_rows = {name: is_missing & (table.period == 0) for name, is_missing in merged(gaps).items()}
        return {name: is_missing for name, is_missing in in_first_rows.items() if is_missing.any()}

    def _require_one_value_each(self, table: LongTable) -> None:
        for role in ("sample_weights", "cluster", "strata"):
            name = getattr(self.roles, role)
            if name is None:
                continue
            known = table.where(~in_any(table.missing([name]), len(table)))
            codes, _ = identifiers(known, name, "column")
            changes = (np.diff(codes, prepend=0) != 0) & (known.period > 0)
            if changes.any():
                raise DataError(
                    argument(role, name) + f" changes from row to row for {known.describe_people(changes)}. It "
                    "describes a whole person, so give each the value of their first row.",
                    argument=role,
                    columns=[name],
                )

    def _require_times_in_order(self) -> None:
        is_later_row = self.table.period > 0
        follows_event = is_later_row & (np.roll(self.events, 1) != 0)
        if follows_event.any():
            raise DataError(
                f"There are rows after the event for {self.table.describe_people(follows_event)}. The event is 1 only "
                "in the row in which it happens. Drop each person's later rows.",
                argument="event",
            )
        is_out_of_order = is_later_row & (self.outcome <= np.roll(self.outcome, 1))
        if is_out_of_order.any():
            raise DataError(
                f"The time {self.roles.outcome!r} does not rise from row to row for "
                f"{self.table.describe_people(is_out_of_order)}. In a panel it is the time at which each row ends, as "
                "in a table of start and stop times, and not the person's whole follow-up.",
                argument="outcome",
            )

    def _set_scheme(self) -> None:
        self.scheme = RowsOfPeople(self.scheme_of_people, self.person)
        self.clusters = self.scheme.clusters
        self.strata = None

    def with_strategies(self, names: tuple[Hashable, ...], treatments: Ints) -> PanelRows:
        other = self.part(np.ones(self.n, bool))
        other.strategies = names
        other.treatments = treatments
        return other

    def part(self, is_kept: Bools) -> PanelRows:
        """Some of the rows. People keep their positions, and are drawn as before."""
        part = copy.copy(self)
        for name, attribute in vars(type(self)).items():
            if isinstance(attribute, cached_property):
                vars(part).pop(name, None)
        if is_kept.all():
            return part
        rows = np.flatnonzero(is_kept)
        for name in (
            "person",
            "sample_weights",
            "responded",
            "codes",
            "outcome",
            "events",
            "time_errors",
            "treatments",
        ):
            if hasattr(self, name):
                setattr(part, name, getattr(self, name)[..., rows])
        part.table = self.table.where(is_kept)
        part.n = len(rows)
        part.covariates = self.covariates.of_rows(rows)
        part.expressions = {}
        part._designs = {}  # noqa: SLF001
        part._set_scheme()  # noqa: SLF001
        return part

    def before(self, horizon: float) -> PanelRows:
        """The rows that start before a time."""
        horizon = tied_horizon(horizon, self.outcome, self.time_errors)
        part = self.part((self.period == 0) | (np.roll(self.outcome, 1) < horizon))
        part.horizon = horizon
        return part

    @property
    def arm_levels(self) -> tuple[Hashable, ...]:
        return self.strategies

    def owners(self, rows: Ints) -> Ints:
        return self.person[rows]

    @property
    def period(self) -> Ints:
        return self.table.period

    @cached_property
    def by_period(self) -> list[Ints]:
        """The rows of each period."""
        return positions_by_code(self.period, int(self.period.max()) + 1)

    def period_words(self, period: int) -> str:
        assert self.roles.panel is not None
        return f"{self.roles.panel[1]} = {self.table.time_words(period)}"

    @cached_property
    def is_last(self) -> Bools:
        return np.roll(self.period, -1) == 0

    @cached_property
    def could_be_lost(self) -> Bools:
        """The rows in or after which a person ran the risk of being lost."""
        if self.horizon is None:
            return self._could_lack_final_outcome()
        has_outlasted_losses = self.outcome > self.times_of_loss_within[self.period]
        return self._is_undecided | has_outlasted_losses

    def _could_lack_final_outcome(self) -> Bools:
        """Leaving early and missing the last outcome are two risks, and a panel that shows only one has only that."""
        is_final = self.period == self.period.max()
        return np.where(is_final, self.is_lost[is_final].any(), self.is_lost[~is_final].any())

    @cached_property
    def _is_undecided(self) -> Bools:
        """The rows that end with no event before the horizon."""
        assert self.horizon is not None
        return (self.events == 0) & (self.outcome < self.horizon)

    @cached_property
    def times_of_loss_within(self) -> Floats:
        """For each period, the median time of its losses if that is before the period ends; otherwise infinity.

        All its losses count at that time, much as in an actuarial life table. Whoever is seen later can then stand for
        the lost, even if their row ends in an event or at the horizon.
        """
        times = np.full(len(self.by_period), np.inf)
        if self.horizon is None:
            return times
        for period, rows in enumerate(self.by_period):
            losses = self.outcome[rows[self.is_lost[rows]]]
            end_of_period = self.outcome[rows[~self.is_last[rows]]].min(initial=np.inf)
            if len(losses) and np.median(losses) < end_of_period:
                times[period] = np.median(losses)
        return times

    @cached_property
    def is_lost(self) -> Bools:
        """The rows after which a person was lost."""
        if self.horizon is None:
            return self.is_last & ~(self.responded & (self.period == self.period.max()))
        return self.is_last & self._is_undecided

    @cached_property
    def previous_codes(self) -> Ints:
        """For each row, the code of the treatment in the period before; -1 in the first."""
        return np.where(self.period > 0, np.roll(self.codes, 1), -1)

    @cached_property
    def follows(self) -> Bools:
        """By strategy and row, whether the row has the treatment that the strategy gives it."""
        return self.treatments == self.codes

    @cached_property
    def has_followed(self) -> Bools:
        """By strategy and row, whether the person followed it in that period and in all earlier ones."""
        has_followed = self.follows.copy()
        for rows in self.by_period[1:]:
            has_followed[:, rows] &= has_followed[:, rows - 1]
        return has_followed

    def had_followed(self, strategy: int) -> Bools:
        """For each row, whether the person followed a strategy in all earlier periods."""
        return (self.period == 0) | np.roll(self.has_followed[strategy], 1)


def _warn_of_late_gaps(table: LongTable, is_incomplete: Bools) -> None:
    is_incomplete_at_first = np.isin(table.person, table.person[is_incomplete & (table.period == 0)])
    is_late = is_incomplete & ~is_incomplete_at_first
    if is_late.any():
        warn(
            f"For values that are missing only after the first period, {table.describe_people(is_late)} had to be "
            "dropped whole. That picks people by what follows treatment, and the weights do not make up for it. Carry "
            "earlier values forward, or count a person as lost by dropping their rows from there on."
        )


def _starts(bound: BoundRoles, table: LongTable) -> Floats:
    """The latest time at which an earlier row of the person ended; minus infinity if none is known."""
    is_known = ~in_any(bound.outcome.gaps(table), len(table))
    known = table.where(is_known)
    ends = np.full(len(table), -np.inf)
    ends[is_known] = numbers_of(
        bound.outcome.value(known), f"The outcome {bound.outcome.name}", known, bound.outcome.columns
    )
    starts = np.full(len(table), -np.inf)
    for rows in positions_by_code(table.period, len(table.periods))[1:]:
        starts[rows] = np.maximum(starts[rows - 1], ends[rows - 1])
    return starts
