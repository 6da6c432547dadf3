"""A study's observations, followed by those of another population to which it is to be carried."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints, orthonormaliser
from cvxsens.data.columns import label_text
from cvxsens.data.design import Design, Formula
from cvxsens.data.frame import Frame
from cvxsens.data.sample import PICKED_LATER, Sample, complete_cases, expressions_of_estimand, read_sample_weights
from cvxsens.data.schemes import SeparateSchemes
from cvxsens.data.table import Table, levels_of, require_finite
from cvxsens.data.terms import Terms
from cvxsens.errors import DataError, listing, python_only, suggestion

IN_TARGET = "In the target: "


class StackedSample(Sample):
    """Its first observations are the ``study``'s. The target's follow, in no arm and with no outcome.

    Its ``covariates`` are the terms of the selection. A term has the same columns in both tables, and is standardised
    over the study alone.
    """

    n_dropped_from_target = 0

    def __init__(self, study: Sample, table: Table, target_weights: Floats, target: Table) -> None:
        """``table`` has the rows of both. Only the names in the ``target``'s own table are read."""
        vars(self).update(vars(study))
        vars(self).pop("frame", None)
        self.study = study
        self.shared_columns = _shared_columns(study, target)
        self._target_header = target.where(np.arange(len(target)) == 0)
        self.table = table
        self.n = len(table)
        padding = (0, self.n - study.n)
        self.sample_weights = np.concatenate([study.sample_weights, target_weights])
        self.codes = np.pad(study.codes, padding, constant_values=-1)
        self.responded = np.pad(study.responded, padding)
        self.outcome = np.pad(study.outcome, padding, constant_values=np.nan)
        self.scheme = SeparateSchemes(study.scheme, study.n, len(target_weights), self.has_individuals)
        self.clusters = self.scheme.clusters
        self._designs = {}
        self._checked_terms: set[Terms] = set()
        self.covariates = self.design(study.roles.selection)
        self.expressions = {}
        for terms, factor in expressions_of_estimand(self.roles, table).items():
            self.require_pretreatment(factor.columns, "estimand")
            self.expressions[terms] = (factor.columns, factor.value(table))

    @classmethod
    def of(cls, study: Sample, target: Table, weights_column: Hashable | None, drop_missing: bool) -> StackedSample:
        shared = _shared_columns(study, target)
        try:
            usable, weights = _usable_rows(study, target, shared, weights_column, drop_missing)
        except DataError as error:
            raise _of_the_target(error) from None
        columns = {name: _joined(study.table.raw(name), _spelt_alike(name, study.table, usable)) for name in shared}
        try:
            stacked = cls(study, study.table.extended(usable.index, columns), weights, target)
        except DataError as error:
            if error.argument == "among":
                raise
            study.design(study.roles.selection)  # This raises if the fault is in the study's own rows.
            raise _of_the_target(error) from None
        stacked.n_dropped_from_target = len(target) - len(usable)
        return stacked

    @property
    def has_individuals(self) -> bool:
        """Whether the target's rows are people, and not copies of their means."""
        return True

    @property
    def has_several_arms(self) -> bool:
        return self.study.has_several_arms

    @property
    def has_follow_up(self) -> bool:
        return self.study.has_follow_up

    @property
    def n_in_target(self) -> int:
        return self.n - self.study.n

    @cached_property
    def frame(self) -> Frame:
        return self.study.frame

    def require_pretreatment(self, columns: Collection[Hashable], name: str, why: str = PICKED_LATER) -> None:
        """The target must have the columns too."""
        super().require_pretreatment(columns, name, why)
        self._require_columns(columns)

    def design(self, terms: Terms | None, pretreatment: bool = False, needed: Ints | None = None) -> Design:
        """Unless only some observations are ``needed``, the terms must have totals in the target."""
        if terms is None or needed is not None or terms in self._checked_terms:
            return super().design(terms, pretreatment, needed)
        columns = Formula(terms, self.table, self.roles.covariates.names.value).columns
        self._require_columns(name for name in columns if name not in self.after_treatment)
        design = super().design(terms, pretreatment)
        self._require_totals(design, terms)
        self._checked_terms.add(terms)
        return design

    def _expand(self, formula: Formula) -> Design:
        in_study = np.pad(self.study.sample_weights, (0, self.n_in_target))
        return replace(super()._expand(formula), sample_weights=in_study)

    def _require_columns(self, columns: Iterable[Hashable]) -> None:
        for name in columns:
            if name in self.shared_columns:
                continue
            n_copies = self._target_header.names.count(name)
            if n_copies > 1:
                message = f"The target has {n_copies} columns named {name!r}. Rename or drop all but one."
            else:
                message = (
                    f"The target has no column {name!r}. Add it to the target, or leave it out of the terms that the "
                    f"target needs. {self._target_header.hint_for(name)}"
                )
            raise DataError(message, argument="among", columns=[name])

    def _require_totals(self, design: Design, terms: Terms) -> None:
        """No weights can reach the target in a direction in which the study does not vary, as for a level it lacks."""
        is_known = ~np.isnan(design.matrix).any(axis=0)
        in_study, in_target = np.split(design.matrix[:, is_known], [self.study.n])
        constant_directions = orthonormaliser(in_study).null_directions
        is_unreachable = np.abs(in_target @ constant_directions).max(axis=0) > 1e-6
        if not is_unreachable.any():
            return
        loadings = np.abs(constant_directions[:, is_unreachable]).max(axis=1) * np.abs(in_target).max(axis=0)
        involved = np.flatnonzero(is_known)[loadings > 1e-6]
        columns = list(dict.fromkeys(name for place in involved for name in design.sources[place]))
        raise DataError(self._what_the_study_lacks(columns, terms), argument="among", columns=columns)

    def _what_the_study_lacks(self, columns: Iterable[Hashable], terms: Terms) -> str:
        remedy = "Merge levels, or leave those people out of the target."
        for name in columns:
            column = self.table.column(name)
            in_study = levels_of(column[: self.study.n])
            only_in_target = column[~column.isin(column[: self.study.n])]
            if len(only_in_target) and len(in_study) < self.study.n / 2:
                levels = levels_of(only_in_target)
                return (
                    f"Only the target has {name} = {listing(map(repr, levels), 4)}, so no one in the study can stand "
                    f"for those people. {remedy} If only the codes differ, use the study's. "
                    + suggestion(levels[0], in_study)
                )
        return (
            f"The target has a combination of {listing(map(repr, columns))} that the study lacks, so no weights can "
            f"balance the terms {terms}. {remedy}"
        )


class StackedMeans(StackedSample):
    """The target is known only by its means. It has a row of them for each observation, with the same sample weight."""

    @classmethod
    def of_means(cls, study: Sample, means: Mapping[Hashable, float]) -> StackedMeans:
        study.require_pretreatment(means, "among", "A target is described by what is known before the treatment.")
        columns = {}
        for name, mean in means.items():
            in_study = study.table.column(name).to_numpy() if name in study.table else None
            if in_study is not None and pd.api.types.infer_dtype(in_study) == "string":
                raise DataError(
                    f"The column {name!r} holds words, which have no mean. Add a 0/1 column for each level but one to "
                    "the study's table, and give the target's share of each.",
                    argument="among",
                    columns=[name],
                )
            numbers = study.table.numbers(name, "column")
            columns[name] = pd.Series(np.concatenate([numbers, np.full(study.n, mean)]))
        table = study.table.extended(study.table.index, columns)
        return cls(study, table, study.sample_weights, Table(pd.DataFrame([means])))

    @property
    def has_individuals(self) -> bool:
        return False

    def require_pretreatment(self, columns: Collection[Hashable], name: str, why: str = PICKED_LATER) -> None:
        if columns:
            raise DataError(
                f"The analysis reads {listing(map(repr, columns))} of each person in the target, and only the target's "
                "means are known. Give the target as a table.",
                argument=name,
            )

    def _require_totals(self, design: Design, terms: Terms) -> None:
        for values, name, sources in zip(design.matrix.T, design.names, design.sources, strict=True):
            is_omitted = design.names.index(name) in terms.omitted
            if sources and not is_omitted and not np.array_equal(values, self.table.column(sources[0]), equal_nan=True):
                raise DataError(
                    f"The target's means do not give the mean of {name}, which is in the terms {terms}. Add that term "
                    "to the study's table as a column, and give its mean"
                    + python_only(": for a square, the mean squared plus the variance")
                    + ".",
                    argument="among",
                    columns=sources,
                )


def _of_the_target(error: DataError) -> DataError:
    return DataError(IN_TARGET + str(error), argument=error.argument, columns=error.columns)


def _shared_columns(study: Sample, target: Table) -> list[Hashable]:
    """Those that each table has once. Any outcome or treatment that the target has is not looked at."""
    in_target = Counter(target.names)
    in_study = Counter(study.table.names)
    return [name for name in in_study if in_study[name] == in_target[name] == 1 and name not in study.after_treatment]


def _usable_rows(
    study: Sample, target: Table, shared: list[Hashable], weights_column: Hashable | None, drop_missing: bool
) -> tuple[Table, Floats]:
    """The target's rows that have every value which the study reads of them and some weight, and those weights."""
    roles = study.roles
    assert roles.selection is not None
    read = [*Formula(roles.selection, study.table).columns, *roles.if_present]
    read += [name for columns, _ in study.expressions.values() for name in columns]
    needed = [name for name in read if name in shared]
    if weights_column is not None:
        needed.append(weights_column)
    complete = complete_cases(target, target.missing(needed), drop_missing)
    for name in needed:
        if complete.column(name).dtype == float:
            require_finite(complete.column(name).to_numpy(), f"The column {name!r}", complete, [name])
    weights = read_sample_weights(complete, weights_column)
    return complete.where(weights > 0), weights[weights > 0]


def _spelt_alike(name: Hashable, study: Table, target: Table) -> pd.Series:
    """The target's column, with the study's own label where the two read alike: files give 2, 2.0 or '2' for a code."""
    column = target.raw(name)
    if study.typed(name).kind != "label":
        return column
    try:
        own_labels = {label_text(label): label for label in study.raw(name).dropna().unique()}
        labels = {label: own_labels.get(label_text(label), label) for label in column.dropna().unique()}
    except TypeError:
        return column  # It holds lists or the like, which only the user's own code can read.
    return column.astype(object).map(pd.Series(labels, dtype=object))


def _joined(in_study: pd.Series, in_target: pd.Series) -> pd.Series:
    """One column of both tables. It is a category if the study's is one."""
    if isinstance(in_study.dtype, pd.CategoricalDtype):
        values = pd.concat([in_study.astype(object), in_target.astype(object)], ignore_index=True)
        categories = dict.fromkeys([*in_study.cat.categories, *values.dropna().unique()])
        return values.astype(pd.CategoricalDtype(list(categories), in_study.cat.ordered))
    if in_target.dtype != in_study.dtype and not in_target.dtype.kind == in_study.dtype.kind == "f":
        return pd.concat([in_study.astype(object), in_target.astype(object)], ignore_index=True)
    return pd.concat([in_study, in_target], ignore_index=True)
