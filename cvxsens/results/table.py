"""The result of several models on one bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from cvxsens.arrays import Floats
from cvxsens.errors import ModelError, lowered, series, warn
from cvxsens.models.in_words import symbol_of
from cvxsens.results.calibration import Calibration
from cvxsens.results.context import Context, Inference
from cvxsens.results.families import name_of_family
from cvxsens.results.interval import replicates_of
from cvxsens.results.methods import Model, assumption_sentences, of_family, short_words, stated
from cvxsens.results.paper import Column, translator
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Line, Report, distinct_texts, family_name, formatter, percent, span

_MOST_VALUES_LISTED = 8


@dataclass(frozen=True)
class RowLabels:
    """The columns of text that name a table's rows."""

    header: list[str]
    rows: list[list[str]]

    def beside(self, other: RowLabels) -> RowLabels:
        """These columns, followed by the other's."""
        rows = [left + right for left, right in zip(self.rows, other.rows, strict=True)]
        return RowLabels(self.header + other.header, rows)

    def joined(self) -> list[str]:
        """Each row's labels as one text."""
        return [", ".join(filter(None, cells)) for cells in self.rows]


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
    _compared_columns: tuple[Hashable, ...] = ()
    """The columns whose levels a table of pairs compares."""
    _do_names_explain_rows: bool = False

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
        frames = [replicates_of(interval) for interval in self._resampled]
        if not frames:
            frames = [pd.DataFrame(columns=["lower", "upper", "status"])]
        return pd.concat(frames, keys=range(len(frames)), names=["row", "resample"])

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
        from cvxsens.results.plots.bounds import axis_name, plot_sweep

        has_groups = "first" in self._frame or "subgroup" in self._frame
        needs_axis = len(self._frame) > 1 or marks is not None
        if self.parameter and needs_axis and not has_groups:
            xlabel = axis_name(self.parameter, self._assumed(), self._assumptions())
            ax = plot_sweep(self._frame, self._context, xlabel, self.level, ax, self._assumed_in_words())
            return ax if marks is None else self._marked(ax, marks)
        refuse_marks(marks)
        return self._plot_bars(ax, self._context)

    def _plot_bars(self, ax: Axes | None, context: Context) -> Axes:
        from cvxsens.results.plots.bounds import plot_bars

        worded = translator(self._glossary())
        labels = [list(map(worded, row)) for row in self._bar_labels()]
        return plot_bars(self._frame, labels, context, self.level, ax, self._assumed_in_words())

    def _marked(self, ax: Axes, marks: object) -> Axes:
        if not isinstance(marks, Calibration):
            raise ModelError("marks must be the result of study.calibrate().")
        omissions = marks._omissions  # noqa: SLF001
        if omissions is not None and omissions.name != self._family():
            warn(
                f"The marks are for {omissions.name}, and this sweep is of {self._assumed()}. Calibrate with the "
                "sweep's own family, so that both are on one scale."
            )
        if omissions is None and not self._is_in_odds:
            warn(
                f"The marks are odds ratios, and this sweep varies {self.parameter} in {self._assumed()}, which "
                "is not known to be one. Read them against a sweep of OddsRatio or QuantileBalancing."
            )
        return marks.mark(ax)

    def _bar_labels(self) -> list[list[str]]:
        """A plot has no header, so a parameter is named beside each of its values."""
        rows = self._labels().rows
        if not self.parameter:
            return rows
        return [[*groups, f"{symbol_of(self.parameter)} = {value}"] for *groups, value in rows]

    def _assumed(self) -> str:
        """The name of the model or the family; empty if the rows name their own."""
        models = self._frame["model"].tolist()
        if self._varied():
            return name_of_family(models, self._varied())
        return models[0] if len(set(models)) == 1 else ""

    def _family(self) -> str:
        """The name of a sweep's family, also if it has only one value."""
        values = self._frame["value"].unique()
        if self.parameter and len(values) == 1:
            return family_name(self._assumed(), self.parameter, values[0])
        return self._assumed()

    def _caption(self) -> str:
        if self._do_names_explain_rows:
            return f"Leaving out each assumption: {lowered(self.estimand)}"
        return self.estimand

    def _assumed_in_words(self) -> str:
        return short_words(self._assumptions()) if self._assumed() else ""

    def _varied(self) -> dict[str, Floats]:
        """Each parameter's value in each row; empty if the rows have names."""
        return {self.parameter: self._frame["value"].to_numpy(float)} if self.parameter else {}

    def _assumptions(self) -> Model:
        if not self._varied():
            return super()._assumptions()
        return of_family([self._context.models[name] for name in self._frame["model"]], self._varied())

    def _named_models(self) -> dict[str, str]:
        """The words for the model of each name, where a reader could not otherwise tell which sets it has."""
        if self._assumed() or self._do_names_explain_rows:
            return {}
        names = self._model_labels().joined()
        models = [self._context.models[name] for name in self._frame["model"]]
        return dict(zip(names, map(short_words, models), strict=True))

    def _assumption_lines(self) -> list[Line]:
        if self._assumed() or self._do_names_explain_rows:
            return super()._assumption_lines()
        meanings = [("Assumption", text) for _, text in super()._assumption_lines()]
        glossary = self._glossary()
        return [*((name, words) for name, words in self._named_models().items() if name not in glossary), *meanings]

    def _model_sentences(self, assumptions: Model) -> list[str]:
        named = self._named_models()
        sentences = assumption_sentences(assumptions, are_joined=not named)
        if named:
            glossary = self._glossary()
            models = [words if name in glossary else f"“{name}”, with {words}" for name, words in named.items()]
            sentences.append(f"From these we formed {len(models)} models: {'; '.join(models)}.")
        for parameter, values in self._varied().items():
            symbol = symbol_of(parameter)
            if len(set(values)) > 1 or any(symbol in stated(assumption) for assumption in assumptions):
                sentences.append(_values_sentence(symbol, values))
        return sentences

    def _parameters(self) -> Iterable[str]:
        return self._varied()

    def _column(self, name: str, digits: int | None) -> Column:
        frame = self._frame
        if name == "value":
            models = self._model_labels()
            return models.header[0], models.joined()
        if name in ("first", "second"):
            return name.capitalize(), list(map(self._level_text, frame[name]))
        heading, cells = super()._column(name, digits)
        if name == "lower":
            cells = [
                cell if status == "optimal" else status for cell, status in zip(cells, frame["status"], strict=True)
            ]
        return heading, cells

    @property
    def _has_several_models(self) -> bool:
        """Whether ``value`` tells the models apart. A subclass with rows of another kind may have just one."""
        return True

    def _with_models(self, labels: RowLabels) -> RowLabels:
        """Other labels of the rows, followed by those of their models if there are several."""
        if not self._has_several_models:
            return labels
        return labels.beside(self._model_labels())

    def _model_labels(self) -> RowLabels:
        return value_labels(self._frame["value"].tolist(), self.parameter or "Model")

    def _band_names(self) -> list[str]:
        """For a legend, the model of each row; empty if there is only one."""
        if not self._has_several_models:
            return [""] * len(self._frame)
        names = self._model_labels().joined()
        return [f"{symbol_of(self.parameter)} = {name}" for name in names] if self.parameter else names

    def _level_text(self, level: object) -> str:
        """A subgroup of several columns reads (north, 1), without Python's quotes."""
        items = level if isinstance(level, tuple) else (level,)
        words = ", ".join(map(self._context.labels.value, self._compared_columns, items))
        return f"({words})" if isinstance(level, tuple) else words

    def _labels(self) -> RowLabels:
        """The columns that name the rows: the levels that are compared, if any, and then the model or its value."""
        frame = self._frame
        values = frame["value"].tolist()
        models = self._model_labels()
        if "first" not in frame:
            return models

        pairs = []
        for first, second in zip(frame["first"], frame["second"], strict=True):
            pairs.append([f"{self._level_text(first)} against {self._level_text(second)}"])
        levels = RowLabels(["Levels"], pairs)
        if self.parameter is None and len(set(values)) == 1:
            return levels
        return levels.beside(models)

    def _report(self, digits: int | None = None) -> Report:
        endpoints = self._frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float)
        figures = endpoints.ravel().tolist()
        show = formatter([*figures, self.estimate], digits)
        grid = _grid(self._labels(), self._figure_columns(show))

        assumed = self._assumed()
        answer = [("Assuming", assumed)] if assumed else []
        answer += self._context.estimate_line(digits, figures)
        return self._context.report(answer, grid, self._method_lines())

    def _figure_columns(self, show: Callable[[float], str]) -> dict[str, list[str]]:
        """The printed columns of figures, by their headings."""
        frame = self._frame
        rows = list(frame.itertuples())
        columns = {}
        if "estimate" in frame and frame["estimate"].notna().any():
            columns["Estimate"] = [show(row.estimate) for row in rows]
        columns["Bounds"] = [
            span(row.lower, row.upper, show) if row.status == "optimal" else row.status for row in rows
        ]
        columns["Width"] = [show(row.upper - row.lower) for row in rows]

        intervals = [span(row.ci_lower, row.ci_upper, show) for row in rows]
        if self.n_boot or self._method:
            columns[f"{percent(self.level)} interval"] = intervals
        if self.n_boot:
            percentiles = [span(row.percentile_lower, row.percentile_upper, show) for row in rows]
            if percentiles != intervals:
                columns["Percentile"] = percentiles
            columns["Feasible"] = [f"{row.n_feasible:,}" for row in rows]
        return columns


def _grid(labels: RowLabels, columns: dict[str, list[str]]) -> Grid:
    """The labels beside the figures. Where rows have several labels, a run of the same first label shows it once."""
    rows = []
    group_above = None
    for (group, *inner_labels), *figures in zip(labels.rows, *columns.values(), strict=True):
        is_repeat = inner_labels and group == group_above
        shown_group = "" if is_repeat else group
        rows.append([shown_group, *inner_labels, *figures])
        group_above = group
    return Grid([*labels.header, *columns], rows, labels=len(labels.header))


def value_labels(values: Sequence[Hashable], heading: str) -> RowLabels:
    """The values as text. Those that are tuples, as in a ladder of models, take a column for each item."""
    tuples = [value if isinstance(value, tuple) else (value,) for value in values]
    n_columns = max(map(len, tuples))
    numbers = distinct_texts(item for items in tuples for item in items if isinstance(item, float))

    def padded(cells: list[str]) -> list[str]:
        return cells + [""] * (n_columns - len(cells))

    rows = []
    for items in tuples:
        cells = [numbers[item] if isinstance(item, float) else str(item) for item in items]
        rows.append(padded(cells))
    return RowLabels(padded([heading]), rows)


def _values_sentence(symbol: str, values: Floats) -> str:
    texts = distinct_texts(values.tolist())
    ordered = [texts[value] for value in sorted(texts)]
    if len(ordered) > _MOST_VALUES_LISTED:
        return f"We varied {symbol} over {len(ordered)} values from {ordered[0]} to {ordered[-1]}."
    return f"We set {symbol} to {series(ordered)}."


def refuse_marks(marks: Calibration | None) -> None:
    if marks is not None:
        raise ModelError("marks lie along a parameter, so they need the plot of a sweep.")
