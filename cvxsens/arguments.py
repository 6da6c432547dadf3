"""Checks on the arguments that users pass."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import UnionType
from typing import Any, TypeGuard

import numpy as np

from cvxsens.errors import ModelError, argument, sentences, suggestion


def refusal(name: str, *words: str) -> ModelError:
    """An error that opens with an argument: its bare name, or a phrase such as "OddsRatio's gamma"."""
    owner, _, _ = name.partition("'")
    subject = argument(owner, python=name) if owner.isidentifier() else name
    # A phrase with a capital ends with the argument, as "OddsRatio's gamma" does. Any other opens with it.
    at_fault = owner if name[0].islower() else name.split()[-1]
    return ModelError(sentences(subject, *words), argument=at_fault)


def _is_number(value: object) -> TypeGuard[float]:
    """Python counts True and False as numbers, but a user who passes one did not mean a number."""
    return isinstance(value, Real) and not isinstance(value, bool)


def value_text(value: object) -> str:
    """An argument's value as messages show it: a number in short form, and anything else by its repr."""
    return f"{float(value):g}" if _is_number(value) else repr(value)


def number(name: str, value: object, least: float = -math.inf, below: float = math.inf, advice: str = "") -> float:
    """``value`` as a finite float in ``[least, below)``."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        raise refusal(name, "must be a number in the outcome's units, not a duration. For 5 years in days, give 1826.")
    if _is_number(value) and math.isfinite(value) and least <= float(value) < below:
        return float(value)

    conditions = []
    if math.isfinite(least):
        conditions.append(f"at least {least:g}")
    if math.isfinite(below):
        conditions.append(f"below {below:g}")
    wanted = "a finite number"
    if conditions:
        wanted += ", " + " and ".join(conditions)
    raise refusal(name, f"must be {wanted}, not {value_text(value)}.", advice)


def numbers(name: str, values: object, least: float = -math.inf) -> list[float]:
    """``values`` as a list of one or more finite floats."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        values = list(values)
    if not isinstance(values, list) or not values:
        raise refusal(name, f"must be a list of one or more numbers, such as [1, 1.5, 2], not {values!r}.")
    return [number(f"Each of the {name}", value, least) for value in values]


def whole_number(name: str, value: object, least: int, advice: str = "") -> int:
    """``value`` as an int. A float such as 1e3 will do."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if _is_number(value) and is_whole and int(value) >= least:
        return int(value)
    raise refusal(name, f"must be a whole number, at least {least}, not {value!r}.", advice)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """``value`` in lower case, which must be one of the choices."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise refusal(name, f"cannot be {value!r}.", suggestion(value, choices))


def instance(name: str, value: Any, kinds: type | UnionType, choices: str) -> Any:
    """``value``, which must be of one of the ``kinds``. ``choices`` is a sentence that lists them for the error."""
    if isinstance(value, type):
        raise refusal(name, f"must be an instance, not a class. Call it, as in {value.__name__}(...).")
    if not isinstance(value, kinds):
        raise refusal(name, f"cannot be {value!r:.40}.", choices)
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refusal(name, f"must be True or False, not {value!r}.")
    return bool(value)


def ratio(name: str, value: object) -> float:
    """A sensitivity parameter that starts at 1."""
    advice = "It is a ratio, and 1 means no hidden confounding. Papers often quote its logarithm: pass exp of that."
    return number(name, value, 1, advice=advice)


def either(name: str, value: object, other_name: str, other_value: object, default: object = None) -> Any:
    """The value of an argument that has two spellings."""
    if value is not default and other_value is not default:
        raise ModelError(f"{name} and {other_name} are two spellings of one argument. Give one of them.")
    return other_value if value is default else value


def settle(frozen: object, **values: object) -> None:
    """Store checked arguments on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
