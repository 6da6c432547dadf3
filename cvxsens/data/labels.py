"""The reader's words for the table's columns."""

from __future__ import annotations

import re
from collections.abc import Hashable

_SQUARE = r"\bI\((\w+) ?\*\* ?2\)"


class Labels(dict[Hashable, str]):
    """From a column's name to its label."""

    def __call__(self, code: Hashable) -> str:
        """A name, an expression or a term, with the labels in place of the columns. Quoted text stays."""
        tokens = r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\()"""
        text = re.sub(_SQUARE, lambda found: f"{found[1]} squared" if found[1] in self else found[0], str(code))
        return str(self.get(code) or re.sub(tokens, lambda found: str(self.get(found[1] or found[2], found[0])), text))

    def level(self, name: Hashable, level: object) -> str:
        """``sex = 1``, and ``size <=20`` for a level that is itself a comparison."""
        return f"{self(name)} {'' if str(level).startswith(tuple('<>=≤≥')) else '= '}{level}"

    def term(self, name: str) -> str:
        """A column of a design without patsy's notation: ``race = 6`` for ``C(race, Treatment(7))[T.6]``."""
        parts = r"(?:C\(([^,()]+)(?:,[^\[]*)?\)|([^:\[]+))\[T\.([^\]]*)\]|[^:]+"
        return re.sub(
            parts,
            lambda found: self(found[0]) if found[3] is None else self.level(found[1] or found[2], found[3]),
            name,
        )
