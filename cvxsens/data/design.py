"""From a list of terms to a matrix."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cvxsens.arrays import Bools, Floats, Ints, mean_and_sd, orthonormaliser
from cvxsens.data.factors import Factor, Levels
from cvxsens.data.limits import MOST_CELLS, MOST_COLUMNS
from cvxsens.data.table import Table, merged
from cvxsens.data.terms import Terms, parse
from cvxsens.errors import DataError, foreign_code, suggestion

CONSTANT = "Intercept"


@dataclass(frozen=True, eq=False)
class Design:
    """An expanded list of terms. For each column it has a name, its term, and the table's columns that it reads."""

    matrix: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]
    sources: tuple[tuple[Hashable, ...], ...]
    sample_weights: Floats
    gaps: Mapping[Hashable, Bools] = field(default_factory=dict)
    """For each of the table's columns with missing values, the observations that are NaN here because of it."""
    categorical_terms: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The factors' values by name, for each term whose columns may not show all of its levels."""

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each column's mean and standard deviation over the observations that have a value."""
        known = ~np.isnan(self.matrix).any(axis=1)
        matrix = self.matrix if known.all() else self.matrix[known]
        return mean_and_sd(matrix, self.sample_weights[known], len(matrix))

    @cached_property
    def varying(self) -> Ints:
        return np.flatnonzero(self.moments[1] > 0)

    @cached_property
    def standard(self) -> Floats:
        """The constant, then each column that varies, in standard deviations from its mean."""
        mean, sd = self.moments
        columns = np.r_[0, self.varying]
        standard = np.take(self.matrix, columns, axis=1)
        standard -= mean[columns]
        standard /= np.r_[1.0, sd[self.varying]]
        standard[:, 0] = 1.0
        return standard

    @property
    def standard_names(self) -> list[str]:
        return [CONSTANT, *(self.names[column] for column in self.varying)]

    @cached_property
    def to_basis(self) -> Floats:
        return orthonormaliser(self.standard)[0]

    @cached_property
    def basis(self) -> Floats:
        """Orthogonal columns of mean square 1 that span `standard`."""
        return self.standard @ self.to_basis

    def terms_along(self, directions: Floats) -> list[str]:
        """The terms that make up most of some directions in `basis`, which are given as rows."""
        share = np.abs(self.to_basis @ np.atleast_2d(directions).T)[1:].max(axis=1)
        chosen = [place for place in np.argsort(-share) if share[place] >= 0.2 * share.max()]
        return list(dict.fromkeys(self.terms[self.varying[place]] for place in chosen))

    def without(self, columns: Collection[int]) -> Design:
        """The same design with some columns blanked, which drops them from every fit."""
        matrix = self.matrix.copy()
        matrix[:, list(columns)] = 0.0
        return replace(self, matrix=matrix)


class Formula:
    """A list of terms matched to a table's columns, but not yet evaluated: observations may still be dropped."""

    def __init__(self, terms: Terms, table: Table, fallback: Mapping[str, Any] | None = None) -> None:
        self.terms = terms
        spec = (terms.spec,) if isinstance(terms.spec, str) and terms.spec in table else terms.spec
        self._products: tuple[tuple[Hashable, ...], ...] = (
            parse(spec) if isinstance(spec, str) else ((), *((name,) for name in spec))
        )
        names = {**(fallback or {}), **terms.names.value}
        self._factors = {
            source: Factor.of_code(str(source), "term", table, names)
            if isinstance(spec, str)
            else Factor.of_column(source, table)
            for product in self._products
            for source in product
        }
        self.columns = list(dict.fromkeys(column for factor in self._factors.values() for column in factor.columns))

    def gaps(self, table: Table) -> dict[Hashable, Bools]:
        return merged(factor.gaps(table) for factor in self._factors.values())

    def _coded(self, source: Hashable, table: Table) -> Any:
        value = self._factors[source].coded(table)
        if value.dtype != bool:
            return value
        # To patsy a boolean is a category. Alone beside the constant that is one 0/1 column, which keeps its name.
        if () in self._products and all(len(product) == 1 for product in self._products if source in product):
            return value.astype(float)
        return Levels(pd.Categorical.from_codes(value.astype(int), [False, True]))

    def design(self, table: Table, sample_weights: Floats) -> Design:
        values = {source: self._coded(source, table) for source in self._factors}
        self._refuse_if_too_wide(values, len(table))
        if not values:
            return Design(np.ones((len(table), 1)), (CONSTANT,), (CONSTANT,), ((),), sample_weights)
        # patsy tells factors apart by name, so none may be called Intercept, and 1 must differ from '1'.
        names = [self._factors[source].name for source in values]
        names = [
            f"Q({source!r})" if name == CONSTANT or names.count(name) > 1 else name
            for source, name in zip(values, names, strict=True)
        ]
        lookups = dict(zip(values, map(patsy.LookupFactor, names), strict=True))
        terms = {patsy.Term([lookups[source] for source in product]): product for product in self._products}
        data = dict(zip(names, values.values(), strict=True))
        with foreign_code(lambda error: DataError(self._explain(error, values))):  # A contrast may be the user's own.
            # Every value is finite by now, so patsy need not look for missing ones.
            matrix = patsy.dmatrix(
                patsy.ModelDesc([], list(terms)),
                data,
                eval_env=patsy.EvalEnvironment([]),
                NA_action=patsy.NAAction(NA_types=[]),
            )
        labels = [
            (term.name(), tuple(column for source in terms[term] for column in self._factors[source].columns))
            for term, columns in matrix.design_info.term_slices.items()
            for _ in range(columns.start, columns.stop)
        ]
        array = np.asarray(matrix)
        if not max(array.max(), -array.min()) < 1e150:
            raise DataError(f"The terms {self.terms} are too large to compute with. Rescale their columns.")
        term_names, sources = zip(*labels, strict=True) if labels else ((), ())
        column_names = tuple(matrix.design_info.column_names)
        categorical = _categorical_terms(terms, data)
        return Design(array, column_names, term_names, sources, sample_weights, categorical_terms=categorical)

    def _refuse_if_too_wide(self, values: Mapping[Hashable, Any], n: int) -> None:
        widths = {
            source: len(value.categories) if isinstance(value, Levels) else value.size // n
            for source, value in values.items()
        }
        by_term = {product: math.prod(widths[source] for source in product) for product in self._products}
        total = sum(by_term.values())
        if total > MOST_COLUMNS or total * n > MOST_CELLS:
            widest = max(by_term, key=lambda product: by_term[product])
            named = f"The widest is {':'.join(map(str, widest))}. " if by_term[widest] > 1 else ""
            raise DataError(
                f"The terms expand to as many as {total:,} columns on {n:,} observations, past the limit of "
                f"{MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells. {named}Use fewer terms or merge rare levels."
            )

    def _explain(self, error: Exception, values: Mapping[Hashable, Any]) -> str:
        for source, value in values.items():
            reference = getattr(getattr(value, "contrast", None), "reference", None)
            if reference is not None and reference not in value.categories:
                return f"{source} has no level {reference!r}. {suggestion(reference, value.categories)}"
        return f"The terms {self.terms} cannot be expanded: {getattr(error, 'message', error)}."


def _categorical_terms(terms: Iterable[patsy.Term], data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A lone factor with two levels is left out: its one column shows both."""
    found = {}
    for term in terms:
        factors = {factor.name(): data[factor.name()] for factor in term.factors}
        # A contrast may be the user's own object, which need not pickle, so only the plain categories are kept.
        categories = {name: pd.Categorical(value) for name, value in factors.items() if isinstance(value, Levels)}
        if any(len(value.categories) > 2 or len(factors) > 1 for value in categories.values()):
            found[term.name()] = factors | categories
    return found
