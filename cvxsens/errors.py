"""Every error and warning that cvxsens raises, and the helpers that word them.

Errors, warnings and notes are read in Python and on the command line. One that names an argument is therefore built
with `argument` and ``+``, so that the command line can put its flag there:

>>> from cvxsens.errors import argument
>>> "Pass " + argument("missing", "drop") + " to go on."
"Pass missing='drop' to go on."

``+``, `sentences`, ``str(error)`` and pickling keep that structure. An f-string or ``str.join`` keeps only the text.
"""

from __future__ import annotations

import contextlib
import difflib
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FrameType


@dataclass(frozen=True)
class Mention:
    """Words of a message that are right only in Python.

    They give the argument ``name`` with its ``value``. If there is no name they give advice, and ``value`` is what the
    command line says in its place.
    """

    python: str
    name: str | None
    value: object


class Message(str):
    """Text as Python users read it, which knows the parts of it that the command line spells otherwise."""

    parts: tuple[str | Mention, ...]

    def __new__(cls, *pieces: str | Mention) -> Message:
        parts: list[str | Mention] = []
        for piece in pieces:
            if isinstance(piece, Message):
                parts.extend(piece.parts)
            else:
                parts.append(piece)
        text = "".join(part if isinstance(part, str) else part.python for part in parts)
        message = super().__new__(cls, text)
        message.parts = tuple(parts)
        return message

    def __add__(self, other: str) -> Message:
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> Message:
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def __str__(self) -> str:
        return self

    def spelt(self, spell: Callable[[Mention], str]) -> str:
        """The text, with each `Mention` as ``spell`` words it."""
        return "".join(part if isinstance(part, str) else spell(part) for part in self.parts)


def argument(name: str, value: object = ..., python: str | None = None) -> Message:
    """``name=value``, or ``name=`` with no value. On the command line it is ``--name value``.

    ``python`` is for what Python spells another way, as in ``argument("odds_ratio", 2, python="OddsRatio(2)")``.
    The few flags that do not follow the rule are in ``cli/wording.py``.
    """
    if not python:
        python = f"{name}=" if value is ... else f"{name}={value!r}"
    return Message(Mention(python, name, value))


def python_only(advice: str, otherwise: str = "") -> Message:
    """Advice that no flag can follow, with what the command line says in its place."""
    return Message(Mention(advice, None, otherwise))


def sentences(*texts: str) -> Message:
    """Join the texts that are not empty with spaces."""
    pieces: list[str] = []
    for text in filter(None, texts):
        if pieces:
            pieces.append(" ")
        pieces.append(text)
    return Message(*pieces)


class CvxsensError(Exception):
    """The base of every error that cvxsens raises.

    Attributes
    ----------
    argument : str or None
        The name of the argument at fault, if one is.
    columns : tuple
        The table's columns at fault, if any are.
    """

    def __init__(self, *args: object, argument: str | None = None, columns: Iterable[Hashable] = ()) -> None:
        super().__init__(*args)
        self.argument = argument
        self.columns = tuple(columns)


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
    """The arms overlap poorly, or not at all for some observations."""


class BootstrapWarning(CvxsensWarning):
    """So many resamples were left out that the interval may be too short."""


@contextlib.contextmanager
def foreign_code(
    explained: Callable[[Exception], CvxsensError], passed_on: type[Exception] = CvxsensError
) -> Iterator[None]:
    """Code of a user or another library may raise anything. Raise an explanation instead, unless memory ran out."""
    try:
        yield
    except (CvxsensError, MemoryError, passed_on):
        raise
    except Exception as error:
        raise explained(error) from error


def outside_frame() -> tuple[FrameType, int]:
    """The nearest calling frame that is not the library's own, and how many frames up it is."""
    frame = sys._getframe()  # noqa: SLF001
    depth = 0
    while frame.f_back is not None and _is_library_frame(frame):
        frame = frame.f_back
        depth += 1
    return frame, depth


def _is_library_frame(frame: FrameType) -> bool:
    """functools counts as the library, since it calls cached properties. A docstring's example counts as a user."""
    module = str(frame.f_globals.get("__name__"))
    package, _, _ = module.partition(".")
    return package in ("cvxsens", "functools") and "doctest" not in frame.f_code.co_filename


def warn(message: str, category: type[CvxsensWarning] = CvxsensWarning) -> None:
    """Warn at the user's own line."""
    _, depth = outside_frame()
    warnings.warn(message, category, stacklevel=depth)


def warned(notes: Iterable[str], category: type[CvxsensWarning] = CvxsensWarning) -> list[str]:
    """The notes that are not empty, each of which has also been given as a warning."""
    kept = [note for note in notes if note]
    for note in kept:
        warn(note, category)
    return kept


def install_command(extra: str) -> str:
    """The command that installs an extra. cvxsens is installed from its folder, not by its name."""
    project = Path(__file__).parents[1]
    folder = project if (project / "setup.cfg").exists() else "path/to/cvxsens"
    return f'pip install "{folder}[{extra}]"'


def capitalised(text: str) -> str:
    """Only the first letter changes, so that a user's label keeps its own capitals."""
    return text[:1].upper() + text[1:]


def lowered(text: str) -> str:
    return text[:1].lower() + text[1:]


def series(words: Iterable[str]) -> str:
    """Join all the words for a sentence, as in "a, b and c"."""
    *earlier, last = list(words) or [""]
    return f"{', '.join(earlier)} and {last}" if earlier else last


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most:,} more"
    return shown


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a misspelt name, and lists them all."""
    choices = list(choices)
    by_text = {str(choice).casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    offer = f"Did you mean {by_text[nearest[0]]!r}? " if nearest else ""
    return f"{offer}The choices are {listing(map(repr, choices), 12)}."
