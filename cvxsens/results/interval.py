"""The replicates of an effect's bounds, the interval that they give, and what a reader should know about it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.solve.solution import Status

DRIFT = "the drift correction"
_TOLERATED_SHARE = 0.05

FIGURES = [
    "lower",
    "upper",
    "ci_lower",
    "ci_upper",
    "n_feasible",
    "status",
    "n_failed",
    "solver",
    "model",
    "percentile_lower",
    "percentile_upper",
]
"""The columns that every table of bounds ends with."""


@dataclass(frozen=True, eq=False)
class Interval:
    """The bootstrap interval for one effect.

    ``replicates`` holds each resample's lower and upper bound, and ``corrected`` holds the same under the corrections.
    ``status`` is each resample's `Status`, and ``corrections`` gives the reason for each correction that applied.
    ``commonest_reason`` is the message of the commonest failure, and ``separated`` counts the resamples in which the
    propensity model separated the arms.
    """

    replicates: Floats
    corrected: Floats
    status: Ints
    confidence: float
    corrections: dict[str, str] = field(default_factory=dict)
    commonest_reason: str = ""
    separated: int = 0
    methods: dict[str, str] = field(default_factory=dict)
    """What each correction does, by its name."""

    @classmethod
    def unsolved(cls, n_boot: int, confidence: float) -> Interval:
        """For a model that could not be stated."""
        missing = np.full((n_boot, 2), np.nan)
        return cls(missing, missing, np.full(n_boot, Status.FAILED), confidence)

    def against(self, other: Interval, gap: Callable[[Floats, Floats], Floats]) -> Interval:
        """The interval for the gap between two effects, from the same resamples."""
        return Interval(
            replicates=gap(self.replicates, other.replicates),
            corrected=gap(self.corrected, other.corrected),
            status=np.maximum(self.status, other.status),
            confidence=self.confidence,
            corrections=self.corrections | other.corrections,
            commonest_reason=self.commonest_reason or other.commonest_reason,
            separated=max(self.separated, other.separated),
            methods=self.methods | other.methods,
        )

    def complement(self) -> Interval:
        """The interval for one minus the effect, whose lower bound comes from the effect's upper bound."""
        replicates = 1 - np.fliplr(self.replicates)
        corrected = 1 - np.fliplr(self.corrected)
        return replace(self, replicates=replicates, corrected=corrected)

    @cached_property
    def percentile(self) -> tuple[float, float]:
        """The percentile bootstrap interval of Zhao, Small and Bhattacharya (2019)."""
        feasible = self.replicates[self.status == Status.OPTIMAL]
        return _percentile_interval(feasible, self.confidence)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The shortest interval that holds both the percentile interval and the corrected one."""
        confidence = self.confidence
        n_boot = len(self.corrected)
        if self.corrections and n_boot > 1:
            # On average, NumPy's quantiles enclose (n_boot - 1) / (n_boot + 1) of the probability that is asked for.
            confidence = min(confidence * (n_boot + 1) / (n_boot - 1), 1.0)
        lower, upper = self.percentile
        corrected_lower, corrected_upper = _percentile_interval(self.corrected, confidence)
        return float(np.fmin(lower, corrected_lower)), float(np.fmax(upper, corrected_upper))

    @property
    def n_feasible(self) -> int:
        return int(np.sum(self.status == Status.OPTIMAL))

    @property
    def n_infeasible(self) -> int:
        return int(np.sum(self.status == Status.INFEASIBLE))

    @property
    def n_left_out(self) -> int:
        return len(self.status) - self.n_feasible

    @property
    def n_failed(self) -> int:
        return self.n_left_out - self.n_infeasible

    @property
    def is_doubtful(self) -> bool:
        """Whether so many resamples were left out that the interval may be too short."""
        return self.n_left_out > _TOLERATED_SHARE * len(self.status)

    def widened(self) -> str:
        """One sentence on what made it wider than the percentile interval; empty if nothing did."""
        if not self.corrections or np.array_equal(self.limits, self.percentile, equal_nan=True):
            return ""
        reasons = "; and by ".join(f"{name}, because {reason}" for name, reason in self.corrections.items())
        return f"The percentile interval was widened by {reasons}."

    def heuristic(self) -> str:
        """A caution if the interval rests on the drift correction; else empty."""
        if DRIFT in self.corrections:
            return "The drift correction is a heuristic: no theorem guarantees this interval's level."
        return ""

    def falls_inside(self, lower: float, upper: float) -> str:
        """A caution if the interval does not hold the full sample's bounds; else empty."""
        if self.n_feasible <= 1:
            return ""
        tolerance = _tolerance(lower, upper) if np.isfinite(upper) else 0.0
        ci_lower, ci_upper = self.limits
        if ci_lower > lower + tolerance or ci_upper < upper - tolerance:
            return "The interval does not cover the bounds, since a resample lacks some observations that reach them."
        return ""

    def drift(self, lower: float, upper: float) -> str:
        """A caution if the resampled bounds lie inside the full sample's, as those then lie inside the population's."""
        if DRIFT in self.corrections:
            replicates = self.replicates
            tolerated_share = 0.84  # This is a drift of one standard error.
        else:
            replicates = self.corrected
            tolerated_share = 0.64  # This is a third of a standard error.
        replicates = replicates[_has_bounds(replicates)]
        if len(replicates) < 10 or not np.isfinite(upper - lower):
            return ""

        shares = _shares_inside(replicates, lower, upper)
        resampling_noise = 1 / np.sqrt(len(replicates))
        if shares.max() <= tolerated_share + resampling_noise:
            return ""
        side = "lower" if shares.argmax() == 0 else "upper"
        return (
            f"The resampled bounds have moved inwards: {shares.max():.0%} of them lie inside the full sample's "
            f"{side} bound, so the interval may be too short. Use fewer strata or terms, and state balance as "
            "constraints on a few fixed totals."
        )

    def left_out(self) -> str:
        """What a reader should know about the resamples that were left out; empty if none was."""
        if not self.n_left_out:
            return ""
        counts = []
        if self.n_infeasible:
            counts.append(f"{self.n_infeasible:,} infeasible")
        if self.n_failed:
            counts.append(f"{self.n_failed:,} failed")
        n_boot = len(self.status)
        text = f"{self.n_left_out:,} of {n_boot:,} resamples were left out ({', '.join(counts)})"

        n_usable = _has_bounds(self.corrected).sum()
        if n_usable > self.n_feasible and n_boot - n_usable <= _TOLERATED_SHARE * n_boot:
            text += " of the percentile interval, which may be too short."
            text += " Held-out multipliers bound the infeasible too."
        elif not n_usable:
            text += ", so there is no interval."
        elif self.is_doubtful:
            text += ", so the interval may be too short."
        else:
            text += "."

        if self.commonest_reason:
            text += f" The commonest failure: {self.commonest_reason}"
        return text


def too_few_resamples(n_boot: int, confidence: float) -> str:
    """A caution if too few resamples lie beyond each endpoint to fix it; else empty."""
    n_in_each_tail = n_boot * (1 - confidence) / 2
    if n_in_each_tail >= 2.5 - 1e-9:
        return ""
    return f"{n_boot:,} resamples are too few for a steady interval at this level."


def _has_bounds(replicates: Floats) -> Bools:
    lower, upper = replicates.T
    return ~np.isnan(lower) & ~np.isnan(upper)


def _tolerance(lower: float, upper: float) -> float:
    """How near a value must be to one of these bounds to count as equal to it."""
    return 1e-6 * (upper - lower) + 1e-12 * abs(lower)


def _shares_inside(replicates: Floats, lower: float, upper: float) -> Floats:
    """The shares of the resampled lower and upper bounds that lie inside these bounds. A tie counts as a half."""
    tolerance = _tolerance(lower, upper)
    distances_inwards = (replicates - [lower, upper]) * [1, -1]
    is_inside = distances_inwards > tolerance
    is_tied = np.abs(distances_inwards) <= tolerance
    return is_inside.mean(axis=0) + is_tied.mean(axis=0) / 2


def _percentile_interval(replicates: Floats, confidence: float) -> tuple[float, float]:
    lower_bounds, upper_bounds = replicates.T
    lower = _quantile(lower_bounds, (1 - confidence) / 2)
    upper = _quantile(upper_bounds, (1 + confidence) / 2)
    return lower, upper


def _quantile(values: Floats, probability: float) -> float:
    """NumPy's quantile of the values that are not NaN, but defined beside an infinite value, where NumPy's is NaN."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        return np.nan
    position = probability * (len(values) - 1)
    below = float(values[math.floor(position)])
    above = float(values[math.ceil(position)])
    if below == above or np.isinf(below):
        return below
    if np.isinf(above):
        return above
    return float(np.quantile(values, probability))


def interval_columns(interval: Interval, has_bounds: bool = True) -> dict[str, Any]:
    """The interval's figures, by their names in a result. A row with no bounds has no interval either."""
    missing = (np.nan, np.nan)
    ci_lower, ci_upper = interval.limits if has_bounds else missing
    percentile_lower, percentile_upper = interval.percentile if has_bounds else missing
    return {
        "ci_lower": ci_lower,
        "ci_upper": ci_upper,
        "percentile_lower": percentile_lower,
        "percentile_upper": percentile_upper,
        "n_feasible": interval.n_feasible,
        "n_failed": interval.n_failed,
    }


def replicates_of(interval: Interval) -> pd.DataFrame:
    lower, upper = interval.replicates.T
    status_names = np.array([str(status) for status in Status], object)
    return pd.DataFrame({"lower": lower, "upper": upper, "status": status_names[interval.status]})


def joint_status(statuses: Iterable[str]) -> str:
    """The status of a row that is computed from several: the first that is not optimal, if there is one."""
    for status in statuses:
        if status != "optimal":
            return status
    return "optimal"


def tabulated(rows: Sequence[dict[str, Any]], intervals: Sequence[Interval]) -> dict[str, Any]:
    """The private fields of a `BoundsTable`. Each row holds its labels, then its bounds, status, solver and model."""
    records = []
    for row, interval in zip(rows, intervals, strict=True):
        has_bounds = row["status"] == "optimal"
        records.append(row | interval_columns(interval, has_bounds))
    frame = pd.DataFrame(records)
    label_columns = [name for name in frame if name not in FIGURES]
    return {"_frame": frame[label_columns + FIGURES], "_resampled": tuple(intervals)}
