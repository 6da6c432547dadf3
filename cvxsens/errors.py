"""Every error and warning that cvxsens raises, and the helpers that word them."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Hashable, Iterable
from types import FrameType


class CvxsensError(Exception):
    """The base of every error that cvxsens raises."""


class DataError(CvxsensError, ValueError):
    """The table, or a formula on it, cannot be analysed as it stands."""


class ModelError(CvxsensError, ValueError):
    """A constraint set, an estimand or an option is not valid."""


class UnboundedError(ModelError):
    """The model lets the weights grow without limit at one of its bounds."""


class InfeasibleError(CvxsensError):
    """No weights satisfy the model: the set is empty.

    Attributes
    ----------
    level : hashable or None
        The arm in which the set is empty.
    sets : tuple of str
        Sets that clash there. Without any one of them the others can be met.
    terms : tuple of str
        The terms that cannot be balanced, the most at fault first.
    tolerance : float or None
        The least ``tolerance`` of the estimating equations that would do, rounded up; None if none would.
    """

    def __init__(
        self,
        message: str,
        level: Hashable = None,
        sets: tuple[str, ...] = (),
        terms: tuple[str, ...] = (),
        tolerance: float | None = None,
    ) -> None:
        super().__init__(message)
        self.level = level
        self.sets = sets
        self.terms = terms
        self.tolerance = tolerance


class SolverError(CvxsensError):
    """A solver is missing, cannot take the model, failed, or gave an answer that did not pass the checks."""


class CvxsensWarning(UserWarning):
    """The base of every warning that cvxsens gives."""


class OverlapWarning(CvxsensWarning):
    """The arms overlap poorly, or not at all in some rows."""


class BootstrapWarning(CvxsensWarning):
    """So many resamples were left out that the interval may be too short."""


def outside_frame() -> tuple[FrameType, int]:
    """The nearest calling frame that is not the library's own, and how many frames up it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and _is_own(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_own(frame: FrameType) -> bool:
    module = str(frame.f_globals.get("__name__"))
    return module.partition(".")[0] in ("cvxsens", "functools") and "doctest" not in frame.f_code.co_filename


def warn(message: str, category: type[CvxsensWarning] = CvxsensWarning) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, category, stacklevel=outside_frame()[1])


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a misspelt name, and lists them all."""
    choices = list(choices)
    by_text = {str(choice).casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    offer = f"Did you mean {by_text[nearest[0]]!r}? " if nearest else ""
    return f"{offer}The choices are {listing(map(repr, choices), 12)}."
