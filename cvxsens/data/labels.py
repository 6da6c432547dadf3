"""The reader's words for the table's columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import cached_property

import pandas as pd

_SQUARE = re.compile(r"\bI\((?P<column>\w+) ?\*\* ?2\)")
_TOKEN = re.compile(
    r"""
    \bQ\((?P<quote>['"])(?P<in_q>.*?)(?P=quote)\)
    | '[^']*' | "[^"]*"
    | `(?P<in_backticks>[^`]+)`
    | (?<![\w.])(?P<bare>[^\W\d][\w.]*+)(?!\()
    """,
    re.VERBOSE,
)

# patsy joins a column's factors with colons. Each is some code, which a level or a number in brackets may follow.
_PARENTHESES = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_FACTOR = re.compile(rf"(?P<code>(?:{_PARENTHESES}|[^:\[])++)(?:\[(?P<suffix>.*?)\](?=:|$))?")
_CATEGORICAL = re.compile(rf"C\((?P<code>(?:{_PARENTHESES}|[^,()])++)(?P<options>,.*)?\)")


class Labels(dict[Hashable, str]):
    """From a column's name to its label."""

    @classmethod
    def of(cls, given: Mapping[Hashable, object]) -> Labels:
        """A column whose label is missing or blank keeps its name. Columns that share a label show their names too."""
        texts = {}
        for name, label in given.items():
            words = str(label).split()
            if words and pd.isna(label) is not True:
                texts[name] = " ".join(words)
        uses = Counter(texts.values())
        labels = cls()
        for name, text in texts.items():
            labels[name] = text if uses[text] == 1 else f"{text} ({name})"
        return labels

    @cached_property
    def _by_text(self) -> dict[str, str]:
        """A design names its columns in text, also where the table numbers them."""
        return {str(name): label for name, label in self.items()}

    def __call__(self, code: Hashable) -> str:
        """A name, an expression or a term, with the labels in place of the columns. Quoted text stays."""
        text = str(code)
        if text in self._by_text:
            return self._by_text[text]
        text = _SQUARE.sub(self._square, text)
        return _TOKEN.sub(self._token, text)

    def _square(self, match: re.Match[str]) -> str:
        column = match["column"]
        return f"{column} squared" if column in self else match[0]

    def _token(self, match: re.Match[str]) -> str:
        column = match["in_q"] or match["in_backticks"] or match["bare"]
        return self._by_text.get(column, match[0])

    def level(self, name: Hashable, level: object) -> str:
        """``sex = 1``, and ``size <=20`` for a level that is itself a comparison."""
        if str(level).startswith(("<", ">", "=", "≤", "≥")):
            return f"{self(name)} {level}"
        return f"{self(name)} = {level}"

    def term(self, name: str) -> str:
        """A column of a design without patsy's notation: ``race = 6`` for ``C(race, Treatment(7))[T.6]``."""
        column, _, suffix = name.partition("[T.")
        if name in self._by_text:
            return self(name)
        if column in self._by_text and "]:" not in suffix:  # The column's own name may hold a colon or a bracket.
            return self.level(column, suffix.removesuffix("]"))
        return _FACTOR.sub(self._factor, name)

    def _factor(self, match: re.Match[str]) -> str:
        code = match["code"]
        suffix = match["suffix"]
        if suffix is None:
            return self(code)
        categorical = _CATEGORICAL.fullmatch(code)
        is_level = suffix.startswith("T.") or (categorical is not None and not categorical["options"])
        if not is_level:  # It numbers a spline's columns, or names a contrast.
            return f"{self(code)}[{suffix}]"
        column = categorical["code"] if categorical else code
        return self.level(column, suffix.removeprefix("T."))
