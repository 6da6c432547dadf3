"""The columns that the flags name, whatever their capitals."""

from __future__ import annotations

import copy
import keyword
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import pandas as pd

from cvxsens.data.long_table import LAG_OF_A_COLUMN
from cvxsens.errors import DataError, listing
from cvxsens.files.names import matching_columns

_Spelling = Callable[[str], str | None]
"""From a name to the column that it stands for, or None if there is none."""

_ONE_NAME = ("treatment", "sample_weights", "cluster", "strata", "given_propensity", "given_weights")
_SEVERAL_NAMES = ("covariate_columns", "by", "panel")
_RULES = ("policy", "against")
_CODE = (
    "outcome",
    "event",
    "covariates",
    "censoring",
    "equation_terms",
    "lipschitz_on",
    "conditional",
    "among",
    "target_terms",
)
_READ_IN_TARGET = ("target_terms", "among", "by", "conditional", *_RULES)

# Only the named groups can be columns. The other alternatives step over what would pass for one.
_TOKEN = re.compile(
    r"""
      \bQ\(\s* (?: '(?P<single>[^']+)' | "(?P<double>[^"]+)" )
    | `(?P<backticks>[^`]+)`
    | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*"                     # text, such as a level
    | \b(?:np|pd|cs)\.                                          # a module
    | \.astype\(\s*\w+                                          # a type
    | (?:,|contrast\s*=) \s* (?:Treatment|Sum|Poly|Helmert|Diff) \s* [,)]   # a factor's coding
    | (?<![\w.@]) (?P<bare>[^\W\d]\w*+) (?!\s*(?:\(|=[^=]))     # not an attribute, a function or an argument's name
    """,
    re.VERBOSE,
)


def named_columns(flags: Namespace) -> set[str]:
    """Everything in the flags that could be a column's name."""
    names: set[str] = set()
    _respelt(flags, names.add)
    return names


def named_in_target(flags: Namespace) -> set[str]:
    """Everything in the flags that could be the name of a column that the target's file needs."""
    read = list(_READ_IN_TARGET)
    if flags.target_terms is None:
        read += ["covariates", "covariate_columns"]
    names = named_columns(Namespace(**{flag: getattr(flags, flag) for flag in read}))
    if flags.target_weights is not None:
        names.add(flags.target_weights)
    return names


def in_the_spelling_of(table: pd.DataFrame, flags: Namespace) -> Namespace:
    """The flags, with each column's name in the capitals that the table gives it."""
    respelt = _respelt(flags, partial(column_named, columns=list(table.columns)))
    if respelt.treatment in table:
        levels = set(map(str, table[respelt.treatment].unique()))
        for flag in _RULES:
            if getattr(flags, flag) in levels:  # The rule "drug" is that level, even beside a column DRUG.
                setattr(respelt, flag, getattr(flags, flag))
    return respelt


def column_named(name: str, columns: list[str]) -> str | None:
    matches = matching_columns(name, columns)
    if len(matches) > 1:
        raise DataError(
            f"{name!r} could be any of the columns {listing(map(repr, matches))}, which differ only in capitals. "
            "Write it as the file does.",
            columns=matches,
        )
    return matches[0] if matches else None


def _respelt(flags: Namespace, spell: _Spelling) -> Namespace:
    respelt = copy.copy(flags)
    for flag, value in vars(flags).items():
        if not value:
            continue
        if flag in _ONE_NAME:
            setattr(respelt, flag, spell(value) or value)
        elif flag in _SEVERAL_NAMES:
            setattr(respelt, flag, [_respelt_name(name, spell) for name in value])
        elif flag in _CODE or flag in _RULES:
            setattr(respelt, flag, _respelt_code(value, spell))
        elif flag == "at":
            respelt.at = [[spell(name) or name, *points] for name, *points in value]
        elif flag == "target_means":
            respelt.target_means = [(spell(name) or name, mean) for name, mean in value]
    return respelt


def _respelt_name(name: str, spell: _Spelling) -> str:
    """A column's name, or its lag in a panel."""
    column = spell(name)
    lag = LAG_OF_A_COLUMN.fullmatch(name)
    if column is not None or lag is None:
        return column or name
    start, end = lag.span("column")
    return name[:start] + _respelt_name(lag["column"], spell) + name[end:]


def _respelt_code(code: str, spell: _Spelling) -> str:
    """A formula, an expression or a query. The whole of it may also be one name, such as ``body mass``."""

    def respelt_token(token: re.Match[str]) -> str:
        if token.lastgroup is None or keyword.iskeyword(token[0]):
            return token[0]
        start, end = token.span(token.lastgroup)
        name = code[start:end]
        return code[token.start() : start] + (spell(name) or name) + code[end : token.end()]

    return spell(code) or _TOKEN.sub(respelt_token, code)
