"""Which of a file's columns a name stands for. SAS and SPSS ignore capitals, and their users type names either way."""

from __future__ import annotations

from collections.abc import Collection

from cvxsens.files.cells import clean


def matching_columns(name: str, columns: Collection[str]) -> list[str]:
    """The column that has exactly this name; if there is none, all that have it in other capitals."""
    for spelling in (name, clean(name)):
        if spelling in columns:
            return [spelling]
    return [column for column in columns if column.casefold() == clean(name).casefold()]


def used_columns(columns: Collection[str], needed: Collection[str] | None) -> set[str]:
    """The columns that the analysis may read. If it is not known which are needed, they all count."""
    if needed is None:
        return set(columns)
    return {column for name in needed for column in matching_columns(name, columns)}
