"""The facts about a study that every summary shows."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens._version import __version__
from cvxsens.data.labels import Labels, in_plain_notation
from cvxsens.errors import InfeasibleError, capitalised, lowered
from cvxsens.results.interval import Interval
from cvxsens.results.methods import (
    Methods,
    Model,
    assumption_sentences,
    bias_of,
    distinct_assumptions,
    short_words,
    stated,
)
from cvxsens.results.paper import Column, chosen_grid, constraint_in_words, in_words
from cvxsens.results.printable import Printable
from cvxsens.results.report import Grid, Line, Report, all_labelled, formatter, percent

_ON_THE_EFFECTS_SCALE = ["estimate", "lower", "upper", "ci_lower", "ci_upper", "percentile_lower", "percentile_upper"]
_MEANINGS = {
    "Percentile": "the percentile bootstrap interval, before it was widened",
    "Feasible": "the number of resamples that gave bounds",
}
"""Of the headings that a paper's reader would not know."""


@dataclass(frozen=True)
class EventCounts:
    """How many of an arm's observations had the event, and how many were censored."""

    n_events: int
    n_censored: int


@dataclass(frozen=True)
class PeriodFacts:
    """Those who still follow a strategy in one period of a panel, and the products of their weights so far."""

    period: str
    n: int
    effective_size: float
    largest_weight: float

    def text(self) -> str:
        return (
            f"{self.period}: {self.n:,} follow it, effective sample size {self.effective_size:,.0f}, "
            f"largest weight {self.largest_weight:,.1f}"
        )


@dataclass(frozen=True)
class ArmFacts:
    """What a summary says of one arm.

    ``kind`` names the values whose range is ``least`` to ``most``, such as propensity scores. It is empty if the arm
    has no weights to describe. ``effective_size`` is Kish's effective sample size. A count is None if it does not
    apply to the study's outcome.
    """

    name: str
    n: int
    kind: str
    least: float
    most: float
    effective_size: float
    n_missing_outcomes: int | None = None
    events: EventCounts | None = None
    events_by_horizon: EventCounts | None = None
    n_competing_events: int | None = None
    periods: tuple[PeriodFacts, ...] = ()

    def text(self) -> str:
        text = f"{self.n:,} observations"
        if self.n_missing_outcomes is not None:
            text += f", {self.n_missing_outcomes:,} with no outcome"
        if self.events is not None:
            text += f", {_count(self.events.n_events, 'event')} and {self.events.n_censored:,} censored"
        if self.events_by_horizon is not None:
            text += f" ({self.events_by_horizon.n_events:,} and {self.events_by_horizon.n_censored:,} by the horizon)"
        if self.n_competing_events is not None:
            text += f", {_count(self.n_competing_events, 'competing event')}"
        if self.kind:
            text += f", {self.kind} {self.least:.3g} to {self.most:.3g}"
            text += f", effective sample size {self.effective_size:,.0f}"
        return text


def _first_and_last(periods: tuple[PeriodFacts, ...]) -> tuple[PeriodFacts, ...]:
    return periods if len(periods) <= 2 else (periods[0], periods[-1])


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


@dataclass(frozen=True)
class Context:
    """The study behind a result.

    ``units`` says what the effect is measured in, and ``null`` is its value under no effect, if it has one.
    ``n_incomplete`` and ``n_weightless`` count the observations dropped for missing values and for a weight of 0.
    ``question`` holds the study's arguments as text, so that `pool` can tell whether two studies ask the same.
    ``models`` has the assumptions of each model, by its name, and ``glossary`` has words for any other code.
    ``bias`` is what the estimate supposes to be absent, where there is no model to say.
    """

    estimand: str
    units: str
    outcome: str
    labels: Labels
    null: float | None
    is_ratio: bool
    estimate: float
    n_used: int
    n_incomplete: int
    n_weightless: int
    n_clusters: int | None
    n_strata: int | None
    weighting: str
    arms: tuple[ArmFacts, ...]
    notes: tuple[str, ...]
    question: dict[str, str]
    methods: Methods
    models: dict[str, Model]
    bias: str
    glossary: dict[str, str]
    n_periods: int | None = None

    def __post_init__(self) -> None:
        distinct_notes = tuple(dict.fromkeys(self.notes))
        object.__setattr__(self, "notes", distinct_notes)

    @property
    def units_in_a_sentence(self) -> str:
        """The units without their initial capital."""
        return lowered(self.units)

    def report(self, answer: Sequence[Line], grid: Grid | None = None, more: Sequence[Line] = ()) -> Report:
        """A report of this answer, followed by the study's facts and any ``more``."""
        facts = [("Observations", self._counts_text()), ("Weights", self.weighting)]
        for arm in self.arms:
            facts.append((arm.name, arm.text()))
            facts += [("", period.text()) for period in arm.periods]
        facts += more
        return Report(self.estimand, answer, grid, facts, self.notes, self.glossary)

    def estimate_line(self, digits: int | None, alongside: Sequence[float] = ()) -> list[Line]:
        """The estimate's line, in the same format as the figures ``alongside`` it. It is left out if there is none."""
        if math.isnan(self.estimate):
            return []
        show = formatter([self.estimate, *alongside], digits)
        bias = bias_of(distinct_assumptions(self.models.values())) or self.bias
        return [("Estimate", f"{show(self.estimate)} with no {bias}")]

    def opening_sentence(self) -> str:
        """That of a methods paragraph."""
        estimand = self.estimand.removeprefix("The ")
        units = "observations" if self.n_periods is None else "people"
        sentence = f"We estimated the {lowered(estimand)}, from {self.n_used:,} {units}"
        dropped = {"with missing values": self.n_incomplete, "with a weight of 0": self.n_weightless}
        counts = [f"{count:,} {why}" for why, count in dropped.items() if count]
        if counts:
            sentence += f", after dropping {' and '.join(counts)}"
        return in_plain_notation(sentence) + "."

    def _counts_text(self) -> str:
        people = "" if self.n_periods is None else f" people in {self.n_periods:,} periods"
        text = f"{self.n_used:,}{people} used, {self.n_incomplete:,} dropped"
        if self.n_incomplete:
            text += " for missing values"
        if self.n_weightless:
            text += f", {self.n_weightless:,} dropped for a weight of 0"
        if self.n_clusters:
            text += f"; {self.n_clusters:,} clusters"
        if self.n_strata:
            text += f"; {self.n_strata:,} strata"
        return text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Printable):
    """What all results share."""

    _context: Context

    @property
    def notes(self) -> tuple[str, ...]:
        """Anything that should give the reader pause."""
        return self._context.notes

    @property
    def estimand(self) -> str:
        """What is estimated, in words."""
        return self._context.estimand

    @property
    def estimate(self) -> float:
        """The estimate with no hidden confounding; NaN if no nominal weights were fitted, or there are several."""
        return self._context.estimate

    @property
    def n_used(self) -> int:
        """The number of observations analysed."""
        return self._context.n_used

    @property
    def n_dropped(self) -> int:
        """The number of observations dropped for missing values, or for a sample weight or a given weight of 0."""
        return self._context.n_incomplete + self._context.n_weightless

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    def _assumptions(self) -> Model:
        return distinct_assumptions(self._context.models.values())

    def _assumption_lines(self) -> list[Line]:
        return [("Assuming", stated(assumption)) for assumption in self._assumptions()]

    def _glossary(self) -> dict[str, str]:
        glossary = {}
        for name, model in self._context.models.items():
            for assumption in model:
                glossary[assumption.name] = assumption.short
                glossary[assumption.code] = assumption.short
            glossary[name] = short_words(model)
        # A user's set may have an ordinary word for its name, which a note may use in its ordinary sense.
        return {code: words for code, words in glossary.items() if not (code.isalpha() and code.islower())}

    def _parameters(self) -> Iterable[str]:
        """Those that a paper gives by their symbols."""
        return ()

    def _caption(self) -> str:
        """For a paper, in which several tables may be about one estimand."""
        return self.estimand

    def _own_sentences(self) -> list[str]:
        """Those of a methods paragraph that come after the study, the assumptions and the interval."""
        return list(self._context.methods.analysis)

    def _for_paper(self, digits: int | None, columns: Sequence[str] | None) -> Report:
        # Every period of a long panel would crowd the table off its page.
        arms = tuple(replace(arm, periods=_first_and_last(arm.periods)) for arm in self._context.arms)
        report = replace(self, _context=replace(self._context, arms=arms))._report(digits)  # noqa: SLF001
        report = replace(report, title=self._caption())
        answer = [line for line in all_labelled(report.answer) if line[0] != "Assuming"]
        grid = report.grid
        if columns is not None:
            frame = self.to_frame()
            labels = {name for name in frame if name == "value" or not pd.api.types.is_numeric_dtype(frame[name])}
            grid = chosen_grid(columns, list(frame), lambda name: self._column(name, digits), labels)
            if report.grid is None:  # The other lines were its figures.
                answer = [line for line in answer if line[0] == "Estimate"]
        if grid is not None:
            answer += [(heading, meaning) for heading, meaning in _MEANINGS.items() if heading in grid.header]
        worded = in_words(replace(report, answer=answer, grid=grid), self._glossary(), self._parameters())
        return replace(worded, answer=[*self._assumption_lines(), *worded.answer])

    def _column(self, name: str, digits: int | None) -> Column:
        """A column of the frame, for a paper. The effect's figures all have one format."""
        frame = self.to_frame()
        values = frame[name]
        heading = self._headings().get(name) or capitalised(self._context.labels(name).replace("_", " "))
        if pd.api.types.is_integer_dtype(values):
            return heading, [f"{count:,}" for count in values]
        if not pd.api.types.is_float_dtype(values):
            return heading, ["-" if value is None else str(value) for value in values]
        read_together = frame.filter(_ON_THE_EFFECTS_SCALE) if name in _ON_THE_EFFECTS_SCALE else values
        show = formatter(read_together.to_numpy(float).ravel().tolist(), digits)
        return heading, list(map(show, values))

    def _headings(self) -> dict[str, str]:
        """For the columns whose names are not words."""
        return {}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inference(Result):
    """What all results with an interval share. ``_method`` says how that was made, if not from resamples."""

    level: float
    n_boot: int
    seed: int | None
    interval: str = "auto"
    _resampled: tuple[Interval, ...] = ()
    _method: tuple[Line, ...] = ()

    @property
    def corrections(self) -> tuple[str, ...]:
        """The names of the corrections that the default interval applied. The `notes` say why."""
        names = [name for interval in self._resampled for name in interval.corrections]
        return tuple(dict.fromkeys(names))

    def methods(self) -> str:
        """A methods paragraph in plain text, from what was actually run.

        It gives the estimand, the weights, each assumption, the interval with any corrections that applied, and the
        sources to cite, whose references are in the manual. A set of your own is described by its docstring.
        """
        return self._methods_with([])

    def _methods_with(self, others: Sequence[Result]) -> str:
        """The paragraph that also covers other results of the same study, model and resamples."""
        context = self._context
        with_intervals = [result for result in (self, *others) if isinstance(result, Inference)]
        intervals = [interval for result in with_intervals for interval in result._resampled]  # noqa: SLF001
        own = [sentence for result in (self, *others) for sentence in result._own_sentences()]  # noqa: SLF001
        # A table of one value does not show where the parameter stands in the assumptions, as a search does.
        searches = [result for result in others if result._parameters()]  # noqa: SLF001
        assumptions = next(iter(searches), self)._assumptions()  # noqa: SLF001
        sentences = [
            context.opening_sentence(),
            *context.methods.study,
            *context.methods.estimator,
            *self._model_sentences(assumptions),
            *context.methods.stages,
            *self._interval_sentences(intervals),
            *dict.fromkeys(own),
            f"The analysis used cvxsens {__version__}.",
        ]
        return " ".join(filter(None, sentences))

    def _model_sentences(self, assumptions: Model) -> list[str]:
        return assumption_sentences(assumptions, are_joined=True)

    def _interval_sentences(self, intervals: Sequence[Interval]) -> list[str]:
        if not self.n_boot:
            return [] if self._method else ["No confidence interval was computed, so the bounds ignore sampling error."]
        units = self._resampled_units() + (" (Rao and Wu, 1988)" if self._context.n_strata else "")
        sentences = [
            f"For {percent(self.level)} confidence intervals we used the percentile bootstrap of Zhao, Small and "
            f"Bhattacharya (2019), with {self.n_boot:,} resamples of {units}, in each of which "
            f"{self._context.methods.in_a_resample}."
        ]
        methods = {name: interval.methods[name] for interval in intervals for name in interval.corrections}
        if methods:
            subject = "The interval was" if len(intervals) == 1 else "Where such an interval can be too short, it was"
            sentences.append(f"{subject} widened {'; and '.join(methods.values())}.")
        most_left_out = max((interval.n_left_out for interval in intervals if interval.n_feasible), default=0)
        if most_left_out:
            count = f"{most_left_out:,}" if len(intervals) == 1 else f"Up to {most_left_out:,}"
            sentences.append(f"{count} of the resamples gave no bounds, and were left out of the percentile interval.")
        return sentences

    def _headings(self) -> dict[str, str]:
        return {
            "lower": "Lower bound",
            "upper": "Upper bound",
            "ci_lower": f"Lower {percent(self.level)} limit",
            "ci_upper": f"Upper {percent(self.level)} limit",
            "percentile_lower": "Lower percentile limit",
            "percentile_upper": "Upper percentile limit",
            "n": "n",
            "n_feasible": "Feasible resamples",
            "n_failed": "Failed resamples",
        }

    def _resampled_units(self) -> str:
        units = "observations" if self._context.n_periods is None else "people"
        if self._context.n_clusters:
            units = "clusters"
        if self._context.n_strata:
            units += " within strata"
        return units

    def _method_lines(self) -> Sequence[Line]:
        if not self.n_boot:
            return self._method
        seed = "each table with its own seed" if self.seed is None else f"seed {self.seed}"
        return [("Bootstrap", f"{self.n_boot:,} resamples of {self._resampled_units()}, {seed}")]


def methods_of_run(result: Inference, others: Sequence[Result]) -> str:
    """For the command line, whose one paragraph covers all its results."""
    return result._methods_with(others)  # noqa: SLF001


def emptiness_for_paper(result: Result, error: InfeasibleError) -> str:
    """For the command line: why the result's model is empty, in words."""
    terms = {term: constraint_in_words(term, result._context.labels) for term in error.terms}  # noqa: SLF001
    report = Report("", answer=[], grid=None, facts=[], notes=[str(error)], glossary=terms)
    return " ".join(in_words(report, result._glossary()).notes)  # noqa: SLF001
