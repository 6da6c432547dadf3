"""The observations that a study analyses, as arrays."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.containers import Memo
from cvxsens.data.design import Design, Formula
from cvxsens.data.factors import Factor
from cvxsens.data.frame import Frame
from cvxsens.data.labels import Labels
from cvxsens.data.schemes import scheme_for
from cvxsens.data.table import Table, as_numbers, in_any, merged, plain_label
from cvxsens.data.terms import Terms
from cvxsens.data.times import rounding_errors, tied
from cvxsens.data.treatment import find_level, read_treatment
from cvxsens.errors import DataError, argument, listing, python_only, refuse_any, warn

_DESIGNS_KEPT = 32
_PICKED_LATER = "Observations that are picked by what follows the treatment are not the same people in each arm."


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


class Sample:
    """Outcome, arms, covariates, sample weights and clusters of the observations analysed."""

    def __init__(self, data: object, roles: Roles, drop_missing: bool) -> None:
        table = Table(data)
        self.roles = roles
        named = [roles.treatment, roles.sample_weights, roles.cluster, roles.strata, *roles.others]
        named = [name for name in named if name is not None]
        named += [name for name in roles.if_present if name in table]
        for name in [*named, *roles.labels]:
            table.raw(name)
        outcome, event = (
            expression(roles.outcome, table),
            None if roles.event is None else expression(roles.event, table),
        )
        self.outcome_columns, self.event_columns = outcome.columns, event.columns if event else []
        covariates = Formula(roles.covariates, table)
        self._refuse_circular(covariates, "the covariates")
        if roles.treatment in outcome.columns:
            raise DataError(f"The outcome reads the treatment {roles.treatment!r}. Name two different columns.")
        if roles.treatment in self.event_columns or roles.event == roles.outcome:
            raise DataError(
                f"The event {roles.event!r} is the {'treatment' if roles.treatment in self.event_columns else 'time'}. "
                "Give each its own column: the event is 1 where the time is that of an event, and 0 where it is "
                "censored.",
                argument="event",
            )
        self.after_treatment = {*set(outcome.columns) - set(covariates.columns), roles.treatment, *self.event_columns}
        """The columns that the treatment determines or may affect. A change score's baseline is not one."""
        loss = [Formula(roles.censoring, table)] if roles.censoring else []
        read = [name for each in loss for name in each.columns if name != roles.treatment]
        self.require_pretreatment(read, "censoring", "Those who are lost do not show it.")

        found = table.column(roles.treatment).unique() if roles.are_rules else []
        levels = {str(guise) for level in found for guise in (level, plain_label(level))}
        factors = {each: expression(each, table, True) for each in roles.expressions if str(each.spec) not in levels}
        formulas: list[Any] = [covariates, *factors.values(), *loss]
        gaps = merged([table.missing(named), *(each.gaps(table) for each in formulas)])
        # Non-respondents and dropouts stay in the sample.
        may_lack_outcome = roles.treatment is None or (roles.censoring and not event)
        outcome_parts = [outcome, event] if event else [outcome]
        lacking = [each.gaps(table) for each in outcome_parts]
        if count := np.sum(in_any(lacking[-1], len(table)) & ~in_any(lacking[0], len(table))):
            warn(
                f"{count:,} observations have a time but no value for the event {roles.event!r}, and count as missing. "
                "If a blank means censored, fill it in, as with fillna."
            )
        complete = _complete_cases(table, gaps if may_lack_outcome else merged([*lacking, gaps]), drop_missing)
        self.n_incomplete = len(table) - len(complete)
        weights = _sample_weights(complete, roles.sample_weights)
        self.n_weightless = int(np.sum(weights == 0))
        self.table, self.sample_weights = complete.where(weights > 0), weights[weights > 0]
        self.n = len(self.table)

        self.responded = ~in_any(merged(each.gaps(self.table) for each in outcome_parts), self.n)
        refuse_any(
            (not self.responded.any(), f"The outcome {roles.outcome!r} is missing in every observation. Name another."),
            (
                roles.treatment is None and self.responded.all(),
                f"The outcome {roles.outcome!r} is missing in no observation, so there is no non-response to study. "
                "Mark non-response as NaN, or name a treatment.",
            ),
            error=DataError,
        )
        try:
            self.levels, self.codes = (
                ((0, 1), 1 * self.responded) if roles.treatment is None else read_treatment(self.table, roles.treatment)
            )
        except DataError as error:
            error.args = (
                str(error) + f" Observations were dropped for missing values in {listing(gaps)}." * bool(gaps),
            )
            raise
        self.treated = self._treated()
        self.outcome, respondents = np.full(self.n, np.nan), self.table.where(self.responded)
        self.outcome[self.responded] = numbers_of(
            outcome.value(respondents), f"The outcome {outcome.name}", respondents, outcome.columns
        )
        self.events = np.zeros(self.n)
        """For each time, its code: 0 if it is censored."""
        if event is not None:
            self.events[self.responded] = numbers_of(
                event.value(respondents), f"The event {event.name}", respondents, event.columns
            )
            self.time_errors = rounding_errors(self.outcome, self.table, outcome.columns)
            self.outcome = tied(self.outcome, self.time_errors)
        if np.nanmin(self.outcome) == np.nanmax(self.outcome):
            warn(
                f"The outcome {outcome.name} is {np.nanmin(self.outcome):g} in every observation analysed. Check its "
                "coding."
            )
        self.covariates = covariates.design(self.table, self.sample_weights)
        self.expressions = {each: (factor.columns, factor.value(self.table)) for each, factor in factors.items()}
        """The columns that each reads, and its value."""
        self.scheme = scheme_for(self.table, table, roles.cluster, roles.strata)
        self.clusters, self.strata = self.scheme.clusters, self.scheme.strata
        self._designs: dict[Terms, tuple[Formula | None, Design]] = {}
        self.memo = Memo()
        """What depends on the full sample alone."""

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "frame"}
        return {**state, "_designs": {terms: (None, design) for terms, (_, design) in self._designs.items()}}

    def _treated(self) -> int | None:
        """The code of the treated level, where there are two levels and it is known which that is."""
        if self.roles.treated is not None:
            code = find_level(self.roles.treated, self.levels, argument("treated"))
            return code if len(self.levels) == 2 else None
        return self.levels.index(1) if set(self.levels) == {0, 1} else None

    def _refuse_circular(self, formula: Formula, where: str) -> None:
        # A change score may adjust for its baseline, so only terms that hold all of the outcome are refused.
        events = [name for name in self.event_columns if name in formula.columns and name not in self.outcome_columns]
        for role, columns in {
            "treatment": [self.roles.treatment],
            "outcome": self.outcome_columns,
            "event": events,
        }.items():
            if columns and set(columns) <= set(formula.columns):
                raise DataError(
                    f"The {role} {getattr(self.roles, role)!r} is among {where}. Leave it out of them.", columns=columns
                )

    def require_pretreatment(self, columns: Iterable[Hashable], name: str, why: str = _PICKED_LATER) -> None:
        """For the columns that the argument ``name`` reads."""
        if changed := [column for column in columns if column in self.after_treatment]:
            role = "the event" if changed[0] in self.event_columns else "the outcome"
            role = "the treatment" if changed[0] == self.roles.treatment else role
            may_be_baseline = role == "the outcome" and len(self.outcome_columns) > 1
            raise DataError(
                argument(name, python=name)
                + f" reads {changed[0]!r}, which is {'part of ' * may_be_baseline}{role}. {why} Use only covariates."
                + " If it is a baseline, known before the treatment, add it to the covariates." * may_be_baseline,
                argument=name,
                columns=changed,
            )

    def design(self, terms: Terms | None, pretreatment: bool = False, needed: Ints | None = None) -> Design:
        """The design of a set's own terms, or the covariates. ``pretreatment`` bars the outcome and the treatment.

        A missing value is an error in the ``needed`` observations, by default all. In the others it gives NaN.
        """
        if terms is None:
            return self.covariates
        formula, design = self._designs.get(terms, (None, None))
        formula = formula or Formula(terms, self.table, self.roles.covariates.names.value)
        if pretreatment:
            self._refuse_circular(formula, f"the terms {terms}")
        design = design or self._expand(formula)
        if terms not in self._designs and len(self._designs) >= _DESIGNS_KEPT:
            self._designs.pop(next(iter(self._designs)), None)
        self._designs[terms] = formula, design
        counts = {name: int(gap[slice(None) if needed is None else needed].sum()) for name, gap in design.gaps.items()}
        if any(counts.values()):
            raise missing_for_a_set({name: count for name, count in counts.items() if count})
        return design

    def _expand(self, formula: Formula) -> Design:
        gaps = formula.gaps(self.table)
        usable = ~in_any(gaps, self.n)
        # Those with no outcome lack a term that reads it, and that is no fault.
        gaps = {name: gap & (self.responded | (name not in self.outcome_columns)) for name, gap in gaps.items()}
        if not usable.any():
            raise missing_for_a_set({name: int(gap.sum()) for name, gap in gaps.items()})
        design = formula.design(self.table.where(usable), self.sample_weights[usable])
        if usable.all():
            return design
        matrix = np.full((self.n, design.matrix.shape[1]), np.nan)
        matrix[usable] = design.matrix
        return replace(design, matrix=matrix, sample_weights=self.sample_weights, gaps=gaps)

    @cached_property
    def outcome_values(self) -> Floats:
        """The outcome's first few distinct values, enough to tell whether it has just two."""
        return np.unique(self.outcome[self.responded])[:3].copy()

    @cached_property
    def frame(self) -> Any:
        return Frame.of(self.table)

    def with_covariates(self, covariates: Design) -> Sample:
        other = copy.copy(self)
        other.covariates, other.memo = covariates, Memo()
        return other


def missing_for_a_set(counts: dict[Hashable, int]) -> DataError:
    return DataError(
        f"A constraint set or a term reads columns with missing values: {_counts(counts)}. The sample never changes "
        "with the model, so fill them in or drop those observations "
        + python_only("before you build the study.", "in the file."),
        columns=counts,
    )


def _counts(counts: dict[Hashable, int]) -> str:
    return listing((f"{name} ({count:,})" for name, count in counts.items()), 50)


def _complete_cases(table: Table, gaps: dict[Hashable, Bools], drop: bool) -> Table:
    if not gaps:
        return table
    incomplete = in_any(gaps, len(table))
    counts = _counts({name: int(gap.sum()) for name, gap in gaps.items()})
    refuse_any(
        (
            incomplete.all(),
            f"Every observation has a missing value: {counts}. Leave out the emptiest columns, or fill them in.",
        ),
        (
            not drop,
            f"{incomplete.sum():,} of {len(table):,} observations have missing values: {counts}. "
            "Pass " + argument("missing", "drop") + " to analyse the complete ones, or fill the values in.",
        ),
        error=DataError,
        argument="missing",
        columns=gaps,
    )
    return table.where(~incomplete)


def _sample_weights(table: Table, name: Hashable | None) -> Floats:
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


def expression(source: Any, table: Table, may_be_constant: bool = False) -> Factor:
    """A column's name, or else code on the columns and the caller's variables."""
    if isinstance(source, Terms) or (isinstance(source, str) and source not in table):
        terms = Terms.of(source)
        return Factor.of_code(str(terms.spec), "value", table, terms.names.value, may_be_constant)
    return Factor.of_column(source, table)


def numbers_of(value: Any, what: str, table: Table, columns: Sequence[Hashable]) -> Floats:
    if np.ndim(value) != 1:
        raise DataError(f"{what} must be one number for each observation.")
    return as_numbers(pd.Series(value).reset_index(drop=True), what, table, columns)
