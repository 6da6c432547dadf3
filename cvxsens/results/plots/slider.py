"""Pictures under a slider, as HTML that fetches nothing.

The slider and its script are those of matplotlib's animation player. It is asked for blank frames, and our pictures
then take their places. Its own frames would be three times the size, and it drops those past a limit on their total.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
from matplotlib.animation import HTMLWriter
from matplotlib.figure import Figure

from cvxsens.errors import CvxsensError

_FRAME = r'(?<=")data:image/png;base64,[^"]*'
_STYLE_SHEET = r"<link\b[^>]*>"
_BUTTONS = r'class="anim-(?:buttons|state)"'


def slider(pictures: Sequence[bytes], description: str) -> str:
    """The pictures are PNG files. Each call gives its elements new ids, so one page can show a figure twice."""
    sources = [f"data:image/png;base64,{base64.b64encode(picture).decode()}" for picture in pictures]
    player = _blank_player(len(pictures))
    player = _replaced(player, _FRAME, sources)

    # The style sheet is on the network. It only draws the buttons that play a film, so they go with it.
    player = re.sub(_STYLE_SHEET, "", player)
    player = re.sub(_BUTTONS, 'style="display:none"', player)

    player = _replaced(
        player, r'<input (?=[^>]*type="range")', ['<input aria-label="Sensitivity parameter" style="width:80%" ']
    )
    # The player's image is empty until its script has run. This comes last, so that no pattern meets a user's words.
    image = f'<img src="{sources[0]}" alt="{escape(description)}" style="max-width:100%" '
    return _replaced(player, "<img ", [image])


def _blank_player(n_frames: int) -> str:
    blank = Figure(figsize=(1, 1))
    with matplotlib.rc_context({"animation.frame_format": "png"}), TemporaryDirectory() as folder:
        path = Path(folder, "player.html")
        writer = HTMLWriter(embed_frames=True, embed_limit=20)
        with writer.saving(blank, path, dpi=8):
            for _ in range(n_frames):
                writer.grab_frame()
        return path.read_text()


def _replaced(player: str, pattern: str, replacements: Sequence[str]) -> str:
    """The player with one of the replacements for each match, in order."""
    first, *pieces = re.split(pattern, player)
    if len(pieces) != len(replacements):
        raise CvxsensError(
            f"The animation player of matplotlib {matplotlib.__version__} is not laid out as cvxsens expects, so there "
            "is no slider. Install an earlier matplotlib, or plot the result's table."
        )
    return first + "".join(replacement + piece for replacement, piece in zip(replacements, pieces, strict=True))
