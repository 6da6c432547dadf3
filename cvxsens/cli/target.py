"""The population to which a study is carried: a second file, or published means."""

from __future__ import annotations

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

import cvxsens as cs
from cvxsens.cli.names import column_named, named_in_target
from cvxsens.data.stacked import IN_TARGET
from cvxsens.errors import Mention, Message, warn
from cvxsens.files.reading import read_table

READING_OPTIONS = ("encoding", "separator", "decimal", "sheet")
"""Each has one flag for the study's file, and another for the target's."""


def target_of(flags: Namespace) -> cs.Target | None:
    """The flags must have the study's spelling of each column."""
    if flags.target_means:
        return cs.Target(dict(flags.target_means), flags.target_terms)
    if flags.target is None:
        return None
    names = named_in_target(flags)
    table = _in_the_spelling_given(_read(flags, names), names)
    # Messages name observations by the index, and people count from 1.
    table = table.set_axis(range(1, len(table) + 1))
    return cs.Target(table, flags.target_terms, flags.target_weights)


@contextlib.contextmanager
def naming_the_file(flags: Namespace) -> Iterator[None]:
    """With two files, say which of them an error about the data is in."""
    try:
        yield
    except cs.DataError as error:
        message = str(error)
        is_about_target = error.argument == "among" or message.startswith(IN_TARGET)
        if flags.target is None or is_about_target or not error.columns:
            raise
        raise cs.DataError(f"In {flags.file}: " + message, argument=error.argument, columns=error.columns) from None


def _read(flags: Namespace, names: set[str]) -> pd.DataFrame:
    """The target's table. Errors and warnings name its file, and its own flags."""
    options = {name: getattr(flags, f"target_{name}") for name in READING_OPTIONS}
    try:
        with warnings.catch_warnings(record=True) as caught:
            table = read_table(flags.target, **options, needed=names)
    except cs.DataError as error:
        raise cs.DataError(_with_its_own_flags(str(error)), argument="target", columns=error.columns) from None
    for warning in caught:
        warn(f"In the target {flags.target}: " + _with_its_own_flags(str(warning.message)))
    return table


def _with_its_own_flags(message: str) -> Message:
    parts = []
    for part in Message(message).parts:
        if isinstance(part, Mention) and part.name in READING_OPTIONS:
            part = Mention(part.python, f"target_{part.name}", part.value)
        parts.append(part)
    return Message(*parts)


def _in_the_spelling_given(table: pd.DataFrame, names: set[str]) -> pd.DataFrame:
    """The two files may write one column's name in different capitals."""
    spellings = {}
    for name in sorted(names):
        try:
            column = column_named(name, list(table.columns))
        except cs.DataError as error:
            raise cs.DataError(IN_TARGET + str(error), argument="target", columns=error.columns) from None
        if column is not None and column not in names:
            spellings[column] = name
    return table.rename(columns=spellings)
