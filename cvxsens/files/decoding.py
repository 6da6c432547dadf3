"""Turn a text file's bytes into text."""

from __future__ import annotations

from collections.abc import Collection

import charset_normalizer

from cvxsens.errors import DataError, argument, warn

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_WINDOWS_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp932", "gb18030", "cp949", "cp950"]
_MOST_CHAOS = 1.0
"""How unlike text a reading may be. The library's default is for prose, and rejects some tables."""


def decode(content: bytes, encoding: str | None, needed: Collection[str]) -> str:
    """The text of a file, in the named ``encoding`` or else the likeliest. ``needed`` are names that it should hold."""
    text = _in_named_encoding(content, encoding) if encoding else _in_likeliest_encoding(content, needed)
    # DOS programs end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _in_named_encoding(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"line {line} has the byte 0x{content[error.start]:02x}, which is not valid {encoding}. "
            "Pass the right " + argument("encoding") + ", or save the file as UTF-8.",
            argument="encoding",
        ) from None


def _in_likeliest_encoding(content: bytes, needed: Collection[str]) -> str:
    def merit(reading: charset_normalizer.CharsetMatch) -> tuple[int, bool, float, bool]:
        """A table of numbers has too few words for the library's own ranking, which rests on their language."""
        n_names = sum(name in str(reading) for name in needed)
        encodings = reading.could_be_from_charset
        return n_names, "utf_8" in encodings, -reading.chaos, "cp1252" in encodings

    readings = charset_normalizer.from_bytes(content, cp_isolation=_UNICODE + _WINDOWS_PAGES, threshold=_MOST_CHAOS)
    if not readings:
        raise DataError(
            "it is not text. Give a CSV, .xlsx, .dta, .sav, .sas7bdat, .xpt or .parquet file with its own extension, "
            "or pass the right " + argument("encoding") + "."
        )
    best = max(readings, key=merit)
    if not set(best.could_be_from_charset) & set(_UNICODE):
        encoding = "cp1252" if "cp1252" in best.could_be_from_charset else best.encoding
        example = next((word for word in str(best).split() if not word.isascii()), "")
        warn(
            f"The file is not UTF-8, and was read as {encoding}, which gives {example[:40]!r}. "
            "If that is wrong, pass " + argument("encoding") + "."
        )
    return str(best)
