"""Bounds over a family with two parameters."""

from __future__ import annotations

from dataclasses import dataclass

from cvxsens.arrays import Floats
from cvxsens.models.in_words import symbol_of
from cvxsens.results.calibration import Calibration
from cvxsens.results.paper import Column
from cvxsens.results.plots import Axes
from cvxsens.results.table import BoundsTable, RowLabels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contour(BoundsTable):
    """Bounds and intervals, one row for each pair of values. `Study.contour` makes it.

    In its frame, ``value`` is the pair, and the last columns, ``x`` and ``y``, are its two parts.

    Attributes
    ----------
    parameters : tuple of str
        The names of the two parameters.

    Examples
    --------
    >>> study.contour(lambda g, r: cs.OddsRatio(g) & cs.Divergence("tv", r), [1.5, 2], [0.1, 0.2]).parameters
    ('gamma', 'radius')
    """

    parameters: tuple[str, str]

    def plot(self, ax: Axes | None = None, *, marks: Calibration | None = None) -> Axes:
        """Plot the contours of the bound that is nearer the null, with the lines where it and the interval reach that.

        Pairs at which the set is empty are shaded. With no null, as for one mean, the lower bound is drawn.

        Parameters
        ----------
        ax : Axes, optional
        marks : None
            Only a sweep takes marks.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.bounds import axis_name
        from cvxsens.results.plots.contour import plot_contour

        do_both_vary = self._frame[["x", "y"]].nunique().min() > 1
        if marks is not None or not do_both_vary:
            return super().plot(ax, marks=marks)
        axis_names = [axis_name(parameter, self._assumed(), self._assumptions()) for parameter in self.parameters]
        return plot_contour(self._frame, self._context, axis_names, self.level, ax, self._assumed_in_words())

    def _varied(self) -> dict[str, Floats]:
        return dict(zip(self.parameters, self._frame[["x", "y"]].to_numpy(float).T, strict=True))

    def _column(self, name: str, digits: int | None) -> Column:
        if name not in ("x", "y"):
            return super()._column(name, digits)
        place = "xy".index(name)
        return self.parameters[place], [row[place] for row in self._labels().rows]

    def _bar_labels(self) -> list[list[str]]:
        x_name, y_name = map(symbol_of, self.parameters)
        return [[f"{x_name} = {x}", f"{y_name} = {y}"] for x, y in self._labels().rows]

    def _labels(self) -> RowLabels:
        return RowLabels(list(self.parameters), super()._labels().rows)
