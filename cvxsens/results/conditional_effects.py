"""Bounds on how an effect varies with covariates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens.results.calibration import Calibration
from cvxsens.results.plots import Axes
from cvxsens.results.table import BoundsTable, refuse_marks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalEffects(BoundsTable):
    """Bounds and intervals on a regression of the individual effect. `Study.conditional_effects` makes it.

    In its frame, ``value`` is a coefficient's name or a point (a tuple, for several columns), and ``estimate`` is the
    figure with no hidden confounding. The points' own columns come last.

    Attributes
    ----------
    at : tuple
        The columns that define the points; empty for coefficients.

    Examples
    --------
    >>> study.conditional_effects(cs.OddsRatio(1.2), "age", at={"age": [30, 50, 70]}).plot().get_xlabel()
    'age'
    """

    at: tuple[Hashable, ...]

    def plot(self, ax: Axes | None = None, *, marks: Calibration | None = None) -> Axes:
        """Plot a band along the one numeric column that varies over the points; or else one bar for each row.

        Parameters
        ----------
        ax : Axes, optional
        marks : None
            Only a sweep takes marks.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.bounds import plot_bars, plot_sweep

        refuse_marks(marks)
        context = self._context
        if not self.at:
            context = replace(context, units=f"{context.units}, for one unit of the term")
            return plot_bars(self._frame, self._bar_labels(), context, self.level, ax, self._assumed())
        points = pd.DataFrame([each if len(self.at) > 1 else (each,) for each in self._frame["value"]])
        varying = points.loc[:, points.nunique() > 1]
        if varying.shape[1] != 1 or varying.dtypes.iloc[0].kind not in "if" or len(points) < 3:
            return super().plot(ax)
        along = varying.columns[0]
        if fixed := [text for place, text in enumerate(self._points()[0]) if place != along]:
            context = replace(context, estimand=f"{context.estimand}, at {', '.join(fixed)}")
        frame = self._frame.assign(value=points[along])
        return plot_sweep(frame, context, context.labels(self.at[along]), self.level, ax, self._assumed(), is_band=True)

    def _points(self) -> list[list[str]]:
        """For each point, the words for each of its columns, such as ``age = 40``."""
        return [list(map(self._context.labels.level, self.at, row)) for row in super()._labels()[1]]

    def _labels(self) -> tuple[list[str], list[list[str]]]:
        if self.at:
            return ["At"], [[", ".join(point)] for point in self._points()]
        return ["Coefficient"], [[self._context.labels.term(each) for each in row] for row in super()._labels()[1]]
