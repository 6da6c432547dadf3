"""The result of calibrating gamma against the measured covariates."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from cvxsens import arguments
from cvxsens.results.context import Result
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Report


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Result):
    """How far each covariate moves the fitted odds when it is left out. `Study.calibrate` makes it.

    The figures are on the scale of `OddsRatio`'s gamma. They are a guide, not a bound: a hidden confounder may be
    stronger than any measured one, and a covariate looks weak when another can stand in for it.

    Examples
    --------
    >>> list(study.calibrate().to_frame().columns)
    ['term', 'median', 'p95', 'max']
    """

    _frame: pd.DataFrame
    _odds_of: str

    def to_frame(self) -> pd.DataFrame:
        """One row per ``term``: ``median``, ``p95`` and ``max`` of the observations' odds ratios, taken above 1.

        A panel has a row for each term and ``period``.
        """
        return self._frame.copy()

    def plot(self, ax: Axes | None = None, *, most: int = 25) -> Axes:
        """Plot the three figures of each of the strongest terms.

        Parameters
        ----------
        ax : Axes, optional
        most : int, default 25
            How many terms to show. The title says if there are more.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.calibration import plot_calibration

        most = arguments.whole_number("most", most, 1)
        return plot_calibration(self._labelled(), most, ax)

    def mark(self, ax: Axes, *, statistic: str = "p95", most: int = 4) -> Axes:
        """Lay the strongest terms on a plot whose horizontal axis is gamma, such as a sweep's.

        Parameters
        ----------
        ax : Axes
        statistic : {"p95", "median", "max"}
        most : int, default 4
            How many terms to mark.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.calibration import mark_calibration

        statistic = arguments.choice("statistic", statistic, ("median", "p95", "max"))
        most = arguments.whole_number("most", most, 1)
        strongest = self._labelled().nlargest(most, statistic)
        return mark_calibration(strongest, statistic, ax)

    def _labelled(self) -> pd.DataFrame:
        labels = self._context.labels
        terms = [labels(term) for term in self._frame["term"]]
        if "period" in self._frame:
            terms = [f"{term}, period {period}" for term, period in zip(terms, self._frame["period"], strict=True)]
        return self._frame.assign(term=terms)[["term", "median", "p95", "max"]]

    def _report(self, digits: int | None = None) -> Report:
        decimals = 2 if digits is None else digits

        def show(ratio: float) -> str:
            return f"{ratio:,.{decimals}f}" if ratio < 1e6 else f"{ratio:.2g}"

        ranked = self._labelled().sort_values("p95", ascending=False)
        rows = [[term, *map(show, ratios)] for term, *ratios in ranked.itertuples(index=False)]
        grid = Grid(["Term", "Median", "95th percentile", "Maximum"], rows)
        meaning = f"the factor by which the fitted odds of {self._odds_of} change when a term is left out"
        return self._context.report([("Calibration", meaning)], grid)
