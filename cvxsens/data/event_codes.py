"""The codes that say how each time ended: 0 if it is censored, and any other number for an event of some cause."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from cvxsens.arrays import Floats
from cvxsens.data.binding import unmarked
from cvxsens.data.columns import clean, words_among
from cvxsens.data.factors import Factor
from cvxsens.data.lookalikes import plain_spelling
from cvxsens.data.operators import Value
from cvxsens.data.table import Table, numbers_of, spelt_twice
from cvxsens.errors import DataError, argument, listing, sentences

SAYS_CENSORED = re.compile(r"(right[- ])?censor(ed|ing)?", re.IGNORECASE)
_SAYS_NO_EVENT = re.compile(r"alive|living|none|no[-_ ]event|event[-_ ]free", re.IGNORECASE)
_SUGGESTS_CENSORED = re.compile(
    r"(?<!un)(?<!not )censor|\b(lost|ltfu|withdr\w+|drop\w*|end of|admin\w*|ongoing|moved|emigr\w+|unknown|missing)\b",
    re.IGNORECASE,
)
_SAYS_EVENT = re.compile(
    r"death|dead|died|deceased|event|fail(ed|ure)|relapsed?|recurrence|progression|uncensored|not censored",
    re.IGNORECASE,
)


def read_events(event: Factor, table: Table) -> tuple[Floats, dict[str, float]]:
    """Each observation's code, and the code of each word if the events are given as words."""
    value = unmarked(event.value(table))
    labels = _labels_if_text(value)
    if labels is None:
        return numbers_of(value, f"The event {event.name}", table, event.columns), {}
    table.refuse_rows(labels.isna().to_numpy(), f"The event {event.name} has no value in", columns=event.columns)
    code_of = _codes_of_words(sorted(labels.unique()), event)
    return labels.map(code_of).to_numpy(float), code_of


def _labels_if_text(value: Value) -> pd.Series | None:
    """The values as trimmed text, unless they are all numbers or are no text at all."""
    if np.ndim(value) != 1:
        return None
    labels = clean(pd.Series(value).astype(object))
    if types.infer_dtype(labels) not in ("string", "mixed", "mixed-integer"):
        return None
    return labels.map(str, na_action="ignore")


def _codes_of_words(labels: list[str], event: Factor) -> dict[str, float]:
    """0 for the one word that means censored, and 1, 2 and so on for the others."""
    holds = f"The event {event.name!r} holds {listing(map(repr, labels))}."
    words = words_among(labels)
    if len(words) < len(labels):
        raise DataError(
            f"The event {event.name!r} holds numbers, but also {listing(map(repr, words), 4)}. Give those a code or "
            "mark them as missing. The code 0 means censored.",
            argument="event",
            columns=event.columns,
        )
    two_spellings = spelt_twice(labels, plain_spelling)
    if two_spellings:
        raise DataError(f"{holds} Spell {two_spellings} alike.", argument="event", columns=event.columns)

    candidates = [word for word in labels if _SUGGESTS_CENSORED.search(word) or _SAYS_NO_EVENT.fullmatch(word)]
    is_clear = len(candidates) == 1 and _means_censored(candidates[0])
    if not is_clear:
        subject = as_operand(event.name, event.columns)
        recode = argument("event", f"{subject}.astype(str).replace([<words for censored>], 'censored')")
        raise DataError(
            sentences(
                f"{holds} It is not clear which of these mean censored.",
                advice_to_compare(subject, labels),
                "With competing events, give all censored times the one word 'censored', as in " + recode + ",",
                "and name the cause that counts.",
            ),
            argument="event",
            columns=event.columns,
        )
    causes = [word for word in labels if word not in candidates]
    in_order = [*candidates, *causes]
    return {word: float(code) for code, word in enumerate(in_order)}


def _means_censored(word: str) -> bool:
    return bool(SAYS_CENSORED.fullmatch(word) or _SAYS_NO_EVENT.fullmatch(word))


def advice_to_compare(subject: str, words: list[str]) -> str:
    """The example names a word only if that surely is an event: a wrong guess would make the censored the events."""
    event_words = [word for word in words if _SAYS_EVENT.fullmatch(word)]
    example = event_words[0] if event_words else "<word for the event>"
    comparison = argument("event", f"{subject} == {example!r}")
    return "If one word marks the event and all others mean censored, name it as in " + comparison + "."


def as_operand(event: str, columns: list[Hashable]) -> str:
    """The event as it must be written to be compared with something."""
    if event.isidentifier():
        return event
    is_column = [str(name) for name in columns] == [event]
    return f"Q({columns[0]!r})" if is_column else f"({event})"
