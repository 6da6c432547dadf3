"""The result of amplifying a sensitivity analysis."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from cvxsens.results.context import Result
from cvxsens.results.methods import short_words
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Report, formatter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Amplification(Result):
    """A model's greatest bias, read as a hidden confounder's imbalance times its strength. `Study.amplify` makes it.

    Attributes
    ----------
    bias : float
        The distance from the plain estimate to the farther bound, as a difference in the outcome's mean or risk.
    model : str

    Examples
    --------
    >>> list(study.amplify(1.5).to_frame().columns)
    ['term', 'strength', 'imbalance_before', 'imbalance_after']
    """

    bias: float
    model: str
    _frame: pd.DataFrame
    _outcome: str
    """What the bias and the strengths are differences in: the outcome, its risk or its restricted mean."""

    def to_frame(self) -> pd.DataFrame:
        """One row per covariate ``term``, with absolute values.

        ``strength`` is its coefficient in one regression of the outcome on all terms in the weighted arm, for one of
        that arm's standard deviations. ``imbalance_before`` and ``imbalance_after`` weighting are in standard
        deviations of the whole sample.
        """
        return self._frame.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the curve of confounders that give the bias, each covariate before and after weighting, and their hull.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.amplification import plot_amplification

        return plot_amplification(self._labelled(), self.bias, short_words(self._assumptions()), self._outcome, ax)

    def _labelled(self) -> pd.DataFrame:
        labels = self._context.labels
        return self._frame.assign(term=[labels.term(term) for term in self._frame["term"]])

    def _report(self, digits: int | None = None) -> Report:
        bias = formatter([self.bias], digits)(self.bias)
        answer = [("Assuming", self.model)]
        answer += self._context.estimate_line(digits)
        answer.append(("Greatest bias", f"{bias}: a hidden confounder's imbalance times its strength must reach this"))
        return self._context.report(answer, self._grid(digits))

    def _grid(self, digits: int | None) -> Grid:
        show = formatter([0.0, *self._frame["strength"]], digits)
        decimals = 3 if digits is None else digits
        rows = []
        for term, strength, before, after in self._labelled().itertuples(index=False):
            rows.append([term, show(strength), f"{before:.{decimals}f}", f"{after:.{decimals}f}"])
        return Grid(["Term", "Strength", "Imbalance before", "Imbalance after"], rows)
