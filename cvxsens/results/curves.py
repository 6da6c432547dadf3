"""Each arm's survival, with its band of bounds."""

from __future__ import annotations

from dataclasses import dataclass

from cvxsens.results.calibration import Calibration
from cvxsens.results.plots import Axes
from cvxsens.results.report import distinct_texts
from cvxsens.results.table import BoundsTable, RowLabels, refuse_marks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curves(BoundsTable):
    """Bounds and intervals on survival or cumulative incidence, by arm and time. `Study.curves` makes it.

    Its frame starts with ``level``, ``time`` and ``estimate``, which is the value with no hidden confounding.

    Examples
    --------
    >>> table = cs.datasets.simulate_survival(2000, seed=0).data
    >>> study = cs.Study(table, outcome="time", event="event", treatment="treated", covariates="age + severity",
    ...                  statistic=cs.Risk(5))
    >>> study.curves(cs.OddsRatio(1.5)).plot().get_ylabel()
    'Survival'
    """

    def plot(self, ax: Axes | None = None, *, marks: Calibration | None = None) -> Axes:
        """Plot each arm's curve in its band of bounds, with its interval dotted. Straight lines join the times.

        Parameters
        ----------
        ax : Axes, optional
        marks : None
            Only a sweep takes marks.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.curves import plot_curves

        refuse_marks(marks)
        return plot_curves(self._frame, self._context, self.level, ax, self._assumed())

    def _labels(self) -> RowLabels:
        arms = self._context.arms
        times = self._frame["time"]
        n_times = len(times) // len(arms)
        time_texts = distinct_texts(times)
        rows = []
        for row, time in enumerate(times):
            arm = arms[row // n_times]
            rows.append([arm.name, time_texts[time]])
        return RowLabels(["Arm", "Time"], rows)
