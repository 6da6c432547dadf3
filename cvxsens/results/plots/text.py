"""Names of any length in a plot. They are wrapped and never cut, and they stay text whatever dollar signs they hold."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.text import Text

from cvxsens.data.labels import in_plain_notation

_ROW_WIDTH = 38
_NARROWEST = 12
_LONGEST_ANNOTATION = 32
_UNBREAKABLE_SPACE = "\xa0"


def wrap_to(text: Text, pixels: float) -> None:
    """Put the text in plain notation, and break its lines until none is longer than so many pixels."""
    text.set_parse_math(False)
    text.set_text(in_plain_notation(text.get_text()))
    lines = text.get_text().splitlines()
    width = max(map(len, lines), default=0)
    while width > _NARROWEST and _length(text) > pixels:
        shrinkage = min(pixels / _length(text), 0.95)
        width = max(int(width * shrinkage), _NARROWEST)
        wrapped = [textwrap.fill(_bound_at_equals(line), width, break_on_hyphens=False) for line in lines]
        text.set_text("\n".join(wrapped).replace(_UNBREAKABLE_SPACE, " "))


def _length(text: Text) -> float:
    extent = text.get_window_extent()
    return float(extent.height if text.get_rotation() == 90 else extent.width)


def row_label(phrases: Sequence[str]) -> str:
    """The phrases joined and wrapped. Lines break between phrases if they can, and never beside an equals sign."""
    joined = ", ".join(_with_unbreakable_spaces(in_plain_notation(phrase)) for phrase in phrases if phrase)
    wrapped = textwrap.fill(joined, _ROW_WIDTH, break_on_hyphens=False)
    return wrapped.replace(_UNBREAKABLE_SPACE, " ")


def _with_unbreakable_spaces(phrase: str) -> str:
    if len(phrase) < _ROW_WIDTH:
        return phrase.replace(" ", _UNBREAKABLE_SPACE)
    return _bound_at_equals(phrase)


def _bound_at_equals(phrase: str) -> str:
    return re.sub(r"(?<==) | (?==)", _UNBREAKABLE_SPACE, phrase)


def extra_row_height(labels: Sequence[str]) -> float:
    """The inches that each row needs for its label's lines after the first."""
    return 0.15 * max(label.count("\n") for label in labels)


def short_names(ax: Axes, names: Sequence[str]) -> list[str]:
    """What to write among the data for each name. A long one is a number there, which the legend spells out."""
    shown = []
    n_keys = 0
    for name in names:
        if len(name) <= _LONGEST_ANNOTATION:
            shown.append(name)
            continue
        n_keys += 1
        shown.append(f"[{n_keys}]")
        ax.plot([], [], linestyle="none", label=f"[{n_keys}] {name}")
    return shown
