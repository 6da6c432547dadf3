"""Matching the names in an expression to the table's columns, the known functions and the caller's variables."""

from __future__ import annotations

import ast
import builtins
import datetime
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import patsy.builtins

from cvxsens.data.operators import Value
from cvxsens.data.syntax import column_named_by, deep_recursion, method_of, syntax_tree
from cvxsens.data.table import Table
from cvxsens.errors import DataError, argument

Purpose = Literal["term", "value", "query"]
"""A factor of a formula; an outcome, an event, a coefficient or a rule; or a query that picks observations."""

TESTS_FOR_GAPS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
DEALS_WITH_GAPS = TESTS_FOR_GAPS | {"fillna", "combine_first", "ffill", "bfill", "interpolate"}
DEALS_WITH_GAPS |= {"nan_to_num", "fmin", "fmax"}
# These take units and commas out of a measurement, which then is still one.
_TIDIES_TEXT = {"replace", "strip", "lstrip", "rstrip", "removeprefix", "removesuffix", "extract", "split"}

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PANDAS = {"Timestamp": pd.Timestamp, "datetime": datetime.datetime, "inf": np.inf, "Inf": np.inf}
_ALWAYS_KNOWN = vars(builtins) | _PANDAS | _PATSY | {"np": np, "pd": pd}
_MATHEMATICS = {"exp", "expm1", "log", "log1p", "log10", "sqrt", "floor", "ceil", "arctan2"}
_MATHEMATICS |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"}
_MATHEMATICS |= {"arcsinh", "arccosh", "arctanh"}
_FROM_R = {"poly": "cs.polynomial or I(x**2)", "factor": "C(...)", "ns": "cr(x, df=4)", "ifelse": "np.where"}


@dataclass(frozen=True)
class Marked:
    """What ``C(...)`` returns here: values that are to be read as categories."""

    data: Value
    contrast: object = None
    levels: Value = None


def unmarked(value: Value) -> Value:
    return value.data if isinstance(value, Marked) else value


@dataclass(frozen=True, eq=False)
class Expression:
    """A syntax tree, with the meaning of each name in it."""

    text: str
    purpose: Purpose
    tree: ast.expr
    column_of: Mapping[str, Hashable]
    """The table's column that each name stands for."""
    index_level_of: Mapping[str, int | None]
    """In a query, the level of the index that each name stands for. None is the whole index."""
    functions: Mapping[str, Value]
    """The names that are called. They are kept apart, since a column may be named C or I."""
    variables: Mapping[str, Value]

    @classmethod
    @deep_recursion()
    def of(cls, text: str, purpose: Purpose, table: Table, callers_names: Mapping[str, Value]) -> Expression:
        """This raises SyntaxError if the text is no expression, and `DataError` if a name in it is unknown."""
        tree = syntax_tree(text)
        binder = _Binder(text, purpose, table, callers_names, _local_names(tree))
        tree = binder.visit(tree)
        binder.refuse_functions_as_operands(tree)
        return cls(text, purpose, tree, binder.column_of, binder.index_level_of, binder.functions, binder.variables)

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(self.column_of.values()))

    def column_at(self, node: ast.AST) -> Hashable | None:
        """The column that a node is, if it is just a column."""
        return self.column_of.get(node.id) if isinstance(node, ast.Name) else None

    def filled_columns(self) -> set[Hashable]:
        """The columns whose missing values it deals with itself."""
        filled: set[Hashable] = set()
        for node in ast.walk(self.tree):
            if method_of(node) in DEALS_WITH_GAPS:
                filled.update(map(self.column_at, ast.walk(node)))
        return filled - {None}

    def quoted_texts(self) -> list[str]:
        """The strings that it mentions, itself or in a variable."""
        mentioned = [node.value for node in ast.walk(self.tree) if isinstance(node, ast.Constant)]
        for variable in self.variables.values():
            if isinstance(variable, list | tuple | set | frozenset | dict):
                mentioned.extend(variable)
            else:
                mentioned.append(variable)
        return [text for text in mentioned if isinstance(text, str)]

    def makes_text(self) -> bool:
        """Whether it builds text of its own, as the first digits of a code, and does not just tidy a column's."""
        nodes = list(ast.walk(self.tree))
        if any(method_of(node) in _TIDIES_TEXT for node in nodes):
            return False
        return any(map(_asks_for_text, nodes))

    def parts_from_outside(self) -> set[ast.AST]:
        """The largest parts that read no column. If one gives a Series, that has the user's index and not ours."""
        if not any(name.startswith("@") for name in self.variables):
            return set()
        parts = set()
        waiting: list[ast.AST] = [self.tree]
        while waiting:
            node = waiting.pop()
            if self._reads_table(node):
                waiting.extend(_children_read_by_row(node))
            else:
                parts.add(node)
        return parts

    def _reads_table(self, node: ast.AST) -> bool:
        names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return any(name in self.column_of or name in self.index_level_of for name in names)


def _children_read_by_row(node: ast.AST) -> Iterator[ast.AST]:
    """All but the collections in which values are looked up."""
    match node:
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            yield node.left
        case ast.Subscript():
            yield node.slice
        case ast.Call() if method_of(node) in ("isin", "map", "replace"):
            yield node.func
        case _:
            yield from ast.iter_child_nodes(node)


def _asks_for_text(node: ast.AST) -> bool:
    match node:
        case ast.Name(id=word) | ast.Attribute(attr=word) | ast.Constant(value=word):
            return word in ("str", "string", "format")
    return isinstance(node, ast.JoinedStr)


def _local_names(tree: ast.expr) -> set[str]:
    """The names that a lambda or a comprehension binds."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


class _Binder(ast.NodeTransformer):
    """Looks each name up. However a column is written, it becomes one name in the tree, spelt as the user spelt it."""

    def __init__(
        self, text: str, purpose: Purpose, table: Table, callers_names: Mapping[str, Value], local_names: set[str]
    ) -> None:
        self._text = text
        self._purpose = purpose
        self._table = table
        self._callers_names = callers_names
        self._local_names = local_names
        # Python normalises the names in code. A column that is spelt exactly so wins.
        names = [name for name in table.names if isinstance(name, str)]
        self._by_spelling: dict[Hashable, str] = {unicodedata.normalize("NFKC", name): name for name in names}
        self._by_spelling |= {name: name for name in names}
        self.column_of: dict[str, Hashable] = {}
        self.index_level_of: dict[str, int | None] = {}
        self.functions: dict[str, Value] = {}
        self.variables: dict[str, Value] = {}

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self._local_names:
            return node
        if name in self._by_spelling:
            return self._column(node, self._by_spelling[name])
        if name.startswith("@"):
            self.variables[name] = self._marked_variable(name)
        elif self._purpose == "query" and name in self._table.index.names:
            self.index_level_of[name] = self._table.index.names.index(name)
        elif self._purpose == "query" and name == "index":
            self.index_level_of[name] = None
        else:
            self.variables[name] = self._plain_variable(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = column_named_by(node)  # Columns that come from R are often named so.
        if dotted in self._by_spelling:
            return self._column(node, self._by_spelling[dotted])
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        quoted = column_named_by(node)
        if quoted is not None:
            return self._column(node, quoted)
        if not isinstance(node.func, ast.Name) or node.func.id in self._local_names:
            return self.generic_visit(node)
        lag = self._table.lag_named_by(node, self._callers_names) if node.func.id == "lag" else None
        if lag is not None:
            return self._column(node, lag)
        self.functions[node.func.id] = self._function(node.func.id)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def refuse_functions_as_operands(self, tree: ast.expr) -> None:
        """A missing column named ``type`` or ``id`` would be Python's function, which equals nothing."""
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.BoolOp):
                for operand in ast.iter_child_nodes(node):
                    if isinstance(operand, ast.Name) and callable(self.variables.get(operand.id)):
                        raise self._table.no_column(operand.id)

    def _column(self, node: ast.expr, column: Hashable) -> ast.Name:
        self._table.typed(column)
        spelling = ast.unparse(node)
        self.column_of[spelling] = column
        return ast.Name(spelling, ast.Load())

    def _marked_variable(self, name: str) -> Value:
        for spelling in (name, name.removeprefix("@")):  # A query keeps these under their marked names.
            if spelling in self._callers_names:
                return self._callers_names[spelling]
        raise DataError(f"{self._text} names {name}, and there is no such variable.")

    def _plain_variable(self, name: str) -> Value:
        if name not in self._callers_names and name not in _ALWAYS_KNOWN:
            raise self._table.no_column(name)
        variable = self._callers_names.get(name, _ALWAYS_KNOWN.get(name))
        is_sequence = isinstance(variable, list | tuple | pd.Series | pd.DataFrame | np.ndarray)
        if is_sequence and getattr(variable, "ndim", 1) > 0 and len(variable) == len(self._table):
            raise DataError(
                f"{name} in {self._text} is a variable of yours, not a column, so its rows cannot be matched "
                "to the table's. Add it to the table."
            )
        return variable

    def _function(self, name: str) -> Value:
        if name.startswith("@"):
            return self._marked_variable(name)
        function = _ALWAYS_KNOWN.get(name)
        if name not in ("C", "I") and callable(self._callers_names.get(name)):
            function = self._callers_names[name]
        if function is patsy.builtins.C:
            return Marked
        if function is not None:
            return function
        # pandas knows these by their bare names, and patsy does not.
        if name in _MATHEMATICS and self._purpose != "term":
            return getattr(np, name)
        hint = "Define it before this call."
        if name == "lag":
            hint = "It reads an earlier period, so it needs " + argument("panel") + "."
        elif name in _FROM_R:
            hint = f"Did you mean {_FROM_R[name]}?"
        elif hasattr(np, name):
            hint = f"Did you mean np.{name}?"
        raise DataError(f"{self._text} calls {name}, which is not a known function. " + hint)
