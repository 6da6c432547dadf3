"""From a list of terms to a matrix."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import patsy

from cvxsens.arrays import Bools, Floats, Ints, mean_and_sd, orthonormaliser
from cvxsens.data.factors import Coded, Factor, Levels
from cvxsens.data.limits import MOST_CELLS, MOST_COLUMNS
from cvxsens.data.operators import Value
from cvxsens.data.table import Gaps, Table, merged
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
    categorical_terms: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)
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
        loadings = self.to_basis @ np.atleast_2d(directions).T
        sizes = np.abs(loadings[1:]).max(axis=1)  # The first row is the constant's.
        largest_first = np.argsort(-sizes)
        is_major = sizes[largest_first] >= 0.2 * sizes.max(initial=0)
        columns = self.varying[largest_first[is_major]]
        return list(dict.fromkeys(self.terms[column] for column in columns))

    def of_rows(self, rows: Ints) -> Design:
        """The same columns in some of its rows, over which they are then standardised."""
        categorical_terms = {
            term: {name: values[rows] for name, values in factors.items()}
            for term, factors in self.categorical_terms.items()
        }
        return replace(
            self,
            matrix=self.matrix[rows],
            sample_weights=self.sample_weights[rows],
            gaps={name: is_missing[rows] for name, is_missing in self.gaps.items()},
            categorical_terms=categorical_terms,
        )

    def without(self, columns: Collection[int]) -> Design:
        """The same design with some columns blanked, which drops them from every fit."""
        matrix = self.matrix.copy()
        matrix[:, list(columns)] = 0.0
        return replace(self, matrix=matrix)


Product = tuple[Hashable, ...]
"""A term, as the column name or the code of each of its factors. The constant is the empty term."""


class Formula:
    """A list of terms matched to a table's columns, but not yet evaluated: observations may still be dropped."""

    def __init__(self, terms: Terms, table: Table, fallback: Mapping[str, Value] | None = None) -> None:
        """``fallback`` has further variables and functions, for the names that the terms did not capture."""
        self.terms = terms
        self._products: Sequence[Product]
        self._factors: dict[Hashable, Factor] = {}
        if isinstance(terms.spec, str) and terms.spec not in table:
            self._products = parse(terms.spec)
            names = {**(fallback or {}), **terms.names.value}
            for code in dict.fromkeys(itertools.chain(*self._products)):
                self._factors[code] = Factor.of_code(str(code), "term", table, names)
        else:
            columns = [terms.spec] if isinstance(terms.spec, str) else terms.spec
            self._products = [(), *[(name,) for name in columns]]
            for name in columns:
                self._factors[name] = Factor.of_column(name, table)
        self.columns = list(dict.fromkeys(self._columns_of(self._factors)))

    def gaps(self, table: Table) -> Gaps:
        return merged(factor.gaps(table) for factor in self._factors.values())

    def design(self, table: Table, sample_weights: Floats) -> Design:
        values = {source: self._coded(source, table) for source in self._factors}
        self._refuse_if_too_wide(values, len(table))
        if not values:
            return Design(np.ones((len(table), 1)), (CONSTANT,), (CONSTANT,), ((),), sample_weights)

        name_of = self._names_for_patsy()
        data = {name_of[source]: value for source, value in values.items()}
        product_of = {}
        for product in self._products:
            term = patsy.Term([patsy.LookupFactor(name_of[source]) for source in product])
            product_of[term] = product
        with foreign_code(lambda error: self._explain(error, values)):  # A contrast may be the user's own.
            expanded = _expand_by_patsy(list(product_of), data)
        matrix = np.asarray(expanded)
        if not max(matrix.max(), -matrix.min()) < 1e150:
            raise DataError(f"The terms {self.terms} are too large to compute with. Rescale their columns.")

        term_names = []
        sources = []
        for term, columns in expanded.design_info.term_slices.items():
            for _ in range(columns.start, columns.stop):
                term_names.append(term.name())
                sources.append(self._columns_of(product_of[term]))
        design = Design(
            matrix,
            names=tuple(expanded.design_info.column_names),
            terms=tuple(term_names),
            sources=tuple(sources),
            sample_weights=sample_weights,
            categorical_terms=_categorical_terms(product_of, data),
        )
        return design.without(self.terms.omitted) if self.terms.omitted else design

    def _columns_of(self, sources: Iterable[Hashable]) -> tuple[Hashable, ...]:
        """The table's columns that some factors read."""
        return tuple(column for source in sources for column in self._factors[source].columns)

    def _coded(self, source: Hashable, table: Table) -> Coded:
        value = self._factors[source].coded(table)
        if value.dtype != bool:
            return value
        # To patsy a boolean is a category. Alone beside the constant that is one 0/1 column, which keeps its name.
        has_constant = () in self._products
        interacts = any(len(product) > 1 for product in self._products if source in product)
        if has_constant and not interacts:
            return value.astype(float)
        return Levels(pd.Categorical.from_codes(value.astype(int), [False, True]))

    def _names_for_patsy(self) -> dict[Hashable, str]:
        """patsy tells factors apart by name, so none may be called Intercept, and 1 must differ from '1'."""
        uses = Counter(factor.name for factor in self._factors.values())
        names = {}
        for source, factor in self._factors.items():
            is_ambiguous = factor.name == CONSTANT or uses[factor.name] > 1
            names[source] = f"Q({source!r})" if is_ambiguous else factor.name
        return names

    def _refuse_if_too_wide(self, values: Mapping[Hashable, Coded], n: int) -> None:
        widths = {}
        for product in self._products:
            widths[product] = math.prod(_width(values[source]) for source in product)
        total = sum(widths.values())
        if total <= MOST_COLUMNS and total * n <= MOST_CELLS:
            return
        advice = "Use fewer terms or merge rare levels."
        widest = max(widths, key=lambda product: widths[product])
        if widths[widest] > 1:
            advice = f"The widest is {':'.join(map(str, widest))}. {advice}"
        raise DataError(
            f"The terms expand to as many as {total:,} columns on {n:,} observations, past the limit of "
            f"{MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells. {advice}"
        )

    def _explain(self, error: Exception, values: Mapping[Hashable, Coded]) -> DataError:
        for source, value in values.items():
            if isinstance(value, Levels):
                reference = getattr(value.contrast, "reference", None)
                if reference is not None and reference not in value.categories:
                    return DataError(f"{source} has no level {reference!r}. {suggestion(reference, value.categories)}")
        return DataError(f"The terms {self.terms} cannot be expanded: {getattr(error, 'message', error)}.")


def _width(value: Coded) -> int:
    """The most columns that a factor can expand to."""
    if isinstance(value, Levels):
        return len(value.categories)
    return value.size // len(value)


def _expand_by_patsy(terms: list[patsy.Term], data: Mapping[str, Coded]) -> patsy.DesignMatrix:
    description = patsy.ModelDesc(lhs_termlist=[], rhs_termlist=terms)
    keep_all = patsy.NAAction(NA_types=[])  # Every value is finite by now, so patsy need not look for missing ones.
    return patsy.dmatrix(description, data, eval_env=patsy.EvalEnvironment([]), NA_action=keep_all)


def _categorical_terms(terms: Iterable[patsy.Term], data: Mapping[str, object]) -> dict[str, dict[str, object]]:
    """A lone factor with two levels is left out: its one column shows both."""
    found = {}
    for term in terms:
        factors = {factor.name(): data[factor.name()] for factor in term.factors}
        # A contrast may be the user's own object, which need not pickle, so only the plain categories are kept.
        categories = {name: pd.Categorical(value) for name, value in factors.items() if isinstance(value, Levels)}
        if any(len(value.categories) > 2 or len(factors) > 1 for value in categories.values()):
            found[term.name()] = factors | categories
    return found
