"""The observations that a study analyses, as arrays."""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.columns import plain_label
from cvxsens.data.design import Design, Formula
from cvxsens.data.event_codes import read_events
from cvxsens.data.factors import Factor
from cvxsens.data.frame import Frame
from cvxsens.data.labels import Labels
from cvxsens.data.operators import Value
from cvxsens.data.schemes import scheme_for
from cvxsens.data.table import Gaps, Table, in_any, merged, numbers_of
from cvxsens.data.terms import Terms
from cvxsens.data.times import rounding_errors, tied
from cvxsens.data.treatment import find_level, read_treatment
from cvxsens.errors import DataError, argument, listing, python_only, warn

_DESIGNS_KEPT = 32
PICKED_LATER = "Observations that are picked by what follows the treatment are not the same people in each arm."


@dataclass(frozen=True)
class Roles:
    """What each column is for. Without a treatment, the arms are the respondents (1) and the others (0)."""

    outcome: Hashable
    treatment: Hashable | None
    covariates: Terms
    sample_weights: Hashable | None = None
    cluster: Hashable | None = None
    treated: Hashable | None = None
    others: Sequence[Hashable] = ()
    strata: Hashable | None = None
    event: Hashable | None = None
    censoring: Terms | None = None
    labels: Labels = field(default_factory=Labels)
    if_present: Sequence[Hashable] = ()
    """Names that are read if the table has such columns."""
    expressions: Sequence[Terms] = ()
    """The estimand's. If they ``are_rules``, one that is a level of the treatment is no expression."""
    are_rules: bool = False
    given_weights: Hashable | None = None
    """The column of nominal weights, if the user gives them."""
    selection: Terms | None = None
    """What being in the study depends on, if it is to be carried to another population."""
    panel: tuple[Hashable, Hashable] | None = None
    """In a table with a row for each person and period, the columns of the person and of the time."""
    code: Mapping[Hashable, Terms] = field(default_factory=dict)
    """If the outcome or the event is an expression, that with the caller's names which it mentions."""


@dataclass(frozen=True, eq=False)
class BoundRoles:
    """The roles matched to a table's columns, but not yet evaluated: observations may still be dropped."""

    named_columns: list[Hashable]
    outcome: Factor
    event: Factor | None
    covariates: Formula
    censoring: Formula | None
    selection: Formula | None
    expressions: dict[Terms, Factor]

    @classmethod
    def of(cls, roles: Roles, table: Table) -> BoundRoles:
        named = [roles.treatment, roles.sample_weights, roles.cluster, roles.strata, *roles.others]
        named = [name for name in named if name is not None]
        named += [name for name in roles.if_present if name in table]
        for name in named:
            table.raw(name)  # This refuses a name that is no column's.
        return cls(
            named_columns=named,
            outcome=_column_or_expression(roles.outcome, roles, table),
            event=None if roles.event is None else _column_or_expression(roles.event, roles, table),
            covariates=Formula(roles.covariates, table),
            censoring=None if roles.censoring is None else Formula(roles.censoring, table),
            selection=None if roles.selection is None else Formula(roles.selection, table),
            expressions=expressions_of_estimand(roles, table),
        )

    def gaps_in_outcome(self, table: Table) -> Gaps:
        """A time counts as missing if its event is."""
        gaps = [self.outcome.gaps(table)]
        if self.event is not None:
            gaps.append(self.event.gaps(table))
        return merged(gaps)

    def gaps_in_the_rest(self, table: Table) -> Gaps:
        gaps = [table.missing(self.named_columns), self.covariates.gaps(table)]
        gaps += [factor.gaps(table) for factor in self.expressions.values()]
        gaps += [formula.gaps(table) for formula in (self.censoring, self.selection) if formula is not None]
        return merged(gaps)


class Sample:
    """Outcome, arms, covariates, sample weights and clusters of the observations analysed."""

    outcome_columns: list[Hashable]
    event_columns: list[Hashable]
    after_treatment: set[Hashable]
    """The columns that the treatment determines or may affect. A change score's baseline is not one."""

    table: Table
    sample_weights: Floats
    n: int
    n_incomplete: int
    n_weightless: int
    responded: Bools
    """Which observations have an outcome."""

    levels: tuple[Hashable, ...]
    codes: Ints
    """Each observation's arm, as a position in `levels`."""
    treated: int | None
    """The code of the treated level, where there are two levels and it is known which that is."""

    outcome: Floats
    events: Floats
    """For each time, its code: 0 if it is censored."""
    code_of_event_word: dict[str, float]
    """If the events are given as words, the code of each, with that for censored first."""
    time_errors: Floats
    """With an event, how far rounding may have moved each time."""

    expressions: dict[Terms, tuple[list[Hashable], Value]]
    """For each expression of the estimand, the columns that it reads and its value."""

    def __init__(self, data: object, roles: Roles, drop_missing: bool) -> None:
        self.roles = roles
        whole_table = Table(data)
        bound = BoundRoles.of(roles, whole_table)
        self._keep_roles_apart(bound)

        gaps = bound.gaps_in_the_rest(whole_table)
        self._choose_observations(whole_table, bound, gaps, drop_missing)
        self._find_respondents(bound)
        self._read_arms(incomplete_columns=list(gaps))
        self._read_outcome(bound.outcome, bound.event)

        self.covariates = bound.covariates.design(self.table, self.sample_weights)
        self.expressions = {}
        for terms, factor in bound.expressions.items():
            self.expressions[terms] = (factor.columns, factor.value(self.table))

        self.scheme = scheme_for(self.table, whole_table, roles.cluster, roles.strata)
        self.clusters = self.scheme.clusters
        self.strata = self.scheme.strata
        self._designs: dict[Terms, tuple[Formula | None, Design]] = {}

    def __getstate__(self) -> dict[str, object]:
        state = dict(vars(self))
        state.pop("frame", None)
        # A formula holds the user's functions, which need not pickle. Its design is enough.
        state["_designs"] = {terms: (None, design) for terms, (_, design) in self._designs.items()}
        return state

    def _keep_roles_apart(self, bound: BoundRoles) -> None:
        """Note what follows the treatment, and refuse a column in two roles that exclude each other."""
        treatment = self.roles.treatment
        # A row may end at "t + 1", and its period is known in advance all the same.
        known_in_advance = self.roles.panel or ()
        self.outcome_columns = [name for name in bound.outcome.columns if name not in known_in_advance]
        self.event_columns = [] if bound.event is None else bound.event.columns
        self.after_treatment = set(self.outcome_columns) - set(bound.covariates.columns)
        self.after_treatment.update([treatment, *self.event_columns])

        self._refuse_circular(bound.covariates, "the covariates")
        if treatment in self.outcome_columns:
            raise DataError(f"The outcome reads the treatment {treatment!r}. Name two different columns.")
        if treatment in self.event_columns or self.roles.event == self.roles.outcome:
            other_role = "treatment" if treatment in self.event_columns else "time"
            raise DataError(
                f"The event {self.roles.event!r} is the {other_role}. Give each its own column: the event is 1 where "
                "the time is that of an event, and 0 where it is censored.",
                argument="event",
            )
        if bound.censoring is not None:
            columns = [name for name in bound.censoring.columns if name != treatment]
            self.require_pretreatment(columns, "censoring", "Those who are lost do not show it.")
        if bound.selection is not None:
            self.require_pretreatment(bound.selection.columns, "among", "Those outside the study do not show it.")

    def _choose_observations(self, table: Table, bound: BoundRoles, gaps: Gaps, drop_missing: bool) -> None:
        """Keep those that are complete and have some sample weight. ``gaps`` are those outside the outcome."""
        if bound.event is not None:
            _warn_of_times_without_events(bound.outcome, bound.event, table)
        keeps_non_respondents = self.roles.treatment is None
        keeps_dropouts = bound.censoring is not None and bound.event is None
        could_weight_dropouts = False
        if not keeps_non_respondents and not keeps_dropouts:
            gaps_in_outcome = bound.gaps_in_outcome(table)
            could_weight_dropouts = bool(gaps_in_outcome) and bound.event is None
            gaps = merged([gaps_in_outcome, gaps])
        complete = complete_cases(table, gaps, drop_missing, could_weight_dropouts)
        weights = read_sample_weights(complete, self.roles.sample_weights)
        has_weight = (weights > 0) & ~_has_no_given_weight(complete, self.roles, bound)
        self.table = complete.where(has_weight)
        self.sample_weights = weights[has_weight]
        self.n = len(self.table)
        self.n_incomplete = len(table) - len(complete)
        self.n_weightless = len(complete) - self.n

    def _find_respondents(self, bound: BoundRoles) -> None:
        self.responded = ~in_any(bound.gaps_in_outcome(self.table), self.n)
        if not self.responded.any():
            raise DataError(f"The outcome {self.roles.outcome!r} is missing in every observation. Name another.")
        if not self.has_several_arms and self.roles.selection is None:
            raise DataError(
                f"The outcome {self.roles.outcome!r} is missing in no observation, so there is no non-response to "
                "study. Mark non-response as NaN, or name a treatment."
            )

    def _read_arms(self, incomplete_columns: list[Hashable]) -> None:
        if self.roles.treatment is None:
            self.levels = (0, 1)
            self.codes = self.responded.astype(int)
        else:
            try:
                self.levels, self.codes = read_treatment(self.table, self.roles.treatment)
            except DataError as error:
                if incomplete_columns:  # Dropping observations may have emptied an arm.
                    cause = f" Observations were dropped for missing values in {listing(incomplete_columns)}."
                    error.args = (str(error) + cause,)
                raise
        self.treated = _treated_code(self.levels, self.roles.treated)

    def _read_outcome(self, outcome: Factor, event: Factor | None) -> None:
        respondents = self.table.where(self.responded)
        values = numbers_of(outcome.value(respondents), f"The outcome {outcome.name}", respondents, outcome.columns)
        self.outcome = np.full(self.n, np.nan)
        self.outcome[self.responded] = values
        self.events = np.zeros(self.n)
        self.code_of_event_word = {}
        if event is not None:
            self.events[self.responded], self.code_of_event_word = read_events(event, respondents)
            self.time_errors = rounding_errors(self.outcome, self.table, outcome.columns)
            self.outcome = tied(self.outcome, self.time_errors)
        least = np.nanmin(self.outcome)
        if least == np.nanmax(self.outcome):
            warn(f"The outcome {outcome.name} is {least:g} in every observation analysed. Check its coding.")

    def _refuse_circular(self, formula: Formula, where: str) -> None:
        # A change score may adjust for its baseline, so only terms that hold all of the outcome are refused.
        events = [name for name in self.event_columns if name in formula.columns and name not in self.outcome_columns]
        columns_by_role = {"treatment": [self.roles.treatment], "outcome": self.outcome_columns, "event": events}
        for role, columns in columns_by_role.items():
            if columns and set(columns) <= set(formula.columns):
                fault = f"The {role} {getattr(self.roles, role)!r} is among {where}. Leave it out of them."
                if self.roles.panel is not None:
                    fault += f" A period may read only its earlier values, as lag({columns[0]})."
                raise DataError(fault, columns=columns)

    def refuse_periods(self, columns: Iterable[Hashable], subject: str) -> None:
        """Refuse the columns that tell a panel's periods apart, if an observation is a whole person."""

    def require_pretreatment(self, columns: Collection[Hashable], name: str, why: str = PICKED_LATER) -> None:
        """Refuse the columns that the argument ``name`` reads, if the treatment may affect any of them."""
        self.refuse_periods(columns, argument(name, python=name))
        affected = [column for column in columns if column in self.after_treatment]
        if not affected:
            return
        remedy = "Use only covariates."
        if affected[0] == self.roles.treatment:
            role = "the treatment"
        elif affected[0] in self.event_columns:
            role = "the event"
        elif len(self.outcome_columns) == 1:
            role = "the outcome"
        else:
            role = "part of the outcome"
            remedy += " If it is a baseline, known before the treatment, add it to the covariates."
        raise DataError(
            argument(name, python=name) + f" reads {affected[0]!r}, which is {role}. {why} {remedy}",
            argument=name,
            columns=affected,
        )

    def design(self, terms: Terms | None, pretreatment: bool = False, needed: Ints | None = None) -> Design:
        """The design of a set's own terms, or the covariates. ``pretreatment`` bars the outcome and the treatment.

        A missing value is an error in the ``needed`` observations, by default all. In the others it gives NaN.
        """
        if terms is None:
            return self.covariates
        formula, design = self._designs.get(terms, (None, None))
        if formula is None:
            formula = Formula(terms, self.table, self.roles.covariates.names.value)
        if pretreatment:
            self._refuse_circular(formula, f"the terms {terms}")
        if design is None:
            design = self._expand(formula)
            if len(self._designs) >= _DESIGNS_KEPT:
                oldest = next(iter(self._designs))
                self._designs.pop(oldest, None)
        self._designs[terms] = (formula, design)

        gaps = design.gaps
        if needed is not None:
            gaps = {name: is_missing[needed] for name, is_missing in gaps.items()}
        counts = {name: count for name, count in _counts(gaps).items() if count}
        if counts:
            raise missing_for_a_set(counts)
        return design

    def _expand(self, formula: Formula) -> Design:
        """The design on all observations, with NaN for those that lack a value."""
        gaps = formula.gaps(self.table)
        usable = ~in_any(gaps, self.n)
        # Those with no outcome lack a term that reads it, and that is no fault.
        for name in gaps.keys() & self.outcome_columns:
            gaps[name] = gaps[name] & self.responded
        if not usable.any():
            raise missing_for_a_set(_counts(gaps))
        design = formula.design(self.table.where(usable), self.sample_weights[usable])
        if usable.all():
            return design
        matrix = np.full((self.n, design.matrix.shape[1]), np.nan)
        matrix[usable] = design.matrix
        return replace(design, matrix=matrix, sample_weights=self.sample_weights, gaps=gaps)

    @property
    def has_several_arms(self) -> bool:
        """Whether there is a treatment, or else some non-response."""
        return self.roles.treatment is not None or not self.responded.all()

    @property
    def has_follow_up(self) -> bool:
        """Whether an observation can be lost after its treatment."""
        return self.roles.censoring is not None or self.roles.event is not None

    @property
    def arm_levels(self) -> tuple[Hashable, ...]:
        """What the arms are called, by their codes."""
        return self.levels

    def is_in_arm(self, code: int) -> Bools:
        return self.codes == code

    def owners(self, rows: Ints) -> Ints:
        """The observation of the study that each of these rows belongs to."""
        return rows

    @cached_property
    def outcome_values(self) -> Floats:
        """The outcome's first few distinct values, enough to tell whether it has just two."""
        return np.unique(self.outcome[self.responded])[:3].copy()

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.table)

    def with_covariates(self, covariates: Design) -> Self:
        other = copy.copy(self)
        other.covariates = covariates
        return other

    def with_outcome(self, outcome: Floats, complete: Ints, their_weights: Floats) -> Sample:
        """The sample with another outcome, which counts only in some observations, and with their sample weights."""
        other = copy.copy(self)
        other.outcome = outcome
        other.outcome_values = np.unique(outcome[complete])[:3]
        other.sample_weights = self.sample_weights.copy()
        other.sample_weights[complete] = their_weights
        return other


def missing_for_a_set(counts: dict[Hashable, int]) -> DataError:
    return DataError(
        f"A constraint set or a term reads columns with missing values: {_describe(counts)}. The sample never changes "
        "with the model, so fill them in or drop those observations "
        + python_only("before you build the study.", "in the file."),
        columns=counts,
    )


def _counts(gaps: Mapping[Hashable, Bools]) -> dict[Hashable, int]:
    return {name: int(is_missing.sum()) for name, is_missing in gaps.items()}


def describe_gaps(gaps: Gaps) -> str:
    return _describe(_counts(gaps))


def _describe(counts: dict[Hashable, int]) -> str:
    return listing((f"{name} ({count:,})" for name, count in counts.items()), 50)


def complete_cases(table: Table, gaps: Gaps, drop: bool, could_weight_dropouts: bool = False) -> Table:
    if not gaps:
        return table
    is_incomplete = in_any(gaps, len(table))
    counts = describe_gaps(gaps)
    if is_incomplete.all():
        raise DataError(
            f"Every observation has a missing value: {counts}. Leave out the emptiest columns, or fill them in.",
            argument="missing",
            columns=gaps,
        )
    if not drop:
        remedy = "Pass " + argument("missing", "drop") + " to analyse the complete ones, or fill the values in."
        if could_weight_dropouts:
            remedy += " To weight for the missing outcomes, name what they depend on in " + argument("censoring") + "."
        raise DataError(
            f"{is_incomplete.sum():,} of {len(table):,} observations have missing values: {counts}. " + remedy,
            argument="missing",
            columns=gaps,
        )
    return table.where(~is_incomplete)


def _warn_of_times_without_events(time: Factor, event: Factor, table: Table) -> None:
    has_time = ~in_any(time.gaps(table), len(table))
    lacks_event = in_any(event.gaps(table), len(table))
    count = np.sum(has_time & lacks_event)
    if count:
        warn(
            f"{count:,} observations have a time but no value for the event {event.name!r}, and count as missing. "
            "If a blank means censored, fill it in, as with fillna."
        )


def _treated_code(levels: tuple[Hashable, ...], treated: Hashable | None) -> int | None:
    if treated is None:
        return levels.index(1) if set(levels) == {0, 1} else None
    code = find_level(treated, levels, argument("treated"))
    return code if len(levels) == 2 else None


def read_sample_weights(table: Table, name: Hashable | None) -> Floats:
    if name is None:
        return np.ones(len(table))
    weights = table.numbers(name, "sample weight")
    table.refuse_rows(
        weights < 0, f"The sample weight {name!r} is negative in", argument="sample_weights", columns=[name]
    )
    if not weights.any():
        raise DataError(
            f"The sample weight {name!r} is zero in every observation. Name another column.",
            argument="sample_weights",
            columns=[name],
        )
    return weights


def _has_no_given_weight(table: Table, roles: Roles, bound: BoundRoles) -> Bools:
    """Those that the user's weights leave out, as matching leaves out the unmatched.

    A level whose weights are all 0 stays: that is how an arm which needs no weights is often filled in.
    """
    if roles.given_weights is None:
        return np.zeros(len(table), bool)
    is_zero = table.numbers(roles.given_weights, "weight") == 0
    if roles.treatment is None:
        codes = in_any(bound.gaps_in_outcome(table), len(table)).astype(int)
    else:
        _, codes = read_treatment(table, roles.treatment)
    has_some_weight = np.bincount(codes, ~is_zero) > 0
    return is_zero & has_some_weight[codes]


def _column_or_expression(source: Hashable, roles: Roles, table: Table) -> Factor:
    if isinstance(source, str) and source not in table:
        return Factor.of_code(source, "value", table, roles.code.get(source, Terms(source)).names.value)
    return Factor.of_column(source, table)


def expressions_of_estimand(roles: Roles, table: Table) -> dict[Terms, Factor]:
    """Its coefficients or rules. A rule that is just a level of the treatment needs no evaluating."""
    spellings_of_levels = set()
    if roles.are_rules:
        for level in table.column(roles.treatment).unique():
            spellings_of_levels.update([str(level), str(plain_label(level))])
    factors = {}
    for terms in roles.expressions:
        code = str(terms.spec)
        if code not in spellings_of_levels:
            factors[terms] = Factor.of_code(code, "value", table, terms.names.value, may_be_constant=True)
    return factors
