"""One factor of a formula, or an outcome, an event, a coefficient or a rule: the columns it reads, and its value."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from cvxsens.arrays import Bools, Floats
from cvxsens.data.binding import Expression, Marked, Purpose, unmarked
from cvxsens.data.columns import clean, codes_that_merge, plain_label, years_if_yearly
from cvxsens.data.doubts import doubt_in_term, require_level
from cvxsens.data.evaluation import Result, evaluate
from cvxsens.data.limits import MOST_COLUMNS
from cvxsens.data.lookalikes import check_labels, date_as_number
from cvxsens.data.operators import Value
from cvxsens.data.table import Gaps, Table, in_any, require_finite
from cvxsens.data.terms import QUOTE_OR_LIST
from cvxsens.errors import DataError, argument, foreign_code, listing, warn


class Levels(pd.Categorical):
    """A categorical value with its contrast, in the form that patsy codes without a Python loop over observations."""

    contrast: object = None


Coded = Floats | Bools | Levels


class Factor:
    """A column, or an expression on columns."""

    def __init__(self, source: Hashable, columns: list[Hashable], expression: Expression | None) -> None:
        self.name = str(source)
        self.columns = columns
        self._expression = expression
        self._filled = set() if expression is None else expression.filled_columns()

    @classmethod
    def of_column(cls, name: Hashable, table: Table) -> Factor:
        """A column by its name, which is never evaluated."""
        table.typed(name)
        return cls(name, [name], None)

    @classmethod
    def of_code(
        cls, code: str, purpose: Purpose, table: Table, names: Mapping[str, Value], may_be_constant: bool = False
    ) -> Factor:
        """A column's name, or else an expression on the columns and the caller's ``names``."""
        for name in (code, code.replace(" ", "")):  # patsy reads wt.71 as wt .71.
            if name in table:
                return cls.of_column(name, table)
        try:
            expression = Expression.of(code, purpose, table, names)
        except (SyntaxError, RecursionError):
            raise DataError(f"{code!r} is neither a column nor a Python expression. " + QUOTE_OR_LIST) from None
        # One bare word is a misspelt column or level, even if the caller has a variable of that name.
        is_one_word = isinstance(expression.tree, ast.Name) and "@" not in code
        if not expression.columns and (is_one_word or not may_be_constant):
            raise table.no_column(code)
        return cls(code, expression.columns, expression)

    def gaps(self, table: Table) -> Gaps:
        """The observations that lack a value, by column, except where the expression fills it in or tests for it."""
        gaps = table.missing(self.columns)
        filled = self._filled & gaps.keys()
        unfilled = {name: is_missing for name, is_missing in gaps.items() if name not in filled}
        is_computable = ~in_any(unfilled, len(table))
        if self._expression is None or not filled or not is_computable.any():
            return gaps
        value = self._evaluated(self._expression, table.where(is_computable)).value
        is_unknown = pd.isna(np.asarray(unmarked(value)))
        still_lacking = np.zeros(len(table), bool)
        still_lacking[is_computable] = is_unknown.reshape(len(is_unknown), -1).any(axis=1)
        for name in filled:
            gaps[name] = gaps[name] & still_lacking
        return {name: is_missing for name, is_missing in gaps.items() if is_missing.any()}

    def value(self, table: Table) -> Value:
        """Whatever the expression gives, in the order of the observations."""
        for name in self.columns:
            column = table.column(name)
            if column.dtype == float and name not in self._filled:
                require_finite(column.to_numpy(), f"The column {name!r} (in {self.name})", table, [name])
        if self._expression is None:
            return self._bare_column(table)
        result = self._evaluated(self._expression, table)
        for comparison in result.comparisons:
            require_level(comparison, self.name)
        doubts = [doubt_in_term(comparison) for comparison in result.comparisons]
        for warning in dict.fromkeys([*doubts, *result.warnings]):
            if warning:
                warn(warning)
        return result.value

    def _bare_column(self, table: Table) -> pd.Series:
        name = self.columns[0]
        column = table.typed(name)
        if column.kind == "boolean":
            return column.clean.astype(bool)
        if column.text is None:
            return years_if_yearly(column.clean)
        if column.text.str.lower().isin(["true", "false"]).all():
            return column.clean.astype(bool)
        codes = codes_that_merge(column.text, column.clean)
        if codes and "." not in "".join(codes):
            warn(f"{name} is read as a number, so {codes[0]!r} and {codes[1]!r} are one. For codes, write C({name}).")
        return column.clean

    def _evaluated(self, expression: Expression, table: Table) -> Result:
        with foreign_code(lambda error: self._explain(error, table)):
            result = evaluate(expression, table)
        values = self._one_for_each_row(unmarked(result.value), table)
        if isinstance(result.value, Marked):
            values = replace(result.value, data=values)
        return replace(result, value=values)

    def _explain(self, error: Exception, table: Table) -> DataError:
        message = f"{self.name} cannot be computed: {type(error).__name__}: {str(error).rstrip('.')}."
        not_numbers = [name for name in self.columns if table.column(name).dtype != float]
        if not_numbers:
            message += f" Note that {listing(map(repr, not_numbers))} holds values that are not numbers."
        numerals = [name for name in self.columns if table.typed(name).text is not None]
        if numerals:
            message += f" Note that {numerals[0]!r} is read as numbers. For its text, write {numerals[0]}.astype(str)."
        return DataError(message, columns=self.columns)

    def _one_for_each_row(self, value: Value, table: Table) -> Value:
        if isinstance(value, tuple):
            raise DataError(f"{self.name} is not one term. Join the terms of a formula with +.")
        if not self.columns and np.isscalar(value):
            return np.full(len(table), value)
        if np.shape(value)[:1] != (len(table),):
            raise DataError(f"{self.name} must give one value for each of the {len(table):,} observations.")
        if isinstance(value, pd.Series):
            return table.in_row_order(pd.Series(value))
        if isinstance(value, pd.DataFrame):
            return table.in_row_order(value)
        return value

    def coded(self, table: Table) -> Coded:
        """The value as patsy needs it: finite floats, booleans, or `Levels`."""
        value = self.value(table)
        if isinstance(value, Marked):
            return self._levels(value, table)
        if np.ndim(value) != 1 or getattr(value, "dtype", None) == np.float64:
            return self._finite_numbers(value, table)

        column = pd.Series(value).reset_index(drop=True)
        if types.infer_dtype(column, skipna=False) == "boolean" and not column.hasnans:
            return column.to_numpy(bool)
        if types.infer_dtype(column) == "string" and self._makes_labels(table):
            return self._levels(Marked(column), table)
        column = clean(column)
        if column.dtype.kind in "mM":
            advice = date_as_number(self.name, column.iloc[0])
            raise DataError(f"{self.name} holds dates or times. {advice}", columns=self.columns)
        if column.dtype.kind == "O":
            check_labels(column, self.name, self.columns)
            return self._levels(Marked(column), table)
        return self._finite_numbers(column, table)

    def _finite_numbers(self, value: Value, table: Table) -> Floats:
        array = np.asarray(value)
        if array.ndim > 2 or array.dtype.kind not in "fiub":
            raise DataError(f"{self.name} holds neither real numbers nor categories. Convert it.", columns=self.columns)
        numbers = np.asarray(array, dtype=float)
        require_finite(numbers, self.name, table, self.columns)
        return numbers

    def _makes_labels(self, table: Table) -> bool:
        """Whether text that the expression gives is its own, as the first digits of a code are, and not a column's."""
        if self._expression is None:
            return False
        reads_no_text = all(table.raw(name).dtype.kind != "O" for name in self.columns)
        return reads_no_text or self._expression.makes_text()

    def _levels(self, marked: Marked, table: Table) -> Levels:
        try:
            labels = pd.Categorical(marked.data).remove_unused_categories()
        except (TypeError, ValueError, NotImplementedError):
            raise DataError(f"{self.name} must hold one number or label in each row.") from None
        if len(labels.categories) > MOST_COLUMNS:
            raise DataError(
                f"{self.name} has {len(labels.categories):,} levels, past the limit of {MOST_COLUMNS:,} columns. "
                "If it is an identifier, leave it out or pass it as "
                + argument("cluster")
                + "; otherwise merge rare levels.",
                columns=self.columns,
            )
        labels = labels.rename_categories([plain_label(label) for label in labels.categories])
        if marked.levels is not None:
            labels = labels.set_categories([plain_label(label) for label in marked.levels])
        table.refuse_rows(labels.isna(), f"{self.name} has no level in", ". Widen its bins or levels.")
        levels = Levels(labels)
        levels.contrast = marked.contrast
        return levels
