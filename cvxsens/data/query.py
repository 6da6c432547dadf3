"""A query, in pandas' language, that picks observations of a study."""

from __future__ import annotations

import ast
import contextlib
import copy
import inspect
from collections.abc import Container, Hashable, ItemsView, KeysView, Mapping, ValuesView
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.arrays import Bools
from cvxsens.cvx.portable import Portable
from cvxsens.data.binding import DEALS_WITH_GAPS, TESTS_FOR_GAPS, Expression
from cvxsens.data.doubts import doubt_in_query
from cvxsens.data.evaluation import evaluate
from cvxsens.data.long_table import LongTable
from cvxsens.data.operators import Value, as_condition
from cvxsens.data.sample import Sample
from cvxsens.data.syntax import column_named_by, method_of, syntax_tree
from cvxsens.data.table import Table, in_any
from cvxsens.errors import DataError, ModelError, foreign_code, outside_frame, warn


@dataclass(frozen=True)
class Query:
    """A condition on the columns, with the caller's names that it uses, as they were when it was written.

    As in pandas, a variable is marked with ``@``, so that a misspelt column is never taken for one. Functions and
    modules need no mark.
    """

    text: str
    variables: tuple[tuple[str, Portable[Value]], ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, text: object, where: str) -> Query:
        if isinstance(text, Query):
            return text
        if not isinstance(text, str) or not text.strip():
            shown = "an empty one" if isinstance(text, str) else type(text).__name__
            raise arguments.refusal(where, f"takes a pandas query, such as 'age >= 45', not {shown}.")
        caller, _ = outside_frame()
        variables = _names_from_caller(text, {**caller.f_globals, **caller.f_locals})
        return cls(text, tuple((name, Portable(value)) for name, value in variables.items()))

    def __repr__(self) -> str:
        return repr(self.text)

    @cached_property
    def names(self) -> list[Hashable]:
        """Every name in it that could be a column's."""
        nodes = _nodes(self.text)
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = [column_named_by(node) for node in nodes if node not in called]
        return [name for name in dict.fromkeys(names) if name is not None]

    @cached_property
    def needed(self) -> list[Hashable]:
        """The names that must have a value: all except those whose missing values it handles, as in ``x.notna()``."""
        handled = set()
        for node in _nodes(self.text):
            match node:
                case ast.Call(args=[tested]) if method_of(node) in TESTS_FOR_GAPS:
                    handled.add(column_named_by(tested))
                case ast.Call(func=ast.Attribute(value=receiver)) if method_of(node) in DEALS_WITH_GAPS:
                    handled.add(column_named_by(receiver))
        return [name for name in self.names if name not in handled]

    def columns(self, table: Container[Hashable]) -> list[Hashable]:
        """Those that it reads. In a panel, an earlier period's value is a column of its own."""
        if isinstance(table, LongTable):
            return self._bound_to(table).columns
        return [name for name in self.names if name in table]

    def needed_columns(self, table: Table) -> list[Hashable]:
        return [name for name in self.columns(table) if name in self.needed or name not in self.names]

    def rows(self, sample: Sample) -> Bools:
        """Which observations meet it; at least one must. Those missing a `needed` value do not; callers refuse them."""
        table = sample.table
        sample.refuse_periods(self.columns(table), f"The query {self.text!r}")
        gaps = table.missing(self.needed_columns(table))
        is_known = ~in_any(gaps, len(table))
        matches = np.zeros(len(table), bool)
        doubts: list[str] = []
        if is_known.any():
            matches[is_known], doubts = self._evaluate(table.where(is_known))
        if not matches.any():
            advice = doubts[0] if doubts else "Check its values and types."
            raise DataError(
                f"The query {self.text!r} matches no observation of those analysed. {advice}",
                columns=self.columns(table),
            )
        for doubt in doubts:
            warn(f"Check the query {self.text!r}. {doubt}")
        return matches

    def _evaluate(self, table: Table) -> tuple[Bools, list[str]]:
        """Which observations meet it, and a warning for each comparison that looks mistaken."""
        with foreign_code(self._explain):
            result = evaluate(self._bound_to(table), table)
        meets = None
        if np.shape(result.value) == (len(table),):
            meets = as_condition(pd.Series(result.value))
        if meets is None:
            raise DataError(
                f"The query {self.text!r} must be true or false for each observation. Compare it, with == or >=."
            )
        table.refuse_rows(
            meets.isna().to_numpy(),
            f"The query {self.text!r} is neither true nor false in",
            ". Fill those values in, or say where they belong with fillna.",
            columns=self.columns(table),
        )
        doubts = map(doubt_in_query, result.comparisons)
        return table.in_row_order(meets).to_numpy(bool), [doubt for doubt in doubts if doubt]

    def _bound_to(self, table: Table) -> Expression:
        variables = {name: held.value for name, held in self.variables}
        try:
            return Expression.of(self.text, "query", table, variables)
        except DataError as error:
            message = f"The query {self.text!r} cannot be read. " + str(error)
            if any(name not in table for name in error.columns):
                message += " A level goes in quotes, and a variable of yours after an @."
            raise DataError(message, columns=error.columns) from None

    def _explain(self, error: Exception) -> DataError:
        return DataError(
            f"The query {self.text!r} raised {type(error).__name__}: {error}. Write a condition such as "
            '"age >= 45 and sex == 1", with backticks around a name that has spaces.'
        )


def _nodes(text: str) -> list[ast.AST]:
    """The nodes of its syntax tree. Text that cannot be parsed has none, and is refused when it is evaluated."""
    with contextlib.suppress(SyntaxError, DataError):
        return list(ast.walk(syntax_tree(text)))
    return []


def _names_from_caller(text: str, scope: Mapping[str, Value]) -> dict[str, Value]:
    """The variables that the text marks with ``@``, the functions that it calls and the modules that it uses."""
    variables = {}
    for node in _nodes(text):
        match node:
            case ast.Name(id=marked) if marked.startswith("@"):
                name = marked.removeprefix("@")
                if name not in scope:
                    raise ModelError(f"The query {text!r} names {marked}, and there is no such variable.")
                variables[marked] = _snapshot(scope[name])
            case ast.Attribute(value=ast.Name(id=name)) if inspect.ismodule(scope.get(name)):
                variables[name] = scope[name]
            case ast.Call():
                for part in [node.func, *node.args]:
                    if isinstance(part, ast.Name) and callable(scope.get(part.id)):
                        variables[part.id] = scope[part.id]
    return variables


def _snapshot(value: object) -> object:
    """A copy of a collection, so that changing it afterwards does not change the query."""
    if isinstance(value, range | KeysView | ValuesView | ItemsView):
        return list(value)
    if isinstance(value, list | set | dict | np.ndarray | pd.Series):
        return copy.copy(value)
    return value
