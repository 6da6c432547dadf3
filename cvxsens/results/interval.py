"""The replicates of an effect's bounds, the interval that they give, and what a reader should know about it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.solution import Status

DRIFT = "the drift correction"
_TOLERATED_SHARE = 0.05

FIGURES = [
    *("lower", "upper", "ci_lower", "ci_upper", "n_feasible", "status", "n_failed", "solver", "model"),
    *("percentile_lower", "percentile_upper"),
]
"""The columns that every table of bounds ends with."""


@dataclass(frozen=True, eq=False)
class Interval:
    """The replicates of one effect's bounds, as they are and under the corrections, and why each of those applied."""

    replicates: Floats
    corrected: Floats
    status: Ints
    confidence: float
    corrections: dict[str, str] = field(default_factory=dict)
    commonest_reason: str = ""
    separated: int = 0

    def against(self, other: Interval, gap: Callable[[Floats, Floats], Floats]) -> Interval:
        """The interval for the gap between two effects, from the same resamples."""
        return Interval(
            gap(self.replicates, other.replicates),
            gap(self.corrected, other.corrected),
            np.maximum(self.status, other.status),
            self.confidence,
            self.corrections | other.corrections,
            self.commonest_reason or other.commonest_reason,
            max(self.separated, other.separated),
        )

    def complement(self) -> Interval:
        """The interval for one minus the effect."""
        return replace(self, replicates=1 - self.replicates[:, ::-1], corrected=1 - self.corrected[:, ::-1])

    @cached_property
    def percentile(self) -> tuple[float, float]:
        return _quantiles(self.replicates[self.status == Status.OPTIMAL], self.confidence)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The hull of the percentile interval and the corrected one."""
        # NumPy's rule leaves a little more than it should outside, the fewer the resamples. The corrected one does not.
        count = len(self.corrected)
        level = (
            min(self.confidence * (count + 1) / (count - 1), 1.0) if self.corrections and count > 1 else self.confidence
        )
        lower, upper = zip(self.percentile, _quantiles(self.corrected, level), strict=True)
        return float(np.fmin(*lower)), float(np.fmax(*upper))

    @property
    def n_feasible(self) -> int:
        return int(np.sum(self.status == Status.OPTIMAL))

    @property
    def n_infeasible(self) -> int:
        return int(np.sum(self.status == Status.INFEASIBLE))

    @property
    def n_failed(self) -> int:
        return len(self.status) - self.n_feasible - self.n_infeasible

    @property
    def is_doubtful(self) -> bool:
        return len(self.status) - self.n_feasible > _TOLERATED_SHARE * len(self.status)

    def widened(self) -> str:
        """One sentence on what made it wider than the percentile interval; empty if nothing did."""
        if not self.corrections or np.array_equal(self.limits, self.percentile, equal_nan=True):
            return ""
        reasons = "; and by ".join(f"{name}, because {reason}" for name, reason in self.corrections.items())
        return f"The percentile interval was widened by {reasons}."

    def heuristic(self) -> str:
        return "The drift correction is a heuristic: no theorem guarantees this interval's level." * (
            DRIFT in self.corrections
        )

    def falls_inside(self, lower: float, upper: float) -> str:
        """A caution if the interval does not hold the full sample's bounds; else empty."""
        rounding = 1e-6 * (upper - lower) + 1e-12 * abs(lower) if np.isfinite(upper) else 0.0
        if self.n_feasible > 1 and (self.limits[0] > lower + rounding or self.limits[1] < upper - rounding):
            return "The interval does not cover the bounds, since a resample lacks some observations that reach them."
        return ""

    def drift(self, lower: float, upper: float) -> str:
        """A caution if the resampled bounds lie inside the full sample's, as those then lie inside the population's."""
        replicates = self.replicates if DRIFT in self.corrections else self.corrected
        replicates = replicates[~np.isnan(replicates).any(axis=1)]
        if len(replicates) < 10 or not np.isfinite(upper - lower):
            return ""
        rounding = 1e-6 * (upper - lower) + 1e-12 * abs(lower)
        inwards = (replicates - [lower, upper]) * [1, -1]
        shares = np.mean(inwards > rounding, axis=0) + np.mean(np.abs(inwards) <= rounding, axis=0) / 2
        # These shares are a drift of one standard error, or of a third. The rest allows for the resamples' own noise.
        if shares.max() <= (0.84 if DRIFT in self.corrections else 0.64) + 1 / np.sqrt(len(replicates)):
            return ""
        return (
            f"The resampled bounds have moved inwards: {shares.max():.0%} of them lie inside the full sample's "
            f"{'upper' if shares.argmax() else 'lower'} bound, so the interval may be too short. Use fewer "
            "strata or terms, and state balance as constraints on a few fixed totals."
        )

    def left_out(self) -> str:
        """What a reader should know about the resamples that were left out; empty if none was."""
        total, usable = len(self.status), int(np.sum(~np.isnan(self.corrected).any(axis=1)))
        if self.n_feasible == total:
            return ""
        kinds = ((self.n_infeasible, "infeasible"), (self.n_failed, "failed"))
        counts = ", ".join(f"{count:,} {kind}" for count, kind in kinds if count)
        text = f"{total - self.n_feasible:,} of {total:,} resamples were left out ({counts})"
        if usable > self.n_feasible and total - usable <= _TOLERATED_SHARE * total:
            text += (
                " of the percentile interval, which may be too short. Held-out multipliers bound the infeasible too."
            )
        elif not usable:
            text += ", so there is no interval."
        else:
            text += ", so the interval may be too short." if self.is_doubtful else "."
        return f"{text} The commonest failure: " + self.commonest_reason if self.commonest_reason else text


def too_few_resamples(n_boot: int, confidence: float) -> str:
    is_steady = n_boot * (1 - confidence) / 2 >= 2.5 - 1e-9
    return "" if is_steady else f"{n_boot:,} resamples are too few for a steady interval at this level."


def _quantiles(replicates: Floats, level: float) -> tuple[float, float]:
    return _quantile(replicates[:, 0], (1 - level) / 2), _quantile(replicates[:, 1], (1 + level) / 2)


def _quantile(values: Floats, level: float) -> float:
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        return np.nan
    # NumPy's interpolation gives NaN beside an infinite value.
    place = level * (len(values) - 1)
    below, above = float(values[int(np.floor(place))]), float(values[int(np.ceil(place))])
    if below == above or np.isinf(below):
        return below
    return above if np.isinf(above) else float(np.quantile(values, level))


def interval_columns(interval: Interval, has_bounds: bool = True) -> dict[str, Any]:
    names = ("ci_lower", "ci_upper", "percentile_lower", "percentile_upper")
    endpoints = (*interval.limits, *interval.percentile) if has_bounds else (np.nan,) * 4
    return dict(zip(names, endpoints, strict=True)) | {"n_feasible": interval.n_feasible, "n_failed": interval.n_failed}


def replicates_of(interval: Interval) -> Any:
    return pd.DataFrame(
        {
            "lower": interval.replicates[:, 0],
            "upper": interval.replicates[:, 1],
            "status": np.array(list(map(str, Status)), object)[interval.status],
        }
    )


def tabulated(rows: Sequence[dict[str, Any]], intervals: Sequence[Interval]) -> dict[str, Any]:
    """A table's private fields. Each row holds its labels, then its bounds, status, solver and model."""
    frame = pd.DataFrame(
        [
            row | interval_columns(interval, row["status"] == "optimal")
            for row, interval in zip(rows, intervals, strict=True)
        ]
    )
    return {
        "_frame": frame[[name for name in frame if name not in FIGURES] + FIGURES],
        "_resampled": tuple(intervals),
    }
