"""Say what a file's codes stand for: they count as numbers, and which of two is 1 decides a sign."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import pandas as pd

from cvxsens.errors import warn

ValueLabels = Mapping[Hashable, str]

_NO_ANSWER = re.compile(
    r"refus|declin|know|miss|skip|invalid|inap|prefer not|\b(?:n/?a|dk|niu)\b"
    r"|\b(?:not?|non)\W*(?:answer|appl|ascert|ask|avail|record|report|respon|stated|sure|in univ)",
    re.IGNORECASE,
)
_SHOWN_AT_EACH_END = 5


def warn_of_labels(table: pd.DataFrame, labels: Mapping[str, ValueLabels], program: str) -> None:
    binary_columns = []
    for name, known in labels.items():
        codes = sorted(table[name].dropna().unique())
        labelled = {code: known[code] for code in codes if code in known}
        if not labelled:
            continue
        meanings = _meanings(labelled)
        if len(labelled) < len(codes):
            n_rows = int(table[name].isin(list(labelled)).sum())
            warn(
                f"Column {name!r} has values with {program} labels ({meanings}) in {n_rows:,} of its rows, and "
                "they count as they stand, like its other values. If a label means no answer, make that value missing."
            )
        elif len(codes) <= 2:
            binary_columns.append(f"{name} ({meanings})")
        else:
            warn(
                f"Column {name!r} is read as its codes, not as its {program} labels ({meanings}). "
                f"If it is a covariate whose codes are categories, write C({name})."
            )
    if binary_columns:
        warn(f"These columns are read as their codes, not as their {program} labels: {'; '.join(binary_columns)}.")


def _meanings(labels: ValueLabels) -> str:
    """Of a long list, the labels that say that there is no answer, and both ends, where surveys put such codes."""
    codes = list(labels)
    ends = codes[:_SHOWN_AT_EACH_END] + codes[-_SHOWN_AT_EACH_END:]
    shown = []
    for code, label in labels.items():
        if code in ends or _NO_ANSWER.search(label):
            spelling = code if isinstance(code, str) else f"{code:.15g}"
            shown.append(f"{spelling} = {label}")
    n_left_out = len(labels) - len(shown)
    if n_left_out:
        shown.append(f"and {n_left_out:,} more")
    return ", ".join(shown)
