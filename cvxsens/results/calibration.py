"""The result of calibrating gamma against the measured covariates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens import arguments
from cvxsens.models.in_words import symbol_of
from cvxsens.results.context import Result
from cvxsens.results.methods import Model
from cvxsens.results.paper import Column
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Report, formatter


@dataclass(frozen=True)
class Omissions:
    """The family along which each omission was made up for, by its ``name`` and ``in_words``."""

    parameter: str
    name: str
    in_words: Model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Result):
    """What leaving out each covariate does to the fitted odds, and to the estimate. `Study.calibrate` makes it.

    It has two scales. The factor on the odds says how strongly a term predicts the treatment, whatever the outcome.
    With a family, ``gamma`` says how much confounding makes up for omitting the term, and is small unless the term
    predicts the outcome too. Both are a guide, not a bound: a hidden confounder may be stronger than any measured one,
    and a covariate looks weak when another can stand in for it.

    Examples
    --------
    >>> list(study.calibrate(cs.OddsRatio).to_frame().columns)
    ['term', 'median', 'p95', 'max', 'estimate', 'gamma']
    """

    _frame: pd.DataFrame
    _odds_of: str
    _omissions: Omissions | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row per ``term``: ``median``, ``p95`` and ``max`` of the observations' odds ratios, taken above 1.

        With a family, ``estimate`` is the estimate without the term, and ``gamma`` is the family's parameter that makes
        up for that, whatever its name. A panel has a row for each term and ``period``. A term is left out of all the
        periods at once, so its ``estimate`` and ``gamma`` are the same in each.
        """
        return self._frame.copy()

    def _with_omissions(
        self, omissions: Omissions, estimates: Mapping[str, float], values: Mapping[str, float], notes: Sequence[str]
    ) -> Calibration:
        terms = self._frame["term"]
        frame = self._frame.assign(estimate=terms.map(estimates), gamma=terms.map(values))
        context = replace(self._context, notes=(*self.notes, *notes))
        return replace(self, _frame=frame, _context=context, _omissions=omissions)

    def plot(self, ax: Axes | None = None, *, most: int = 25) -> Axes:
        """Plot the three figures on the odds of each of the strongest terms, and any ``gamma`` beside them.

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
        return plot_calibration(self._labelled(), self._symbol, most, ax)

    def mark(self, ax: Axes, *, statistic: str = "p95", most: int = 4) -> Axes:
        """Lay the strongest terms on a plot whose horizontal axis is gamma, such as a sweep's.

        With a family, each mark is at the ``gamma`` that makes up for omitting the term, and its label also gives the
        factor on the odds. Without one, the mark is at that factor.

        Parameters
        ----------
        ax : Axes
        statistic : {"p95", "median", "max"}
            Which figure on the odds to give.
        most : int, default 4
            How many terms to mark.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.calibration import mark_calibration

        statistic = arguments.choice("statistic", statistic, ("median", "p95", "max"))
        most = arguments.whole_number("most", most, 1)
        if self._omissions is None:
            return mark_calibration(self._labelled().nlargest(most, statistic), statistic, None, ax)
        # A panel's periods share one gamma, so each term is marked once, with its strongest period's odds.
        frame = self._frame.sort_values(statistic, ascending=False).drop_duplicates("term").dropna(subset="gamma")
        strongest = frame.nlargest(most, "gamma")
        return mark_calibration(strongest.assign(term=self._terms(strongest)), statistic, self._symbol, ax)

    @property
    def _symbol(self) -> str | None:
        return None if self._omissions is None else symbol_of(self._omissions.parameter)

    def _terms(self, frame: pd.DataFrame) -> list[str]:
        return [self._context.labels.term(term) for term in frame["term"]]

    def _labelled(self) -> pd.DataFrame:
        terms = self._terms(self._frame)
        if "period" in self._frame:
            terms = [f"{term}, period {period}" for term, period in zip(terms, self._frame["period"], strict=True)]
        return self._frame.assign(term=terms).drop(columns="period", errors="ignore")

    def _assumptions(self) -> Model:
        return () if self._omissions is None else self._omissions.in_words

    def _parameters(self) -> Iterable[str]:
        return [] if self._omissions is None else [self._omissions.parameter]

    def _headings(self) -> dict[str, str]:
        headings = {"term": "Term", "median": "Median", "p95": "95th percentile", "max": "Maximum"}
        if self._omissions is not None:
            headings |= {"estimate": "Estimate without it", "gamma": f"{self._omissions.parameter} needed"}
        return headings

    def _column(self, name: str, digits: int | None) -> Column:
        if name not in self._headings():
            return super()._column(name, digits)
        return self._headings()[name], self._cells(self._frame.assign(term=self._terms(self._frame)), name, digits)

    def _cells(self, frame: pd.DataFrame, name: str, digits: int | None) -> list[str]:
        values = frame[name].tolist()
        if name == "term":
            return values
        if name in ("estimate", "gamma"):
            return list(map(formatter(values, digits), values))
        decimals = 2 if digits is None else digits
        return [f"{ratio:,.{decimals}f}" if ratio < 1e6 else f"{ratio:.2g}" for ratio in values]

    def _report(self, digits: int | None = None) -> Report:
        ranked = self._labelled().sort_values(["gamma", "p95"] if self._omissions else "p95", ascending=False)
        headings = self._headings()
        columns = [self._cells(ranked, name, digits) for name in headings]
        grid = Grid(list(headings.values()), list(zip(*columns, strict=True)))
        of_odds = f"the factor by which the fitted odds of {self._odds_of} change when a term is left out"
        if self._omissions is None:
            return self._context.report([("Calibration", of_odds)], grid)
        parameter = self._omissions.parameter
        answer = [
            ("Assuming", self._omissions.name),
            *self._context.estimate_line(digits, self._frame["estimate"].tolist()),
            ("Median to maximum", of_odds),
            (
                headings["gamma"],
                f"the least {parameter} at which the bounds without the term reach the estimate with it",
            ),
        ]
        return self._context.report(answer, grid)
