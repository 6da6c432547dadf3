"""The codes that say how each time ended: 0 if it is censored, and any other number for an event of some cause."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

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
from cvxsens.errors import DataError, argument, listing, sentences, suggestion, warn

if TYPE_CHECKING:
    from cvxsens.data.sample import Sample

Cause = float | str | None

_SAYS_CENSORED = re.compile(r"(right[- ])?censor(ed|ing)?", re.IGNORECASE)
_SAYS_NO_EVENT = re.compile(r"alive|living|none|no[-_ ]event|event[-_ ]free", re.IGNORECASE)
_SUGGESTS_CENSORED = re.compile(
    r"(?<!un)(?<!not )censor|\b(lost|ltfu|withdr\w+|drop\w*|end of|admin\w*|ongoing|moved|emigr\w+|unknown|missing)\b",
    re.IGNORECASE,
)
_SAYS_EVENT = re.compile(
    r"death|dead|died|deceased|event|fail(ed|ure)|relapsed?|recurrence|progression|uncensored|not censored",
    re.IGNORECASE,
)
# Clinical trials' CNSR is 0 for an event, and its other codes are reasons for censoring.
_NAME_OF_CENSORING = re.compile(r"cnsr|cens(or(ed|ing)?)?", re.IGNORECASE)


def read_events(event: Factor, table: Table) -> tuple[Floats, dict[str, float]]:
    """Each observation's code, and the code of each word if the events are given as words."""
    value = unmarked(event.value(table))
    labels = _labels_if_text(value)
    if labels is None:
        return numbers_of(value, f"The event {event.name}", table, event.columns), {}
    table.refuse_rows(labels.isna().to_numpy(), f"The event {event.name} has no value in", columns=event.columns)
    code_of = _codes_of_words(sorted(labels.unique()), event)
    return labels.map(code_of).to_numpy(float), code_of


def event_code(sample: Sample, cause: Cause) -> float:
    """The code in ``sample.events`` of the cause that counts."""
    if cause is None:
        return 1.0
    if isinstance(cause, str):
        return sample.code_of_event_word[cause]
    return float(cause)


def describe_cause(cause: float | str) -> str:
    return cause if isinstance(cause, str) else f"code {cause:g}"


def check_times(sample: Sample, cause: Cause) -> None:
    """Refuse negative times, and events among which it is not clear which count."""
    sample.table.refuse_rows(sample.outcome < 0, f"The time {sample.roles.outcome!r} is negative in")
    if sample.code_of_event_word:
        _check_words(sample, cause)
    else:
        _check_numbers(sample, cause)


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
        subject = _as_operand(event.name, event.columns)
        recode = argument("event", f"{subject}.astype(str).replace([<words for censored>], 'censored')")
        raise DataError(
            sentences(
                f"{holds} It is not clear which of these mean censored.",
                _advice_to_compare(subject, labels),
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
    return bool(_SAYS_CENSORED.fullmatch(word) or _SAYS_NO_EVENT.fullmatch(word))


def _advice_to_compare(subject: str, words: list[str]) -> str:
    """The example names a word only if that surely is an event: a wrong guess would make the censored the events."""
    event_words = [word for word in words if _SAYS_EVENT.fullmatch(word)]
    example = event_words[0] if event_words else "<word for the event>"
    comparison = argument("event", f"{subject} == {example!r}")
    return "If one word marks the event and all others mean censored, name it as in " + comparison + "."


def _check_words(sample: Sample, cause: Cause) -> None:
    censored, *causes = sample.code_of_event_word
    holds = f"The event {sample.roles.event!r} holds {listing(map(repr, [censored, *causes]))}."
    if cause in causes:
        return
    if cause == censored:
        raise DataError(f"{holds} {cause!r} marks a censored time, so it cannot be the cause.", argument="statistic")
    if cause is not None:
        raise DataError(
            f"{holds} None has the cause {cause!r}: name it by its word. {suggestion(cause, causes)}",
            argument="statistic",
        )
    subject = _as_operand(str(sample.roles.event), sample.event_columns)
    if len(causes) > 1:
        any_event = argument("event", f"{subject} != {censored!r}")
        raise DataError(
            sentences(
                holds,
                "For the risk of one of these competing events, name it, as in " + _naming(causes[0]) + ".",
                "For the time to any of them, pass " + any_event + ".",
            ),
            argument="event",
        )
    # With no cause named, only the word "censored" itself says which of two words is the event.
    if not _SAYS_CENSORED.fullmatch(censored):
        raise DataError(sentences(holds, _advice_to_compare(subject, causes)), argument="event")


def _check_numbers(sample: Sample, cause: Cause) -> None:
    codes = np.unique(sample.events[sample.responded]).tolist()
    shown = listing((f"{code:g}" for code in codes), 4)
    holds = f"The event {sample.roles.event!r} holds {shown}"
    subject = _as_operand(str(sample.roles.event), sample.event_columns)
    if codes == [1, 2]:
        recode = argument("event", f"{subject} == 2")
        holds += " and no 0, so these are probably R's codes for censored and dead. If so, pass " + recode
    holds += "."

    if cause is None and not set(codes) <= {0, 1}:
        raise DataError(sentences(holds, *_remedies_for_codes(subject, codes)), argument="event")
    if isinstance(cause, str):
        raise DataError(holds + f" None has the cause {cause!r}: choose one of those codes.", argument="statistic")
    if cause is not None and cause not in codes:
        raise DataError(holds + f" None has the cause {cause:g}: choose one of those codes.", argument="statistic")
    if len(codes) > 1 and 0 not in codes:
        warn(holds + " As it stands, no time is censored: only the code 0 means that.")


def _remedies_for_codes(subject: str, codes: list[float]) -> list[str]:
    """What to do with codes other than 0 and 1. Each remedy states what it takes the codes to mean."""
    counts_censoring = bool(_NAME_OF_CENSORING.fullmatch(subject))
    has_negative_codes = codes[0] < 0  # As 1 - CNSR has.
    if counts_censoring:
        example = codes[0]
    elif 1 in codes and not has_negative_codes:
        example = 1.0
    else:
        example = codes[-1]

    remedies: list[str] = []
    if codes != [1, 2]:
        recode = argument("event", f"{subject} == {example:g}")
        remedies.append(f"If, say, {example:g} marks the event and the rest mean censored, pass " + recode + ".")
    if not counts_censoring and not has_negative_codes:
        cause = codes[-1] if codes == [1, 2] else example
        competing = "If 0 means censored and the other codes are competing events, name the one that counts, as in "
        remedies.append(competing + _naming(cause) + ".")
    return remedies


def _naming(cause: float | str) -> str:
    shown = repr(cause) if isinstance(cause, str) else f"{cause:g}"
    return argument("cause", cause, python=f"Risk(horizon, cause={shown})")


def _as_operand(event: str, columns: list[Hashable]) -> str:
    """The event as it must be written to be compared with something."""
    if event.isidentifier():
        return event
    is_column = [str(name) for name in columns] == [event]
    return f"Q({columns[0]!r})" if is_column else f"({event})"
