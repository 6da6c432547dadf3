"""Which of a sample's event codes is the cause that counts, and the checks that this is clear."""

from __future__ import annotations

import re

import numpy as np

from cvxsens.data.event_codes import SAYS_CENSORED, advice_to_compare, as_operand
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError, argument, listing, sentences, suggestion, warn

Cause = float | str | None

# Clinical trials' CNSR is 0 for an event, and its other codes are reasons for censoring.
_NAME_OF_CENSORING = re.compile(r"cnsr|cens(or(ed|ing)?)?", re.IGNORECASE)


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
    subject = as_operand(str(sample.roles.event), sample.event_columns)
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
    if not SAYS_CENSORED.fullmatch(censored):
        raise DataError(sentences(holds, advice_to_compare(subject, causes)), argument="event")


def _check_numbers(sample: Sample, cause: Cause) -> None:
    codes = np.unique(sample.events[sample.responded]).tolist()
    shown = listing((f"{code:g}" for code in codes), 4)
    holds = f"The event {sample.roles.event!r} holds {shown}"
    subject = as_operand(str(sample.roles.event), sample.event_columns)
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
