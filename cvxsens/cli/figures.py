"""The findings as pictures. Matplotlib is imported only when one is asked for."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from cvxsens.cli.analysis import Findings
from cvxsens.results.bounds import plot_both_ends

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = (".png", ".pdf", ".svg")


def _bounds(findings: Findings) -> Figure:
    axes = findings.table.plot(marks=findings.marks)
    return cast("Figure", axes.figure)


def _propensity(findings: Findings) -> Figure:
    axes = findings.study.plot_propensity(stage=findings.stage)
    return cast("Figure", axes.figure)


def _worst_case(findings: Findings) -> Figure:
    """A row of panels for each of the two bounds."""
    assert findings.worst_case is not None
    panels = plot_both_ends(findings.worst_case)
    return cast("Figure", panels[0].figure)


# What draws the figure of each flag.
FIGURES: dict[str, Callable[[Findings], Figure]] = {
    "plot": _bounds,
    "worst_case_plot": _worst_case,
    "propensity_plot": _propensity,
}


def picture(name: str, findings: Findings, suffix: str) -> bytes:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # No window, and no need of a display.
    figure = FIGURES[name](findings)
    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format=suffix.removeprefix("."), dpi=150)
    finally:
        pyplot.close(figure)
    return buffer.getvalue()
