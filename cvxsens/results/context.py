"""The facts about a study that every summary shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cvxsens.data.labels import Labels
from cvxsens.results.interval import Interval
from cvxsens.results.printable import Printable
from cvxsens.results.report import Grid, Report, formatter, notes_that_hold


@dataclass(frozen=True)
class EventCounts:
    """How many of an arm's observations had the event, and how many were censored."""

    n_events: int
    n_censored: int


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(dict.fromkeys(self.notes)))

    def report(
        self, answer: Sequence[tuple[str, str]], grid: Grid | None = None, more: Sequence[tuple[str, str]] = ()
    ) -> Report:
        counts = f"{self.n_used:,} used, {self.n_incomplete:,} dropped" + "".join(
            notes_that_hold(
                (self.n_incomplete, " for missing values"),
                (self.n_weightless, f", {self.n_weightless:,} dropped for a weight of 0"),
                (self.n_clusters, f"; {self.n_clusters or 0:,} clusters"),
                (self.n_strata, f"; {self.n_strata or 0:,} strata"),
            )
        )
        facts = [
            ("Observations", counts),
            ("Weights", self.weighting),
            *((arm.name, arm.text()) for arm in self.arms),
            *more,
        ]
        return Report(self.estimand, answer, grid, facts, self.notes)

    def estimate_line(self, digits: int | None, alongside: Sequence[float] = ()) -> list[tuple[str, str]]:
        shown = formatter([self.estimate, *alongside], digits)(self.estimate)
        return [] if math.isnan(self.estimate) else [("Estimate", f"{shown} with no hidden confounding")]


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
    _method: tuple[tuple[str, str], ...] = ()

    @property
    def corrections(self) -> tuple[str, ...]:
        """The names of the corrections that the default interval applied. The `notes` say why."""
        return tuple(dict.fromkeys(name for each in self._resampled for name in each.corrections))

    def _method_lines(self) -> Sequence[tuple[str, str]]:
        units = ("clusters" if self._context.n_clusters else "observations") + (
            " within strata" if self._context.n_strata else ""
        )
        seeded = "each table with its own seed" if self.seed is None else f"seed {self.seed}"
        return [("Bootstrap", f"{self.n_boot:,} resamples of {units}, {seeded}")] if self.n_boot else self._method
