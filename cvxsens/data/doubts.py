"""Comparisons that look mistaken: a misspelt level is false for everyone, and nothing else would say so."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from cvxsens.data.columns import is_dated
from cvxsens.data.lookalikes import plain_spelling
from cvxsens.data.table import levels_of
from cvxsens.errors import DataError, listing, suggestion

_MOST_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Comparison:
    """One comparison in an expression. Any values that it looks for, by equality or in a list, are ``wanted``."""

    text: str
    holds: pd.Series
    column: Hashable | None = None
    """The name of what is ``searched``, if that is a column of the table."""
    searched: pd.Series = None
    wanted: Sequence[object] = ()
    is_listed: bool = False
    is_literal: bool = False
    """Whether the wanted values are written out, and not held in a variable."""

    def absent(self) -> list[object]:
        """The wanted values that no observation has."""
        return [value for value in self.wanted if not self._is_found(value)]

    def _is_found(self, value: object) -> bool:
        # In single precision 5.7 equals 5.7, but is in no list that holds it.
        if self.is_listed or is_dated(self.searched):
            return bool(self.searched.isin([value]).any())
        return bool((self.searched == value).any())


def require_level(comparison: Comparison, where: str) -> None:
    """Refuse a term or a rule that compares a column with labels of which it has none."""
    if comparison.column is None or not comparison.is_literal or is_dated(comparison.searched):
        return
    searched = comparison.searched
    wants_text = any(isinstance(value, str) for value in comparison.wanted)
    if searched.dtype.kind != "O" and not wants_text:
        return
    known = searched.cat.categories if isinstance(searched.dtype, pd.CategoricalDtype) else searched
    if not known.isin(comparison.wanted).any():
        level = comparison.wanted[0]
        raise DataError(
            f"In {where}, {comparison.column!r} has no level {level!r}. {suggestion(level, levels_of(searched))}",
            columns=[comparison.column],
        )


def doubt_in_term(comparison: Comparison) -> str:
    """A warning for a comparison in a term, an outcome or a rule; empty if it looks right."""
    absent = comparison.absent() if comparison.is_listed else []
    if absent:
        hint = suggestion(absent[0], levels_of(comparison.searched))
        return f"In {comparison.text}, no observation has {listing(map(repr, absent))}. {hint}"
    answers = comparison.holds.dropna()
    if answers.nunique() != 1:
        return ""
    who = "Every" if answers.iloc[0] else "No"
    return f"{who} observation meets {comparison.text}, so it is constant. Check the coding."


def doubt_in_query(comparison: Comparison) -> str:
    """A warning for a comparison in a query; empty if it looks right.

    A query may hold for everyone, and a sample may lack some identifiers of many, or one value of a measurement.
    """
    if comparison.column is None or len(comparison.wanted) > _MOST_LEVELS:
        return ""
    levels = levels_of(comparison.searched)
    absent = comparison.absent()
    is_measurement = comparison.searched.dtype.kind in "iuf" and len(levels) > _MOST_LEVELS
    if is_measurement:
        absent = [value for value in absent if isinstance(value, str)]
    if absent:
        hint = suggestion(absent[0], levels)
        return f"No observation has {comparison.column} = {listing(map(repr, absent))}. {hint}"

    spellings = {plain_spelling(value) for value in comparison.wanted if isinstance(value, str)}
    unwanted = [level for level in levels if isinstance(level, str) and level not in comparison.wanted]
    lookalikes = [level for level in unwanted if plain_spelling(level) in spellings]
    if lookalikes:
        shown = listing(map(repr, lookalikes))
        return f"{comparison.column} also has {shown}, which it takes for another level. Spell them alike."
    return ""
