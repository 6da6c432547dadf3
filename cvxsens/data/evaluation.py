"""The value of an expression on a table. Queries, outcomes, events, coefficients, rules and factors all come here.

The tree is walked once. `operators` gives each operator its meaning, and a function is called as Python would call it.
"""

from __future__ import annotations

import ast
import functools
import itertools
import math
import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import patsy.builtins

from cvxsens.data import operators
from cvxsens.data.binding import Expression, Marked
from cvxsens.data.doubts import Comparison
from cvxsens.data.limits import MOST_CELLS, MOST_COLUMNS
from cvxsens.data.numerals import Dates, Numerals
from cvxsens.data.operators import Operation, Value
from cvxsens.data.syntax import deep_recursion, may_test_bits, method_of
from cvxsens.data.table import Table
from cvxsens.errors import DataError

_SMOOTH: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_ROUNDING: dict[type, Operation] = {ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod}
_AS_IN_PYTHON: dict[type, Operation] = {
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_LOGICAL: dict[type, Operation] = {
    ast.And: operator.and_,
    ast.BitAnd: operator.and_,
    ast.Or: operator.or_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
}
_COMPARING: dict[type, Operation] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}
_TAKE_LIMITS = {"between", "isin", "clip", "cut", "qcut", "digitize", "minimum", "maximum"}
_COMPARING_METHODS = {"between", "eq", "ne", "lt", "le", "gt", "ge", "startswith", "endswith", "contains"}
_SPLINES = (patsy.builtins.bs, patsy.builtins.cr, patsy.builtins.cc)


@dataclass
class Result:
    """An expression's value, the comparisons that it made on the way, and warnings about how it was read."""

    value: Value = None
    comparisons: list[Comparison] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@deep_recursion()
def evaluate(expression: Expression, table: Table) -> Result:
    """An expression is the user's own code, so this may raise anything."""
    result = Result()
    evaluator = _Evaluator(expression, table, expression.quoted_texts(), expression.parts_from_outside(), result)
    with np.errstate(all="ignore"):
        if expression.purpose == "query":
            result.value = evaluator.condition(expression.tree)
        else:
            result.value = evaluator.value(expression.tree)
    return result


@dataclass(frozen=True, eq=False)
class _Operand:
    node: ast.expr
    value: Value


@dataclass(frozen=True)
class _Evaluator:
    expression: Expression
    table: Table
    quoted_texts: Sequence[str]
    parts_from_outside: set[ast.AST]
    result: Result
    in_double: bool = True
    """Whether arithmetic on single precision is done in double. It is, unless a cut-off may be applied to its value."""

    def value(self, node: ast.expr) -> Value:
        value = self._computed(node)
        if node in self.parts_from_outside and isinstance(value, pd.Series):
            return _in_table_order(value, self.table)
        return value

    def condition(self, node: ast.expr) -> Value:
        """The value where a condition is wanted. There a sum of booleans is true if any of them is."""
        summands = _summands(node)
        if len(summands) == 1:
            return self.value(node)
        values = [self.value(summand) for summand in summands]
        if all(map(operators.is_boolean, values)):
            return functools.reduce(functools.partial(operators.join, operator.or_, may_be_bitwise=False), values)
        return functools.reduce(lambda left, right: self._arithmetic(operator.add, [left, right]), values)

    def _as_passed(self, node: ast.expr) -> Value:
        """The value in its columns' own precision, in which 5.7 meets ``>= 5.7``."""
        return replace(self, in_double=False).value(node)

    def _computed(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._named(node.id)
            case ast.UnaryOp():
                return self._unary(node)
            case ast.BinOp():
                return self._binary(node)
            case ast.BoolOp():
                return self._joined_by_words(node)
            case ast.Compare():
                return self._chain(node)
            case ast.Call() if not _unpacks(node):
                value = self._call(node)
                if method_of(node) in _COMPARING_METHODS:
                    self._note(node, value)
                return value
            case ast.Attribute():
                return getattr(self._as_passed(node.value), node.attr)
            case ast.Subscript():
                return self._as_passed(node.value)[self._as_passed(node.slice)]
            case ast.Slice():
                limits = [limit or ast.Constant(None) for limit in (node.lower, node.upper, node.step)]
                return slice(*map(self.value, limits))
            case ast.List() if not _unpacks(node):
                return [self.value(element) for element in node.elts]
            case ast.Tuple() if not _unpacks(node):
                return tuple(self.value(element) for element in node.elts)
            case ast.IfExp():
                return self.value(node.body if self.value(node.test) else node.orelse)
        return self._run_as_python(node)

    def _named(self, name: str) -> Value:
        if name in self.expression.column_of:
            return self._column(self.expression.column_of[name])
        if name not in self.expression.index_level_of:
            return self.expression.variables[name]
        level = self.expression.index_level_of[name]
        labels = self.table.index.to_flat_index() if level is None else self.table.index.get_level_values(level)
        return Dates(labels) if isinstance(labels, pd.DatetimeIndex) else pd.Series(labels)

    def _column(self, name: Hashable) -> pd.Series:
        column = self.table.typed(name)
        values = column.values.copy()  # A user's function may change its arguments.
        if column.text is not None:
            return Numerals(values, column.text.copy)
        if column.kind in ("date", "date as text"):
            return Dates(values, name=name)
        if column.kind == "date object" and self.quoted_texts:
            return Dates(pd.to_datetime(values), name=name)
        # The user who writes a label with its padding has seen it so.
        padded = [text for text in self.quoted_texts if text != text.strip()]
        if padded and column.kind == "label" and self.table.raw(name).isin(padded).any():
            return self.table.raw(name).copy()
        return values

    def _unary(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not | ast.Invert):
            return operators.negate(self.condition(node.operand), may_be_bitwise=isinstance(node.op, ast.Invert))
        return self._arithmetic(_SMOOTH[type(node.op)], [self.value(node.operand)])

    def _binary(self, node: ast.BinOp) -> Value:
        symbol = type(node.op)
        sides = [node.left, node.right]
        if symbol in _SMOOTH:
            operands = [self.value(side) for side in sides]
            return self._arithmetic(_SMOOTH[symbol], operands)
        if symbol in _LOGICAL:
            return self._joined_by_symbol(node)
        operands = [self._as_passed(side) for side in sides]
        if symbol in _ROUNDING:
            return operators.calculate(_ROUNDING[symbol], *operators.years_beside_numbers(operands))
        return _AS_IN_PYTHON[symbol](*operands)

    def _arithmetic(self, operation: Operation, operands: list[Value]) -> Value:
        if all(operators.is_array(operand) and operators.is_boolean(operand) for operand in operands):
            if operation is operator.mul:  # It stays a boolean, which is a factor to patsy and a decision to a rule.
                return operators.join(operator.and_, operands[0], operands[1], may_be_bitwise=False)
            if self.expression.purpose == "term" and operation in (operator.add, operator.neg):
                return self._as_pandas_reads(operation, operands)
        operands = operators.text_beside_text(operands)
        if operation in (operator.add, operator.sub, np.add, np.subtract):
            operands = operators.years_beside_numbers(operands)
        else:
            operands = [operators.as_years(operand) for operand in operands]
        if self.in_double:
            operands = [operators.in_double_precision(operand) for operand in operands]
        return operators.calculate(operation, *operands)

    def _as_pandas_reads(self, operation: Operation, conditions: list[Value]) -> Value:
        """A formula gives the columns that patsy would, where + is 'or' and - is 'not' for booleans."""
        where = f"In the term {self.expression.text}"
        if operation is operator.neg:
            self.result.warnings.append(f"{where}, - before a boolean means 'not'. For -1 and 0, write -1 * a.")
            return operators.negate(conditions[0], may_be_bitwise=False)
        self.result.warnings.append(f"{where}, + between booleans means 'or'. To count them, write 1 * a + 1 * b.")
        return operators.join(operator.or_, conditions[0], conditions[1], may_be_bitwise=False)

    def _joined_by_symbol(self, node: ast.BinOp) -> Value:
        left = self.condition(node.left)
        # To pandas, & in a query never binds before a comparison, so there the text stays an error.
        may_be_bits = may_test_bits(node) and self.expression.purpose != "query"
        are_bits = may_be_bits and operators.is_number(left) and operators.as_condition(left) is None
        if are_bits and isinstance(node.right, ast.Compare):
            return self._test_of_bits(_Operand(node.left, left), node.right)
        return operators.join(_LOGICAL[type(node.op)], left, self.condition(node.right), may_be_bitwise=True)

    def _test_of_bits(self, flags: _Operand, comparison: ast.Compare) -> Value:
        """``flags & mask > 0`` as Python reads it, since the flags are no condition."""
        mask = self.value(comparison.left)
        common_bits = operators.join(operator.and_, flags.value, mask, may_be_bitwise=True)
        bits = _Operand(ast.BinOp(flags.node, ast.BitAnd(), comparison.left), common_bits)
        limit = comparison.comparators[0]
        self.result.warnings.append(
            f"In {self.expression.text}, & is read as a test of bits. If that is meant, put parentheses around the & "
            "and its two numbers. To join two conditions, compare each number, as in (visits > 0) & (dose > 0)."
        )
        return self._link(bits, comparison.ops[0], _Operand(limit, self.value(limit)))

    def _joined_by_words(self, node: ast.BoolOp) -> Value:
        operation = _LOGICAL[type(node.op)]
        joined = self.condition(node.values[0])
        for operand in node.values[1:]:
            if operators.is_array(joined) or operators.is_boolean(joined):
                joined = operators.join(operation, joined, self.condition(operand), may_be_bitwise=False)
            elif bool(joined) == isinstance(node.op, ast.And):  # Python's own rule, as in (cut or 50).
                joined = self.value(operand)
        return joined

    def _chain(self, node: ast.Compare) -> Value:
        """``40 < age < 60`` holds where each of its links does."""
        sides = [_Operand(side, self._as_passed(side)) for side in [node.left, *node.comparators]]
        links = []
        for relation, (left, right) in zip(node.ops, itertools.pairwise(sides), strict=True):
            links.append(self._link(left, relation, right))
        return functools.reduce(operator.and_, links)

    def _link(self, left: _Operand, relation: ast.cmpop, right: _Operand) -> Value:
        is_equality = isinstance(relation, ast.Eq | ast.NotEq)
        # As in pandas, to equal a list is to be in it.
        equals_list = is_equality and isinstance(left.value, list) != isinstance(right.value, list)
        is_membership = isinstance(relation, ast.In | ast.NotIn) or equals_list
        if is_membership:
            holds = operators.is_member(left.value, right.value)
            if isinstance(relation, ast.NotIn | ast.NotEq):
                holds = operators.negate(holds, may_be_bitwise=False)
        else:
            holds = operators.compare(_COMPARING[type(relation)], left.value, right.value)

        link = ast.Compare(left.node, [relation], [right.node])
        if not (is_equality or is_membership):
            self._note(link, holds)
        elif operators.is_array(left.value):
            self._note_search(link, holds, searched=left, wanted=right)
        else:
            self._note_search(link, holds, searched=right, wanted=left)
        return holds

    def _note(self, node: ast.expr, holds: Value) -> None:
        """Record a comparison, so that the caller can ask whether it looks mistaken."""
        if np.shape(holds) == (len(self.table),):
            self.result.comparisons.append(Comparison(ast.unparse(node), pd.Series(holds)))

    def _note_search(self, node: ast.expr, holds: Value, searched: _Operand, wanted: _Operand) -> None:
        """Record a comparison that looks for certain values."""
        members = [] if operators.is_array(wanted.value) else operators.members_of(wanted.value)
        are_constants = len(members) > 0 and not any(map(operators.is_array, members))
        if not are_constants or np.shape(holds) != (len(self.table),):
            self._note(node, holds)
            return
        values, _ = operators.years_beside_numbers([searched.value, members])
        comparison = Comparison(
            text=ast.unparse(node),
            holds=pd.Series(holds),
            column=self.expression.column_at(searched.node),
            searched=values if isinstance(values, pd.Series) else pd.Series(values),
            wanted=members,
            is_listed=isinstance(wanted.value, list | tuple | set | frozenset),
            is_literal=not any(isinstance(part, ast.Name) for part in ast.walk(wanted.node)),
        )
        self.result.comparisons.append(comparison)

    def _call(self, node: ast.Call) -> Value:
        if isinstance(node.func, ast.Attribute):
            owner = self._argument(node.func.value)
            if operators.is_array(owner):
                return self._call_method(node, node.func, owner)
            function = getattr(owner, node.func.attr)
        elif isinstance(node.func, ast.Name):
            function = self.expression.functions[node.func.id]
        else:
            function = self.value(node.func)

        if function is patsy.builtins.I and len(node.args) == 1:
            return self.value(node.args[0])
        if isinstance(function, np.ufunc) and function in operators.SMOOTH_FUNCTIONS and not node.keywords:
            return self._arithmetic(function, [self.value(argument) for argument in node.args])
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._transform(function, node)

        arguments = [self._argument(argument) for argument in node.args]
        if method_of(node) in _TAKE_LIMITS:
            arguments = operators.years_beside_numbers(arguments)
        if function is Marked and arguments:
            arguments[0] = _as_labels(arguments[0])
        value = function(*arguments, **self._options(node))
        if function is np.isin and len(arguments) == 2:
            self._note_search(node, value, _Operand(node.args[0], arguments[0]), _Operand(node.args[1], arguments[1]))
        return value

    def _call_method(self, node: ast.Call, method: ast.Attribute, column: Value) -> Value:
        arguments = [self._argument(argument) for argument in node.args]
        if method.attr in _TAKE_LIMITS:
            column, *arguments = operators.years_beside_numbers([column, *arguments])
        value = getattr(column, method.attr)(*arguments, **self._options(node))
        if method.attr == "isin" and arguments:
            self._note_search(node, value, _Operand(method.value, column), _Operand(node.args[0], arguments[0]))
        return value

    def _options(self, node: ast.Call) -> dict[str, Value]:
        return {str(keyword.arg): self._argument(keyword.value) for keyword in node.keywords}

    def _argument(self, node: ast.expr) -> Value:
        """A value as it is handed to code that the evaluator cannot see into."""
        value = self._as_passed(node)
        # The user who writes C(region, Treatment('03')) knows that the column is text.
        if isinstance(value, Numerals) and value.written().isin(self.quoted_texts).any():
            return value.written()
        return operators.guard_arithmetic(value)

    def _transform(self, function: Value, node: ast.Call) -> Value:
        """One of patsy's transforms, which takes its centre or knots from the observations, not from new points."""
        arguments, options = self._arguments_of_transform(node)
        self._refuse_if_too_wide(_width_of_spline(function, arguments, options))
        transform = function.__patsy_stateful_transform__()
        observed = self.table.observed()
        if observed is self.table:
            transform.memorize_chunk(*arguments, **options)
        else:
            learner = replace(self, table=observed, result=Result())
            known_arguments, known_options = learner._arguments_of_transform(node)  # noqa: SLF001
            transform.memorize_chunk(*known_arguments, **known_options)
        transform.memorize_finish()
        try:
            value = transform.transform(*arguments, **options)
        except NotImplementedError:
            if function is not patsy.builtins.bs:
                raise
            raise DataError(
                f"{self.expression.text} has no value beyond its outer knots, which by default are the study's least "
                "and greatest values. Give it a lower_bound and an upper_bound that span every value, or use cr(), "
                "which goes on as a straight line."
            ) from None
        # Standardising a constant divides zero by zero, and a constant term should change nothing.
        if function is patsy.builtins.standardize and np.ptp(np.asarray(arguments[0], float)) == 0:
            return np.nan_to_num(value, posinf=0.0, neginf=0.0)
        return value

    def _arguments_of_transform(self, node: ast.Call) -> tuple[list[Value], dict[str, Value]]:
        arguments = []
        for argument in node.args:
            value = operators.as_years(self.value(argument))
            if operators.is_array(value) and operators.is_boolean(value):
                value = value.astype(float)
            if isinstance(value, Numerals):
                value = pd.Series(value)
            arguments.append(operators.in_double_precision(value) if self.in_double else value)
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        return arguments, options

    def _refuse_if_too_wide(self, width: int) -> None:
        n = len(self.table)
        if width > MOST_COLUMNS or width * n > MOST_CELLS:
            raise DataError(
                f"{self.expression.text} expands to {width:,} columns on {n:,} rows, past the limit of "
                f"{MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells. Give it fewer degrees of freedom."
            )

    def _run_as_python(self, node: ast.expr) -> Value:
        """A lambda, a comprehension, a dict or the like, to which a query adds no meaning of its own."""
        scope = {**self.expression.functions, **self.expression.variables}
        from_table = {*self.expression.column_of, *self.expression.index_level_of}
        for name in ast.walk(node):
            if isinstance(name, ast.Name) and name.id in from_table:
                scope[name.id] = self._argument(name)
        tree = ast.fix_missing_locations(ast.Expression(node))
        return eval(compile(tree, "<expression>", "eval"), scope)


def _summands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_summands(node.left), *_summands(node.right)]
    return [node]


def _unpacks(node: ast.expr) -> bool:
    """Whether it has an element or an argument with ``*`` or ``**`` before it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Starred) or (isinstance(child, ast.keyword) and child.arg is None):
            return True
    return False


def _as_labels(value: Value) -> Value:
    """Codes such as '250.1' and '250.10' are two levels, although they are one number."""
    if isinstance(value, Numerals) and value.written().nunique() > value.nunique():
        return value.written()
    return value


def _width_of_spline(function: Value, arguments: list[Value], options: dict[str, Value]) -> int:
    """The columns that a spline asks for, so that it can be refused before it is built; 1 for other transforms."""
    if function is patsy.builtins.te:
        return math.prod(np.size(basis) // len(basis) for basis in arguments)
    if function not in _SPLINES:
        return 1
    width = 1
    for size in [*arguments[1:3], options.get("df", 1), options.get("knots", 1)]:
        if operators.is_number(size) and np.ndim(size) == 0:
            width = max(width, size)
        elif np.ndim(size) > 0:
            width = max(width, len(size))
    return width


def _in_table_order(series: pd.Series, table: Table) -> pd.Series:
    """A user's Series, matched by its index to the table's rows and put under the plain index that columns have."""
    if series.index.equals(table.index):
        return series.reset_index(drop=True)
    if not series.index.is_unique or not table.index.isin(series.index).all():
        raise DataError(
            "An expression reads a Series of yours whose rows cannot be matched to the table's. Add it to the table."
        )
    return series.reindex(table.index).reset_index(drop=True)
