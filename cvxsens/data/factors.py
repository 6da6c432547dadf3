"""One factor of a formula: which columns it reads, and its value on a table."""

from __future__ import annotations

import ast
import builtins
import copy
import re
import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cvxsens.data.limits import MOST_COLUMNS
from cvxsens.data.table import Table, clean, plain_label, require_finite, words_among
from cvxsens.data.terms import syntax
from cvxsens.errors import CvxsensError, DataError, listing, suggestion

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class Levels(pd.Categorical):
    """A categorical value with its contrast, in the form that patsy codes without a Python loop over the rows."""

    contrast: Any = None


@dataclass(frozen=True)
class _Marked:
    """What ``C(...)`` returns here."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Factor:
    """A column, or a Python expression on columns."""

    def __init__(self, source: Hashable, table: Table, names: Mapping[str, Any], is_code: bool) -> None:
        self.name = str(source)
        self._code: str | None = None
        self._scope: dict[str, Any] = {}
        if not is_code:
            table.raw(source)
            self.columns: list[Hashable] = [source]
            return
        binder = _Binder(self.name, table, names)
        bound = binder.visit(copy.deepcopy(syntax(self.name)))
        self._code, self._scope, self._slots = ast.unparse(bound), binder.scope, binder.slots
        self.columns = list(dict.fromkeys(column for column, _ in binder.slots.values()))
        if not self.columns:
            raise DataError(f"{self.name!r} reads no column of the table. {suggestion(self.name, table.names)}")

    def value(self, table: Table) -> Any:
        """Whatever the expression gives."""
        for name in self.columns:
            if table.column(name).dtype == float:
                require_finite(table.column(name).to_numpy(), f"The column {name!r} (in {self.name})", table)
        if self._code is None:
            return table.column(self.columns[0])
        data = {slot: self._input(table, column, logical) for slot, (column, logical) in self._slots.items()}
        factor = patsy.EvalFactor(self._code)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                for step in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([self._scope]))):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
                value = factor.eval(state, data)
        except CvxsensError:
            raise
        except Exception as error:  # A formula is the user's own code, so it may raise anything.
            cause = error.__cause__ or error
            text = [name for name in self.columns if table.column(name).dtype != float]
            hint = f" Note that {listing(map(repr, text))} holds values that are not numbers." if text else ""
            raise DataError(f"{self.name} cannot be computed: {type(cause).__name__}: {cause}.{hint}") from cause
        data_part = value.data if isinstance(value, _Marked) else value
        if np.shape(data_part)[:1] != (len(table),):
            raise DataError(f"{self.name} must give one value for each of the {len(table):,} rows.")
        return value

    def _input(self, table: Table, name: Hashable, logical: bool) -> Any:
        column, raw = table.column(name), table.raw(name)
        if logical and column.isin([0, 1]).all():
            return column.astype(bool)
        if column.dtype == float and not pd.api.types.is_numeric_dtype(raw):
            # The user who writes region == '3' knows that the column is text.
            quoted = [node.value for node in ast.walk(syntax(self.name)) if isinstance(node, ast.Constant)]
            if raw.isin([text for text in quoted if isinstance(text, str)]).any():
                return raw.astype(object)
        return column.copy()

    def coded(self, table: Table) -> Any:
        """The value as patsy needs it: finite floats, or `Levels`."""
        value = self.value(table)
        if isinstance(value, _Marked):
            return self._levels(value, table)
        if np.ndim(value) == 1:
            value = clean(pd.Series(value).reset_index(drop=True))
            if value.dtype == object:
                self._refuse_stray_words(value)
            if value.dtype == object or isinstance(value.dtype, pd.CategoricalDtype):
                return self._levels(_Marked(value), table)
        if np.ndim(value) > 2 or np.asarray(value).dtype.kind not in "fiub":
            raise DataError(f"{self.name} holds neither real numbers nor categories. Convert it: a date to years, say.")
        numbers = np.asarray(value, dtype=float)
        require_finite(numbers, self.name, table)
        return numbers

    def _refuse_stray_words(self, column: Any) -> None:
        labels = column.dropna().astype(str).unique()
        words = words_among(labels)
        garbled = [word for word in words if re.fullmatch(r"\s*[-+−$€£]?\d[\d.,' \xa0]*%?\s*", str(word))]
        markers = {"na", "n/a", "null", "missing", ".", "?", "-", "#n/a"}
        only_markers = len(words) < len(labels) and all(str(word).strip().lower() in markers for word in words)
        if only_markers or len(labels) - len(words) + len(garbled) > max(len(labels) / 2, 2):
            raise DataError(
                f"{self.name} is mostly numbers, but {listing(map(repr, words), 4)} cannot be read as numbers. Correct "
                f"those values or mark them as missing. If each value is a category, write C({self.name})."
            )

    def _levels(self, marked: _Marked, table: Table) -> Levels:
        try:
            found = pd.Categorical(marked.data).remove_unused_categories()
        except (TypeError, ValueError, NotImplementedError):
            raise DataError(f"{self.name} must hold one number or label in each row.") from None
        if len(found.categories) > MOST_COLUMNS:
            raise DataError(
                f"{self.name} has {len(found.categories):,} levels, past the limit of {MOST_COLUMNS:,} columns. "
                "If it is an identifier, leave it out or pass it as cluster=; otherwise merge rare levels."
            )
        found = found.rename_categories([plain_label(label) for label in found.categories])
        if marked.levels is not None:
            found = found.set_categories([plain_label(label) for label in marked.levels])
        if found.isna().any():
            raise DataError(
                f"{self.name} has no level in {table.describe_rows(found.isna())}. Widen its bins or levels."
            )
        levels = Levels(found)
        levels.contrast = marked.contrast
        return levels


class _Binder(ast.NodeTransformer):
    """Gives each column a private name, so that columns, patsy's functions and the caller's names cannot collide."""

    def __init__(self, code: str, table: Table, names: Mapping[str, Any]) -> None:
        self.code, self.table, self.names = code, table, names
        self.scope: dict[str, Any] = {}
        self.slots: dict[str, tuple[Hashable, bool]] = {}
        self._columns = {unicodedata.normalize("NFKC", name): name for name in table.names if isinstance(name, str)}
        nodes = list(ast.walk(syntax(code)))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self._logical = False

    def visit(self, node: ast.AST) -> Any:
        outer = self._logical
        if not isinstance(node, ast.Name | ast.Call):
            self._logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        result = super().visit(node)
        self._logical = outer
        return result

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._local:
            self._logical = False
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._slot(node.args[0].value)
        own = self.names.get(name) if name not in ("C", "I") else None
        function = own if callable(own) else _Marked if name == "C" else _PATSY.get(name, getattr(builtins, name, None))
        if function is None:
            hint = f"Did you mean np.{name}?" if hasattr(np, name) else "Define it before this call."
            raise DataError(f"{self.code} calls {name}, which is not a known function. {hint}")
        self._logical = False
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.func = self._bind(f"_call_{name}", _Marked if function is patsy.builtins.C else function)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self._local:
            return node
        if name in self._columns:
            return self._slot(self._columns[name])
        for scope in (self.names, {"np": np, "pd": pd}, _PATSY, vars(builtins)):
            if name in scope:
                if isinstance(scope[name], np.ndarray | pd.Series | pd.DataFrame) and scope[name].shape[:1] == (
                    len(self.table),
                ):
                    raise DataError(
                        f"{name} in {self.code} is a variable of yours, not a column, so its rows cannot be matched "
                        f"to the table's. Add it to the table. {suggestion(name, self.table.names)}"
                    )
                return self._bind(name, scope[name])
        raise DataError(f"The table has no column {name!r}. {suggestion(name, self.table.names)}")

    def _bind(self, name: str, value: Any) -> ast.Name:
        self.scope[name] = value
        return ast.Name(name, ast.Load())

    def _slot(self, column: Hashable) -> ast.Name:
        self.table.raw(column)
        slot = f"_column_{len(self.slots)}"
        self.slots[slot] = column, self._logical
        return ast.Name(slot, ast.Load())
