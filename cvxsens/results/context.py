"""The facts about a study that every summary shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cvxsens.data.labels import Labels
from cvxsens.results.interval import Interval
from cvxsens.results.printable import Printable
from cvxsens.results.report import Grid, Line, Report, formatter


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
            text += f", {self.events.n_events:,} events and {self.events.n_censored:,} censored"
        if self.events_by_horizon is not None:
            text += f" ({self.events_by_horizon.n_events:,} and {self.events_by_horizon.n_censored:,} by the horizon)"
        if self.n_competing_events is not None:
            text += f", {self.n_competing_events:,} competing events"
        if self.kind:
            text += f", {self.kind} {self.least:.3g} to {self.most:.3g}"
            text += f", effective sample size {self.effective_size:,.0f}"
        return text


@dataclass(frozen=True)
class Context:
    """The study behind a result.

    ``units`` says what the effect is measured in, and ``null`` is its value under no effect, if it has one.
    ``n_incomplete`` and ``n_weightless`` count the observations dropped for missing values and for a weight of 0.
    ``question`` holds the study's arguments as text, so that `pool` can tell whether two studies ask the same.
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
    n_periods: int | None = None

    def __post_init__(self) -> None:
        distinct_notes = tuple(dict.fromkeys(self.notes))
        object.__setattr__(self, "notes", distinct_notes)

    @property
    def units_in_a_sentence(self) -> str:
        """The units without their initial capital."""
        return self.units[0].lower() + self.units[1:]

    def report(self, answer: Sequence[Line], grid: Grid | None = None, more: Sequence[Line] = ()) -> Report:
        """A report of this answer, followed by the study's facts and any ``more``."""
        facts = [("Observations", self._counts_text()), ("Weights", self.weighting)]
        for arm in self.arms:
            facts.append((arm.name, arm.text()))
            facts += [("", period.text()) for period in arm.periods]
        facts += more
        return Report(self.estimand, answer, grid, facts, self.notes)

    def estimate_line(self, digits: int | None, alongside: Sequence[float] = ()) -> list[Line]:
        """The estimate's line, in the same format as the figures ``alongside`` it. It is left out if there is none."""
        if math.isnan(self.estimate):
            return []
        show = formatter([self.estimate, *alongside], digits)
        return [("Estimate", f"{show(self.estimate)} with no hidden confounding")]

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

    def _method_lines(self) -> Sequence[Line]:
        if not self.n_boot:
            return self._method
        units = "observations" if self._context.n_periods is None else "people"
        if self._context.n_clusters:
            units = "clusters"
        if self._context.n_strata:
            units += " within strata"
        seed = "each table with its own seed" if self.seed is None else f"seed {self.seed}"
        return [("Bootstrap", f"{self.n_boot:,} resamples of {units}, {seed}")]
