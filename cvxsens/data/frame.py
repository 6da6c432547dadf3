"""The whole table, as a user's own pandas code reads it."""

from __future__ import annotations

import functools
import itertools
import tokenize
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints
from cvxsens.data.columns import codes_that_merge, is_dated
from cvxsens.data.numerals import Dates, Numerals
from cvxsens.data.syntax import tokens_of, without_backticks
from cvxsens.data.table import Table
from cvxsens.errors import DataError


@dataclass(frozen=True, eq=False)
class _Spellings:
    """A whole column of numbers that were held as text, and that text."""

    numbers: Floats
    text: np.ndarray

    def of_part(self, column: pd.Series, rows: Ints | slice) -> pd.Series:
        """The text of some of its numbers, which were taken from these rows and may have been rearranged since."""
        if np.array_equal(column, self.numbers[rows], equal_nan=True):
            return pd.Series(self.text[rows], column.index, object, column.name, copy=True)
        codes = codes_that_merge(self.text, self.numbers)
        if codes:
            raise DataError(
                f"In a table made from another, {codes[0]!r} and {codes[1]!r} of the column {column.name!r} are one "
                "number. To keep them apart, make the column a category.",
                columns=[column.name],
            )
        text_of = dict(zip(self.numbers, self.text, strict=True))
        return column.map(text_of).astype(object)


class Frame(pd.DataFrame):
    """Columns as they were passed, except that numbers held as text are `Numerals`, also in ``eval`` and ``query``."""

    _metadata: ClassVar[list[str]] = ["_spellings"]
    _spellings: dict[Hashable, _Spellings] | None = None
    _rows: Ints | slice = slice(None)
    """Its rows of the whole table."""

    @property
    def _constructor(self) -> type[Frame]:
        return type(self)

    @classmethod
    def of(cls, table: Table) -> Frame:
        columns = []
        spellings = {}
        for name, column in zip(table.names, table.all_columns(), strict=True):
            columns.append(column.values)
            if column.text is not None:
                spellings[name] = _Spellings(column.values.to_numpy(), column.text.to_numpy())
        # The copy gathers the columns of each type in one array, from which rows are taken at once.
        frame = cls(pd.concat(columns, axis=1).copy())
        frame.columns = table.header
        frame.index = table.index
        frame._spellings = spellings
        return frame

    @classmethod
    def part_of(cls, whole: Frame, rows: Ints) -> Self:
        """A copy of some rows."""
        part = cls(pd.DataFrame(whole).take(rows))
        part._spellings = whole._spellings
        part._rows = rows
        return part

    def __getitem__(self, key: object) -> Any:
        picked = super().__getitem__(key)
        if isinstance(key, str | int) and isinstance(picked, pd.Series):
            return self.comparable_with_text(picked)
        return picked

    def comparable_with_text(self, column: pd.Series) -> pd.Series:
        """One of its columns as `Dates` or `Numerals`, if it is either."""
        if is_dated(column):
            return Dates(column)
        if not self._spellings or column.dtype != np.float64:
            return column
        numbers = pd.Series(column)
        if column.name in self._spellings:
            return Numerals(numbers, functools.partial(self._spellings[column.name].of_part, numbers, self._rows))
        # It may be one of those columns under a new name, so == '420' must still find its number.
        return Numerals(numbers, functools.partial(numbers.astype, str))

    def eval(self, expr: str, **options: Any) -> Any:
        """pandas' own ``eval``, on the columns as this class gives them.

        Each version of pandas fetches the columns in its own way, some all of them and some none by ``__getitem__``.
        """
        columns: dict[str, pd.Series] = {}

        def alias(name: str) -> str:
            is_assigned = expr.partition(f"`{name}`")[2].split()[:1] == ["="]
            if is_assigned or name not in self.columns:
                return f"`{name}`"
            identifier = f"_quoted_{len(columns)}"
            columns[identifier] = self[name]
            return identifier

        code = without_backticks(expr, alias)
        for name in _names_read(without_backticks(code)):
            if name in self.columns:
                columns[name] = self[name]
        options["resolvers"] = (*options.get("resolvers", ()), columns)
        options["level"] = options.get("level", 0) + 1
        options.setdefault("target", self)
        return pd.DataFrame(self).eval(code, **options)


def _names_read(code: str) -> list[str]:
    """The names in pandas code that are neither attributes, variables nor the targets of assignments."""
    tokens = tokens_of(f"({code}\n)")  # The brackets let its lines be indented in any way.
    names = []
    for (before, token), after in zip(itertools.pairwise(tokens), tokens[2:], strict=False):
        if token.type == tokenize.NAME and before.string not in (".", "@") and after.string != "=":
            names.append(token.string)
    return names
