"""What the operators of an expression do to columns: arithmetic that cannot overflow, logic and comparison."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from cvxsens.data.columns import EXACT_IN_FLOAT, years_if_yearly
from cvxsens.data.numerals import Numerals, beside_dates
from cvxsens.errors import warn

Value = Any
"""Whatever a user's expression gives: a column, an array, a number, or an object of their own."""
Operation = Callable[..., Value]

SMOOTH_FUNCTIONS = (
    *(np.add, np.subtract, np.negative, np.multiply, np.divide, np.reciprocal, np.power, np.square, np.sqrt, np.cbrt),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p),
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh),
)
"""NumPy's functions that are arithmetic, and so read their arguments as the operators do."""

# A heuristic: smaller integers may be codes that index an array, and their sixth powers still fit in 64 bits.
_LARGEST_CODE = 1_000


def _type_code(value: Value) -> str:
    """NumPy's letter for the type: b, i, u, f, M, O and so on. It is empty for what is no number and no array."""
    if isinstance(value, bool):
        return "b"
    if isinstance(value, int):
        return "i"
    if isinstance(value, float):
        return "f"
    if isinstance(value, pd.Series | pd.Index | np.ndarray | ExtensionArray | np.generic):
        return str(value.dtype.kind)
    return ""


def is_array(value: Value) -> bool:
    is_container = isinstance(value, pd.Series | pd.DataFrame | pd.Index | np.ndarray | ExtensionArray)
    return is_container and value.ndim > 0


def is_boolean(value: Value) -> bool:
    """Whether it is true and false, in any of the types that hold them."""
    if _type_code(value) == "O":
        return types.is_bool_dtype(value) or types.infer_dtype(value) == "boolean"
    return _type_code(value) == "b"


def is_number(value: Value) -> bool:
    return _type_code(value) in ("b", "i", "u", "f")


def is_text(value: Value) -> bool:
    return isinstance(value, str) or (_type_code(value) == "O" and types.infer_dtype(value) == "string")


def calculate(operation: Operation, *operands: Value) -> Value:
    """Arithmetic in which true and false are 1 and 0, and integers become floats where they would overflow."""
    numbers = [_widened(operand) for operand in operands]
    are_integers = all(_type_code(number) in ("i", "u") for number in numbers)
    if not are_integers or not any(map(is_array, numbers)):
        return operation(*numbers)
    with np.errstate(all="ignore"):
        in_floats = operation(*[1.0 * number for number in numbers])
        has_fractions = np.any(in_floats % 1 > 0)
    is_unsigned = any(_type_code(number) == "u" for number in numbers)
    least = 0 if is_unsigned else -(2.0**63)
    overflows = np.any(in_floats >= 2.0**63) or np.any(in_floats < least)
    if has_fractions or overflows:
        return in_floats
    return operation(*numbers)


def _widened(value: Value) -> Value:
    """Booleans and narrow integers, such as a category's codes or a date's parts, as 64-bit integers."""
    value = _unguarded(value)
    if not is_array(value):
        return int(value) if is_boolean(value) else value
    if is_boolean(value) and np.any(pd.isna(value)):
        return pd.Series(value).astype("boolean").astype(float)
    is_narrow = _type_code(value) in ("i", "u") and getattr(value.dtype, "itemsize", 8) < 8
    if is_boolean(value) or is_narrow:
        return value.astype(float if np.any(pd.isna(value)) else np.int64)
    return value


def in_double_precision(value: Value) -> Value:
    if is_array(value) and _type_code(value) == "f" and value.dtype != np.float64:
        return value.astype(float)
    return value


def as_years(value: Value) -> Value:
    """A column of dates that are all the first of January, as their years. Anything else is left as it is."""
    return years_if_yearly(value) if isinstance(value, pd.Series) else value


def years_beside_numbers(operands: Sequence[Value]) -> list[Value]:
    """A date cannot be added to a number or compared with one, so a year is meant."""
    for operand in operands:
        members = operand if isinstance(operand, list | tuple) else [operand]
        if any(map(is_number, members)):
            return [as_years(operand) for operand in operands]
    return list(operands)


def text_beside_text(operands: Sequence[Value]) -> list[Value]:
    """Numbers that came as text are that text again when they are joined to other text."""
    if not any(map(is_text, operands)):
        return list(operands)
    return [operand.written() if isinstance(operand, Numerals) else operand for operand in operands]


def as_condition(value: Value) -> Value | None:
    """Booleans of any type, or numbers that are all 0 or 1, as plain booleans. None for anything else."""
    if not is_array(value):
        return bool(value) if is_number(value) and value in (0, 1) else None
    if isinstance(value, pd.DataFrame):
        return None
    is_missing = np.asarray(pd.isna(value))
    if not is_boolean(value):
        holds_numbers = is_number(value) or isinstance(value.dtype, pd.CategoricalDtype)
        if not holds_numbers or not np.isin(np.asarray(value[~is_missing]), (0, 1)).all():
            return None
    if is_missing.any():
        return pd.Series(value).astype(object).astype("boolean")
    return value.astype(bool)


def join(operation: Operation, left: Value, right: Value, may_be_bitwise: bool) -> Value:
    """``and`` and ``or``, or ``&`` and ``|``. The symbols also work on the bits of whole numbers."""
    if not is_array(left) and not is_array(right):
        return operation(left, right)
    conditions = [as_condition(left), as_condition(right)]
    if conditions[0] is not None and conditions[1] is not None:
        return operation(*conditions)
    if not (is_number(left) and is_number(right)):
        return operation(left, right)
    if may_be_bitwise and not is_boolean(left) and not is_boolean(right):
        return operation(_as_integers(left), _as_integers(right))
    if operation is operator.or_ and is_array(left) and is_array(right) and (is_boolean(left) or is_boolean(right)):
        warn("An expression joins a condition and numbers with 'or', so any number but 0 is true. Write (visits != 0).")
        return operation(left != 0, right != 0)
    raise TypeError(
        "it joins a condition with numbers other than 0 and 1. Compare the numbers, as in (visits > 0), or put a test "
        "of bits in parentheses, as in (flags & mask) > 0"
    )


def negate(value: Value, may_be_bitwise: bool) -> Value:
    """``not``, or ``~``. The symbol also works on the bits of whole numbers."""
    if not is_array(value):
        return ~value if may_be_bitwise and not is_boolean(value) else not value
    condition = as_condition(value)
    if condition is not None:
        return ~condition
    if may_be_bitwise:
        return ~_as_integers(value)
    raise TypeError("'not' needs a condition, or numbers that are 0 and 1. Compare the values, as in visits == 0")


def _as_integers(value: Value) -> Value:
    if is_array(value) and _type_code(value) == "f" and np.all(value % 1 == 0):
        return value.astype(np.int64)
    return value


def compare(operation: Operation, left: Value, right: Value) -> Value:
    left, right = years_beside_numbers([left, right])
    if isinstance(left, pd.Series):
        right = beside_dates(right, left)
    if isinstance(right, pd.Series):
        left = beside_dates(left, right)
    return operation(left, right)


def is_member(value: Value, collection: Value) -> Value:
    """``value in collection``, for each observation."""
    if not is_array(value):
        if isinstance(collection, pd.Series):  # pandas reads 'north' in region as region in ['north'].
            return is_member(collection, value)
        return value in collection
    column = value if isinstance(value, pd.Series) else pd.Series(value)
    members = members_of(collection)
    constants = [member for member in members if not is_array(member)]
    column, _ = years_beside_numbers([column, constants])
    matches = column.isin(constants)
    for other_column in filter(is_array, members):
        matches = matches | (column == other_column)
    return matches


def members_of(collection: Value) -> list[Value]:
    return list(collection) if types.is_list_like(collection) else [collection]


def _calculated(operation: Operation) -> Operation:
    def method(*operands: Value, **options: object) -> Value:
        return guard_arithmetic(calculate(functools.partial(operation, **options), *operands))

    return method


def _reflected(operation: Operation) -> Operation:
    return lambda right, left: operation(left, right)


class _GuardedSeries(pd.Series):
    """A Series whose guard passes to what is computed from it."""

    @property
    def _constructor(self) -> Callable[..., pd.Series]:
        return lambda *args, **kwargs: guard_arithmetic(pd.Series(*args, **kwargs))


class Booleans(_GuardedSeries):
    """True and false as a user's function gets them: unlike NumPy's, they can be subtracted."""

    __sub__ = _calculated(operator.sub)
    __rsub__ = _calculated(_reflected(operator.sub))


class WholeNumbers(_GuardedSeries):
    """Integers as a user's function gets them: their digits and bits are intact, and their products do not overflow."""

    __mul__ = _calculated(operator.mul)
    __rmul__ = _calculated(_reflected(operator.mul))
    __pow__ = _calculated(operator.pow)
    __rpow__ = _calculated(_reflected(operator.pow))
    mul = multiply = _calculated(pd.Series.mul)
    pow = _calculated(pd.Series.pow)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Value, **options: object) -> Value:
        if function in SMOOTH_FUNCTIONS and method == "__call__" and not options:
            return guard_arithmetic(calculate(function, *inputs))
        return guard_arithmetic(getattr(function, method)(*map(_unguarded, inputs), **options))

    def __array__(self, *args: object, **options: object) -> np.ndarray:
        return self._for_numpy().__array__(*args, **options)

    def to_numpy(self, *args: object, **options: object) -> np.ndarray:
        return self._for_numpy().to_numpy(*args, **options)

    @property
    def values(self) -> np.ndarray:
        return self._for_numpy().values

    def _for_numpy(self) -> pd.Series:
        """An array is out of this class's reach, so large numbers leave it as floats, if those hold them exactly."""
        integers = pd.Series(self)
        sizes = integers.abs()
        if (sizes > _LARGEST_CODE).any() and (sizes < EXACT_IN_FLOAT).all():
            return integers.astype(float)
        return integers


def _unguarded(value: Value) -> Value:
    return pd.Series(value) if isinstance(value, _GuardedSeries) else value


def guard_arithmetic(value: Value) -> Value:
    """A Series of integers as `WholeNumbers`, and one of booleans as `Booleans`. Anything else is left as it is."""
    if type(value) is pd.Series and _type_code(value) in ("i", "u"):
        return WholeNumbers(value)
    if type(value) is pd.Series and _type_code(value) == "b":
        return Booleans(value)
    return value
