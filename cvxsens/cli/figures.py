"""The findings as pictures. Matplotlib is imported only when one is asked for."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from cvxsens.cli.analysis import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = (".png", ".pdf", ".svg")


def _bounds(findings: Findings) -> Figure:
    axes = findings.tables[-1].plot(marks=findings.marks)
    return cast("Figure", axes.figure)


def _propensity(findings: Findings) -> Figure:
    axes = findings.study.plot_propensity(stage=findings.stage)
    return cast("Figure", axes.figure)


def _worst_case(findings: Findings) -> Figure:
    """A row of panels for each of the two bounds."""
    from matplotlib import pyplot

    bounds = findings.worst_case
    assert bounds is not None
    n_arms = int(bounds.arms["weighted"].sum())
    width = max(7, 4.8 * n_arms)
    figure = pyplot.figure(figsize=(width, 9), layout="constrained")
    halves = figure.subfigures(2, squeeze=False).flat
    for side, half in zip(("lower", "upper"), halves, strict=True):
        panels = half.subplots(1, n_arms, squeeze=False)
        bounds.plot_weights(side, list(panels.flat))
    return figure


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
