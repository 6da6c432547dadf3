"""Write to the standard streams, whatever their encoding and whether or not anyone still reads them."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence
from typing import TextIO
from warnings import WarningMessage

import cvxsens as cs
from cvxsens.cli.wording import in_flags

_PLAIN = str.maketrans({"×": "x", "–": "-", "−": "-", "…": "...", "±": "+/-", "á": "a"})
# A label in a file must not be able to send commands to the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str, end: str = "\n") -> None:
    """Print a result. A reader that has left, as ``head`` does, is no reason not to write the files."""
    error = _write(text + end, sys.stdout)
    if error is not None and not isinstance(error, BrokenPipeError) and text:
        raise cs.CvxsensError(f"Cannot print the result: {error.strerror}.")


def complain(kind: str, message: str) -> None:
    one_line = " ".join(in_flags(message).splitlines())
    _write(f"cvxsens: {kind}: {one_line}\n", sys.stderr)


def _write(text: str, stream: TextIO | None) -> OSError | None:
    if stream is None:
        return None
    text = _CONTROL.sub(" ", text)
    encoding = stream.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # Python flushes again at exit, and would print a traceback then.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


class PendingWarnings:
    """The warnings of a run, held in a list that grows until they are shown."""

    def __init__(self, recorded: list[WarningMessage]) -> None:
        self._recorded = recorded
        self._seen: set[str] = set()

    def show(self, unless_in: Sequence[str] = ()) -> None:
        """Show each new warning as a plain line, unless it only repeats a note which is printed anyway."""
        for warning in self._recorded:
            message = str(warning.message)
            repeats_note = any(note in message or message in note for note in unless_in)
            if message not in self._seen and not repeats_note:
                complain("warning", message)
            self._seen.add(message)
