"""The result of several models on one bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cvxsens.errors import ModelError, refuse_any, warn
from cvxsens.results.calibration import Calibration
from cvxsens.results.context import Inference
from cvxsens.results.families import name_of_family
from cvxsens.results.interval import replicates_of
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Report, distinct_texts, formatter, percent, span


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundsTable(Inference):
    """Bounds and intervals, one row per model. `Study.sweep`, `Study.compare` and `Study.pairwise` make it.

    Attributes
    ----------
    parameter : str or None
        The name of what a sweep varies; None if the rows have names.
    level : float
    n_boot : int
    interval : str
        The method of ``ci_lower`` and ``ci_upper``.
    seed : int or None
        The seed that repeats the run, also when none was given.

    Examples
    --------
    >>> study.sweep(cs.OddsRatio, [1, 1.5]).to_frame()[["value", "lower", "upper", "status"]].round(2)
       value  lower  upper   status
    0    1.0   3.44   3.44  optimal
    1    1.5   1.01   6.00  optimal
    """

    parameter: str | None
    _frame: pd.DataFrame
    _is_in_odds: bool = True

    def to_frame(self) -> pd.DataFrame:
        """The table.

        Its columns are ``value`` (or the model's name), ``lower``, ``upper``, ``ci_lower``, ``ci_upper``,
        ``n_feasible``, ``status``, ``n_failed``, ``solver``, ``model``, ``percentile_lower`` and ``percentile_upper``.
        A pairwise table starts with the levels ``first`` and ``second``.

        Unless ``status`` is "optimal", the bounds and the interval are NaN.
        """
        return self._frame.copy()

    @property
    def replicates(self) -> pd.DataFrame:
        """``lower``, ``upper`` and ``status``, indexed by the table's ``row`` and the ``resample``."""
        parts = list(map(replicates_of, self._resampled)) or [pd.DataFrame(columns=["lower", "upper", "status"])]
        return pd.concat(parts, keys=range(len(parts)), names=["row", "resample"])

    def plot(self, ax: Axes | None = None, *, marks: Calibration | None = None) -> Axes:
        """Plot the bounds and intervals with the null marked: against the parameter for a sweep, else one bar per row.

        Parameters
        ----------
        ax : Axes, optional
        marks : Calibration, optional
            Lays the strongest measured covariates on a sweep's axis. See `Calibration.mark`.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.bounds import plot_bars, plot_sweep

        if (
            self.parameter
            and not {"first", "subgroup"} & set(self._frame)
            and (len(self._frame) > 1 or marks is not None)
        ):
            axes = plot_sweep(self._frame, self._context, self.parameter, self.level, ax, self._assumed())
            if marks is not None and not isinstance(marks, Calibration):
                raise ModelError("marks must be the result of study.calibrate().")
            if marks is not None and not self._is_in_odds:
                warn(
                    f"The marks are odds ratios, and this sweep varies {self.parameter} in {self._assumed()}, which "
                    "is not known to be one. Read them against a sweep of OddsRatio or QuantileBalancing."
                )
            return axes if marks is None else marks.mark(axes)
        refuse_marks(marks)
        return plot_bars(self._frame, self._bar_labels(), self._context, self.level, ax, self._assumed())

    def _bar_labels(self) -> list[list[str]]:
        """A plot has no header, so a parameter is named beside each of its values."""
        rows = self._labels()[1]
        return [[*row[:-1], f"{self.parameter} = {row[-1]}"] for row in rows] if self.parameter else rows

    def _assumed(self) -> str:
        """The model or the family; empty if the rows name their own."""
        models = self._frame["model"].tolist()
        if self.parameter:
            return name_of_family(models, {self.parameter: self._frame["value"].to_numpy(float)})
        return models[0] if len(set(models)) == 1 else ""

    def _labels(self) -> tuple[list[str], list[list[str]]]:
        """The columns that name the rows. Names that are tuples, as in a ladder, take a column for each part."""
        keys: list[Any] = self._frame["value"].tolist()
        parts = [key if isinstance(key, tuple) else (key,) for key in keys]
        depth = max(map(len, parts))
        numbers = distinct_texts(part for key in parts for part in key if isinstance(part, float))
        rows = [
            [numbers[part] if isinstance(part, float) else str(part) for part in key] + [""] * (depth - len(key))
            for key in parts
        ]
        header = [self.parameter or "Model", *[""] * (depth - 1)]
        if "first" not in self._frame:
            return header, rows
        pairs = [
            f"{_level_text(first)} against {_level_text(second)}"
            for first, second in zip(self._frame["first"], self._frame["second"], strict=True)
        ]
        if self.parameter is None and len(set(keys)) == 1:
            return ["Levels"], [[pair] for pair in pairs]
        return ["Levels", *header], [[pair, *row] for pair, row in zip(pairs, rows, strict=True)]

    def _report(self, digits: int | None = None) -> Report:
        frame = self._frame
        figures = frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float).ravel().tolist()
        show = formatter([*figures, self.estimate], digits)
        header, labels = self._labels()
        records = list(frame.itertuples())
        columns = {
            "Bounds": [span(row.lower, row.upper, show) if row.status == "optimal" else row.status for row in records],
            "Width": [show(row.upper - row.lower) for row in records],
        }
        asked = [span(row.ci_lower, row.ci_upper, show) for row in records]
        if self.n_boot or self._method:
            columns[f"{percent(self.level)} interval"] = asked
        if self.n_boot:
            percentile = [span(row.percentile_lower, row.percentile_upper, show) for row in records]
            columns |= {} if percentile == asked else {"Percentile": percentile}
            columns["Feasible"] = [f"{count:,}" for count in frame["n_feasible"]]
        if "estimate" in frame and frame["estimate"].notna().any():
            columns = {"Estimate": list(map(show, frame["estimate"]))} | columns
        rows = []
        for place, (label, *cells) in enumerate(zip(labels, *columns.values(), strict=True)):
            repeats = place > 0 and len(label) > 1 and label[0] == labels[place - 1][0]
            rows.append(["" if repeats else label[0], *label[1:], *cells])
        return self._context.report(
            ([("Assuming", self._assumed())] if self._assumed() else []) + self._context.estimate_line(digits, figures),
            Grid([*header, *columns], rows, len(header)),
            self._method_lines(),
        )


def _level_text(level: object) -> str:
    """A subgroup of several columns reads (north, 1), without Python's quotes."""
    return f"({', '.join(map(str, level))})" if isinstance(level, tuple) else str(level)


def refuse_marks(marks: Calibration | None) -> None:
    refuse_any((marks is not None, "marks lie along a parameter, so they need the plot of a sweep."))
