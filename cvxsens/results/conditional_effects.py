"""Bounds on how an effect varies with covariates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens.results.calibration import Calibration
from cvxsens.results.paper import Column
from cvxsens.results.plots import Axes
from cvxsens.results.table import BoundsTable, RowLabels, refuse_marks, value_labels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalEffects(BoundsTable):
    """Bounds and intervals on a regression of the individual effect. `Study.conditional_effects` makes it.

    In its frame, ``value`` is a coefficient's name or a point (a tuple, for several columns), and ``estimate`` is the
    figure with no hidden confounding. The points' own columns come last. With several models, ``coefficient`` or
    ``at`` holds the name or the point, and ``value`` is the family's value or the model's name.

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
        refuse_marks(marks)
        if not self.at:
            return self._plot_bars(ax, replace(self._context, units=f"{self._context.units}, for one unit of the term"))
        points = self._points()
        varying = points.columns[points.nunique() > 1]
        if len(varying) == 1 and len(points.drop_duplicates()) >= 3:
            (column,) = varying
            if points[column].dtype.kind in "if":
                return self._plot_band(column, ax)
        return self._plot_bars(ax, self._context)

    def _plot_band(self, column: int, ax: Axes | None) -> Axes:
        """Plot along this column of the points. The title gives the values of the others, which are fixed."""
        from cvxsens.results.plots.bounds import plot_sweep
        from cvxsens.results.plots.curves import plot_nested_bands

        context = self._context
        fixed = self._point_texts()[0]
        del fixed[column]
        if fixed:
            context = replace(context, estimand=f"{context.estimand}, at {', '.join(fixed)}")
        frame = self._frame.assign(value=self._points()[column])
        covariate = context.labels(self.at[column])
        if self._has_several_models:
            frame = frame.assign(band=self._band_names())
            return plot_nested_bands(frame, context, covariate, self.level, ax, self._assumed_in_words())
        return plot_sweep(frame, context, covariate, self.level, ax, self._assumed_in_words(), is_band=True)

    def _points(self) -> pd.DataFrame:
        """The points, with their columns numbered in the order of ``at``."""
        points = self._frame[self._row_column].tolist()
        if len(self.at) == 1:
            points = [(point,) for point in points]
        return pd.DataFrame(points)

    def _point_texts(self) -> list[list[str]]:
        """For each point, the words for each of its columns, such as ``age = 40``."""
        describe = self._context.labels.level
        return [list(map(describe, self.at, values)) for values in self._row_texts()]

    @property
    def _has_several_models(self) -> bool:
        return self._row_column != "value"

    @property
    def _row_column(self) -> str:
        """The first column, which holds each row's point or coefficient."""
        return str(self._frame.columns[0])

    def _row_texts(self) -> list[list[str]]:
        return value_labels(self._frame[self._row_column].tolist(), "").rows

    def _column(self, name: str, digits: int | None) -> Column:
        if name != self._row_column:
            return super()._column(name, digits)
        labels = self._labels()
        return labels.header[0], [row[0] for row in labels.rows]

    def _labels(self) -> RowLabels:
        if self.at:
            return self._with_models(RowLabels(["At"], [[", ".join(texts)] for texts in self._point_texts()]))
        describe = self._context.labels.term
        return self._with_models(RowLabels(["Coefficient"], [list(map(describe, row)) for row in self._row_texts()]))
