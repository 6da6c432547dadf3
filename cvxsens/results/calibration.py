"""The result of calibrating gamma against the measured covariates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens import arguments
from cvxsens.errors import lowered
from cvxsens.models.in_words import symbol_of
from cvxsens.results.context import Result
from cvxsens.results.methods import Model, bias_of
from cvxsens.results.paper import Column
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Report, formatter


@dataclass(frozen=True)
class Omissions:
    """The family along which each omission was made up for, by its ``name`` and ``in_words``."""

    parameter: str
    name: str
    in_words: Model
    is_falling: bool
    """Whether the sets grow as the parameter falls, as those of positivity do."""

    def strength(self, values: pd.Series) -> pd.Series:
        """Greater for a term that takes more to make up for, and infinite where no value does."""
        return values.where(values == math.inf, -values) if self.is_falling else values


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
        periods at once, so its ``estimate`` and ``gamma`` are the same in each. The summary and the plots show each
        term once, for the period in which it moves the odds most.
        """
        return self._frame.copy()

    def _with_omissions(
        self, omissions: Omissions, estimates: Mapping[str, float], values: Mapping[str, float], notes: Sequence[str]
    ) -> Calibration:
        terms = self._frame["term"]
        frame = self._frame.assign(estimate=terms.map(estimates), gamma=terms.map(values))
        context = replace(self._context, notes=(*self.notes, *notes), bias=bias_of(omissions.in_words))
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
        return plot_calibration(self._labelled(self._ranked("p95")), self._symbol, most, ax)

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
        strongest = self._ranked(statistic)
        if self._omissions is not None:  # A panel's periods share one gamma.
            strongest = strongest.dropna(subset="gamma").drop(columns="period", errors="ignore")
        if strongest.empty:
            return ax
        return mark_calibration(self._labelled(strongest.head(most)), statistic, self._symbol, ax)

    def _ranked(self, statistic: str) -> pd.DataFrame:
        """Each term at its strongest period. The strongest come first: by any ``gamma``, and then by the odds."""
        frame = self._frame.sort_values(statistic, ascending=False, kind="stable").drop_duplicates("term")
        if self._omissions is None:
            return frame
        return frame.sort_values("gamma", ascending=False, kind="stable", key=self._omissions.strength)

    @property
    def _symbol(self) -> str | None:
        return None if self._omissions is None else symbol_of(self._omissions.parameter)

    def _terms(self, frame: pd.DataFrame) -> list[str]:
        return [self._context.labels.term(term) for term in frame["term"]]

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        terms = self._terms(frame)
        if "period" in frame:
            terms = [f"{term} (period {period})" for term, period in zip(terms, frame["period"], strict=True)]
        return frame.assign(term=terms).drop(columns="period", errors="ignore")

    def _assumptions(self) -> Model:
        return () if self._omissions is None else self._omissions.in_words

    def _parameters(self) -> Iterable[str]:
        return [] if self._omissions is None else [self._omissions.parameter]

    @property
    def _of_odds(self) -> str:
        return f"the factor by which the fitted odds of {self._odds_of} change when a term is left out"

    def _caption(self) -> str:
        return f"Calibration against the measured terms: {lowered(self.estimand)}"

    def _own_sentences(self) -> list[str]:
        sentences = [f"As a guide to the model's strength, and not as a bound on it, we computed {self._of_odds}."]
        if self._omissions is not None:
            sentences.append(
                f"For each term we also found the first value of {self._symbol} at which the bounds without that term "
                "reach the estimate with it."
            )
        return sentences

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
        ranked = self._labelled(self._ranked("p95"))
        headings = self._headings()
        columns = [self._cells(ranked, name, digits) for name in headings]
        grid = Grid(list(headings.values()), list(zip(*columns, strict=True)))
        periods = [("Periods", "each term is shown where it moves the odds most")] if "period" in self._frame else []
        if self._omissions is None:
            return self._context.report([("Calibration", self._of_odds), *periods], grid)
        parameter = self._omissions.parameter
        first = "greatest" if self._omissions.is_falling else "least"
        answer = [
            ("Assuming", self._omissions.name),
            *self._context.estimate_line(digits, self._frame["estimate"].tolist()),
            ("Median to maximum", self._of_odds),
            (
                headings["gamma"],
                f"the {first} {parameter} at which the bounds without the term reach the estimate with it",
            ),
        ]
        return self._context.report([*answer, *periods], grid)
