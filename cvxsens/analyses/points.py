"""The points at which a regression of the effect is to be evaluated, from the forms in which users give them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, orthonormaliser
from cvxsens.data.columns import plain_label
from cvxsens.data.design import Design, Formula
from cvxsens.data.sample import Sample
from cvxsens.data.table import Table
from cvxsens.data.terms import Terms
from cvxsens.errors import DataError, ModelError, argument, listing, suggestion, warn

_AT = argument("at", python="at")


@dataclass(frozen=True, eq=False)
class Points:
    frame: pd.DataFrame
    """A row for each point, with the columns that the terms read."""
    terms: Floats
    """The expanded terms at each point."""
    sample_terms: Floats
    """The sample's own, in the same columns."""

    @classmethod
    def of(cls, at: object, sample: Sample, terms: Terms, design: Design) -> Points:
        """The terms are expanded on the sample and the points together, so that both have the same columns."""
        columns = list(dict.fromkeys(name for names in design.sources for name in names))
        frame = _frame_of(_values_by_column(at), columns, terms)
        stacked = _below_the_sample(frame, sample, columns)
        formula = Formula(terms, stacked, sample.roles.covariates.names.value)
        expanded = formula.design(stacked, np.ones(len(stacked)))
        if len(expanded.names) > len(design.names):
            categorical = {name for names in _sources_of_new_columns(expanded, design) for name in names}
            raise DataError(_unknown_level(frame, sample, [name for name in columns if name in categorical]))
        text_columns = [name for name in columns if pd.api.types.is_string_dtype(sample.table.column(name))]
        unknown = _unknown_level(frame, sample, text_columns)
        if unknown:
            warn(unknown)
        sample_terms = expanded.matrix[: sample.n]
        if not _have_one_span(design.matrix, sample_terms):
            raise DataError(
                f"The terms {terms} depend on all values of a column, so they have none at a new point. "
                "Give cut-offs as numbers."
            )
        return cls(frame, expanded.matrix[sample.n :], sample_terms)


def _below_the_sample(points: pd.DataFrame, sample: Sample, columns: list[Hashable]) -> Table:
    """One table of the sample's observations and then the points, which must have a value in every column."""
    in_sample = pd.DataFrame({name: sample.table.raw(name) for name in columns})
    typed = pd.DataFrame({name: _in_type_of(in_sample[name], points[name]) for name in columns})
    stacked = Table(pd.concat([in_sample, typed], ignore_index=True), n_observed=sample.n)
    if points.isna().any(axis=None):
        raise DataError(_AT + " has missing values. Give each point a value in every column.", argument="at")
    if stacked.missing(columns):
        raise DataError(_unknown_level(points, sample, columns) or _AT + " has blank values.", argument="at")
    return stacked


def _values_by_column(at: object) -> dict[Hashable, object]:
    """The columns of a dict, or of a pandas, polars or Arrow table. Anything else has none."""
    if isinstance(at, Mapping | pd.DataFrame):
        return dict(at.items())
    if hasattr(at, "columns"):
        table = Table(at)
        return {name: table.raw(name) for name in table.names}
    return {}


def _frame_of(given: dict[Hashable, object], columns: Sequence[Hashable], terms: Terms) -> pd.DataFrame:
    try:
        arrays = [np.array(pd.Series(given[name]), object) for name in columns]
        lists = np.broadcast_arrays(*arrays)
    except (KeyError, ValueError, TypeError):
        lists = ()
    unread = listing(repr(name) for name in given if name not in columns)
    not_read = f"The terms {terms} do not read {unread}"
    if not (lists and len(lists[0])):
        message = (
            _AT + f" needs a list of values for each of {listing(map(repr, columns))}. Their first values make the "
            "first point, and so on, so the lists must be equally long or hold one value."
        )
        if unread:
            message += f" {not_read}."
        raise ModelError(message, argument="at")
    if unread:
        warn(f"{not_read}, so " + _AT + " cannot set that. Add it to the terms, or leave it out.")
    return pd.DataFrame(dict(zip(columns, lists, strict=True))).infer_objects()


def _in_type_of(column: pd.Series, values: pd.Series) -> pd.Series:
    """The values in the type of the table's own column, where joining the two would lose an order or a precision."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return values.where(values.isin(column.cat.categories)).astype(column.dtype)
    if column.dtype == np.float32 and values.dtype.kind in "if":
        return values.astype(np.float32)
    return values


def _sources_of_new_columns(expanded: Design, design: Design) -> list[tuple[Hashable, ...]]:
    """The table's columns behind each term that the points have widened."""
    return [
        sources
        for term, sources in zip(expanded.terms, expanded.sources, strict=True)
        if expanded.terms.count(term) > design.terms.count(term)
    ]


def _unknown_level(points: pd.DataFrame, sample: Sample, columns: Sequence[Hashable]) -> str:
    """The message for the first value that no observation has; empty if there is none. Text is looked at first."""
    for name in sorted(columns, key=lambda name: sample.table.column(name).dtype.kind == "f"):
        levels = [plain_label(level) for level in sample.table.column(name).unique()]
        spellings = set(map(str, levels))
        for value in map(plain_label, points[name]):
            if str(value).strip() not in spellings:
                fault = _AT + f" has levels that the data lack, such as {name} = {value!r}. "
                return fault + suggestion(value, levels)
    return ""


def _have_one_span(first: Floats, second: Floats) -> bool:
    """Whether the columns of two matrices span the same space."""
    ranks = {orthonormaliser(matrix)[0].shape[1] for matrix in (first, second, np.hstack([first, second]))}
    return len(ranks) == 1
