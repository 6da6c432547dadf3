"""Names of any length in a plot. They are wrapped and never cut, and they stay text whatever dollar signs they hold."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.text import Text

_ROW_WIDTH = 38
_NARROWEST = 12
_LONGEST_ANNOTATION = 32


def wrap_to(text: Text, pixels: float) -> None:
    """Break the text's lines until it is no longer than so many pixels, in the direction in which it is read."""
    text.set_parse_math(False)
    lines = text.get_text().splitlines()
    width = max(map(len, lines), default=0)
    while width > _NARROWEST and _length(text) > pixels:
        width = max(int(width * min(pixels / _length(text), 0.95)), _NARROWEST)
        text.set_text("\n".join(textwrap.fill(line, width, break_on_hyphens=False) for line in lines))


def _length(text: Text) -> float:
    extent = text.get_window_extent()
    return float(extent.height if text.get_rotation() == 90 else extent.width)


def row_label(parts: Sequence[str]) -> str:
    """Lines break between the parts if they can, and else between phrases such as ``sex = 1`` and ``(n = 468)``."""
    joined = ", ".join(_with_unbreakable_spaces(part) for part in parts if part)
    return textwrap.fill(joined, _ROW_WIDTH, break_on_hyphens=False).replace("\xa0", " ")


def _with_unbreakable_spaces(part: str) -> str:
    if len(part) < _ROW_WIDTH:
        return part.replace(" ", "\xa0")
    return re.sub(r"(?<==) | (?==)", "\xa0", part)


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
