"""The reader's words for the table's columns, for their levels, and for terms that are written as code."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from cvxsens.data.columns import plain_label
from cvxsens.data.table import Table
from cvxsens.data.terms import Terms, parse
from cvxsens.errors import DataError, ModelError, series, suggestion

CLASS_NAME = r"\b[A-Z]\w*[A-Z][a-z]\w*"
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
_CALL = re.compile(rf"(?P<function>\w+)\((?P<first>(?:{_PARENTHESES}|[^,()])++)(?P<options>,.*)?\)(?P<rest>[.^]\w+)?")
_ARGUMENT = rf"((?:{_PARENTHESES}|[^()])+?)"  # A label may hold commas.
_POWER = re.compile(r"(?P<base>\w+|Q\(.*?\)) ?\*\* ?(?P<exponent>[23])")
_SPLINES = ("bs", "cr", "cc", "te")
_WRAPPERS = {
    "C": "{}",
    "I": "{}",
    "center": "{} (centred)",
    "standardize": "{} (standardised)",
    "scale": "{} (standardised)",
}
_NOTATION = {
    r"\b(?:np|numpy|pd|math)\.(?=\w+\()": "",
    r"""\bQ\((['"])(.*?)\1\)""": r"\2",
    rf"\blag\({_ARGUMENT}, ?(?:k ?= ?)?(?!1\))(\d+)\)": r"\1 \2 periods earlier",
    rf"\blag\({_ARGUMENT}(?:, ?(?:k ?= ?)?1)?\)": r"previous \1",
    rf"\blog1p\({_ARGUMENT}\)": r"log(1 + \1)",
    r" ?== ?": " = ",
    r" ?!= ?": " ≠ ",
    r" ?>= ?": " ≥ ",
    r" ?<= ?": " ≤ ",
    r"(?<=[\w)]) ?\*\* ?(?=\d)": "^",
    r"(?<=[\w)]) \* (?=[\w(])": " × ",
}


def in_plain_notation(text: str) -> str:
    """Python's operators and modules as a paper writes them: ``log(dose) ≥ 2`` for ``np.log(dose) >= 2``."""
    for code, plain in _NOTATION.items():
        text = re.sub(code, plain, text)
    return text


def spaced(class_name: str) -> str:
    """A class's name as words, in which an abbreviation keeps its capitals: "MLP classifier"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", class_name).split()
    return " ".join(word if word.isupper() else word.lower() for word in words)


@dataclass(frozen=True)
class Labels:
    """Columns and levels are known by their text, since that is how a design names them."""

    of_columns: Mapping[str, str] = field(default_factory=dict)
    of_levels: Mapping[tuple[str, str], str] = field(default_factory=dict)
    columns: frozenset[str] = frozenset()
    """All the table's names. None of them is code, whatever it looks like."""

    @classmethod
    def of(cls, given: object, table: Table) -> Labels:
        """A column whose label is missing or blank keeps its name. Columns that share a label show their names too."""
        if not isinstance(given, Mapping):
            raise ModelError(f"labels must be a dict from columns to their words, not {given!r}.")
        of_columns = {}
        of_levels = {}
        for key, label in given.items():
            words = " ".join(str(label).split())
            if not words or pd.isna(label) is True:
                continue
            if key not in table and isinstance(key, tuple) and len(key) == 2:
                of_levels[_checked_level(*key, table)] = words
            else:
                table.raw(key)  # This refuses a name that is no column's.
                of_columns[str(key)] = words
        column_uses = Counter(of_columns.values())
        level_uses = Counter((name, words) for (name, _), words in of_levels.items())
        for name, words in of_columns.items():
            if column_uses[words] > 1:
                of_columns[name] = f"{words} ({name})"
        for (name, level), words in of_levels.items():
            if level_uses[name, words] > 1:
                of_levels[name, level] = f"{words} ({level})"
        return cls(of_columns, of_levels, frozenset(map(str, table.names)))

    def __call__(self, code: Hashable) -> str:
        """A name or an expression, with the labels in place of the columns. Quoted text stays."""
        text = str(code)
        if text in self.columns:
            return self.of_columns.get(text, text)
        text = _SQUARE.sub(self._square, text)
        return _TOKEN.sub(self._token, text)

    def _square(self, match: re.Match[str]) -> str:
        column = match["column"]
        return f"{column} squared" if column in self.of_columns else match[0]

    def _token(self, match: re.Match[str]) -> str:
        column = match["in_q"] or match["in_backticks"] or match["bare"]
        return self.of_columns.get(column, match[0])

    def _of_level(self, name: Hashable, level: object) -> str | None:
        return self.of_levels.get((str(name), _level_text(level)))

    def has_level(self, name: Hashable, level: object) -> bool:
        return self._of_level(name, level) is not None

    def value(self, name: Hashable, level: object) -> str:
        """A level alone: its label, or else itself."""
        return self._of_level(name, level) or str(level)

    def arm(self, name: Hashable, level: object) -> str:
        """A level of the treatment: its label, which needs no column beside it, or else ``qsmk = 1``."""
        return self._of_level(name, level) or self.level(name, level)

    def level(self, name: Hashable, level: object) -> str:
        """``sex = 1``, ``sex: women`` if it has a label, and ``size <=20`` for a level that is itself a comparison."""
        column = self._code(str(name))
        words = self._of_level(name, level)
        if words:
            return f"{column}: {words}"
        if str(level).startswith(("<", ">", "=", "≤", "≥")):
            return f"{column} {level}"
        return f"{column} = {level}"

    def terms(self, terms: Terms) -> str:
        """All the terms in words, for a sentence; empty if there is only the constant."""
        spec = terms.spec
        if isinstance(spec, str) and spec not in self.columns:
            products = [" × ".join(map(self._code, product)) for product in parse(spec) if product]
            # In a list, "spline of" would seem to govern the terms that follow it.
            return series(re.sub(r"^spline of ([^×]+)$", r"\1 (as a spline)", words) for words in products)
        return series(map(self, [spec] if isinstance(spec, str) else spec))

    def term(self, name: str) -> str:
        """A term or a column of a design without patsy's notation: ``race = 6`` for ``C(race, Treatment(7))[T.6]``."""
        column, _, suffix = name.partition("[T.")
        if name in self.columns:
            return self(name)
        if column in self.columns and "]:" not in suffix:  # The column's own name may hold a colon or a bracket.
            return self.level(column, suffix.removesuffix("]"))
        return " × ".join(map(self._factor, _FACTOR.finditer(name)))

    def _factor(self, match: re.Match[str]) -> str:
        code = match["code"]
        suffix = match["suffix"]
        if suffix is None:
            return self._code(code)
        call = _CALL.fullmatch(code)
        is_categorical = call is not None and call["function"] == "C"
        if call and is_categorical and (suffix.startswith("T.") or not call["options"]):
            return self.level(call["first"], suffix.removeprefix("T."))
        if not is_categorical and not suffix.isdigit():
            return self.level(code, suffix.removeprefix("T."))
        if suffix.isdigit() and not is_categorical:  # patsy numbers a spline's columns from 0.
            return f"{self._code(code)}, part {int(suffix) + 1}"
        return f"{self._code(code)}, contrast {suffix}"

    def _code(self, code: str) -> str:
        """One factor of a term in words, as far as there are words for its functions."""
        code = code.strip()
        if code in self.columns:
            return self(code)
        if power := _POWER.fullmatch(code):
            return self._code(power["base"]) + (" squared" if power["exponent"] == "2" else " cubed")
        call = _CALL.fullmatch(code)
        if call is None:
            return in_plain_notation(self(code))
        function = call["function"]
        inner = self._code(call["first"])
        if function in _WRAPPERS:
            contrast = f", contrast {call['rest'].removeprefix('.')}" if call["rest"] else ""
            return _WRAPPERS[function].format(inner) + contrast
        if function in _SPLINES:
            return f"spline of {inner}"
        if function == "lag":
            n_periods = re.sub(r"\D", "", call["options"] or "1")
            return f"previous {inner}" if n_periods == "1" else f"{inner} {n_periods} periods earlier"
        return in_plain_notation(self(code))


def _level_text(level: object) -> str:
    """One spelling for 1, 1.0, True and "1.0", since a design's names hold only a level's text."""
    text = str(level).strip()
    text = {"True": "1", "False": "0"}.get(text, text)
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _checked_level(name: Hashable, level: Hashable, table: Table) -> tuple[str, str]:
    column = table.column(name)
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.dropna().unique()
    levels = [plain_label(value) for value in values]
    if _level_text(level) not in set(map(_level_text, levels)):
        raise DataError(
            f"labels has words for the level {level!r} of {name!r}, which that column does not have. "
            + suggestion(level, levels),
            argument="labels",
            columns=[name],
        )
    return str(name), _level_text(level)
