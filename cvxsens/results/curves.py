"""Each arm's survival, with its band of bounds."""

from __future__ import annotations

from dataclasses import dataclass

from cvxsens import arguments
from cvxsens.results.calibration import Calibration
from cvxsens.results.paper import Column
from cvxsens.results.plots import Axes
from cvxsens.results.report import distinct_texts
from cvxsens.results.table import BoundsTable, RowLabels, refuse_marks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curves(BoundsTable):
    """Bounds and intervals on survival or cumulative incidence, by arm and time. `Study.curves` makes it.

    Its frame starts with ``level``, ``time`` and ``estimate``, which is the value with no hidden confounding. With
    several models, ``value`` comes next, and is the family's value or the model's name.

    Examples
    --------
    >>> table = cs.datasets.simulate_survival(2000, seed=0).data
    >>> study = cs.Study(table, outcome="time", event="event", treatment="treated", covariates="age + severity",
    ...                  statistic=cs.Risk(5))
    >>> study.curves(cs.OddsRatio(1.5)).plot().get_ylabel()
    'Survival'
    """

    _at_risk: tuple[tuple[int, ...], ...]
    """By arm and time."""

    def plot(self, ax: Axes | None = None, *, marks: Calibration | None = None, at_risk: bool = False) -> Axes:
        """Plot each arm's curve in its band of bounds, with its interval dotted. Straight lines join the times.

        With several models, each has a band, and the interval is the last one's.

        Parameters
        ----------
        ax : Axes, optional
        marks : None
            Only a sweep takes marks.
        at_risk : bool, default False
            Whether to write each arm's number at risk under the curves: the unweighted count of those who have had no
            event and are still followed just before each time. In a panel they must also have kept to the strategy.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.curves import plot_curves

        refuse_marks(marks)
        frame = self._frame.assign(series=self._arm_names(), band=self._band_names())
        counts = self._at_risk if arguments.flag("at_risk", at_risk) else ()
        return plot_curves(frame, self._context, self.level, ax, self._assumed_in_words(), counts)

    def _arm_names(self) -> list[str]:
        arms = self._context.arms
        return [arm.name for arm in arms for _ in range(len(self._frame) // len(arms))]

    def _time_texts(self) -> list[str]:
        texts = distinct_texts(self._frame["time"])
        return [texts[time] for time in self._frame["time"]]

    @property
    def _has_several_models(self) -> bool:
        return "value" in self._frame

    def _column(self, name: str, digits: int | None) -> Column:
        if name == "level":
            return "Arm", self._arm_names()
        if name == "time":
            return "Time", self._time_texts()
        return super()._column(name, digits)

    def _labels(self) -> RowLabels:
        rows = [list(cells) for cells in zip(self._arm_names(), self._time_texts(), strict=True)]
        return self._with_models(RowLabels(["Arm", "Time"], rows))
