"""What a single cell says: a number, a missing value or a word."""

from __future__ import annotations

import re
import unicodedata

# A workbook's own numbers stay numbers, so no decimal mark can be misread in them.
Cell = str | int | float

# "None" is left out on purpose: it is a common name for a treatment level.
_MISSING = re.compile(r"|\.|na|n/a|#n/a|<na>|[-+]?nan|null|\\n", re.IGNORECASE)
_INVISIBLE = str.maketrans("\xa0\u202f\u2009\u3000", "    ", "\ufeff\u200b\u200e\u200f")
# Full-width characters, dashes and the curly apostrophe, as their ASCII forms.
_PLAIN_FORMS = {full: full - 0xFEE0 for full in range(0xFF01, 0xFF5F)} | str.maketrans("−–’", "--'")


class Covered(str):
    """An empty cell in the merged ``block`` of a sheet, where a person sees the value ``shown``."""

    block: str
    shown: Cell
    from_above: bool

    @classmethod
    def by(cls, block: str, shown: Cell, from_above: bool) -> Covered:
        cell = cls()
        cell.block = block
        cell.shown = shown
        cell.from_above = from_above
        return cell


class Uncalculated(str):
    """The address, such as B2, of a workbook's formula that was saved without its value."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(?:\d{{3}}(?P=mark))*\d{{3}}"
    if thousands == ",":
        # The Indian style, as in 1,23,456.
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    with_groups = rf"(?:{grouped})(?:[{decimal}]\d*)?"
    without_groups = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{with_groups}|{without_groups}|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def clean(text: str) -> str:
    """Text without padding, and with accents and spaces in one form, so that labels that look alike are alike."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def parse_number(cell: Cell, decimal: str) -> int | float | None:
    """The value of a clean cell under one decimal mark; None if it is not a number under that mark."""
    if not isinstance(cell, str):
        return cell
    text = cell if cell.isascii() else cell.translate(_PLAIN_FORMS)
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    text = text.translate(_TO_PYTHON[decimal])
    is_integer = len(text) < 100 and text.lstrip("+-").isdigit()
    return int(text) if is_integer else float(text)


def is_missing(cell: Cell) -> bool:
    """Whether a clean cell is empty, or holds a usual marker for a missing number."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    """Whether it is a number under either decimal mark."""
    if not isinstance(cell, str):
        return True
    text = clean(cell)
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def is_word(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(clean(str(cell)))
